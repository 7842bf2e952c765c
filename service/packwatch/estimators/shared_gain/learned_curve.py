"""The slope of the string's real voltage curve, learned as charge flows.

A cell that is a point of SOC behind its string reads lower by the slope of the curve. A preset can
have that slope wrong several times over, and the error would pass for a difference in capacity or a
leak. But the string shows the true slope whenever it moves, so a linear Kalman filter follows

    rest voltage += model's change + sum of slope correction at each knot * SOC moved near that knot
    voltage - model's overpotential = rest voltage + sum of coefficient * load term + noise

where the load terms take up errors in the model's resistances and hysteresis. The filter's variance
says where the curve is still in doubt.
"""

import math

import numpy as np

from packwatch.cell.model import BRANCHES, GRID, SOC_GRID, CellModel
from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline
from packwatch.common.vectors import add_scaled

KNOTS = 34
LOAD_TERMS = 2 + BRANCHES
"""The C-rate, the same through each branch's time constant, and the hysteresis state."""
_REST = KNOTS
_LOAD = KNOTS + 1
_STATES = _LOAD + LOAD_TERMS
_LIKE_SLOPES_SOC = 0.04
_FORGET_PER_SOC = 0.05
IDLE_C_RATE = 0.01
"""A smaller current may be nothing but the sensor's offset."""

CURVE = np.dtype(
    [
        ("ocv_v", np.float64, GRID),
        ("hysteresis_v", np.float64, GRID),
        ("voltage_v", np.float64, GRID),  # the corrected curve, on the present hysteresis branch
        ("state", np.float64, _STATES),
        ("covariance", np.float64, (_STATES, _STATES)),
        ("prior_variance", np.float64, _STATES),
        ("load", np.float64, LOAD_TERMS),
        ("work", np.float64, _STATES),
        ("mean_slope_v", np.float64),
        ("least_doubt", np.float64),
    ],
    align=True,
)


def new_curve(model: CellModel) -> Record:
    """An array of one `CURVE`, which trusts a fitted model far more than a preset."""
    curves = np.zeros(1, CURVE)
    curve = curves[0]
    knots = np.linspace(0, 1, KNOTS)
    ocv_v = _smooth(model.ocv_v, 3) if model.generic else model.ocv_v
    slope_v = np.interp(knots, SOC_GRID, np.gradient(ocv_v, SOC_GRID))
    mean_slope_v = np.ptp(np.interp([0.1, 0.9], SOC_GRID, model.ocv_v)) / 0.8
    doubt = 0.5 if model.generic else 0.05
    sigma_v = doubt * np.hypot(slope_v, mean_slope_v)
    likeness = np.exp(-np.abs(knots[:, None] - knots) / _LIKE_SLOPES_SOC)
    volts_per_c = model.resistance_at(0.5).sum() * model.capacity_ah
    load_sigma_v = (
        max(doubt, 0.2) * np.r_[np.full(1 + BRANCHES, volts_per_c), 2 * np.median(model.hysteresis_v)]
    )
    curve["prior_variance"] = np.r_[sigma_v, 1.0, load_sigma_v] ** 2
    curve["covariance"] = np.diag(curve["prior_variance"])
    curve["covariance"][:KNOTS, :KNOTS] = np.outer(sigma_v, sigma_v) * likeness
    curve["ocv_v"] = ocv_v
    curve["hysteresis_v"] = _smooth(model.hysteresis_v, 3)
    curve["mean_slope_v"] = mean_slope_v
    curve["least_doubt"] = 0.15 if model.generic else 0.07
    return curves


def _smooth(table: Floats, passes: int) -> Floats:
    """Take out ripples a few points of SOC wide, which no two kinds of cell share."""
    for _ in range(passes):
        table = np.convolve(np.pad(table, 4, mode="reflect", reflect_type="odd"), np.full(9, 1 / 9), "valid")
    return table


@inline
def look_up(table: Record, soc: float) -> float:
    """A table on the model's grid, continued in a straight line beyond its ends."""
    place = soc * (GRID - 1)
    below = np.uint64(min(max(place, 0.0), GRID - 2.0))
    return table[below] + (place - below) * (table[below + np.uint64(1)] - table[below])  # type: ignore[no-any-return]


@inline
def slope_at(curve: Record, soc: float, reach: float) -> float:
    """The mean slope within `reach` of an SOC."""
    return (look_up(curve.voltage_v, soc + reach) - look_up(curve.voltage_v, soc - reach)) / (2 * reach)


