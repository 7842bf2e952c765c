"""A run's measured voltages as means over short windows, in bounded memory, for the plots of evidence."""

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.health.evidence import Measured
from packwatch.records.readings import Readings

_FIRST_S, _LONGEST_S = 5.0, 160.0
_MOST_WINDOWS = 8000
_MOST_VALUES = 2_000_000


class Windows:
    """Windows double in length as the run grows. From `_LONGEST_S` on, every other one is dropped instead,
    since a longer mean would hide the load."""

    def __init__(self, cells: int, first_length_s: float = _FIRST_S) -> None:
        self._most = min(_MOST_WINDOWS, _MOST_VALUES // cells)
        self._length_s, self._stride, self._first_s = first_length_s, 1, np.nan
        self._numbers = np.empty(0, np.int64)
        self._sums = self._counts = np.empty((0, 2 + cells))
        """Of time, current and each cell's voltage."""
        self.low_a = self.high_a = np.nan
        """Of every row."""

    def feed(self, readings: Readings) -> None:
        self._first_s = np.fmin(self._first_s, readings.time_s[0])
        self.low_a = np.fmin.reduce(readings.current_a, initial=self.low_a)
        self.high_a = np.fmax.reduce(readings.current_a, initial=self.high_a)
        numbers = ((readings.time_s - self._first_s) // self._length_s).astype(np.int64)
        kept = numbers % self._stride == 0
        values = np.column_stack((readings.time_s[kept], readings.current_a[kept], readings.voltage_v[kept]))
        known = np.isfinite(values)
        values[~known] = 0
        self._sum_up(
            np.r_[self._numbers, numbers[kept]], np.r_[self._sums, values], np.r_[self._counts, known]
        )
        while len(self._numbers) > self._most:
            if self._length_s < _LONGEST_S:
                self._length_s *= 2
                self._sum_up(self._numbers // 2, self._sums, self._counts)
            else:
                self._stride *= 2
                kept = self._numbers % self._stride == 0
                self._sum_up(self._numbers[kept], self._sums[kept], self._counts[kept])

    def measured(self) -> Measured:
        with np.errstate(invalid="ignore"):
            means = self._sums / self._counts
        return Measured(means[:, 0], means[:, 1], np.arange(1, means.shape[1] - 1), means[:, 2:])

    def _sum_up(self, numbers: np.typing.NDArray[np.int64], sums: Floats, counts: Floats) -> None:
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        self._numbers = numbers[starts]
        self._sums, self._counts = np.add.reduceat(sums, starts), np.add.reduceat(counts, starts)
