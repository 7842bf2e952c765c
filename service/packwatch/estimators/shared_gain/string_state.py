"""What the string filter knows and what it assumes, as two records that its kernels read by name."""

from dataclasses import astuple, fields

import numpy as np
from numpy.typing import NDArray

from packwatch.cell.arrhenius import REFERENCE_C
from packwatch.cell.model import BRANCHES, GRID, SOC_GRID, CellModel
from packwatch.common.arrays import Floats, Record, aligned_zeros
from packwatch.estimators.learning.points import RECORDER, set_up
from packwatch.estimators.shared_gain.string_noise import Sigmas

HYPOTHESES = 24
KNOTS = 10
"""Which makes 24 states, so that a row of the covariance is three whole cache lines."""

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
CURVE = GAP_ERROR + 1  # lasting error of the OCV curve at each knot, in sigmas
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
    ("throughput", "f8"),  # the change of SOC in either direction
    ("blind_s", "f8"),  # time in the window for which the current is not known
    ("blind_rows", "f8"),  # voltages in the window that were read at an unknown current
    ("age_s", "f8"),  # since the start or the last gap
    ("first_rest_s", "f8"),  # how long it then took for a current to flow
    ("net", "f8"),  # the change of SOC since then
    ("gross", "f8"),  # the same in either direction
    ("step_s", "f8"),  # the time step that `decay` is for
    ("decay", "f8", (BRANCHES,)),
    ("temperature_c", "f8"),  # the one that `arrhenius` is for
    ("arrhenius", "f8", (1 + BRANCHES,)),  # each resistance over that at the reference temperature
]
_ROWS = [  # These come first, where they are aligned.
    ("mean", "f8", (HYPOTHESES, STATES)),
    ("covariance", "f8", (HYPOTHESES, STATES, STATES)),
    ("blend", "f8", (STATES,)),  # the weighted mean of the hypotheses
    ("jacobian", "f8", (STATES,)),  # scratch
    ("cross", "f8", (STATES,)),  # scratch
]
_MIXTURE = [
    ("count", "i8"),
    ("weight", "f8", (HYPOTHESES,)),
    ("blend_ohm", "f8", (1 + BRANCHES,)),  # the resistances that it gives, at the reference temperature
    ("blend_half_gap_v", "f8"),
    ("surprise", "f8"),  # a running mean of the squared innovation over its variance
    ("zeroed", "f8"),  # how much of one measurement of the offset recent rests have given
    ("unseen", "f8"),  # the share of the last window's voltages that were read at an unknown current
]
_SCRATCH = [
    ("level", "f8", (TERMS,)),  # the window's mean of each term
    ("contrast", "f8", (TERMS,)),  # its change with one sigma of the current; zero if that was steady
    ("load_v", "f8"),  # the blend's overpotential for the first
    ("step_v", "f8"),  # and for the second
    ("idle_c", "f8"),  # the C-rate that was read, if it was small and steady enough for a rest; else NaN
]
STRING = np.dtype(_ROWS + _PUBLISHED + _WINDOW + _MIXTURE + _SCRATCH + [("recorder", RECORDER)], align=True)

_COPIED = ("hysteresis_rate", "charge_efficiency", "discharge_efficiency")
CELL = np.dtype(
    [
        ("prior", "f8", (STATES, STATES)),
        ("table", "f8", (GRID, COLUMNS)),
        ("ohmic_share", "f8", (GRID,)),  # R0's share of the prompt resistance, in the model as given
        ("tau_s", "f8", (BRANCHES,)),
        ("activation_k", "f8", (1 + BRANCHES,)),
        ("capacity_ah", "f8"),  # as given, which is what C-rates are of
        *((name, "f8") for name in _COPIED),
        ("guess_sigma", "f8"),  # of the first SOC
        ("sigmas", [(field.name, "f8") for field in fields(Sigmas)]),
    ],
    align=True,
)

PROMPT = 3
"""R0 and the two faster branches, among which a BMS's delay can move resistance."""
GUESS_SIGMA = 0.2
EVENNESS = 0.33
"""The power of the fit's local error that is kept. Most of its ups and downs are chance."""


