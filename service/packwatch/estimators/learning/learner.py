"""The learner: keeps a bounded history of points, and from time to time fits the cell to all of it."""

import math
from dataclasses import replace

import numpy as np

from packwatch.cell.chemistry import AUTO
from packwatch.cell.curves import increasing
from packwatch.cell.loading import candidates, could_read, undecided
from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats, Record
from packwatch.estimators.learning import family as of
from packwatch.estimators.learning.equations import Errors
from packwatch.estimators.learning.family import Family, Spread, with_ordinary_circuit
from packwatch.estimators.learning.knowledge import Knowledge, before_any_data, from_solution
from packwatch.estimators.learning.points import POINT, newest_row, open_point, take
from packwatch.estimators.learning.smoother import Solution, solve

HISTORY = 512
"""Points, which is about five full cycles."""
_HINDSIGHT = 4 * HISTORY
_REVISE_POINTS = (12, 200)
"""The fewest and the most new points between two revisions. Between those, it is a quarter of all so far."""
_DISCHARGE_POINTS = 50
"""Those of a full discharge. Fewer have nothing to add to a fitted model."""
_RETRY_POINTS = 2 * HISTORY
_COMPARE_POINTS = 4096
"""The chemistries are compared whenever the points have doubled, or grown by this many."""
_NAMED_LOG_ODDS = 5.0
"""The head start of the model that the user named, ..."""
_COMMON_LOG_ODDS = {"nmc": 4.0, "lfp": 4.0}
"""... and under `auto` of the chemistries that most packs have."""
_EVIDENCE_KEPT = 0.8
_POSSIBLE = 0.002
_MOST_MISFIT = 1.5
"""The median miss, in sigmas, beyond which no cell explains the history: the set-up must be wrong."""
ERRORS = Errors()


