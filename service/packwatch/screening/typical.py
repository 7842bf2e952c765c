"""The typical one of some values, for kernels."""

from packwatch.common.arrays import Floats
from packwatch.common.jit import summing_helper


@summing_helper
def typical(values: Floats, passes: int) -> tuple[float, float, int]:
    """The mean of the values near the centre, the plain mean, and their count. NaN is left out.

    Near is within the mean absolute deviation, which leaves out a minority that stands apart, as a median
    would. Unlike a median it vectorises. Each pass starts from the centre that the last one found.
    """
    total, count = 0.0, 0
    for c in range(len(values)):
        value = values[c]
        total += value if value == value else 0.0
        count += value == value
    centre = mean = total / count
    for _ in range(passes):
        spread = 0.0
        for c in range(len(values)):
            apart = abs(values[c] - centre)
            spread += apart if apart == apart else 0.0
        total, kept, reach = 0.0, 0, spread / count + 1e-9
        for c in range(len(values)):
            value = values[c]
            total += value if abs(value - centre) <= reach else 0.0
            kept += abs(value - centre) <= reach
        centre = total / kept
    return centre, mean, count
