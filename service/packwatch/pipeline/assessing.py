"""Running the estimator over a batch, and the diagnosis on what it knew every few minutes."""

import math
from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from packwatch.alerts.book import AlertBook
from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.common.timegrid import TimeGrid
from packwatch.estimators.base import Estimator
from packwatch.health.diagnosis import Diagnosis
from packwatch.health.observations import Observations
from packwatch.pipeline import learned
from packwatch.records.deviations import ComparesCells
from packwatch.records.estimates import Estimates, joined
from packwatch.records.findings import Finding
from packwatch.records.readings import Readings

ASSESS_EVERY_S = 180.0
_AT_ONCE = 24_000
"""The assessments that are made together, times the cells. So few stay in the processor's cache."""


class Assessor:
    """No cell is judged while the set-up is known to be wrong, since the estimates then are too.

    `of_cells` turns the temperature sensors' values into each cell's.
    """

    def __init__(self, estimator: Estimator, alerts: AlertBook, of_cells: Callable[[Floats], Floats]) -> None:
        self._estimator, self._alerts, self._of_cells = estimator, alerts, of_cells
        self._grid = TimeGrid(ASSESS_EVERY_S)
        self._screened: list[tuple[float, bool]] = [(-math.inf, False)]
        """Whether the screen finds the set-up wrong, from each time on."""
        self._learned: list[tuple[float, list[Finding]]] = []
        """Likewise what the learner finds wrong with the model."""

    def note_set_up(self, time_s: float, is_wrong: bool) -> None:
        if is_wrong != self._screened[-1][1]:
            self._screened.append((time_s, is_wrong))

    def run(self, readings: Readings, keep: Ints, diagnosis: Diagnosis, loaded_s: float) -> Estimates:
        """The estimates after the rows `keep`. The pack counts as seen under load from `loaded_s` on."""
        due = self._grid.pick(readings.time_s)
        if not len(due):
            return self._estimator.run(readings, keep)
        parts, start, length = [], 0, max(_AT_ONCE // readings.cells, 1)
        for first in range(0, len(due), length):
            assessed = due[first : first + length]
            stop = int(assessed[-1]) + 1 if first + length < len(due) else len(readings)
            kept = keep[keep.searchsorted(start) : keep.searchsorted(stop)]
            parts.append(self._run(readings[start:stop], kept - start, assessed - start, diagnosis, loaded_s))
            start = stop
        return joined(parts)

    def _run(self, rows: Readings, keep: Ints, due: Ints, diagnosis: Diagnosis, loaded_s: float) -> Estimates:
        estimator, wanted, deviations = self._estimator, np.union1d(keep, due) if len(keep) else due, None
        self._learned.clear()
        self._note_learned(-math.inf)
        if isinstance(estimator, ComparesCells):
            estimates, deviations = estimator.compare(rows, wanted, due, self._note_learned)
        else:
            estimates = estimator.run(rows, wanted)
        time_s = rows.time_s[due]
        seen = Observations(
            estimates[wanted.searchsorted(due)] if len(keep) else estimates,
            deviations,
            self._of_cells(rows.temperature_c[due]),
            loaded=time_s >= loaded_s,
            trusted=self._report_set_up(time_s),
        )
        for now_s, findings in diagnosis.assess(seen):
            self._alerts.report("diagnosis", now_s, findings)
        return estimates[wanted.searchsorted(keep)]

    def _note_learned(self, time_s: float) -> None:
        findings = learned.findings(self._estimator.learner) if self._estimator.learner else []
        if not self._learned or findings != self._learned[-1][1]:
            self._learned.append((time_s, findings))

    def _report_set_up(self, time_s: Floats) -> Bools:
        """Pass on the learner's findings, unless the screen's explain them. Returns when all was well."""
        screened_s, learned_s = ([since_s for since_s, _ in each] for each in (self._screened, self._learned))
        trusted = np.ones(len(time_s), np.bool_)
        for first in np.unique(time_s.searchsorted(screened_s + learned_s)).tolist():
            if first < len(time_s):
                now_s = float(time_s[first])
                is_wrong = self._screened[bisect_right(screened_s, now_s) - 1][1]
                findings = [] if is_wrong else self._learned[bisect_right(learned_s, now_s) - 1][1]
                self._alerts.report("learning", now_s, findings)
                is_refuted = any(each.subject == "chemistry" and each.severity != "info" for each in findings)
                trusted[first:] = not (is_wrong or is_refuted)
        del self._screened[: bisect_right(screened_s, time_s[-1]) - 1]
        return trusted
