"""Which cell is weak, and why.

A cell is named only if its trait is large enough to matter, is several times the estimator's doubt,
and stands out of the pack's own scatter. docs/diagnosis.md has the reasons and the limits.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Floats, Saved
from packwatch.estimators.base import Estimator
from packwatch.health import diagnosis_traits as traits
from packwatch.health import diagnosis_words as words
from packwatch.health.diagnosis_traits import Trait
from packwatch.health.diagnosis_wear import Wear
from packwatch.records.deviations import ComparesCells
from packwatch.records.estimates import Estimates
from packwatch.records.findings import Finding
from packwatch.records.rules import Rule, Rules
from packwatch.records.state import Kind, Severity, WeakCell

MANY_CELLS = 8
"""More cells than this with one kind of fault make one finding."""
RANKED = 10


class Diagnosis:
    """The slow faults of one pack. Pure, like an estimator: it reads no clock."""

    KINDS: ClassVar[tuple[Kind, ...]] = ("high_resistance", "low_capacity", "self_discharge", "imbalance")

    def __init__(self, model: CellModel, cells: int, rules: Rules, included: Bools) -> None:
        self._model, self._rules, self._included = model, rules, included
        self._wear = Wear(model, rules, included)
        self._named = np.zeros((len(self.KINDS), cells), np.bool_)
        self._grouped = np.zeros(len(self.KINDS), np.bool_)
        self.judged = np.zeros(cells, np.bool_)
        """Whether enough has been seen of each cell to call it healthy."""

    def assess(self, time_s: float, estimator: Estimator, temperature_c: Floats) -> list[Finding]:
        """What is wrong now. `temperature_c` is each cell's, or NaN."""
        estimates = estimator.latest()
        figures = words.Figures.of(estimates, self._included)
        found = self._traits(estimator, estimates, figures, temperature_c)
        findings = []
        for row, (kind, trait) in enumerate(found.items()):
            rule = self._rules[kind]
            sure = _stands_out(rule, trait) & rule.enabled
            if kind == "imbalance":
                sure |= _all_uneven(rule, trait) & rule.enabled
                # A cell that leaks or has shrunk falls out of balance. That is not a second fault.
                sure &= ~self._named[1:3].any(axis=0)
            # A verdict stands until the effect is gone, not merely until it is in doubt again.
            self._named[row] = sure | (self._named[row] & (trait.effect > rule.warning - rule.hysteresis))
            self.judged |= (trait.sigma < rule.warning / 2) & (trait.effect == trait.effect)
            findings += self._findings(row, trait, sure, figures)
        if self._included.sum() == 1:
            self.judged |= self._included & (estimates.soc_sigma[0] < self._rules["imbalance"].warning)
        if isinstance(estimator, ComparesCells):
            findings += self._wear.assess(estimates, figures, temperature_c)
        return findings

    def ranking(self, estimator: Estimator, temperature_c: Floats) -> list[WeakCell]:
        """The weakest cells, each by its worst trait less one sigma. It changes nothing."""
        estimates = estimator.latest()
        figures = words.Figures.of(estimates, self._included)
        found = self._traits(estimator, estimates, figures, temperature_c, floor=-0.5)
        scores = np.array([_score(self._rules[kind], trait) for kind, trait in found.items()])
        scores[-1, self._named[1:3].any(axis=0)] = 0.0
        worst, ranked = scores.max(axis=0), []
        for index in np.argsort(-worst, kind="stable")[:RANKED].tolist():
            if worst[index] >= 0.005:
                kind = self.KINDS[scores[:, index].argmax()]
                reason = f"It {words.describe(kind, index, found[kind], figures)[0]}."
                ranked.append(
                    WeakCell(cell=index + 1, kind=kind, score=round(float(worst[index]), 2), reason=reason)
                )
        return ranked

    def save(self) -> Saved:
        saved = self._wear.save() | {"is_judged": self.judged.copy()}
        for row, kind in enumerate(self.KINDS):
            saved |= {f"has_{kind}": self._named[row].copy(), f"many_have_{kind}": self._grouped[row]}
        return saved

    def restore(self, saved: Saved) -> None:
        self._wear.restore(saved)
        for row, kind in enumerate(self.KINDS):
            self._named[row] = saved.get(f"has_{kind}", False)
            self._grouped[row] = saved.get(f"many_have_{kind}", False)
        self.judged[:] = self._included & saved.get("is_judged", False)

    def reset_cell(self, index: int) -> None:
        """Forget one cell, counted from 0, because it was replaced."""
        self._named[:, index] = self.judged[index] = False
        if self._included.sum() < traits.FEW_CELLS:
            self._wear.forget()

    def _traits(
        self,
        estimator: Estimator,
        estimates: Estimates,
        figures: words.Figures,
        temperature_c: Floats,
        floor: float | None = None,
    ) -> dict[Kind, Trait]:
        included, rule = self._included, self._rules["high_resistance"]
        if isinstance(estimator, ComparesCells):
            deviations = estimator.deviations()
        else:
            deviations = traits.from_estimates(estimates, included)
            if self._model.generic:
                # A filter that trusts a wrong curve reads each cell's error on it as a capacity.
                deviations = replace(deviations, swing=np.full(len(included), np.nan))
        floor = (rule.warning - rule.hysteresis) / 2 if floor is None else floor
        return {
            "high_resistance": traits.resistance_trait(
                self._model, deviations, temperature_c, included, floor
            ),
            "low_capacity": traits.capacity_trait(deviations, figures.typical_soc, included),
            "self_discharge": traits.leak_trait(self._model, deviations, included),
            "imbalance": traits.imbalance_trait(deviations, figures.typical_soc, included),
        }

    def _findings(self, row: int, trait: Trait, sure: Bools, figures: words.Figures) -> list[Finding]:
        kind, indices = self.KINDS[row], np.flatnonzero(self._named[row])
        self._grouped[row] = len(indices) > (MANY_CELLS // 2 if self._grouped[row] else MANY_CELLS)
        findings = []
        for group in [indices] if self._grouped[row] else indices[:, None]:
            cells = tuple((group + 1).tolist())
            if self._grouped[row]:
                subject, (message, evidence) = "many cells", words.about_many(kind, group, trait, figures)
            else:
                subject, (message, evidence) = (
                    f"cell {cells[0]}",
                    words.about_cell(kind, group[0], trait, figures),
                )
            # An alert never steps down, so it is critical only when that is beyond doubt.
            critical = (trait.effect[group] - 2 * trait.sigma[group]).max() >= self._rules[kind].critical
            severity: Severity = "critical" if critical else "warning"
            findings.append(Finding(kind, subject, cells, severity, message, evidence, not sure[group].any()))
        return findings


def _stands_out(rule: Rule, trait: Trait) -> Bools:
    """A critical effect is not excused by a pack that is uneven throughout."""
    scatter = np.where(trait.effect >= rule.critical, trait.scatter / 2, trait.scatter)
    return (trait.effect >= rule.warning + trait.margin) & (
        trait.effect >= rule.sigmas * np.hypot(trait.doubt, scatter)
    )


def _all_uneven(rule: Rule, trait: Trait) -> Bools:
    """Where the scatter is itself over the warning, no cell stands out of it, and yet the pack needs work."""
    far: Bools = trait.effect >= np.maximum(2 * rule.warning, rule.sigmas * trait.doubt)
    return far & (trait.scatter > rule.warning)


def _score(rule: Rule, trait: Trait) -> Floats:
    score = (trait.effect - trait.sigma) / max(rule.warning, 1e-6)
    return np.where(rule.enabled & (score > 0), score, 0.0)
