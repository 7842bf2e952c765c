"""Faults that comparing cells cannot show: those of all cells at once, or of a pack too small to compare.

These are judged against the model and the pack's own past. Both are rougher guides than a neighbour
is, so it takes a rule's critical level to raise a warning.
"""

from typing import NamedTuple

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Floats, Ints, Saved
from packwatch.health import words
from packwatch.health.observations import Figures, Observations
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
_SOUND, _FADING, _WORN = range(3)


class Worn(NamedTuple):
    """Each has a row for each time."""

    stages: Ints
    """Of the capacity and of the resistance: sound, near enough for an alert to stay, or worn."""
    sigma_ah: Floats
    sigma_ohm: Floats
    usual_ohm: Floats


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

    def follow(self, seen: Observations, figures: Figures) -> Worn:
        """The wear at each time. It takes an estimator that follows the whole string."""
        is_judged = seen.trusted & (seen.deviations is not None)
        rated_ah, now_ah, now_ohm = (
            self._model.capacity_ah,
            figures.typical_ah[:, 0],
            figures.typical_ohm[:, 0],
        )
        sigma_ah, sigma_ohm, temperature_c = (
            median(each)[:, 0]
            for each in (seen.estimates.capacity_sigma_ah, seen.estimates.r0_sigma_ohm, seen.temperature_c)
        )
        sigma_ah = np.hypot(sigma_ah, _PRESET_CAPACITY_SIGMA * rated_ah * self._model.generic)
        is_settled = is_judged & (sigma_ohm < _SETTLED * now_ohm)
        usual_ohm = self._usual_ohm(figures.typical_soc[:, 0], temperature_c, now_ohm, is_settled)
        stages = (
            _stage(self._rules["low_capacity"], 1 - now_ah / rated_ah, sigma_ah / rated_ah),
            _stage(self._rules["high_resistance"], now_ohm / usual_ohm - 1, sigma_ohm / now_ohm),
        )
        return Worn(np.column_stack(stages) * is_judged[:, None], sigma_ah, sigma_ohm, usual_ohm)

    def findings(self, worn: Worn, time: int, figures: Figures) -> list[Finding]:
        """At one of those times, of which `figures` are."""
        found, (of_capacity, of_resistance) = [], worn.stages[time].tolist()
        if of_capacity:
            now_ah, sigma_ah, rated_ah = (
                figures.typical_ah.item(),
                worn.sigma_ah[time].item(),
                self._model.capacity_ah,
            )
            message = words.about_pack_capacity(self._name, now_ah, sigma_ah, rated_ah)
            evidence = {"capacity_ah": now_ah, "capacity_sigma_ah": sigma_ah, "rated_ah": rated_ah}
            found.append(self._finding("low_capacity", message, evidence, of_capacity))
        if of_resistance:
            now_ohm, sigma_ohm, usual_ohm = (
                each.item() for each in (figures.typical_ohm, worn.sigma_ohm[time], worn.usual_ohm[time])
            )
            message = words.about_pack_resistance(self._name, now_ohm, sigma_ohm, usual_ohm)
            evidence = {"r0_ohm": now_ohm, "r0_sigma_ohm": sigma_ohm, "expected_r0_ohm": usual_ohm}
            found.append(self._finding("high_resistance", message, evidence, of_resistance))
        return found

    def save(self) -> Saved:
        return {"baseline_assessments": self._counts.copy(), "baseline_resistance_ratio": self._usual.copy()}

    def restore(self, saved: Saved) -> None:
        self._counts[:] = saved.get("baseline_assessments", self._counts)
        self._usual[:] = saved.get("baseline_resistance_ratio", self._usual)

    def _usual_ohm(self, soc: Floats, temperature_c: Floats, now_ohm: Floats, is_settled: Bools) -> Floats:
        """The baseline at each time, or NaN where there is none yet. Those times then add to it.

        Cold multiplies resistance, so there is none without a temperature. Nor is there one near empty and
        full, where resistance climbs by an amount that no model has right.
        """
        usual_ohm = np.full(len(soc), np.nan)
        times = np.flatnonzero(is_settled & (soc > 0.15) & (soc < 0.9) & np.isfinite(temperature_c))
        soc, temperature_c = soc[times], temperature_c[times]
        model_ohm = self._model.resistance_at(soc, temperature_c)[0]
        warmth = np.clip((temperature_c - _COLDEST_C) // _BAND_K, 0, _TEMPERATURE_BANDS - 1)
        bands = (np.floor(soc * _SOC_BANDS) * _TEMPERATURE_BANDS + warmth).astype(np.int64)
        counts, usual, is_new = (
            self._counts.reshape(-1),
            self._usual.reshape(-1),
            np.zeros(len(times), np.bool_),
        )
        for band in set(bands[counts[bands] < _REMEMBERED].tolist()):
            for index in np.flatnonzero(bands == band)[: _REMEMBERED - int(counts[band])].tolist():
                counts[band] += 1
                usual[band] += (now_ohm[times[index]] / model_ohm[index] - usual[band]) / counts[band]
                is_new[index] = True
        usual_ohm[times] = np.where(is_new, np.nan, model_ohm * usual[bands])
        return usual_ohm

    def _finding(self, kind: Kind, message: str, evidence: dict[str, float], stage: int) -> Finding:
        return Finding(kind, "pack", self._cells, "warning", message, evidence, fading=stage == _FADING)


def _stage(rule: Rule, effect: Floats, sigma: Floats) -> Ints:
    level = np.maximum(rule.critical, rule.warning + rule.sigmas * sigma)
    return np.where(effect >= level, _WORN, np.where(effect > level - 2 * rule.hysteresis, _FADING, _SOUND))
