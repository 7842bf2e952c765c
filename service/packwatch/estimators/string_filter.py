"""The filter for a string's typical cell: the half of `shared-gain` that all cells have in common.

`step` counts charge and moves the RC branches on every row, and adds the row's voltage to a window.
Every ten seconds or so the window corrects each hypothesis about the string. So every reading is
used, a row costs little, and model error is not mistaken for evidence a hundred times a second.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from packwatch.arrays import Floats, Saved
from packwatch.cell.model import BRANCHES, REFERENCE_C, CellModel
from packwatch.errors import InputError
from packwatch.estimators import string_state as at
from packwatch.estimators.string_hypothesis import (
    BLIND_C,
    advance,
    correct,
    counted,
    knot_at,
    look_up,
    loosen,
    recall,
)
from packwatch.estimators.string_mixture import regroup, scatter
from packwatch.estimators.string_state import STATES, TERMS, Record
from packwatch.jit import inline, kernel

WINDOW_S = 10.0
GAP_S = 60.0
"""A longer time without a current reading may hide a charge or a discharge."""
LOST = 8.0
"""The running surprise at which the filter looks for the SOC afresh."""
GUESS_SIGMA = 0.2


class StringFilter:
    """Owns the two records that `step` takes, each as an array of one."""

    TUNING: ClassVar[Mapping[str, float]] = {"current_offset_c": at.FITTED.offset_c}

    def __init__(
        self, model: CellModel, initial_soc: float | None = None, tuning: Mapping[str, float] | None = None
    ) -> None:
        offset_c = {**self.TUNING, **(tuning or {})}["current_offset_c"]
        if not 0 <= offset_c <= 1:
            raise InputError(f"tuning.current_offset_c is {offset_c:g}. Give a C-rate from 0 to 1.")
        doubt = replace(at.GENERIC if model.generic else at.FITTED, offset_c=offset_c, offset_drift_c=offset_c / 10)
        self.cell = at.cell_record(model, doubt, initial_soc)
        self.state = np.zeros(1, at.STRING)
        self.state["temperature_c"] = REFERENCE_C
        self.state["warmth"] = self.state["decay"] = 1.0

    @property
    def now(self) -> np.void:
        """The state, whose fields are listed in `string_state`."""
        record: np.void = self.state[0]
        return record

    def save(self) -> Saved:
        return {f"string_{name}": self.state[name].copy() for name in at.STRING.names or ()}

    def restore(self, saved: Saved) -> None:
        """Resume from `save`. The next `step` is to be given the gap as its time, and no charge."""
        for name in at.STRING.names or ():
            self.state[name] = saved[f"string_{name}"]


@kernel
def step(
    string: Record,
    cell: Record,
    dt_s: float,
    current_a: float,
    charge_ah: float,
    voltage_v: float,
    temperature_c: float,
) -> None:
    """Take in one row. All but the time step may be NaN, for not known."""
    if abs(temperature_c - string.temperature_c) > 0.05:
        _warm(string, cell, temperature_c)
    has_current, has_voltage = not math.isnan(current_a), not math.isnan(voltage_v)
    if not string.started:
        if not has_voltage:
            return
        _start(string, cell)
        dt_s = charge_ah = 0.0
    gap = math.isnan(charge_ah) and dt_s > (GAP_S if has_current else 15 * GAP_S)
    if gap:
        _close(string, cell)
    string.current_a = current_a - string.offset_a if has_current else 0.0
    _flow(string, cell, dt_s, charge_ah)
    if gap:
        string.blind_s = 0.0
        _close(string, cell)
        scatter(string, cell, 0.1, max(dt_s / 3600, 0.05))
    if has_voltage:
        string.terms[at.VOLTAGE] = voltage_v
        string.blind_rows += not has_current
        for j in range(TERMS):
            string.sums[j] += string.terms[j]
            string.products[j] += string.terms[j] * string.terms[at.DRIVE]
    # Windows start short, so that the first readings show at once.
    if string.window_s >= min(cell.doubt.window_s, string.age_s):
        _close(string, cell)
    _publish(string, cell)


@inline
def _warm(string: Record, cell: Record, temperature_c: float) -> None:
    string.temperature_c = temperature_c
    coldness = 1 / (min(max(temperature_c, -50.0), 100.0) + 273.15) - 1 / (REFERENCE_C + 273.15)
    for j in range(1 + BRANCHES):
        string.warmth[j] = math.exp(cell.activation_k[j] * coldness)


@kernel
def _start(string: Record, cell: Record) -> None:
    string.started = string.count = 1
    string.weight[0] = 1.0
    for i in range(STATES):
        string.mean[0, i] = 1.0 if at.INVERSE_CAPACITY <= i < at.BRANCH_V else 0.0
        for j in range(STATES):
            string.covariance[0, i, j] = cell.prior[i, j]
    guessed = not math.isnan(cell.guess)
    string.mean[0, at.SOC] = cell.guess if guessed else 0.5
    string.covariance[0, at.SOC, at.SOC] = 1e-4
    scatter(string, cell, 1 - 1e-9, GUESS_SIGMA if guessed else 100.0)
    _blend(string, cell)
    _open(string)


@inline
def _flow(string: Record, cell: Record, dt_s: float, charge_ah: float) -> None:
    """Move the window's terms on by one row."""
    terms = string.terms
    string.window_s += dt_s
    mean_a = string.soc_step = 0.0
    if math.isnan(charge_ah):
        string.blind_s += dt_s
    else:
        hours = dt_s / 3600
        net_ah = charge_ah - string.offset_a * hours
        efficiency = cell.charge_efficiency if net_ah > 0 else cell.discharge_efficiency
        mean_a = net_ah / hours if dt_s > 0 else 0.0
        string.soc_step = efficiency * net_ah / string.capacity_ah
        terms[at.CHARGE] += (efficiency * net_ah + string.offset_a * hours) / cell.capacity_ah
        terms[at.HOURS] += hours
        string.throughput += abs(string.soc_step)
        string.net += string.soc_step
        string.gross += abs(string.soc_step)
        if string.gross < 0.03 * (string.age_s + string.window_s) / 3600:
            string.first_rest_s += dt_s
        kept = math.exp(-cell.hysteresis_rate * abs(string.soc_step))
        terms[at.HYSTERESIS_KEPT] *= kept
        terms[at.HYSTERESIS_DRIVEN] = kept * terms[at.HYSTERESIS_DRIVEN] + math.copysign(1 - kept, net_ah)
    if dt_s != string.step_s:
        string.step_s = dt_s
        for branch in range(BRANCHES):
            string.decay[branch] = math.exp(-dt_s / cell.tau_s[branch])
    terms[at.DRIVE] = string.warmth[0] * string.current_a
    for branch in range(BRANCHES):
        kept, drive = string.decay[branch], at.DRIVE + 1 + branch
        terms[at.BRANCH_KEPT + branch] *= kept
        terms[drive] = kept * terms[drive] + (1 - kept) * string.warmth[1 + branch] * mean_a
        string.branch_a[branch] = kept * string.branch_a[branch] + (1 - kept) * mean_a


