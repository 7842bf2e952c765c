"""What the string filter knows and what it assumes, as two records that its kernels read by name."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.cell.model import BRANCHES, GRID, SOC_GRID, CellModel

Record = Any
"""One element of a structured array. Kernels take it by pointer and read its fields as attributes."""

HYPOTHESES = 24
KNOTS = 9

# The state of one hypothesis, at the start of the open window.
SOC = 0
OFFSET = 1  # of the current sensor, as a C-rate
INVERSE_CAPACITY = 2  # the model's capacity over the cell's
SCALE = 3  # R0 and each branch's resistance, over the model's
BRANCH_V = SCALE + 1 + BRANCHES
HYSTERESIS = BRANCH_V + BRANCHES
FINE_ERROR = HYSTERESIS + 1  # model error that is forgotten as the SOC moves on, in sigmas
LOAD_ERROR = FINE_ERROR + 1  # model error as a share of the overpotential
GAP_ERROR = LOAD_ERROR + 1  # lasting error of the hysteresis, as a share of it
LEVEL_ERROR = GAP_ERROR + 1  # lasting error of the whole curve, which grows away from 25 °C, in sigmas
CURVE = LEVEL_ERROR + 1  # lasting error of the OCV curve at each knot, in sigmas
STATES = CURVE + KNOTS

# The terms that a row's voltage is linear in. They count from the start of the window, and are the
# same for every hypothesis.
ONE = 0
CHARGE = 1  # over the model's capacity
HOURS = 2  # for which the current was measured
DRIVE = 3  # the current, then each branch's response to it, times the resistance's temperature factor
BRANCH_KEPT = DRIVE + 1 + BRANCHES  # the share left of each branch's voltage
HYSTERESIS_KEPT = BRANCH_KEPT + BRANCHES
HYSTERESIS_DRIVEN = HYSTERESIS_KEPT + 1
VOLTAGE = HYSTERESIS_DRIVEN + 1
TERMS = VOLTAGE + 1

# The columns of the model's table.
OCV = 0
HALF_GAP = 1
CURVE_SIGMA = 2
FINE_SIGMA = 3
OHM = 4
COLUMNS = OHM + 1 + BRANCHES


@dataclass(frozen=True, kw_only=True)
class Doubts:
    """How far the model and the sensors are trusted. Each is one sigma, unless it is a time or a span."""

    offset_c: float = 0.01
    """The current sensor's offset as a C-rate."""
    offset_drift_c: float = 0.001
    """Its change in a day."""
    capacity: float = 0.02
    ageing: float = 0.005
    """The change of capacity in one full discharge."""
    counting: float = 0.0018
    """The error of counting one full discharge, beyond that of offset and capacity."""
    resistance: float = 0.22
    """What all resistances share, as a share of the model's."""
    resistance_each: float = 0.05
    resistance_drift: float = 0.26
    """The change of each in one full discharge."""
    branch: float = 0.11
    """The error that a branch's voltage gathers, as a share of it."""
    branch_start_c: float = 1.5
    """The C-rate that may have polarised the cell before it was first seen."""
    hysteresis: float = 0.1
    curve: float = 0.15
    """The lasting error of the OCV curve, over the model's `error_v`."""
    curve_soc: float = 0.0016
    """The same along the SOC axis."""
    curve_span: float = 0.16
    fine: float = 0.36
    """The passing error of the model, over its `error_v`."""
    fine_soc: float = 0.0097
    fine_span: float = 0.0056
    fine_s: float = 6800.0
    load: float = 0.25
    """The passing error of the overpotential, as a share of it."""
    load_s: float = 88.0
    noise: float = 4.4
    """The error of one window's mean voltage, over the model's `error_v`."""
    noise_load: float = 0.014
    noise_step: float = 0.053
    """The error of one window's response to changes of current, as a share of it."""
    resistance_slow: float = 0.074
    slow_drift: float = 0.095
    gap: float = 0.41
    curve_v: float = 0.00061
    fine_v: float = 0.00015
    evenness: float = 0.33
    temper: float = 0.83
    past: float = 1.0
    past_c: float = 0.037
    past_share: float = 0.14
    past_hysteresis: float = 0.12
    past_s: float = 860.0
    bend: float = 0.22
    own: float = 0.36
    occam: float = 1.0
    narrow: float = 0.015
    wide: float = 0.035
    negligible: float = 1e-05
    split: float = 1.2
    join: float = 0.8
    smoothing: float = 0.0066
    window_s: float = 10.0
    thermal: float = 2.3e-05
    level: float = 0.00015
    floor: float = 0.00086
    """The error of SOC that no voltage reveals: that of the scale on which the model was made."""


