"""Where the string stands on the model's curve, and so how a cell's voltage gap turns into a gap of SOC.

The place follows from the rested voltage as well as from the string's SOC. With a wrong preset the same
voltage is then the same place day after day, and a cell is compared with itself. `deviation_curve` says
which curve that is.

On a plateau the place is vague, so the curve is averaged over all places that the string may be at.
"""

import math

import numpy as np

from packwatch.cell.model import GRID, CellModel
from packwatch.common.arrays import Floats, Record, aligned_zeros
from packwatch.common.jit import inline, summing_helper

_REACH = 128
SHIFTS = np.array([-_REACH, -76, -52, -38, -26, -18, -10, -5, 0, 5, 10, 18, 26, 38, 52, 76, _REACH])
"""The gaps of SOC for which the voltage gap is tabulated, in steps of the model's grid."""
_FOOT_V = 0.03
"""How far the foot of a knee may be from the model's. A cell within this of the string may well be on the
knee too, and is not to be placed far out on the plateau."""
_LEVEL = len(SHIFTS) // 2
_NEAR = int(SHIFTS[_LEVEL + 1])
_STEP = 1 / (GRID - 1)

PLACE = np.dtype(
    [
        ("ocv_v", np.float64, GRID + 2 * _REACH),  # continued in a straight line beyond empty and full
        ("half_gap_v", np.float64, GRID + 2 * _REACH),
        ("curve_v", np.float64, GRID + 2 * _REACH),  # on the present branch of the hysteresis
        ("weight", np.float64, GRID),
        ("gap_soc", np.float64, len(SHIFTS)),
        ("gap_v", np.float64, len(SHIFTS)),  # of a cell that is so far from the string
        ("soc", np.float64),
        ("slope_v", np.float64),
        ("slope_variance", np.float64),  # over the places that the string may be at
        ("knee", np.float64),  # from 0 on an ordinary slope to 1 on a knee
        ("hysteresis_v", np.float64),  # the constants: half the gap between the branches at half charge,
        ("usual_slope_v", np.float64),
        ("least_soc_sigma", np.float64),  # and how far the model's scale of SOC may be from the string's
        ("scale", np.float64),
    ],
    align=True,
)


def new_place(model: CellModel, scale: float) -> Record:
    """An array of one `PLACE`. `scale` is the cell's voltage over 4 V."""
    places = aligned_zeros((1,), PLACE)
    place = places[0]
    ocv_v = _smooth(model.ocv_v, 1) if model.generic else model.ocv_v
    beyond = np.arange(1, _REACH + 1)
    place["ocv_v"] = np.r_[
        ocv_v[0] - beyond[::-1] * (ocv_v[1] - ocv_v[0]), ocv_v, ocv_v[-1] + beyond * (ocv_v[-1] - ocv_v[-2])
    ]
    place["half_gap_v"] = np.pad(_smooth(model.hysteresis_v, 3), _REACH, mode="edge")
    place["gap_soc"] = SHIFTS * _STEP
    place["hysteresis_v"], place["scale"] = model.hysteresis_v[GRID // 2], scale
    place["usual_slope_v"] = max(
        float(np.ptp(model.open_circuit_at(np.array([0.1, 0.9])))) / 0.8, 0.3 * scale
    )
    place["least_soc_sigma"] = 0.055 if model.generic else 0.005
    return places


def _smooth(table: Floats, passes: int) -> Floats:
    """Take out ripples a few points of SOC wide, which no two kinds of cell share."""
    for _ in range(passes):
        table = np.convolve(np.pad(table, 4, mode="reflect", reflect_type="odd"), np.full(9, 1 / 9), "valid")
    return table


@summing_helper
def locate(place: Record, summary: Record) -> None:
    """Weigh each point of the curve by Student's t for the string's SOC, and for its rested voltage."""
    curve_v, weight = place.curve_v, place.weight
    for point in range(len(curve_v)):
        curve_v[point] = place.ocv_v[point] + summary.hysteresis * place.half_gap_v[point]
    rested_v = summary.voltage_v - summary.drop_v - summary.polarisation_v
    per_volt = 1 / math.hypot(5e-3 * place.scale + 0.3 * summary.load_v, 0.7 * place.hysteresis_v)
    per_soc = 1 / math.hypot(summary.soc_sigma, place.least_soc_sigma)
    total = soc = 0.0
    for point in range(GRID):
        by_soc = 1 + ((point * _STEP - summary.soc) * per_soc) ** 2 / 5
        by_voltage = 1 + ((curve_v[_REACH + point] - rested_v) * per_volt) ** 2 / 15
        weight[point] = 1 / (by_soc**3 * by_voltage**8)
        total += weight[point]
        soc += weight[point] * point * _STEP
    place.soc = soc / total

    for shift in range(len(SHIFTS)):
        shifted_v, gap_v = curve_v[_REACH + SHIFTS[shift] :], 0.0
        for point in range(GRID):
            gap_v += weight[point] * (shifted_v[point] - curve_v[_REACH + point])
        place.gap_v[shift] = gap_v / total
    for outwards in range(1, _LEVEL + 1):  # The hysteresis may bend a flat curve downwards.
        above, below, least_v = _LEVEL + outwards, _LEVEL - outwards, 1e-4 * place.scale
        place.gap_v[above] = max(place.gap_v[above], place.gap_v[above - 1] + least_v)
        place.gap_v[below] = min(place.gap_v[below], place.gap_v[below + 1] - least_v)

    square = 0.0
    for point in range(GRID):
        here = _REACH + point
        up_v, down_v = curve_v[here + _NEAR] - curve_v[here], curve_v[here] - curve_v[here - _NEAR]
        square += weight[point] * (up_v * up_v + down_v * down_v)
    square /= 2 * total * (_NEAR * _STEP) ** 2
    place.slope_v = (place.gap_v[_LEVEL + 1] - place.gap_v[_LEVEL - 1]) / (2 * _NEAR * _STEP)
    place.slope_variance = max(square - place.slope_v**2, 0.0)
    # A knee begins at twice the usual slope, and is full at four times.
    place.knee = min(max(math.sqrt(square) / (2 * place.usual_slope_v) - 1, 0.0), 1.0)


@inline
def soc_gap(place: Record, gap_v: float) -> float:
    """How far from the string a cell is that rests this far over it. Each cell thus has its own slope."""
    foot_v = place.knee * _FOOT_V * place.scale
    along_v = min(max(gap_v, -foot_v), foot_v)
    gap: float = _interpolate(gap_v - along_v, place.gap_v, place.gap_soc) + along_v / place.slope_v
    return gap


@inline
def voltage_gap(place: Record, gap: float) -> float:
    """The inverse of `soc_gap`, away from a knee."""
    return _interpolate(gap, place.gap_soc, place.gap_v)


@inline
def _interpolate(value: float, known: Floats, wanted: Floats) -> float:
    """As `np.interp`, searching outwards from the string, near which most cells are."""
    side, near = 1 if value > 0 else -1, _LEVEL
    while 0 < near + side < 2 * _LEVEL and side * known[near + side] < side * value:
        near += side
    share = min((value - known[near]) / (known[near + side] - known[near]), 1.0)
    found: float = wanted[near] + share * (wanted[near + side] - wanted[near])
    return found