class Learner:
    """`recorder` is the record that `points.record` fills."""

    def __init__(self, model: CellModel, recorder: Record, offset_c: float) -> None:
        self.recorder = recorder
        self.given, self.offset_c = model, offset_c
        self.history: Record = np.zeros(0, POINT)
        self.archive: list[Record] | None = None
        """If this is given a list, every point is kept in it as well."""
        self.taken = self.revised_at = self.compared_at = 0
        """How many points there have been: in all, at the last revision and at the last comparison."""
        self.expected_ah = model.capacity_ah
        """The likeliest capacity, before the history is looked at."""
        self.inherited_v: Floats | None = None
        """A curve of which only the slopes were learned, from a checkpoint of version 1."""
        self.log_evidence: dict[str, float] = {}
        """For each model that was tried in the last comparison."""
        self.presumed = model
        """The likeliest of those, with voltage limits that hold for every one that is still possible."""
        self.knowledge = before_any_data(model, self._spread)
        self._theta: Floats | None = None
        self._families: dict[str, Family] = {}

    @property
    def _spread(self) -> Spread:
        return of.PRESET if self.given.generic else of.FITTED

    def models(self) -> dict[str, CellModel]:
        """What the cell may be learned from. A fitted model has no preset for a rival."""
        rivals = candidates(self.given.capacity_ah) if self.given.generic else {}
        if self.inherited_v is not None:
            apart_v = self.given.ocv_v - self.inherited_v
            ocv_v = increasing(self.inherited_v + np.linspace(apart_v[0], apart_v[-1], len(apart_v)))
            name = f"{self.given.name} as learned before"
            rivals[name] = replace(self.given, name=name, ocv_v=ocv_v)
        return rivals if self.given.chemistry == AUTO else rivals | {self.given.name: self.given}

    def chances(self) -> dict[str, float]:
        """The probability of each model that was compared, the likeliest first."""
        start = _COMMON_LOG_ODDS if self.given.chemistry == AUTO else {self.given.name: _NAMED_LOG_ODDS}
        log_odds = {name: value + start.get(name, 0.0) for name, value in self.log_evidence.items()}
        ranked = sorted(log_odds, key=lambda name: -log_odds[name])
        # Halved, because cells of one chemistry differ in more ways than a family allows.
        odds = [math.exp((log_odds[name] - log_odds[ranked[0]]) / 2) for name in ranked]
        return {name: odd / sum(odds) for name, odd in zip(ranked, odds, strict=True)}

    def weigh(self, log_evidence: dict[str, float]) -> None:
        self.log_evidence, models = log_evidence, self.models()
        possible = [models[name] for name, chance in self.chances().items() if chance > _POSSIBLE]
        if possible:
            self.presumed = undecided(possible[0], possible)

    @property
    def now_s(self) -> float:
        """The time of the newest row, as the points count it."""
        return float(newest_row(self.recorder)["time_s"])

    def begin_at(self, capacity_ah: float, sigma: float) -> None:
        """Start from a capacity that was learned otherwise, and keep it until there is a cycle to go by."""
        sigma_ah = capacity_ah * math.hypot(sigma, self._spread.beyond_seen)
        self.knowledge = Knowledge(
            model=replace(self.given, capacity_ah=capacity_ah), capacity_sigma_ah=sigma_ah
        )
        self.expected_ah = min(max(capacity_ah, 0.4 * self.given.capacity_ah), self.given.capacity_ah)
        self.taken = self.revised_at = HISTORY

    def learn(self) -> tuple[Solution, Record] | None:
        """Take the recorder's points, and revise the model if enough are new."""
        self._add(take(self.recorder))
        return self._revise() if self._is_due() else None

    def look_back(self) -> tuple[Solution, Record] | None:
        """Fit the end of the `archive`, with the chemistries compared afresh."""
        self._add(take(self.recorder))
        self.history = np.concatenate(self.archive or [self.history])[-_HINDSIGHT:]
        self.compared_at = 0
        return self._revise()

    def _add(self, points: Record) -> None:
        """The oldest points make room, except those of the widest span, which may not come again soon."""
        self.taken += len(points)
        if self.archive is not None:
            self.archive.append(points)
        history = np.concatenate([self.history, points])
        if (extra := len(history) - HISTORY) > 0:
            span, time_s = self.knowledge.measured, history["time_s"]
            spare = (time_s < span.start_s) | (time_s > span.end_s) if span else np.ones(len(history), bool)
            history = np.delete(history, np.flatnonzero(spare)[:extra])
        self.history = history

    def _is_due(self) -> bool:
        fewest, most = _REVISE_POINTS
        if not self.given.generic and self.taken < _DISCHARGE_POINTS:
            return False
        if self.given.chemistry == AUTO and self.taken < fewest:
            return not self.log_evidence or self.taken > self.revised_at
        return self.taken - self.revised_at >= min(max(self.revised_at // 4, fewest), most)

    def _revise(self) -> tuple[Solution, Record] | None:
        """Fit the history and the open point. Returns the solution and its points, if it is believable."""
        points = np.concatenate([self.history, open_point(self.recorder)])
        if not len(points):
            return None
        self.revised_at = self.taken
        try:
            if self.taken >= min(2 * self.compared_at, self.compared_at + _COMPARE_POINTS):
                solution = self._compare(points)
            else:
                solution = solve(self._family(self._likeliest), points, ERRORS, self._theta)
        except np.linalg.LinAlgError:
            solution = None
        if not (solution and np.median(np.abs(solution.miss_v) / solution.sigma_v) < _MOST_MISFIT):
            self._theta = None
            return None
        self._theta, (self.knowledge, solution) = solution.theta, from_solution(solution, points)
        return solution, points

    @property
    def _likeliest(self) -> str:
        return next(iter(self.chances()), "nmc" if self.given.chemistry == AUTO else self.given.name)

    def _compare(self, points: Record) -> Solution | None:
        refuted, self.compared_at = self._refuted(), self.taken
        low_v, high_v = np.quantile(points["voltage_v"], [0.25, 0.75])
        solutions = {
            name: solve(self._family(name), points, ERRORS)
            for name, model in self.models().items()
            if name == self.given.name or (name not in refuted and could_read(model, low_v, high_v))
        }
        found = {name: solution.log_evidence for name, solution in solutions.items()}
        if not (found and all(map(math.isfinite, found.values()))):
            return None
        # A cell keeps its chemistry, so once the history is full, each comparison only adds to the earlier.
        best = max(found.values())
        kept = _EVIDENCE_KEPT if self.taken > 2 * HISTORY else 0.0
        weighed = {
            name: kept * self.log_evidence.get(name, value - best) + (1 - kept) * (value - best)
            for name, value in found.items()
        }
        self.weigh({name: self.log_evidence[name] for name in refuted} | weighed)
        return solutions.get(self._likeliest)

    def _refuted(self) -> list[str]:
        """The models that a discharge's worth of points ruled out. They get another try only now and then."""
        is_retried = self.taken // _RETRY_POINTS > self.compared_at // _RETRY_POINTS
        if is_retried or self.compared_at < _DISCHARGE_POINTS:
            return []
        return [name for name, chance in self.chances().items() if chance < _POSSIBLE]

    def _family(self, name: str) -> Family:
        if name not in self._families:
            model = self.models()[name]
            if model.generic and name in candidates(1.0):
                model = with_ordinary_circuit(model)
            model = replace(model, hysteresis_rate=self.given.hysteresis_rate)
            expected = math.log(self.expected_ah / self.given.capacity_ah)
            self._families[name] = Family(model, self._spread, self.offset_c, expected)
        return self._families[name]