FITTED = Doubts()
GENERIC = replace(
    FITTED,
    capacity=0.08,
    resistance=1.5,
    resistance_each=0.7,
    resistance_drift=0.3,
    curve=0.3,
    curve_v=0.003,
    level=0.002,
    resistance_slow=0.7,
    past_share=0.5,
    curve_soc=0.05,
    hysteresis=0.3,
    past_hysteresis=0.3,
    gap=0.6,
    floor=0.01,
)

_PUBLISHED = [
    ("started", "i8"),  # 0 until a voltage has been read; the fields below mean nothing until then
    ("soc", "f8"),
    ("soc_sigma", "f8"),
    ("soc_step", "f8"),  # what the last row's charge added, without any correction
    ("current_a", "f8"),  # less the sensor's offset; 0 if not known
    ("voltage_v", "f8"),  # predicted: the OCV, hysteresis, R0's drop, polarisation and model error
    ("ocv_v", "f8"),
    ("slope_v", "f8"),  # of the OCV against SOC
    ("hysteresis", "f8"),  # from -1 after a discharge to 1 after a charge
    ("polarisation_v", "f8"),
    ("model_error_v", "f8"),
    ("r0_ohm", "f8"),  # at the present SOC and temperature
    ("r0_sigma_ohm", "f8"),
    ("branch_ohm", "f8", (BRANCHES,)),
    ("branch_a", "f8", (BRANCHES,)),  # the current, low-passed with each branch's time constant
    ("capacity_ah", "f8"),
    ("capacity_sigma_ah", "f8"),
    ("offset_a", "f8"),
    ("offset_sigma_a", "f8"),
]
_WINDOW = [
    ("terms", "f8", (TERMS,)),  # at the last row
    ("sums", "f8", (TERMS,)),  # over the rows that have a voltage
    ("products", "f8", (TERMS,)),  # the same, each times the row's current
    ("window_s", "f8"),
    ("throughput", "f8"),  # charge in either direction, over the model's capacity
    ("blind_s", "f8"),  # time in the window for which the current is not known
    ("blind_rows", "f8"),  # voltages in the window that were read at an unknown current
    ("age_s", "f8"),  # since the start or the last gap
    ("first_rest_s", "f8"),  # how long it then took for a current to flow
    ("net", "f8"),  # the change of SOC since then
    ("gross", "f8"),  # the same in either direction
    ("step_s", "f8"),  # the time step that `decay` is for
    ("decay", "f8", (BRANCHES,)),
    ("temperature_c", "f8"),  # the one that `warmth` is for
    ("warmth", "f8", (1 + BRANCHES,)),  # each resistance over that at the reference temperature
]
_MIXTURE = [
    ("count", "i8"),
    ("weight", "f8", (HYPOTHESES,)),
    ("mean", "f8", (HYPOTHESES, STATES)),
    ("covariance", "f8", (HYPOTHESES, STATES, STATES)),
    ("blend", "f8", (STATES,)),  # the weighted mean of the hypotheses
    ("blend_ohm", "f8", (1 + BRANCHES,)),  # the resistances that they give, at the reference temperature
    ("blend_half_gap_v", "f8"),
    ("level_v", "f8"),
    ("load_v", "f8"),
    ("step_v", "f8"),
    ("surprise", "f8"),  # a running mean of the squared innovation over its variance
    ("unseen", "f8"),  # the SOC that an unknown current's overpotential may hide
]
_SCRATCH = [
    ("level", "f8", (TERMS,)),
    ("contrast", "f8", (TERMS,)),
    ("jacobian", "f8", (STATES,)),
    ("cross", "f8", (STATES,)),
]
STRING = np.dtype(_PUBLISHED + _WINDOW + _MIXTURE + _SCRATCH, align=True)