def first_records(
    model: CellModel, sigmas: Sigmas, initial_soc: float | None
) -> tuple[NDArray[np.void], NDArray[np.void]]:
    """A `STRING` before any reading and its `CELL`, each as an array of one."""
    states, cells = aligned_zeros((1,), STRING), aligned_zeros((1,), CELL)
    string, cell = states[0], cells[0]
    set_model(cell, model, sigmas)
    set_up(string["recorder"], model)
    cell["capacity_ah"] = model.capacity_ah
    prompt_ohm = model.resistance_ohm[:PROMPT].sum(axis=0)
    np.divide(model.resistance_ohm[0], prompt_ohm, out=cell["ohmic_share"], where=prompt_ohm > 0)
    cell["guess_sigma"] = np.inf if initial_soc is None else GUESS_SIGMA

    string["count"] = string["weight"][0] = 1
    string["blend"][SOC] = 0.5 if initial_soc is None else initial_soc
    string["blend"][INVERSE_CAPACITY:BRANCH_V] = 1.0
    string["mean"][0], string["covariance"][0] = string["blend"], cell["prior"]
    string["terms"][ONE] = string["terms"][BRANCH_KEPT:HYSTERESIS_DRIVEN] = 1.0
    string["arrhenius"] = string["decay"] = 1.0
    string["temperature_c"], string["capacity_ah"] = REFERENCE_C, model.capacity_ah
    return states, cells


def set_model(cell: Record, model: CellModel, sigmas: Sigmas) -> None:
    cell["table"], cell["prior"], cell["sigmas"] = _table(model, sigmas), _prior(sigmas), astuple(sigmas)
    for name in ("tau_s", "activation_k", *_COPIED):
        cell[name] = getattr(model, name)


def _table(model: CellModel, sigmas: Sigmas) -> Floats:
    slope_v, middle_v = np.gradient(model.ocv_v) * (GRID - 1), model.ocv_v[GRID // 2]
    error_v = np.median(model.error_v) ** (1 - EVENNESS) * model.error_v**EVENNESS

    def sigma_v(of_error: float, soc: Floats | float, of_voltage: float) -> Floats:
        in_all_v: Floats = np.hypot(np.hypot(of_error * error_v, soc * slope_v), of_voltage * middle_v)
        return in_all_v

    # Cells of one chemistry differ on the way, but full and empty are defined by their voltages.
    at_ends = 0.1 if model.generic else 1.0
    shift = sigmas.curve_soc * np.interp(SOC_GRID, [0.0, 0.25, 0.8, 1.0], [at_ends, 1.0, 1.0, at_ends])
    curve_v = sigma_v(sigmas.curve, shift, sigmas.curve_v)
    fine_v = sigma_v(sigmas.fine, sigmas.fine_soc, sigmas.fine_v)
    return np.column_stack([model.ocv_v, model.hysteresis_v, curve_v, fine_v, *model.resistance_ohm])


def _prior(sigmas: Sigmas) -> Floats:
    """The covariance of what lasts, before any reading."""
    prior = np.zeros((STATES, STATES))
    prior[SOC, SOC] = 1e-4
    prior[OFFSET, OFFSET] = sigmas.offset_c**2
    prior[INVERSE_CAPACITY, INVERSE_CAPACITY] = sigmas.capacity**2
    scales = slice(SCALE, BRANCH_V)
    prior[scales, scales] = sigmas.resistance**2 + sigmas.resistance_each**2 * np.eye(1 + BRANCHES)
    prior[FINE_ERROR, FINE_ERROR] = prior[LOAD_ERROR, LOAD_ERROR] = 1.0
    prior[GAP_ERROR, GAP_ERROR] = sigmas.gap**2
    knots = np.linspace(0, 1, KNOTS)
    prior[CURVE:, CURVE:] = np.exp(-np.abs(knots - knots[:, None]) / sigmas.curve_span)
    return prior
