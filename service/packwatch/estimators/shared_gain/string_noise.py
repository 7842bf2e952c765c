"""How far the string filter trusts the model and the sensors.

One set serves every chemistry. That for fitted models was searched for on laboratory tests of four
cells, for the least error of SOC with a truthful sigma: see docs/shared-gain.md.
"""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.estimators.learning.knowledge import Knowledge


@dataclass(frozen=True, kw_only=True)
class Sigmas:
    """Each is one sigma and a share of its quantity, unless it says otherwise. `_c` is a C-rate."""

    offset_c: float = 0.01
    """The current sensor's offset. It may drift by a tenth of this in a day."""
    standby_c: float = 0.004
    """The current that really flows when the pack seems to be at rest."""
    capacity: float = 0.025
    ageing: float = 0.005
    """The change of capacity in one full discharge."""
    counting: float = 0.0019
    """The error of counting one full discharge, beyond that of offset and capacity."""
    floor: float = 0.001
    """The error of SOC that no voltage reveals: that of the scale on which the model was made."""

    resistance: float = 0.13
    """What all resistances have in common."""
    resistance_each: float = 0.1
    resistance_drift: float = 0.33
    """The change of each resistance in one full discharge."""
    slow_drift: float = 0.093
    """The same for the slowest branch, whose voltage is the hardest to tell from the SOC's."""
    branch: float = 0.18
    """The error that a branch's voltage gathers."""
    hysteresis: float = 0.14
    """The error that the state of hysteresis gathers, which runs from -1 to 1."""
    gap: float = 0.45
    """The lasting error of the gap between the branches of the hysteresis."""

    curve: float = 0.14
    """The lasting error of the OCV curve: a share of the model's `error_v`, ..."""
    curve_soc: float = 0.0015
    """... a shift along the SOC axis, ..."""
    curve_v: float = 0.0009
    """... and a share of the voltage."""
    curve_span: float = 0.19
    """The span of SOC over which that error is alike."""
    curve_memory: float = 10.0
    """The full charges and discharges after which it is forgotten."""
    fine: float = 0.64
    """The passing error of the model, in the same three parts."""
    fine_soc: float = 0.015
    fine_v: float = 0.00019
    fine_span: float = 0.0032
    """The change of SOC, or else the time, after which it is forgotten."""
    fine_s: float = 9400.0
    load: float = 0.27
    """The passing error of the overpotential, and the time after which it is forgotten."""
    load_s: float = 140.0

    noise: float = 3.0
    """The error of one window's mean voltage, over the passing error of the model."""
    noise_step: float = 0.059
    """The error of one window's response to changes of current."""

    past_c: float = 0.056
    """How far the load before the first reading was from that since: a C-rate, ..."""
    past_share: float = 0.19
    """... a share of the load, ..."""
    past_hysteresis: float = 0.11
    """... and in the state of hysteresis that it left."""


FITTED = Sigmas()
GENERIC = replace(
    FITTED,
    capacity=0.1,
    ageing=0.01,
    floor=0.025,
    curve_memory=2.0,
    resistance=1.5,
    resistance_each=0.7,
    hysteresis=0.3,
    gap=0.6,
    curve_soc=0.05,
    curve_v=0.005,
    curve_span=0.3,
    past_share=0.4,
    past_hysteresis=0.3,
)
MOST_TRUST = 0.8
"""How far from `GENERIC` towards `FITTED` a preset has come once all of its curve is learned."""


def first_sigmas(model: CellModel, offset_c: float) -> Sigmas:
    return replace(GENERIC if model.generic else FITTED, offset_c=offset_c)


def sigmas_for(known: Knowledge, offset_c: float) -> Sigmas:
    """Between the two sets, geometrically, by how much of the curve has been learned."""
    if not (known.model.generic and known.scale_sigma > 0):
        return first_sigmas(known.model, offset_c)
    trust = MOST_TRUST * known.share
    between = np.array(astuple(FITTED)) ** trust * np.array(astuple(GENERIC)) ** (1 - trust)
    sigmas = replace(Sigmas(**dict(zip(vars(FITTED), between.tolist(), strict=True))), offset_c=offset_c)
    return replace(sigmas, floor=math.hypot(sigmas.floor, known.scale_sigma))