CELL = np.dtype(
    [
        ("table", "f8", (GRID, COLUMNS)),
        ("tau_s", "f8", (BRANCHES,)),
        ("activation_k", "f8", (1 + BRANCHES,)),
        ("capacity_ah", "f8"),
        ("hysteresis_rate", "f8"),
        ("charge_efficiency", "f8"),
        ("discharge_efficiency", "f8"),
        ("guess", "f8"),  # of the first SOC, or NaN
        ("prior", "f8", (STATES, STATES)),
        ("doubt", [(field.name, "f8") for field in fields(Doubts)]),
    ],
    align=True,
)


def cell_record(model: CellModel, doubt: Doubts, initial_soc: float | None) -> NDArray[np.void]:
    """The model and the doubts about it, as an array of one `CELL`."""
    cell = np.zeros(1, CELL)
    slope_v = np.gradient(model.ocv_v) * (GRID - 1)
    table = cell["table"][0]
    table[:, OCV] = model.ocv_v
    table[:, HALF_GAP] = model.hysteresis_v
    # A fit to noise-free data says nothing of the sensor that reads the pack.
    middle_v, usual_v = model.ocv_v[GRID // 2], np.median(model.error_v)
    error_v = usual_v * (model.error_v / usual_v) ** doubt.evenness
    taper = np.interp(SOC_GRID, [0.75, 1.0], [1.0, 0.1]) if model.generic else 1.0
    table[:, CURVE_SIGMA] = np.hypot(np.hypot(doubt.curve * error_v, doubt.curve_soc * taper * slope_v), doubt.curve_v * middle_v)
    table[:, FINE_SIGMA] = np.hypot(np.hypot(doubt.fine * error_v, doubt.fine_soc * slope_v), doubt.fine_v * middle_v)
    table[:, OHM:] = model.resistance_ohm.T
    for name in ("tau_s", "activation_k", "capacity_ah", "hysteresis_rate"):
        cell[name] = getattr(model, name)
    cell["charge_efficiency"] = model.charge_efficiency
    cell["discharge_efficiency"] = model.discharge_efficiency
    cell["guess"] = np.nan if initial_soc is None else initial_soc
    cell["prior"] = _prior(doubt)
    for name, value in asdict(doubt).items():
        cell["doubt"][name] = value
    return cell


def _prior(doubt: Doubts) -> NDArray[np.float64]:
    """The covariance of what lasts, before any reading."""
    prior = np.zeros((STATES, STATES))
    prior[OFFSET, OFFSET] = doubt.offset_c**2
    prior[INVERSE_CAPACITY, INVERSE_CAPACITY] = doubt.capacity**2
    scales = slice(SCALE, BRANCH_V)
    prior[scales, scales] = doubt.resistance**2 + doubt.resistance_each**2 * np.eye(1 + BRANCHES)
    prior[BRANCH_V - 1, BRANCH_V - 1] += doubt.resistance_slow**2
    prior[GAP_ERROR, GAP_ERROR] = doubt.gap**2
    prior[LEVEL_ERROR, LEVEL_ERROR] = 1.0
    knots = np.linspace(0, 1, KNOTS)
    prior[CURVE:, CURVE:] = np.exp(-np.abs(knots - knots[:, None]) / doubt.curve_span)
    return prior
