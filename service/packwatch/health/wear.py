"""Faults that comparing cells cannot show: those of all cells at once, or of a pack too small to compare.

These are judged against the model and the pack's own past. Both are rougher guides than a neighbour
is, so it takes a rule's critical level to raise a warning.
"""

import math

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Floats, Saved
from packwatch.health import words
from packwatch.health.traits import FEW_CELLS, median
from packwatch.records.findings import Finding
from packwatch.records.rules import Rule, Rules
from packwatch.records.state import Kind

_SOC_BANDS = 5
_COLDEST_C, _BAND_K, _TEMPERATURE_BANDS = -30.0, 5.0, 18
_REMEMBERED = 30
"""The first so many assessments in a band of SOC and temperature make its baseline."""
_SETTLED = 0.25
"""The relative sigma under which a resistance is worth remembering."""
_PRESET_CAPACITY_SIGMA = 0.07
"""What a wrong curve adds to the sigma of a whole pack's capacity, as a share of it."""


class Wear:
    """Watches the typical cell's capacity and resistance."""

    def __init__(self, model: CellModel, rules: Rules, included: Bools) -> None:
        self._model, self._rules, self._included = model, rules, included
        lone, first = included.sum() == 1, int(included.argmax()) + 1
        self._cells = (first,) if lone else ()
        self._name = f"Cell {first}" if lone else "The pack's typical cell"
        self._counts = np.zeros((_SOC_BANDS, _TEMPERATURE_BANDS))
        self._usual = np.ones_like(self._counts)
        self.forget()

    def forget(self) -> None:
        """Start the baseline again. A few cells with a model of their own start from that model."""
        trusted = not self._model.generic and self._included.sum() < FEW_CELLS
        self._counts[:], self._usual[:] = _REMEMBERED * trusted, 1.0

    def assess(self, figures: words.Figures, temperature_c: Floats) -> list[Finding]:
        found = (
            self._capacity(figures),
            self._resistance(figures, median(temperature_c)),
        )
        return [finding for finding in found if finding]

    def save(self) -> Saved:
        return {"baseline_assessments": self._counts.copy(), "baseline_resistance_ratio": self._usual.copy()}

    def restore(self, saved: Saved) -> None:
        self._counts[:] = saved.get("baseline_assessments", self._counts)
        self._usual[:] = saved.get("baseline_resistance_ratio", self._usual)

    def _capacity(self, figures: words.Figures) -> Finding | None:
        rated_ah, now_ah = self._model.capacity_ah, figures.typical_ah
        sigma_ah = median(figures.estimates.capacity_sigma_ah[0])
        sigma = math.hypot(sigma_ah / rated_ah, _PRESET_CAPACITY_SIGMA * self._model.generic)
        margin = _margin(self._rules["low_capacity"], 1 - now_ah / rated_ah, sigma)
        if not margin > -1:
            return None
        message = words.about_pack_capacity(self._name, now_ah, sigma * rated_ah, rated_ah)
        evidence = {"capacity_ah": now_ah, "capacity_sigma_ah": sigma * rated_ah, "rated_ah": rated_ah}
        return self._finding("low_capacity", message, evidence, margin)

    def _resistance(self, figures: words.Figures, temperature_c: float) -> Finding | None:
        """Cold multiplies resistance, so without a temperature there is no verdict."""
        soc, now_ohm = figures.typical_soc, figures.typical_ohm
        if not math.isfinite(temperature_c + soc + now_ohm):
            return None
        sigma_ohm = median(figures.estimates.r0_sigma_ohm[0])
        model_ohm = float(self._model.resistance_at(soc, temperature_c)[0])
        band = (
            min(int(soc * _SOC_BANDS), _SOC_BANDS - 1),
            min(max(int((temperature_c - _COLDEST_C) / _BAND_K), 0), _TEMPERATURE_BANDS - 1),
        )
        # Resistance climbs near empty and full, by an amount that no model has right.
        if not (0.15 < soc < 0.9 and sigma_ohm < _SETTLED * now_ohm):
            return None
        if self._counts[band] < _REMEMBERED:
            self._counts[band] += 1
            self._usual[band] += (now_ohm / model_ohm - self._usual[band]) / self._counts[band]
            return None
        usual_ohm = model_ohm * float(self._usual[band])
        margin = _margin(self._rules["high_resistance"], now_ohm / usual_ohm - 1, sigma_ohm / now_ohm)
        if not margin > -1:
            return None
        message = words.about_pack_resistance(self._name, now_ohm, sigma_ohm, usual_ohm)
        evidence = {"r0_ohm": now_ohm, "r0_sigma_ohm": sigma_ohm, "expected_r0_ohm": usual_ohm}
        return self._finding("high_resistance", message, evidence, margin)

    def _finding(self, kind: Kind, message: str, evidence: dict[str, float], margin: float) -> Finding:
        return Finding(kind, "pack", self._cells, "warning", message, evidence, fading=margin < 0)


def _margin(rule: Rule, effect: float, sigma: float) -> float:
    """How far the effect is over the level that raises an alert, in widths of the hysteresis."""
    level = max(rule.critical, rule.warning + rule.sigmas * sigma)
    return (effect - level) / max(2 * rule.hysteresis, 1e-9) if sigma == sigma else math.nan
