"""The rows after which the estimator pauses to learn. They depend on the rows alone, not on the batches."""

import math
from collections.abc import Iterator

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import lean_kernel
from packwatch.estimators.learning.points import GAP_S

_EVERY_SOC = 0.25
_EVERY_S = 6 * 3600.0
_EVERY_GAPS = 16

PAUSES = np.dtype(
    [
        ("capacity_ah", "f8"),
        ("time_s", "f8"),  # of the last row
        ("wait_s", "f8"),  # the longest time to the next pause
        ("longest_s", "f8"),  # what that grows to
        ("progress", "f8"),  # towards the pause, from 0 to 1
    ]
)


def new_pauses(capacity_ah: float, eager: bool, longest_s: float = _EVERY_S) -> Record:
    """If `eager`, they begin a second apart, and each wait is three times the last."""
    return np.array([(capacity_ah, math.nan, 1.0 if eager else longest_s, longest_s, 0.0)], PAUSES)


def stages(pauses: Record, time_s: Floats, charge_ah: Floats) -> Iterator[tuple[slice, bool]]:
    """A batch as runs of rows, each with whether a pause follows it."""
    start = 0
    while (last := _next_pause(pauses, time_s, charge_ah, start)) >= 0:
        yield slice(start, last + 1), True
        start = last + 1
    if start < len(time_s) or not start:
        yield slice(start, len(time_s)), False


@lean_kernel
def _next_pause(records: Record, time_s: Floats, charge_ah: Floats, start: int) -> int:
    """The first row from `start` that is followed by a pause, or -1."""
    pauses = records[0]
    for row in range(start, len(time_s)):
        dt_s = 0.0 if math.isnan(pauses.time_s) else abs(time_s[row] - pauses.time_s)
        pauses.time_s = time_s[row]
        pauses.progress += dt_s / pauses.wait_s
        if not math.isnan(charge_ah[row]):
            pauses.progress += abs(charge_ah[row]) / (_EVERY_SOC * pauses.capacity_ah)
        elif dt_s > GAP_S:
            pauses.progress += 1 / _EVERY_GAPS
        if pauses.progress >= 1:
            pauses.progress, pauses.wait_s = 0.0, min(3 * pauses.wait_s, pauses.longest_s)
            return row
    return -1