@kernel
def _open(string: Record) -> None:
    for j in range(TERMS):
        string.sums[j] = string.products[j] = 0.0
        if j != at.DRIVE:
            string.terms[j] = 1.0 if j == at.ONE or at.BRANCH_KEPT <= j <= at.HYSTERESIS_KEPT else 0.0
    string.window_s = string.throughput = string.blind_s = string.blind_rows = 0.0


@kernel
def _close(string: Record, cell: Record) -> None:
    """Correct every hypothesis by the window, weigh them by how well they foresaw it, and open the next."""
    rows = string.sums[at.ONE]
    apart = cell.doubt.thermal * (string.temperature_c - REFERENCE_C)
    string.level_v = math.hypot(cell.doubt.level, apart) * look_up(cell, at.OCV, 0.5)
    spread_a = _project(string, cell) if rows > 0 else 0.0
    string.load_v = _overpotential(string, string.level)
    string.step_v = _overpotential(string, string.contrast)
    total, least = 0.0, math.inf
    string.age_s += max(string.window_s, 0.25)
    recent = string.age_s < cell.doubt.past_s and string.window_s > string.blind_s
    for k in range(string.count):
        loosen(string, cell, k)
        if rows > 0:
            log_likelihood, surprise = correct(string, cell, k, spread_a)
            string.weight[k] *= math.exp(cell.doubt.temper * log_likelihood)
            least = min(least, surprise)
        advance(string, cell, k)
        if recent:
            string.weight[k] *= math.exp(cell.doubt.temper * recall(string, cell, k))
        total += string.weight[k]
    for k in range(string.count):
        string.weight[k] /= total
    if rows > 0:
        string.unseen = string.blind_rows / rows
        string.surprise += 0.2 * (min(least, 2 * LOST) - string.surprise)
    regroup(string, cell)
    if string.surprise > LOST:
        string.surprise = 0.0
        scatter(string, cell, 0.01, 1.0)
    _blend(string, cell)
    _open(string)


@inline
def _overpotential(string: Record, terms: Floats) -> float:
    volts: float = string.blend_ohm[0] * terms[at.DRIVE]
    for branch in range(BRANCHES):
        volts += string.blend[at.BRANCH_V + branch] * terms[at.BRANCH_KEPT + branch]
        volts += string.blend_ohm[1 + branch] * terms[at.DRIVE + 1 + branch]
    return volts


