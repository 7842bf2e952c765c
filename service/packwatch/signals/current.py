"""The recent history of the current: its integral, and its value at any instant.

Each instant takes the nearest reading. The integral of that is exactly the trapezoid rule.
"""

from typing import Any

import numpy as np

from packwatch.common.jit import inline, lean_kernel
from packwatch.signals.table import CURRENT, Records

READING = np.dtype(
    [
        ("time_s", "f8"),
        ("current_a", "f8"),
        ("charge_ah", "f8"),  # since the first reading, leaving gaps out
        ("gaps", "i8"),
        ("interval_s", "f8"),  # the usual time between readings
        ("fast_a", "f8"),  # low-passed, as a cell's polarisation follows it
        ("slow_a", "f8"),
    ]
)
FAST_TAU_S, SLOW_TAU_S = 3.0, 20.0
_FIRST_INTERVAL_S = 12.0
_FRESH_S = 0.025
"""A reading this young is used without waiting to see whether the next is nearer."""
_LONGEST_WAIT_S, _SHORTEST_REACH_S = 2.5, 0.5


def new_history(size: int) -> Records:
    """Its first entry stands for the time before any reading."""
    history = np.zeros(size, READING)
    history[0] = (-np.inf, np.nan, 0.0, 0, _FIRST_INTERVAL_S, np.nan, np.nan)
    return history


@inline
def gap_limit_s(reading: Any) -> float:
    """The longest silence after a reading across which charge is still counted."""
    return float(max(5.0, 5 * reading.interval_s))


@inline
def reach_s(reading: Any) -> float:
    """For how long a reading can stand for the current at which a cell was measured."""
    return float(max(_SHORTEST_REACH_S, 2.5 * reading.interval_s))


@lean_kernel
def record_currents(samples: Records, start: int, stop: int, history: Records, count: int) -> int:
    """Add the currents among the samples to the first `count` of the history; returns the new count."""
    for index in range(start, stop):
        sample = samples[np.uint64(index)]
        if sample.slot != CURRENT:
            continue
        last, new = history[count - 1], history[count]
        count += 1
        new.time_s, new.current_a = max(sample.time_s, last.time_s), sample.value
        step_s = new.time_s - last.time_s
        if step_s > gap_limit_s(last):
            new.charge_ah, new.gaps = last.charge_ah, last.gaps + 1
            new.fast_a = new.slow_a = new.current_a
        else:
            mean_a = (last.current_a + new.current_a) / 2
            new.charge_ah, new.gaps = last.charge_ah + mean_a * step_s / 3600, last.gaps
            new.fast_a = last.fast_a + (mean_a - last.fast_a) * (step_s / (FAST_TAU_S + step_s))
            new.slow_a = last.slow_a + (mean_a - last.slow_a) * (step_s / (SLOW_TAU_S + step_s))
        # Weighted by time, so that a burst of readings does not hide the pauses between bursts.
        step_s = min(step_s, gap_limit_s(last)) if step_s < np.inf else last.interval_s
        new.interval_s = last.interval_s + (step_s - last.interval_s) * min(0.5, step_s / last.interval_s)
    return count


@inline
def last_before(history: Records, stop: int, time_s: float, near: int) -> int:
    """The last of the first `stop` readings that is not after a time, sought from one that is near."""
    while near + 1 < stop and history[near + 1].time_s <= time_s:
        near += 1
    while near > 0 and history[near].time_s > time_s:
        near -= 1
    return near


@inline
def nearest(history: Records, count: int, before: int, time_s: float, now_s: float) -> int:
    """`before` or the reading after it, whichever stands for a time; -1 if that is not yet known.

    The answer is the same whenever it is given, which makes rows independent of how frames are batched.
    """
    age_s = time_s - history[before].time_s
    if age_s <= _FRESH_S:
        return before
    is_alive = age_s <= reach_s(history[before])
    ahead_s = min(age_s, _LONGEST_WAIT_S) if is_alive else _SHORTEST_REACH_S
    if before + 1 < count:
        return before + 1 if history[before + 1].time_s < time_s + ahead_s else before
    return before if now_s >= time_s + ahead_s else -1


@inline
def current_at(reading: Any, time_s: float) -> float:
    return float(reading.current_a if time_s - reading.time_s <= reach_s(reading) else np.nan)


@inline
def charge_at(reading: Any, time_s: float) -> float:
    age_s = time_s - reading.time_s
    return float(
        reading.charge_ah + reading.current_a * age_s / 3600 if age_s <= gap_limit_s(reading) else np.nan
    )
