"""The filter for a string's typical cell: the half of `shared-gain` that all cells have in common.

`step` counts charge and moves the RC branches on every row, and adds the row's voltage to a window.
Every ten seconds or so the window corrects each hypothesis about the string. So every reading is
used, a row costs little, and model error is not mistaken for evidence a hundred times a second.
"""

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from packwatch.cell.chemistry import AUTO
from packwatch.cell.compiled import arrhenius_factor
from packwatch.cell.model import BRANCHES, GRID, CellModel
from packwatch.common.arrays import Floats, Record
from packwatch.common.errors import InputError
from packwatch.common.jit import helper, inline
from packwatch.estimators.learning.learner import Learner
from packwatch.estimators.learning.pauses import new_pauses, stages
from packwatch.estimators.learning.points import is_gap, record
from packwatch.estimators.shared_gain import string_state as at
from packwatch.estimators.shared_gain.string_hypothesis import (
    IDLE_WINDOWS,
    PAST_LOAD_S,
    add_process_noise,
    advance,
    correct,
    counted,
    infer_past_load,
    look_up,
)
from packwatch.estimators.shared_gain.string_mixture import blend, regroup, scatter
from packwatch.estimators.shared_gain.string_noise import FITTED, first_sigmas
from packwatch.estimators.shared_gain.string_revision import install, revise
from packwatch.estimators.shared_gain.string_state import TERMS

WINDOW_S = 10.0
GAP_CHANCE = 0.1
"""How likely it is that a pack was used during a gap."""
LOST = 8.0
"""The running surprise at which the filter looks for the SOC afresh."""
REST_C = 0.03
LEAST_OHMIC = 0.7
"""R0 is reported as no less than this much of its share in the model."""
TEMPER = 0.83
"""The power of each likelihood, below 1 since the errors of two windows are never quite independent."""


class StringFilter:
    """Owns the two records that `step` takes, each as an array of one."""

    TUNING: ClassVar[Mapping[str, float]] = {"current_offset_c": FITTED.offset_c}

    def __init__(
        self, model: CellModel, initial_soc: float | None = None, tuning: Mapping[str, float] | None = None
    ) -> None:
        offset_c = {**self.TUNING, **(tuning or {})}["current_offset_c"]
        if not 0 <= offset_c <= 1:
            raise InputError(f"tuning.current_offset_c is {offset_c:g}. Give a C-rate from 0 to 1.")
        self.state, self.cell = at.first_records(model, first_sigmas(model, offset_c), initial_soc)
        self.learner = Learner(model, self.now["recorder"], offset_c)
        self._pauses = new_pauses(model.capacity_ah, eager=model.chemistry == AUTO)
        install(self.now, self.cell[0], self.learner.knowledge)

    def stages(self, time_s: Floats, charge_ah: Floats) -> Iterator[slice]:
        """Cuts a batch into runs of rows, and learns between them. `step` is to take each run in turn."""
        for rows, pause in stages(self._pauses, time_s, charge_ah):
            yield rows
            if pause and (found := self.learner.learn()):
                revise(self.now, self.cell[0], self.learner.knowledge, found[0], found[1][-1])

    @property
    def now(self) -> np.void:
        """The state, whose fields are listed in `string_state`."""
        record: np.void = self.state[0]
        return record


@helper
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
        set_temperature(string, cell, temperature_c)
    has_current, has_voltage = not math.isnan(current_a), not math.isnan(voltage_v)
    # The chance that the SOC is not where it was thought to be, and how far off it may be.
    chance = reach = 0.0
    if not string.started:
        if not has_voltage:
            return
        string.started = 1
        dt_s = charge_ah = 0.0
        chance, reach = 1 - 1e-9, cell.guess_sigma
    elif is_gap(dt_s, current_a, charge_ah):
        chance, reach = GAP_CHANCE, max(dt_s / 3600, 0.05)
    record(string.recorder, dt_s, current_a, charge_ah, voltage_v, temperature_c)
    string.current_a = current_a - string.offset_a if has_current else 0.0
    _flow(string, cell, dt_s, charge_ah)
    if chance > 0:
        string.blind_s = 0.0
        _close(string, cell, chance, reach)
        if abs(string.current_a) < REST_C * cell.capacity_ah:
            string.first_rest_s = 20.0
    if has_voltage:
        string.terms[at.VOLTAGE] = voltage_v
        string.blind_rows += not has_current
        for j in range(TERMS):
            string.sums[j] += string.terms[j]
            string.products[j] += string.terms[j] * string.terms[at.DRIVE]
    # Windows start short, so that the first readings show at once.
    if string.window_s >= min(WINDOW_S, string.age_s):
        _close(string, cell, 0.0, 1.0)
    publish(string, cell)


@inline
def set_temperature(string: Record, cell: Record, temperature_c: float) -> None:
    string.temperature_c = temperature_c
    bounded_c = min(max(temperature_c, -50.0), 100.0)
    for j in range(1 + BRANCHES):
        string.arrhenius[j] = arrhenius_factor(cell.activation_k[j], bounded_c)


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
        if string.gross < REST_C * (string.age_s + string.window_s) / 3600:
            string.first_rest_s += dt_s
        kept = math.exp(-cell.hysteresis_rate * abs(string.soc_step))
        terms[at.HYSTERESIS_KEPT] *= kept
        terms[at.HYSTERESIS_DRIVEN] = kept * terms[at.HYSTERESIS_DRIVEN] + math.copysign(1 - kept, net_ah)
    if dt_s != string.step_s:
        string.step_s = dt_s
        for branch in range(BRANCHES):
            string.decay[branch] = math.exp(-dt_s / cell.tau_s[branch])
    terms[at.DRIVE] = string.arrhenius[0] * string.current_a
    for branch in range(BRANCHES):
        kept, drive = string.decay[branch], at.DRIVE + 1 + branch
        terms[at.BRANCH_KEPT + branch] *= kept
        terms[drive] = kept * terms[drive] + (1 - kept) * string.arrhenius[1 + branch] * mean_a
        string.branch_a[branch] = kept * string.branch_a[branch] + (1 - kept) * mean_a