@inline
def _project(string: Record, cell: Record) -> float:
    """Reduce the window to each term's mean, and its change with one sigma of current. Returns that sigma."""
    rows = string.sums[at.ONE]
    for j in range(TERMS):
        string.level[j] = string.sums[j] / rows
    for j in range(TERMS):
        string.contrast[j] = string.products[j] / rows - string.level[j] * string.level[at.DRIVE]
    # Changes as small as the sensor's noise would pull the resistance towards zero.
    if string.blind_rows > 0 or string.contrast[at.DRIVE] < (0.01 * cell.capacity_ah) ** 2:
        return 0.0
    spread_a = math.sqrt(string.contrast[at.DRIVE])
    for j in range(TERMS):
        string.contrast[j] /= spread_a
    return spread_a


@kernel
def _blend(string: Record, cell: Record) -> None:
    """The mean of the hypotheses, and the figures that change only when they do."""
    x, total = string.blend, 0.0
    for k in range(string.count):
        total += string.weight[k]
    for j in range(STATES):
        x[j] = 0.0
    for k in range(string.count):
        string.weight[k] /= total
        for j in range(STATES):
            x[j] += string.weight[k] * string.mean[k, j]
    soc = x[at.SOC]
    for j in range(1 + BRANCHES):
        string.blend_ohm[j] = look_up(cell, at.OHM + j, soc) * x[at.SCALE + j]
    string.blend_half_gap_v = look_up(cell, at.HALF_GAP, soc)
    knot, share = knot_at(soc)
    curve = (1 - share) * x[at.CURVE + knot] + share * x[at.CURVE + knot + 1]
    string.model_error_v = (
        look_up(cell, at.CURVE_SIGMA, soc) * curve + look_up(cell, at.FINE_SIGMA, soc) * x[at.FINE_ERROR]
    )
    low, high = max(min(soc, 1.0) - 0.01, 0.0), min(max(soc, 0.0) + 0.01, 1.0)
    string.slope_v = (look_up(cell, at.OCV, high) - look_up(cell, at.OCV, low)) / (high - low)
    hidden = min(string.unseen * BLIND_C * cell.capacity_ah * string.blend_ohm.sum() / string.slope_v, 0.3)
    string.soc_sigma = math.sqrt(_sigma(string, at.SOC) ** 2 + cell.doubt.floor**2 + hidden**2)
    string.r0_sigma_ohm = _sigma(string, at.SCALE) * look_up(cell, at.OHM, soc) * string.warmth[0]
    string.capacity_ah = cell.capacity_ah / x[at.INVERSE_CAPACITY]
    string.capacity_sigma_ah = (
        string.capacity_ah * _sigma(string, at.INVERSE_CAPACITY) / x[at.INVERSE_CAPACITY]
    )
    string.offset_a = cell.capacity_ah * x[at.OFFSET]
    string.offset_sigma_a = cell.capacity_ah * _sigma(string, at.OFFSET)


@kernel
def _sigma(string: Record, state: int) -> float:
    variance = 0.0
    for k in range(string.count):
        apart = string.mean[k, state] - string.blend[state]
        variance += string.weight[k] * (string.covariance[k, state, state] + apart * apart)
    return math.sqrt(variance)


@inline
def _publish(string: Record, cell: Record) -> None:
    """The figures at this row: those of the last correction, moved on by the window's terms."""
    x, terms = string.blend, string.terms
    string.soc = min(max(x[at.SOC] + counted(x, terms), 0.0), 1.0)
    string.ocv_v = look_up(cell, at.OCV, string.soc)
    hysteresis = x[at.HYSTERESIS] * terms[at.HYSTERESIS_KEPT] + terms[at.HYSTERESIS_DRIVEN]
    string.hysteresis = min(max(hysteresis, -1.0), 1.0)
    string.r0_ohm = string.blend_ohm[0] * string.warmth[0]
    string.polarisation_v = 0.0
    for branch in range(BRANCHES):
        ohm = string.blend_ohm[1 + branch]
        string.branch_ohm[branch] = ohm * string.warmth[1 + branch]
        string.polarisation_v += x[at.BRANCH_V + branch] * terms[at.BRANCH_KEPT + branch]
        string.polarisation_v += ohm * terms[at.DRIVE + 1 + branch]
    overpotential_v = string.r0_ohm * string.current_a + string.polarisation_v
    string.voltage_v = (
        string.ocv_v
        + hysteresis * string.blend_half_gap_v
        + overpotential_v * (1 + x[at.LOAD_ERROR])
        + string.model_error_v
    )
