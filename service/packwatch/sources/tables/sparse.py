"""Tables in which most fields are empty, because each value was written at its own time."""

from collections.abc import Iterable, Iterator

import numpy as np

from packwatch.common.arrays import Floats

_LONGEST_BRIDGE_S = 900.0
"""Between readings of the current that are further apart, it is not known."""


def with_current(chunks: Iterable[Floats], is_held: bool) -> Iterator[Floats]:
    """Rows of time, current and more, each given the current at its time, so that no charge is lost.

    The current runs straight from one reading to the next, or stays as it was if `is_held`.
    """
    before, waiting = np.full((1, 2), np.nan), None
    for chunk in chunks:
        rows = chunk if waiting is None else np.vstack((waiting, chunk))
        read = np.vstack((before, rows[np.isfinite(rows[:, 1]), :2]))
        before, ready = read[-1:], len(rows)
        if not is_held and rows[-1, 0] - before[0, 0] <= _LONGEST_BRIDGE_S:
            ready = int(np.flatnonzero(np.isfinite(rows[:, 1])).max(initial=-1)) + 1
        last = np.cumsum(np.isfinite(rows[:ready, 1]))
        (from_s, from_a), (to_s, to_a) = read[last].T, read[np.minimum(last + 1, len(read) - 1)].T
        if is_held:
            rows[:ready, 1] = from_a
        else:
            share = (rows[:ready, 0] - from_s) / np.maximum(to_s - from_s, 1e-9)
            between = np.where(to_s - from_s <= _LONGEST_BRIDGE_S, from_a + share * (to_a - from_a), np.nan)
            between[last == len(read) - 1] = np.nan
            rows[:ready, 1] = np.where(np.isnan(rows[:ready, 1]), between, rows[:ready, 1])
        waiting = rows[ready:]
        if ready:
            yield rows[:ready]
    if waiting is not None and len(waiting):
        yield waiting


def filled(values: Floats) -> Floats:
    """Each NaN replaced by the value above it."""
    rows = np.where(np.isfinite(values), np.arange(len(values))[:, None], 0)
    return np.take_along_axis(values, np.maximum.accumulate(rows), axis=0)


def spread(chunks: Iterable[Floats], tick_s: float) -> Iterator[Floats]:
    """Rows that share a time, which was cut to whole ticks, set evenly over that tick."""
    waiting = None
    for chunk in chunks:
        rows = chunk if waiting is None else np.vstack((waiting, chunk))
        ready = int(np.searchsorted(rows[:, 0], rows[-1, 0]))
        waiting = rows[ready:]
        if ready:
            yield _evenly(rows[:ready], tick_s, waiting[0, 0])
    if waiting is not None and len(waiting):
        yield _evenly(waiting, tick_s, np.inf)


def _evenly(rows: Floats, tick_s: float, next_s: float) -> Floats:
    times_s, first, counts = np.unique(rows[:, 0], return_index=True, return_counts=True)
    room_s = np.minimum(np.diff(times_s, append=next_s), tick_s)
    rows[:, 0] += (np.arange(len(rows)) - np.repeat(first, counts)) * np.repeat(room_s / counts, counts)
    return rows