@helper
def slope_doubt(curve: Record, soc: float, reach: float, blur: float, lead: float) -> float:
    """The variance of the mean slope within `reach` of an SOC.

    That SOC has the sigma `blur`, and a load may have put the cell's surface a further `lead` from it.
    """
    knot = int(min(max(soc, 0.0), 1.0) * (KNOTS - 1) + 0.5)
    here, misplaced = slope_at(curve, soc, reach), 0.0
    for sigmas, weight in ((-2.0, 0.05), (-1.0, 0.4), (1.0, 0.4), (2.0, 0.05)):
        elsewhere = min(max(soc + sigmas * blur + math.copysign(lead, sigmas), 0.0), 1.0)
        misplaced += weight * (slope_at(curve, elsewhere, reach) - here) ** 2
    floor = curve.least_doubt**2 * (here**2 + curve.mean_slope_v**2 / 4)
    return curve.covariance[knot, knot] + misplaced + floor  # type: ignore[no-any-return]


@helper
def soc_reading(curve: Record, voltage_v: float) -> float:
    """Where the corrected curve has that voltage."""
    low, high = 0.0, 1.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if look_up(curve.voltage_v, middle) < voltage_v else (low, middle)
    return (low + high) / 2


@helper
def learn_curve(
    curve: Record,
    soc: float,
    moved: float,
    unseen: bool,
    rest_v: float,
    overpotential_v: float,
) -> None:
    """Take in one window, whose mean load terms are in `curve.load`.

    The string has `moved` to `soc` since the window before, unless charge flowed `unseen`.
    """
    state, covariance = curve.state, curve.covariance
    if unseen or abs(curve.load[0]) < IDLE_C_RATE:
        # What is counted at rest is the sensor's offset, and would teach that the curve is flat.
        covariance[_REST, _REST] += 1.0 if unseen else (10 * curve.mean_slope_v * moved) ** 2
    else:
        _move(curve, soc, moved)
    covariance[_REST, _REST] += (2e-4 * curve.mean_slope_v) ** 2
    for term in range(_LOAD, _STATES):
        covariance[term, term] += curve.prior_variance[term] * abs(moved) * 0.1

    cross = curve.work
    innovation_v = rest_v - state[_REST]
    for other in range(_STATES):
        cross[other] = covariance[_REST, other]
    for term in range(LOAD_TERMS):
        innovation_v -= curve.load[term] * state[_LOAD + term]
        add_scaled(cross, curve.load[term], covariance[_LOAD + term], _STATES)
    variance = cross[_REST] + (2e-3 * curve.mean_slope_v) ** 2 + (0.08 * overpotential_v) ** 2
    for term in range(LOAD_TERMS):
        variance += curve.load[term] * cross[_LOAD + term]
    if innovation_v**2 > 25 * variance:
        # No slope makes a jump: start again from the new level.
        covariance[_REST, _REST] += innovation_v**2
        state[_REST] += innovation_v
    else:
        for one in range(_STATES):
            gain = cross[one] / variance
            state[one] += gain * innovation_v
            add_scaled(covariance[one], -gain, cross, _STATES)


@inline
def _move(curve: Record, soc: float, moved: float) -> None:
    """Integrate the slope along the way, and forget a little there, since cells age."""
    state, covariance = curve.state, curve.covariance
    state[_REST] += look_up(curve.ocv_v, soc) - look_up(curve.ocv_v, soc - moved)
    steps = 1 + int(min(abs(moved), 1.0) * 2 * KNOTS)
    for step in range(steps):
        place = min(max(soc - moved * (step + 0.5) / steps, 0.0), 1 - 1e-9) * (KNOTS - 1)
        for knot in range(int(place), int(place) + 2):
            share = (1 - abs(place - knot)) * moved / steps
            covariance[knot, knot] += curve.prior_variance[knot] * abs(share) * KNOTS * _FORGET_PER_SOC
            state[_REST] += share * state[knot]
            add_scaled(covariance[_REST], share, covariance[knot], _STATES)
            for other in range(_STATES):
                covariance[other, _REST] += share * covariance[other, knot]


@helper
def draw_curve(curve: Record, hysteresis: float) -> None:
    """Tabulate the model's curve with the corrections. It is kept from going flat or falling."""
    voltage_v = curve.voltage_v[0] = curve.ocv_v[0] + hysteresis * curve.hysteresis_v[0]
    for point in range(1, GRID):
        place = (point - 0.5) * ((KNOTS - 1) / (GRID - 1))
        knot = int(place)
        correction = curve.state[knot] + (place - knot) * (curve.state[knot + 1] - curve.state[knot])
        model_v = curve.ocv_v[point] - curve.ocv_v[point - 1]
        branch_v = hysteresis * (curve.hysteresis_v[point] - curve.hysteresis_v[point - 1])
        voltage_v += max(model_v + branch_v + correction / (GRID - 1), 0.2 * model_v)
        curve.voltage_v[point] = voltage_v
