"""Which cell is weak, and why.

A cell is named only if its trait is surely large enough to matter, and is several times both its own noise
and the pack's scatter. docs/diagnosis.md has the reasons and the limits.
"""

from typing import ClassVar

import numpy as np

from packwatch.cell.model import CellModel, volts_scale
from packwatch.common.arrays import Bools, Floats, Ints, Saved
from packwatch.estimators.base import Estimator
from packwatch.health import grouping, traits, words
from packwatch.health.traits import Trait
from packwatch.health.wear import Wear
from packwatch.records.deviations import ComparesCells
from packwatch.records.findings import Finding
from packwatch.records.rules import Rules
from packwatch.records.state import Kind, Severity, WeakCell

RANKED = 10
_FULLER_SHARE = 0.25
"""A cell that is too full costs charge as one that is too empty does, but it is seldom the weak one."""
_EXPLAINED_BY: dict[Kind, tuple[Kind, ...]] = {
    "imbalance": ("high_resistance", "low_capacity", "self_discharge"),
    "abnormal_voltage": ("high_resistance", "low_capacity", "self_discharge", "imbalance"),
}
"""What follows from another fault is not a second one."""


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

    def assess(
        self, time_s: float, estimator: Estimator, temperature_c: Floats, loaded: bool = True
    ) -> list[Finding]:
        """What is wrong now. `temperature_c` is each cell's, or NaN.

        Until the pack has been seen `loaded`, with a current, no cell is healthy and no capacity is judged.
        """
        figures = words.Figures.of(estimator.latest(), self._included)
        findings = self._wear.assess(figures, temperature_c) if isinstance(estimator, ComparesCells) else []
        if self._included.sum() == 1:
            self._examined |= loaded & (figures.estimates.soc_sigma[0] < 2 * self._rules["imbalance"].warning)
            return findings
        found = self._traits(estimator, figures, temperature_c, loaded)
        self._suspect[:] = False
        for kind, trait in found.items():
            rule, named = self._rules[kind], self._groups[kind] != grouping.NONE
            in_question = rule.enabled & ~self._explained(kind)
            if kind == "imbalance":  # Under load, a resistance that is still to be confirmed looks like it.
                resistive = found["high_resistance"].effect >= self._rules["high_resistance"].warning
                in_question &= ~resistive | (named & (time_s - self._named_s[kind] > rule.hold_s))
            sure = in_question & (trait.least >= rule.warning) & (trait.sigmas >= rule.sigmas)
            self._suspect |= in_question & (trait.least >= rule.warning - rule.hysteresis)
            if sure.any() or named.any():
                # A verdict stands until the effect is gone, not merely until it is uncertain again.
                lasting = in_question & ~(trait.effect <= rule.warning - rule.hysteresis)
                self._named_s[kind][sure & ~named] = time_s
                self._name(
                    kind,
                    time_s,
                    sure | (named & lasting),
                    lasting & (trait.sigmas >= rule.sigmas / 2),
                    figures,
                )
                findings += self._findings(kind, trait, sure, figures)
        shown = {kind: trait.noise < self._rules[kind].warning / 2 for kind, trait in found.items()}
        has_no_resistance = np.isnan(found["high_resistance"].effect)
        self._examined |= (
            loaded
            & (shown["high_resistance"] | has_no_resistance)
            & (shown["low_capacity"] | shown["imbalance"])
        )
        return findings

    def ranking(self, estimator: Estimator, temperature_c: Floats, loaded: bool = True) -> list[WeakCell]:
        """The weakest cells, each by the least that its worst trait can be. It changes nothing."""
        figures = words.Figures.of(estimator.latest(), self._included)
        found = self._traits(estimator, figures, temperature_c, loaded)
        scores = np.zeros((len(found), len(self._included)))
        for score, (kind, trait) in zip(scores, found.items(), strict=True):
            rule = self._rules[kind]
            score[:] = (
                np.fmax(trait.least / max(rule.warning, 1e-6), 0) * rule.enabled * ~self._explained(kind)
            )
            if kind == "imbalance":
                score[figures.soc > figures.typical_soc] *= _FULLER_SHARE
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

    def _traits(
        self, estimator: Estimator, figures: words.Figures, temperature_c: Floats, loaded: bool
    ) -> dict[Kind, Trait]:
        model, included = self._model, self._included
        if isinstance(estimator, ComparesCells):
            deviations = estimator.deviations()
        else:
            deviations = traits.from_estimates(figures.estimates, included, not model.generic)
        return {
            "high_resistance": traits.resistance_trait(model, deviations, temperature_c, included),
            "low_capacity": traits.capacity_trait(deviations, included & loaded),
            "self_discharge": traits.leak_trait(deviations, included),
            "imbalance": traits.imbalance_trait(deviations, figures.typical_soc, included),
            "abnormal_voltage": traits.stray_trait(deviations, volts_scale(model), included),
        }

    def _explained(self, kind: Kind) -> Bools:
        explained = ~self._included
        for cause in _EXPLAINED_BY.get(kind, ()):
            explained |= self._groups[cause] != grouping.NONE
        return explained

    def _name(self, kind: Kind, time_s: float, named: Bools, nearly: Bools, figures: words.Figures) -> None:
        groups = self._groups[kind]
        groups[~named] = grouping.NONE
        fresh = named & (time_s - self._named_s[kind] < max(self._rules[kind].hold_s, 1e-9))
        if fresh.any():
            fuller = (figures.soc > figures.typical_soc) & (kind == "imbalance")
            sides: Ints = np.where(fuller, -1, 1) * (named | nearly)
            grouping.regroup(groups, fresh, sides)

    def _findings(self, kind: Kind, trait: Trait, sure: Bools, figures: words.Figures) -> list[Finding]:
        groups, findings = self._groups[kind], []
        for group in np.unique(groups[groups != grouping.NONE]).tolist():
            members = np.flatnonzero(groups == group)
            message, evidence = words.about_cells(kind, members, trait, figures)
            # An alert never steps down, so it is critical only when it surely is.
            critical = ((trait.effect - 2 * trait.sigma)[members] >= self._rules[kind].critical) & sure[
                members
            ]
            severity: Severity = "critical" if critical.any() else "warning"
            subject = "many cells" if group == grouping.MANY else f"cell {group}"
            cells = tuple((members + 1).tolist())
            findings.append(
                Finding(kind, subject, cells, severity, message, evidence, not sure[members].any())
            )
        return findings
