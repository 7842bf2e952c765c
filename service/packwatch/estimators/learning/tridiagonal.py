"""A symmetric tridiagonal system with many right-hand sides.

LAPACK takes the sides one after another, and each step waits for the one before. Taking a row of all sides at
once vectorises, and is ten times as fast.
"""

from packwatch.common.arrays import Floats
from packwatch.common.jit import lean_kernel


@lean_kernel
def solve_in_place(diagonal: Floats, beside: Floats, sides: Floats) -> None:
    """The Thomas algorithm. `sides` becomes the solutions, and `diagonal` the pivots."""
    for row in range(1, len(diagonal)):
        factor, this, before = beside[row - 1] / diagonal[row - 1], sides[row], sides[row - 1]
        diagonal[row] -= factor * beside[row - 1]
        for column in range(len(this)):
            this[column] -= factor * before[column]
    for row in range(len(diagonal) - 1, -1, -1):
        is_last, per_pivot = row == len(diagonal) - 1, 1 / diagonal[row]
        factor, this, after = 0.0 if is_last else beside[row], sides[row], sides[row if is_last else row + 1]
        for column in range(len(this)):
            this[column] = (this[column] - factor * after[column]) * per_pivot
