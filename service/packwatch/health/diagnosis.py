"""Which cell is weak, and why.

A cell is named only if its trait is surely large enough to matter, and is several times both its own noise
and the pack's scatter. docs/diagnosis.md has the reasons and the limits.

The tests are made for many assessments at once. Verdicts depend on those before them, so they are given one
time after another, but only where some test has changed its answer.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from packwatch.cell.model import CellModel, volts_scale
from packwatch.common.arrays import Bools, Floats, Ints, Saved
from packwatch.health import grouping, traits, words
from packwatch.health.observations import Figures, Observations
from packwatch.health.ranking import weakest
from packwatch.health.traits import Trait
from packwatch.health.wear import Wear
from packwatch.records.findings import Finding
from packwatch.records.rules import Rule, Rules
from packwatch.records.state import Kind, Severity, WeakCell

_EXPLAINED_BY: dict[Kind, tuple[Kind, ...]] = {
    "imbalance": ("high_resistance", "low_capacity", "self_discharge"),
    "abnormal_voltage": ("high_resistance", "low_capacity", "self_discharge", "imbalance"),
}
"""What follows from another fault is not a second one."""


class _Tests(NamedTuple):
    """How a trait stands against its rule. Each is (times, cells)."""

    sure: Bools
    critical: Bools
    """An alert never steps down, so it is critical only when it surely is."""
    likely: Bools
    lasting: Bools
    """A verdict stands until the effect is gone, not merely until it is uncertain again."""

    @classmethod
    def of(cls, trait: Trait, rule: Rule) -> "_Tests":
        sure = (trait.least >= rule.warning) & (trait.sigmas >= rule.sigmas)
        return cls(
            sure=sure,
            critical=sure & (trait.effect - 2 * trait.sigma >= rule.critical),
            likely=trait.effect >= rule.warning,
            lasting=~(trait.effect <= rule.warning - rule.hysteresis),
        )


class Diagnosis:
    """The slow faults of one pack. Pure, like an estimator: it reads no clock."""

    KINDS: ClassVar[tuple[Kind, ...]] = (
        "high_resistance",
        "low_capacity",
        "self_discharge",
        "imbalance",
        "abnormal_voltage",
    )

    def __init__(self, model: CellModel, cells: int, rules: Rules, included: Bools) -> None:
        self._model, self._rules, self._included = model, rules, included
        self._wear = Wear(model, rules, included)
        self._groups = {kind: np.full(cells, grouping.NONE) for kind in self.KINDS}
        self._named_s = {kind: np.full(cells, -np.inf) for kind in self.KINDS}
        self._examined = np.zeros(cells, np.bool_)
        self._suspect = np.zeros(cells, np.bool_)

    @property
    def healthy(self) -> Bools:
        """The cells in which a fault would have shown by now, and none seems to."""
        return self._examined & ~self._suspect & self._included

    def assess(self, seen: Observations) -> Iterator[tuple[float, list[Finding]]]:
        """What is wrong, at each time that tells an alert something new. The last time is among them."""
        figures, time_s = Figures.of(seen.estimates, self._included), seen.estimates.time_s
        worn = self._wear.follow(seen, figures)
        found = self._traits(seen, figures) if self._included.sum() > 1 else {}
        tests = {kind: _Tests.of(trait, self._rules[kind]) for kind, trait in found.items()}
        self._examine(seen, found)
        due = self._turning_points(tests, np.column_stack((seen.trusted, worn.stages)))
        hold_s = max(self._rules[kind].hold_s for kind in self.KINDS)
        time, verdicts, changed_s = 0, None, -np.inf
        while time < len(time_s):
            now_s, findings = float(time_s[time]), []
            if seen.trusted[time]:
                now = figures.at(time)
                findings = self._wear.findings(worn, time, now) + self._judge(time, now_s, found, tests, now)
            yield now_s, findings
            before, verdicts = verdicts, [(f.kind, f.subject, f.cells, f.fading) for f in findings]
            changed_s = changed_s if verdicts == before else now_s
            # An alert on hold may yet be regrouped, and it is raised with the newest words.
            time = time + 1 if now_s <= changed_s + hold_s else int(due[due.searchsorted(time, "right")])

    def ranking(self, seen: Observations) -> list[WeakCell]:
        """The weakest cells at the last time of `seen`. It changes nothing."""
        figures = Figures.of(seen.estimates, self._included)
        found = {kind: trait.at(-1) for kind, trait in self._traits(seen, figures).items()}
        in_question = {kind: self._in_question(kind) for kind in found}
        rested_v = seen.deviations.rested_v[-1] / volts_scale(self._model) if seen.deviations else np.nan
        return weakest(found, in_question, figures.at(-1), rested_v, self._rules)

    def save(self) -> Saved:
        groups = {f"{kind}_group": groups.copy() for kind, groups in self._groups.items()}
        return self._wear.save() | groups | {"is_examined": self._examined.copy()}

    def restore(self, saved: Saved) -> None:
        self._wear.restore(saved)
        for kind, groups in self._groups.items():
            groups[:] = saved.get(f"{kind}_group", grouping.NONE)
        self._examined[:] = saved.get("is_examined", False)

    def reset_cell(self, index: int) -> None:
        """Forget one cell, counted from 0, because it was replaced."""
        for groups in self._groups.values():
            groups[index] = grouping.NONE
        self._examined[index] = False
        if self._included.sum() < traits.FEW_CELLS:
            self._wear.forget()

    def _traits(self, seen: Observations, figures: Figures) -> dict[Kind, Trait]:
        model, included = self._model, self._included
        deviations = seen.deviations or traits.from_estimates(seen.estimates, included, not model.generic)
        return {
            "high_resistance": traits.resistance_trait(model, deviations, seen.temperature_c, included),
            "low_capacity": traits.capacity_trait(deviations, included & seen.loaded[:, None]),
            "self_discharge": traits.leak_trait(deviations, included),
            "imbalance": traits.imbalance_trait(deviations, figures.typical_soc, included),
            "abnormal_voltage": traits.stray_trait(deviations, volts_scale(model), included),
        }

    def _examine(self, seen: Observations, found: dict[Kind, Trait]) -> None:
        """Note the cells that are known well enough for a fault to show. A lone cell has only its SOC."""
        if found:
            shown = {kind: trait.noise < self._rules[kind].warning / 2 for kind, trait in found.items()}
            has_no_resistance = np.isnan(found["high_resistance"].effect)
            known = (shown["high_resistance"] | has_no_resistance) & (
                shown["low_capacity"] | shown["imbalance"]
            )
        else:
            known = seen.estimates.soc_sigma < 2 * self._rules["imbalance"].warning
        self._examined |= known[seen.loaded & seen.trusted].any(axis=0)

    def _turning_points(self, tests: dict[Kind, _Tests], of_pack: Ints) -> Ints:
        """The times on either side of a change that can bear on a verdict, the last, and one beyond it."""
        changes = (of_pack[1:] != of_pack[:-1]).any(axis=1)
        for kind, test in tests.items():
            concerned = np.flatnonzero(test.sure.any(axis=0) | (self._groups[kind] != grouping.NONE))
            if len(concerned):
                bearing = [test.sure, test.critical, test.lasting]
                bearing += [tests["high_resistance"].likely] * (kind == "imbalance")
                answers = np.hstack([each[:, concerned] for each in bearing])
                changes |= (answers[1:] != answers[:-1]).any(axis=1)
        return np.flatnonzero(np.r_[changes, True, True] | np.r_[False, changes, False])

    def _judge(
        self, time: int, now_s: float, found: dict[Kind, Trait], tests: dict[Kind, _Tests], figures: Figures
    ) -> list[Finding]:
        findings: list[Finding] = []
        self._suspect[:] = False
        for kind, test in tests.items():
            rule, named, in_question = self._rules[kind], self._named(kind), self._in_question(kind)
            if kind == "imbalance":  # Under load, a resistance that is still to be confirmed looks like it.
                raised = named & (now_s - self._named_s[kind] > rule.hold_s)
                in_question &= raised | ~tests["high_resistance"].likely[time]
            sure = in_question & test.sure[time]
            self._suspect |= in_question & (found[kind].least[time] >= rule.warning - rule.hysteresis)
            if (sure | named).any():
                trait, lasting = found[kind].at(time), in_question & test.lasting[time]
                self._named_s[kind][sure & ~named] = now_s
                nearly = lasting & (trait.sigmas >= rule.sigmas / 2)
                self._name(kind, now_s, sure | (named & lasting), nearly, figures)
                findings += self._findings(kind, trait, sure, sure & test.critical[time], figures)
        return findings

    def _named(self, kind: Kind) -> Bools:
        named: Bools = self._groups[kind] != grouping.NONE
        return named

    def _in_question(self, kind: Kind) -> Bools:
        in_question = self._included & self._rules[kind].enabled
        for cause in _EXPLAINED_BY.get(kind, ()):
            in_question &= ~self._named(cause)
        return in_question

    def _name(self, kind: Kind, now_s: float, named: Bools, nearly: Bools, figures: Figures) -> None:
        groups = self._groups[kind]
        age_s: Floats = now_s - self._named_s[kind]
        groups[~named] = grouping.NONE
        fresh = named & (age_s < max(self._rules[kind].hold_s, 1e-9))
        if fresh.any():
            fuller = (figures.soc > figures.typical_soc) & (kind == "imbalance")
            grouping.regroup(groups, fresh, np.where(fuller, -1, 1) * (named | nearly), age_s)

    def _findings(
        self, kind: Kind, trait: Trait, sure: Bools, critical: Bools, figures: Figures
    ) -> list[Finding]:
        groups, findings = self._groups[kind], []
        for group in sorted(set(groups.tolist()) - {grouping.NONE}):
            members = np.flatnonzero(groups == group)
            message, evidence = words.about_cells(kind, members, trait, figures)
            severity: Severity = "critical" if critical[members].any() else "warning"
            subject = "many cells" if group == grouping.MANY else f"cell {group}"
            cells, fading = tuple((members + 1).tolist()), not sure[members].any()
            findings.append(Finding(kind, subject, cells, severity, message, evidence, fading))
        return findings
