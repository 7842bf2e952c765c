"""Which rows become samples, the same ones however the rows are batched."""

import numpy as np

from packwatch.common.arrays import Ints
from packwatch.common.timegrid import TimeGrid
from packwatch.records.readings import Readings

_CUT_PERIODS = 1.5
"""A pause this long is a cut. A live bus gives a row about every second, also while no cell is read."""


class Sampler:
    """A sample each `every_s`, from the first row in which a cell is read.

    After a cut the current often comes a moment before the cells. That row is passed over for the next,
    since it would only repeat the voltages from before the cut.
    """

    def __init__(self, every_s: float | None) -> None:
        self._grid = TimeGrid(every_s)
        self._cut_s = _CUT_PERIODS * max(every_s, 1.0) if every_s else np.inf
        self._has_begun, self._last_s, self._last_paused = False, -np.inf, True

    def due(self, readings: Readings) -> Ints:
        paused = np.diff(readings.time_s, prepend=self._last_s) > self._cut_s
        # Where every row follows a pause, that is the pack's pace.
        after_cut = np.flatnonzero(paused & ~np.concatenate(([self._last_paused], paused[:-1])))
        self._last_s, self._last_paused = float(readings.time_s[-1]), bool(paused[-1])
        fit = np.ones(len(readings), np.bool_)
        fit[after_cut] = np.isfinite(readings.voltage_v[after_cut]).any(axis=1)
        if not self._has_begun:
            fit &= np.logical_or.accumulate(np.isfinite(readings.voltage_v).any(axis=1))
            self._has_begun = bool(fit.any())
        rows = np.flatnonzero(fit)
        return rows[self._grid.pick(readings.time_s[rows])]
