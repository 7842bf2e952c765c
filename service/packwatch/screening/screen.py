"""The screen that readings pass before any estimator sees them."""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Floats, Saved, aligned_empty
from packwatch.records.findings import Finding, Reports
from packwatch.records.readings import Readings
from packwatch.records.rules import Rules
from packwatch.screening import wording
from packwatch.screening.jumps import CONFIRMATIONS, GATE_V, SWINGS
from packwatch.screening.kernel import BALANCED, UNTRUSTED, screen_rows
from packwatch.screening.probes import Probes
from packwatch.screening.screen_state import SHORT, limits_of, new_cells, new_string, reset_cells

_LATE_S = 30.0
"""For how long after a balancer's flag has fallen the BMS may still show a voltage that it read before."""
_SAVED = {
    "step_resistance_ohm": "ohm",
    "sign_agreement": "agreement",
    "current_steps": "steps",
    "mean_square_step_a2": "sum_aa",
    "mean_step_product_av": "sum_av",
    "resolution_v": "resolution_v",
    "is_current_reversed": "reversed",
    "miscount": "miscount",
    "miscounted_ah": "counted_ah",
    "miscounted_soc": "soc_change",
}


@dataclass(frozen=True, slots=True)
class Screened:
    valid_v: Floats
    """The readings that were not rejected."""
    cell_v: Floats
    """Those, less what the sense leads add to them. The limits are held against these."""
    trusted: Readings
    """The readings that show the cell itself, and not its sensor or its balancer."""
    reports: Reports
    probe_reports: Reports


class Screen:
    def __init__(self, model: CellModel, cells: int, rules: Rules) -> None:
        self._limits = limits_of(model, rules)
        self._critical_v = self._limits.scale * rules["internal_short"].critical
        self._cells, self._string = new_cells(cells), new_string(self._limits)
        self._probes = Probes()
        self._reported = np.zeros(cells, np.uint8)
        self._must_report = True
        self._bled_s = np.full(cells, -np.inf)

    @property
    def rejected(self) -> int:
        return int(self._string["rejected"][0])

    @property
    def discarded_ah(self) -> float:
        """The charge of the currents that were rejected."""
        return float(self._string["discarded_ah"][0])

    def findings(self) -> list[Finding]:
        """What is wrong now, apart from the temperature probes."""
        return list(wording.findings(self._cells, self._string[0], self._limits, self._critical_v))

    def feed(self, readings: Readings) -> Screened:
        time_s, bled = readings.time_s, self._lately_bled(readings)
        read_v = np.require(readings.voltage_v, np.float64, ("C", "W"))
        cell_v, marks = aligned_empty(read_v.shape), np.zeros(read_v.shape, np.uint8)
        amps, charge_ah = readings.current_a.copy(), readings.charge_ah.copy()
        looked = np.zeros(len(readings), np.bool_)
        reports, start = [], 0
        self._string["marked"] = self._string["amended"] = False
        if len(readings) and self._must_report:
            reports.append((float(time_s[0]), self.findings()))
            self._must_report = False
        while start < len(readings):
            start, changed = screen_rows(
                time_s, amps, charge_ah, read_v, bled, start, looked, cell_v, marks,
                self._cells, self._string, self._limits, self._reported,
            )  # fmt: skip
            if changed:
                reports.append((float(time_s[start - 1]), self.findings()))

        if self._string["amended"][0]:
            np.copyto(cell_v, read_v, where=~looked[:, None])
        else:
            cell_v = read_v
        valid_v, trusted_v, balancing = cell_v, cell_v, readings.balancing
        if self._string["marked"][0] or bled.any():
            found = (marks & BALANCED) != 0
            hidden = ((marks & UNTRUSTED) != 0) | _with_neighbours(bled | found if bled.size else found)
            balancing = balancing | found if bled.size else found if found.any() else balancing
            trusted_v = np.where(hidden, np.nan, cell_v)
            valid_v = np.where(np.isnan(cell_v), np.nan, readings.voltage_v)
        sensors_c, probe_reports = self._probes.feed(time_s, readings.temperature_c)
        trusted = replace(
            readings,
            voltage_v=trusted_v,
            current_a=amps,
            charge_ah=charge_ah,
            temperature_c=sensors_c,
            balancing=balancing,
        )
        return Screened(valid_v, cell_v, trusted, reports, probe_reports)

    def _lately_bled(self, readings: Readings) -> Bools:
        bled, time_s = readings.balancing, readings.time_s[:, None]
        if not bled.size or not (bled.any() or time_s[0] - self._bled_s.max() < _LATE_S):
            return bled
        bled_s = np.maximum.accumulate(np.where(bled, time_s, self._bled_s))
        self._bled_s = bled_s[-1]
        lately: Bools = time_s - bled_s < _LATE_S
        return lately

    def would_pass(self, readings: Readings) -> Bools:
        """Which of some readings that are still to be fed look right. It changes nothing."""
        s, cells, limits, volts = self._string[0], self._cells, self._limits, readings.voltage_v
        step_a = np.nan_to_num(np.abs(readings.current_a[:, None] - s["current_a"]), nan=np.inf)
        gate_v = GATE_V * limits.scale + SWINGS * cells.gain * (s["swing_v"] + s["ohm"] * step_a)
        jumped = np.abs(volts - cells.voltage_v - cells.shift_v) > gate_v
        passes: Bools = (volts > limits.lowest_v) & (volts < limits.highest_v) & ~jumped
        return passes

    def save(self) -> Saved:
        """Only what outlasts a gap: what was learned of the string, and the cells that have fallen."""
        learned = {name: self._string[field][0] for name, field in _SAVED.items()}
        return learned | {
            "has_fallen": self._cells.flags & SHORT != 0,
            "baseline_v": self._cells.baseline_v.copy(),
        }

    def restore(self, saved: Saved) -> None:
        for name, field in _SAVED.items():
            self._string[field] = saved.get(name, self._string[field])
        self._cells.flags[:] = SHORT * saved.get("has_fallen", False)
        self._cells.baseline_v[:] = np.where(self._cells.flags, saved.get("baseline_v", np.nan), np.nan)
        self._cells.falls[:] = np.where(self._cells.flags, CONFIRMATIONS, 0)
        self._cells.excursion_v[:] = np.nan

    def reset_cell(self, index: int) -> None:
        reset_cells(self._cells, index)
        self._must_report = True


def _with_neighbours(bled: Bools) -> Bools:
    """A bleed current also shifts the readings of the two cells that share its sense wires."""
    disturbed = bled.copy()
    disturbed[..., 1:] |= bled[..., :-1]
    disturbed[..., :-1] |= bled[..., 1:]
    return disturbed
