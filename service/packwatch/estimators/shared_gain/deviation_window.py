"""Sums that hold all that a window of readings says about each cell's deviation.

Over half a minute, a cell's voltage less the typical cell's is a straight line in the ohmic drop:

    deviation = level + slope * (drop - mean drop) + noise

So a reading costs three multiply-adds, and the filter is run once a window on the level and the
slope. The sums of the regressors are shared by all cells, except over rows that lack some of them.
"""

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline, summing_helper

# The rows of `sums`, which has a column for each cell and last one for the full rows. The first three
# are of the cell's deviation: alone, times the drop, and squared. The rest are of the regressors.
SUM, PRODUCT, SQUARE, COUNT, DROP, DROP_DROP, POLARISATION, DROP_POLARISATION = range(8)
SUMS = 8

LINE = np.dtype(
    [
        (name, np.float64)
        for name in (
            "count",
            "level_v",
            "slope",
            "drop_v",  # the mean over the cell's readings
            "polarisation_v",
            "excitation",  # the drop's sum of squares about its mean
            "follows",  # the polarisation's slope against the drop
        )
    ],
    align=True,
)
"""A cell's line, and the load under which it was read."""

_NOISE_MEMORY = 20
"""How many readings the last estimate of the noise is worth."""


@summing_helper
def row_total(voltage_v: Floats, row: int) -> float:
    """The sum of a row, which is NaN if a cell is missing."""
    total = 0.0
    for cell in range(voltage_v.shape[1]):
        total += voltage_v[row, cell]
    return total


@inline
def add_reading(sums: Floats, cell: int, deviation_v: float, drop_v: float) -> None:
    sums[SUM, cell] += deviation_v
    sums[PRODUCT, cell] += deviation_v * drop_v
    sums[SQUARE, cell] += deviation_v * deviation_v


@inline
def add_load(sums: Floats, column: int, drop_v: float, polarisation_v: float) -> None:
    sums[COUNT, column] += 1
    sums[DROP, column] += drop_v
    sums[DROP_DROP, column] += drop_v * drop_v
    sums[POLARISATION, column] += polarisation_v
    sums[DROP_POLARISATION, column] += drop_v * polarisation_v


@inline
def open_means(sums: Floats, cell: int, full: int) -> tuple[float, float, float, float]:
    """How many readings of a cell are in the open window, and their mean deviation, drop and polarisation."""
    count = sums[COUNT, cell] + sums[COUNT, full]
    each = 1 / max(count, 1.0)
    drop_v = (sums[DROP, cell] + sums[DROP, full]) * each
    polarisation_v = (sums[POLARISATION, cell] + sums[POLARISATION, full]) * each
    return count, sums[SUM, cell] * each, drop_v, polarisation_v


@helper
def fit_lines(sums: Floats, lines: Record, noise: float) -> float:
    """Fit each cell's line and empty the sums. The last line gets the usual load.

    Returns the variance of a reading: what the lines leave unexplained, pooled with `noise`.
    """
    full = len(lines) - 1
    unexplained, freedom = _NOISE_MEMORY * noise, float(_NOISE_MEMORY)
    read = counts = drops_v = polarisations_v = excitations = togethers = 0.0
    for cell in range(full):
        line = lines[cell]
        count = line.count = sums[COUNT, cell] + sums[COUNT, full]
        each = 1 / max(count, 1.0)
        drop_v = line.drop_v = (sums[DROP, cell] + sums[DROP, full]) * each
        polarisation_v = line.polarisation_v = (sums[POLARISATION, cell] + sums[POLARISATION, full]) * each
        excitation = sums[DROP_DROP, cell] + sums[DROP_DROP, full] - count * drop_v * drop_v
        excitation = line.excitation = max(excitation, 0.0) + 1e-12
        together = sums[DROP_POLARISATION, cell] + sums[DROP_POLARISATION, full]
        together -= count * drop_v * polarisation_v
        along = sums[PRODUCT, cell] - drop_v * sums[SUM, cell]
        line.level_v, line.slope, line.follows = (
            sums[SUM, cell] * each,
            along / excitation,
            together / excitation,
        )
        if count > 2:
            unexplained += max(sums[SQUARE, cell] - line.level_v * sums[SUM, cell] - line.slope * along, 0.0)
            freedom += count - 2
        read, counts, excitations = read + (count > 0), counts + count, excitations + excitation
        drops_v, polarisations_v, togethers = (
            drops_v + drop_v,
            polarisations_v + polarisation_v,
            togethers + together,
        )
    usual, each = lines[full], 1 / max(read, 1.0)
    usual.count, usual.drop_v, usual.polarisation_v = counts * each, drops_v * each, polarisations_v * each
    usual.excitation, usual.follows = excitations * each, togethers / excitations
    for row in range(SUMS):
        for cell in range(full + 1):
            sums[row, cell] = 0.0
    return max(unexplained / freedom, 1e-8)


@summing_helper
def robust_centre(values: Floats, weights: Floats) -> float:
    """Huber's weighted location, which a few wild cells cannot pull. Unlike a median it vectorises."""
    total = centre = 0.0
    for cell in range(len(values)):
        total += weights[cell]
        centre += weights[cell] * values[cell]
    if total == 0:
        return 0.0
    centre /= total
    reach = 1e30
    for _ in range(4):
        limit, reach, pull = 3 * reach, 0.0, 0.0
        for cell in range(len(values)):
            reach += weights[cell] * min(abs(values[cell] - centre), limit)
        reach /= total
        for cell in range(len(values)):
            pull += weights[cell] * min(max(values[cell] - centre, -reach), reach)
        centre += pull / total
    return centre


@summing_helper
def robust_spread(values: Floats, weights: Floats, centre: float) -> float:
    """The sigma of the values about a centre, with the wildest drawn in."""
    total = first = second = 0.0
    for cell in range(len(values)):
        total += weights[cell]
        first += weights[cell] * abs(values[cell] - centre)
    each = 1 / max(total, 1e-30)
    for cell in range(len(values)):
        second += weights[cell] * min(abs(values[cell] - centre), 2 * first * each)
    return 1.33 * second * each
