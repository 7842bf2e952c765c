"""The curve on which cells are compared. It stays as it is, unless learning shows it to be far wrong.

Every revision would move a cell that is out of balance against the rest, and that looks like a leak. But on a
curve whose slope is off by half and more, such a cell looks as if it had lost capacity.
"""

from dataclasses import replace

import numpy as np

from packwatch.cell.model import SOC_GRID, CellModel, volts_scale
from packwatch.common.arrays import Floats
from packwatch.estimators.learning.knowledge import BANDS, Knowledge
from packwatch.estimators.shared_gain.deviation_state import CURVE_ERROR, LEAK, SOC, SWING
from packwatch.estimators.shared_gain.kernel import State
from packwatch.estimators.shared_gain.placement import new_place

_MOST_SLOPE_ERROR = 0.5
"""The root mean square of the logarithm of one slope over the other."""
_LEAST_SEEN = 0.25
_REACH_V = 0.03
_SOC_SIGMA = 0.1
"""How far off a gap of SOC may be that was read on such a curve."""


def is_refuted(model: CellModel, known: Knowledge) -> bool:
    """Whether the slope is far from the learned one, at the voltages where charge has been counted."""
    if not model.generic or known.share < _LEAST_SEEN:
        return False
    volts = known.model.open_circuit_at((np.flatnonzero(known.seen) + 0.5) / BANDS)
    ends_v = volts + np.array([[-_REACH_V], [_REACH_V]]) * volts_scale(model)
    ours, learned = (
        np.diff(np.interp(ends_v, each.ocv_v, SOC_GRID), axis=0) + 0.01 for each in (model, known.model)
    )
    return bool(np.sqrt(np.mean(np.log(ours / learned) ** 2)) > _MOST_SLOPE_ERROR)


def with_curve(state: State, model: CellModel, ocv_v: Floats) -> CellModel:
    """Put another curve in place. Returns the model that has it."""
    model = replace(model, ocv_v=ocv_v)
    state.place[:] = new_place(model, float(state.place[0]["scale"]))
    return model


def reopen(state: State) -> None:
    """What was read off the old curve keeps its value, but is as uncertain as at the start."""
    shared, states = state.shared[0], [SOC, SWING, LEAK, CURVE_ERROR]
    covariance, noise = shared["covariance"], shared["noise"]
    covariance[states] = covariance[:, states] = 0.0
    covariance[states, states] = np.square([_SOC_SIGMA, noise["swing"], noise["leak_per_day"], 0.0])
    state.cells.x[CURVE_ERROR] = 0.0
    for name in ("slope_v", "curve_variance", "habit_weight", "habit_variance"):
        shared[name] = 0.0
    for name in ("stretch_counted", "stretch_soc", "counted_counted", "counted_soc"):
        shared[name] = 0.0
