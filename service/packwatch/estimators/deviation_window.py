"""Sums that hold all that a window of readings says about each cell's deviation.

Over half a minute, a cell's voltage less the typical cell's is a straight line in the ohmic drop:

    deviation = level + resistance * (drop - mean drop) + noise

So a reading costs three multiply-adds, and the filter is run once a window on the level and the
slope. The sums of the regressors are shared by all cells, except over rows that lack some of them.
"""

from typing import Any

import numpy as np

from packwatch.arrays import Floats
from packwatch.jit import inline, summing_kernel

# Rows of the (3, cells) sums of each cell's deviation: alone, times the ohmic drop, and squared.
SUM, PRODUCT, SQUARE = range(3)

REGRESSORS = np.dtype(
    [(name, np.float64) for name in ("count", "drop", "drop_drop", "polarisation", "drop_polarisation")],
    align=True,
)
"""Sums over readings of the string's ohmic drop and polarisation, in volts, and of their products."""


@summing_kernel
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
def add_regressors(regressors: Any, drop_v: float, polarisation_v: float) -> None:
    regressors.count += 1
    regressors.drop += drop_v
    regressors.drop_drop += drop_v * drop_v
    regressors.polarisation += polarisation_v
    regressors.drop_polarisation += drop_v * polarisation_v


@inline
def clear_regressors(regressors: Any) -> None:
    regressors.count = regressors.drop = regressors.drop_drop = 0.0
    regressors.polarisation = regressors.drop_polarisation = 0.0


@inline
def load_of(shared: Any, own: Any) -> tuple[float, float, float, float, float]:
    """The load under which a cell was read.

    That is the count of readings, the mean drop and polarisation, the drop's sum of squares about its
    mean, and the polarisation's slope against the drop.
    """
    count = shared.count + own.count
    each = 1 / max(count, 1.0)
    drop_v = (shared.drop + own.drop) * each
    polarisation_v = (shared.polarisation + own.polarisation) * each
    excitation = max(shared.drop_drop + own.drop_drop - count * drop_v * drop_v, 0.0) + 1e-12
    together = shared.drop_polarisation + own.drop_polarisation - count * drop_v * polarisation_v
    return count, drop_v, polarisation_v, excitation, together / excitation


@summing_kernel
def robust_centre(values: Floats, weights: Floats) -> float:
    """Huber's weighted location, which a few wild cells cannot pull. Unlike a median it vectorises."""
    total = centre = 0.0
    for cell in range(len(values)):
        total += weights[cell]
        centre += weights[cell] * values[cell]
    if total == 0:
        return 0.0
    centre /= total
    for _ in range(4):
        reach = pull = 0.0
        for cell in range(len(values)):
            reach += weights[cell] * abs(values[cell] - centre)
        reach /= total
        for cell in range(len(values)):
            pull += weights[cell] * min(max(values[cell] - centre, -reach), reach)
        centre += pull / total
    return centre
