"""What a solution shows of the cell, and how surely."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from packwatch.cell.model import SOC_GRID, CellModel
from packwatch.common.arrays import Bools, Floats, Record
from packwatch.estimators.learning import family as of
from packwatch.estimators.learning.points import SPAN_SOC, age_in_cycles
from packwatch.estimators.learning.smoother import Solution

BANDS = 20
"""The curve counts as learned or not in this many even bands of SOC."""
_MISSED_S = 120.0
"""Charge is counted through no longer a time than this without a current reading."""
_CUT_OFF = 0.4
"""A cut-off lies within this share of the way from the lowest allowed voltage to the middle of the curve."""
_MOST_C, _LEAST_C = 2.5, 15.0
"""A higher C-rate or a lower temperature reaches the cut-off with much still in the cell."""
_LEAST_SPAN = 0.1
_MOST_SPAN_POINTS = 128
_SPAN_MEMORY_CYCLES = 200.0
"""A span this old counts for 1/e of its width, against a fresh one."""


class Span(NamedTuple):
    """Charge that was counted between two rested voltages. Times are those of the points."""

    ah: float
    sigma_ah: float
    from_v: float
    to_v: float
    start_s: float
    end_s: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Knowledge:
    model: CellModel
    """The cell as it is now known. Its name is that of the model that it was learned from."""
    capacity_sigma_ah: float
    seen: Bools = field(default_factory=lambda: np.zeros(BANDS, np.bool_))
    """The bands of SOC through which charge has been counted."""
    measured: Span | None = None
    scale_sigma: float = math.nan
    """The error of SOC that comes from that of the learned curve, or NaN if nothing has been learned."""

    @property
    def share(self) -> float:
        return float(self.seen.mean())


def before_any_data(model: CellModel, spread: of.Spread) -> Knowledge:
    return Knowledge(model=model, capacity_sigma_ah=spread.capacity * model.capacity_ah)


def from_solution(solution: Solution, points: Record) -> tuple[Knowledge, Solution]:
    """Also returns the solution with its SOCs on the scale of the model that is learned."""
    family = solution.family
    empty, full = _ends(solution, points) if family.model.generic else (0.0, 1.0)
    solution = replace(solution, soc=(solution.soc - empty) / (full - empty))
    model, seen = family.member(solution.theta, empty, full), _seen(solution.soc, points)
    # The fit's own sigma knows nothing of what the family cannot describe, above all where no data went.
    spread, sigma = family.spread, float(solution.sigma[of.CAPACITY])
    sigma = min(math.hypot(sigma, spread.beyond_seen, spread.beyond_unseen * (1 - seen.mean())), 0.3)
    known = Knowledge(
        model=replace(model, error_v=_error_v(solution, model)),
        capacity_sigma_ah=sigma * model.capacity_ah,
        seen=seen,
        measured=_widest_span(solution, model, points),
        scale_sigma=float(np.median(solution.scale_sigma)),
    )
    return known, solution


def _ends(solution: Solution, points: Record) -> tuple[float, float]:
    """Where empty and full lie on a preset's scale, once the cell has shown its own.

    Under a steady load a cell's last percents cannot be told from a resistance that soars, but either way
    it is empty when that load takes it to the cut-off. And a charge that ends at about full is full.
    """
    model, highest = solution.family.model, float(solution.soc.max())
    cut_off_v = model.min_voltage_v + _CUT_OFF * (solution.family.middle_v - model.min_voltage_v)
    drawn_a = -points["load_a"][:, [0, 3, 5]].T
    steady = (drawn_a.min(axis=0) > 0.7 * drawn_a.max(axis=0)) & (points["step_a"] < 0.2 * drawn_a[0])
    ordinary = (drawn_a[0] < _MOST_C * model.capacity_ah) & (points["temperature_c"] > _LEAST_C)
    full = float(np.interp(highest, [0.94, 0.97, 1.3], [1.0, 0.97, 1.3]))
    ran_down = np.flatnonzero(steady & ordinary & (points["lowest_v"] < cut_off_v))
    if not len(ran_down):
        return 0.0, full
    return min(float(solution.soc[ran_down[-1] :].min()) - SPAN_SOC / 2, full - 0.05), full


def _seen(soc: Floats, points: Record) -> Bools:
    counted = (np.diff(points["uncounted_s"]) < _MISSED_S) & (np.diff(points["throughput_ah"]) > 0)
    middles = (np.arange(BANDS)[:, None] + 0.5) / BANDS
    return np.asarray((((middles - soc[:-1]) * (middles - soc[1:]) <= 0) & counted).any(axis=1))


def _error_v(solution: Solution, model: CellModel) -> Floats:
    """The error to expect along the curve: the misses nearby, or the given model's where there are none."""
    near = np.maximum(1 - np.abs(SOC_GRID[::8, None] - solution.soc) / 0.08, 0)
    square_v = np.minimum(solution.miss_v**2, 9 * solution.sigma_v**2)
    square_v = (near @ square_v + 2 * model.error_v[::8] ** 2) / (near.sum(axis=1) + 2)
    least_v = model.error_v if not model.generic else 0.0015 * solution.family.middle_v
    return np.asarray(np.maximum(np.interp(SOC_GRID, SOC_GRID[::8], np.sqrt(square_v)), least_v))


def _widest_span(solution: Solution, model: CellModel, points: Record) -> Span | None:
    soc, rated_ah = np.clip(solution.soc, 0, 1), solution.family.model.capacity_ah
    lasts = np.arange(len(points))[:, None]
    firsts = np.maximum(lasts - np.arange(_MOST_SPAN_POINTS), 0)

    def between(column: Floats) -> Floats:
        return np.asarray(column[lasts] - column[firsts])

    # An end is as sure as its voltage places it, and the count as sure as the sensor's offset is known.
    slope_v = (model.open_circuit_at(soc + 0.01) - model.open_circuit_at(soc - 0.01)) / 0.02
    placed = np.minimum(np.hypot(solution.miss_v, 0.001 * solution.family.middle_v) / slope_v, 0.2) ** 2
    hours = between(points["time_s"] / 3600)
    sigma = np.sqrt(placed[lasts] + placed[firsts] + (solution.sigma[of.OFFSET] * hours) ** 2)
    width = (np.abs(between(soc)) - sigma) * (between(points["uncounted_s"].copy()) < _MISSED_S)
    fresh = np.exp(-age_in_cycles(points, rated_ah) / _SPAN_MEMORY_CYCLES)[:, None]
    best = np.unravel_index(np.argmax(width * fresh), width.shape)
    if width[best] < _LEAST_SPAN:
        return None
    ends = [firsts[best], best[0]]
    offset_ah = solution.theta[of.OFFSET] * rated_ah * hours[best]
    ah = abs(float(np.diff(points["charge_ah"][ends])[0] - offset_ah))
    sigma_ah = math.hypot(sigma[best] * model.capacity_ah, 0.005 * ah)
    return Span(
        ah, sigma_ah, *sorted(model.open_circuit_at(soc[ends]).tolist()), *points["time_s"][ends].tolist()
    )