@helper
def _close(string: Record, cell: Record, chance: float, reach: float) -> None:
    """Correct every hypothesis by the window, weigh them by how well they foresaw it, and open the next."""
    heard = string.sums[at.ONE] > 0
    if heard:
        _project(string, cell)
    string.zeroed = max(string.zeroed - string.throughput, 0.0)
    string.age_s += max(string.window_s, 0.25)
    recent = chance == 0 and string.age_s < PAST_LOAD_S and string.window_s > string.blind_s + 1e-3
    least = 2 * LOST
    for k in range(string.count):
        log_likelihood = 0.0
        add_process_noise(string, cell, k)
        if heard:
            log_likelihood, surprise = correct(string, cell, k)
            least = min(least, surprise)
        advance(string, cell, k)
        if recent:
            log_likelihood += infer_past_load(string, cell, k)
        string.weight[k] *= math.exp(TEMPER * max(log_likelihood, -500.0))
    regroup(string, cell)
    if heard:
        string.surprise += 0.2 * (least - string.surprise)
    if string.surprise > LOST:
        string.surprise, chance = 0.0, max(chance, 0.01)
    if chance > 0:
        scatter(string, cell, chance, reach)
    blend(string, cell)

    for j in range(TERMS):
        string.sums[j] = string.products[j] = 0.0
        if j != at.DRIVE:
            string.terms[j] = 1.0 if j == at.ONE or at.BRANCH_KEPT <= j <= at.HYSTERESIS_KEPT else 0.0
    string.window_s = string.throughput = string.blind_s = string.blind_rows = 0.0


@inline
def _project(string: Record, cell: Record) -> None:
    """Reduce the window to each term's mean, and its change with one sigma of the current."""
    rows = string.sums[at.ONE]
    string.unseen = string.blind_rows / rows
    mean_a = string.sums[at.DRIVE] / rows
    variance = string.products[at.DRIVE] / rows - mean_a * mean_a
    # Changes as small as the sensor's noise would pull the resistance towards zero.
    varied = string.blind_rows == 0 and variance > (0.01 * cell.capacity_ah) ** 2
    read_c = (mean_a / string.arrhenius[0] + string.offset_a) / cell.capacity_ah
    steady = variance < (0.003 * cell.capacity_ah * string.arrhenius[0]) ** 2 and string.window_s >= WINDOW_S
    string.idle_c = math.nan
    if steady and abs(read_c) < 1.6 * cell.sigmas.offset_c and string.blind_rows == 0 and string.zeroed < 1:
        string.idle_c = read_c
        string.zeroed += 1 / IDLE_WINDOWS
    per_sigma = 1 / math.sqrt(variance) if varied else 0.0
    for j in range(TERMS):
        string.level[j] = string.sums[j] / rows
        string.contrast[j] = (string.products[j] / rows - string.level[j] * mean_a) * per_sigma
    string.load_v = string.blend_ohm[0] * mean_a + _polarisation(string, string.level)
    string.step_v = string.blend_ohm[0] * variance * per_sigma + _polarisation(string, string.contrast)


@helper
def _polarisation(string: Record, terms: Floats) -> float:
    volts = 0.0
    for branch in range(BRANCHES):
        volts += string.blend[at.BRANCH_V + branch] * terms[at.BRANCH_KEPT + branch]
        volts += string.blend_ohm[1 + branch] * terms[at.DRIVE + 1 + branch]
    return volts


@inline
def publish(string: Record, cell: Record) -> None:
    """The figures at this row: those of the last correction, moved on by the window's terms."""
    x, terms = string.blend, string.terms
    string.soc = min(max(x[at.SOC] + counted(x, terms), 0.0), 1.0)
    string.ocv_v = look_up(cell, at.OCV, string.soc)
    hysteresis = x[at.HYSTERESIS] * terms[at.HYSTERESIS_KEPT] + terms[at.HYSTERESIS_DRIVEN]
    string.hysteresis = min(max(hysteresis, -1.0), 1.0)
    string.r0_ohm = string.blend_ohm[0] * string.arrhenius[0]
    for branch in range(BRANCHES):
        string.branch_ohm[branch] = string.blend_ohm[1 + branch] * string.arrhenius[1 + branch]
    string.polarisation_v = _polarisation(string, terms)
    overpotential_v = string.r0_ohm * string.current_a + string.polarisation_v
    string.voltage_v = (
        string.ocv_v
        + hysteresis * string.blend_half_gap_v
        + overpotential_v * (1 + cell.sigmas.load * x[at.LOAD_ERROR])
        + string.model_error_v
    )


@helper
def ohmic_resistance(string: Record, cell: Record) -> tuple[float, float]:
    """The cell's R0 and its sigma.

    A voltage that is read late follows the current as an RC branch does, so the filter moves R0 into its
    branches. That foretells the readings well, and leaves their sum right, but is not the cell's R0.
    """
    prompt_ohm = 0.0
    for j in range(at.PROMPT):
        prompt_ohm += string.blend_ohm[j] * string.arrhenius[0]
    usual_ohm = cell.ohmic_share[int(string.soc * (GRID - 1))] * prompt_ohm
    ohm = max(string.r0_ohm, LEAST_OHMIC * usual_ohm)
    return ohm, max(string.r0_sigma_ohm, min(ohm - string.r0_ohm, (1 - LEAST_OHMIC) * usual_ohm))
