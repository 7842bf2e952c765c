"""Picking rows at a steady pace of data time, the same ones however the rows are batched."""

import numpy as np

from packwatch.common.arrays import Floats, Ints


class TimeGrid:
    """Picks the first row in each span of `every_s` from the first row on. 0 picks all, and None none."""

    def __init__(self, every_s: float | None) -> None:
        self._every_s = every_s
        self._origin_s: float | None = None
        self._span = -1.0

    def pick(self, time_s: Floats) -> Ints:
        if self._every_s is None or not len(time_s):
            return np.empty(0, np.int64)
        if self._every_s == 0:
            return np.arange(len(time_s))
        if self._origin_s is None:
            self._origin_s = float(time_s[0])
        spans = np.floor((time_s - self._origin_s + 1e-6) / self._every_s)  # Unix times round at 0.2 µs.
        picked = np.flatnonzero(spans > np.concatenate(([self._span], spans[:-1])))
        self._span = float(spans[-1])
        return picked
