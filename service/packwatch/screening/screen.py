"""The screen that readings pass before any estimator sees them."""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.cell.model import SOC_GRID, CellModel, volts_scale
from packwatch.common.arrays import Bools, Bytes, Floats, Saved, aligned_empty
from packwatch.common.jit import lean_kernel
from packwatch.common.wording import name_cells
from packwatch.records.findings import Finding, Reports
from packwatch.records.readings import Readings
from packwatch.records.rules import Rules
from packwatch.screening import outliers
from packwatch.screening.excursions import COMPARE_EVERY_S, compare_cells, follow_load
from packwatch.screening.screen_state import (
    BLEEDING,
    FROZEN,
    SHORT,
    STRING,
    WIRE,
    Cells,
    Limits,
    String,
    new_cells,
    reset_cells,
)

_SAVED = {
    "step_resistance_ohm": "ohm",
    "sign_agreement": "agreement",
    "current_steps": "steps",
    "resolution_v": "resolution_v",
    "is_current_reversed": "reversed",
}
_SAVED_FLAGS = {"has_wire_fault": WIRE, "is_bleeding": BLEEDING, "has_fallen": SHORT}
_MOST_SHORTS = 3


@dataclass(frozen=True, slots=True)
class Screened:
    valid_v: Floats
    """The readings that were not rejected."""
    cell_v: Floats
    """What the limits are held against: those, with the mean for two cells that share a bad sense wire."""
    trusted: Readings
    """Of those, the ones that show the cell itself and not its sensor or its balancer."""
    reports: Reports


class Screen:
    def __init__(self, model: CellModel, cells: int, rules: Rules) -> None:
        scale, short, wire = volts_scale(model), rules["internal_short"], rules["sensor_fault"]
        self._limits = Limits(
            scale=scale,
            capacity_ah=float(model.capacity_ah),
            model_ohm=float(model.resistance_at(0.5)[0]),
            lowest_v=0.1 * scale,
            highest_v=1.35 * float(model.max_voltage_v),
            knee_v=float(np.interp(0.25, SOC_GRID, model.ocv_v)),
            full_v=float(np.interp(0.95, SOC_GRID, model.ocv_v)),
            short_v=scale * short.warning,
            short_clear_v=scale * (short.warning - short.hysteresis),
            wire_v=scale * wire.warning,
            wire_clear_v=scale * (wire.warning - wire.hysteresis),
        )
        self._critical_v = scale * short.critical
        self._cells, self._string = new_cells(cells), np.zeros(1, STRING)
        self._string["ohm"] = 4 * self._limits.model_ohm  # Too high only makes the gate lenient at first.
        self._string["resolution_v"] = 0.005 * scale
        self._string[["time_s", "compared_s", "common_v"]] = (np.nan, -np.inf, np.nan)
        self._reported = False

    @property
    def rejected(self) -> int:
        return int(self._string["rejected"][0])

    def feed(self, readings: Readings) -> Screened:
        volts = aligned_empty(readings.voltage_v.shape)
        volts[:], amps, charge_ah = readings.voltage_v, readings.current_a.copy(), readings.charge_ah.copy()
        balancing = readings.balancing
        if disturbed := bool(balancing.size and balancing.any()):
            by_balancer = _with_neighbours(balancing)
            volts[by_balancer] = np.nan
        flags, reports, marked = self._cells.flags, [], []
        if len(readings) and not self._reported:
            reports.append((float(readings.time_s[0]), self._findings()))
            self._reported = True
        start = 0
        while start < len(readings):
            before = flags.copy()
            stop, changed = _run(
                readings.time_s,
                amps,
                charge_ah,
                volts,
                start,
                self._cells,
                self._string,
                self._limits,
                before,
            )
            marked += [(slice(start, stop - 1), before), (slice(stop - 1, stop), flags.copy())]
            if changed:
                reports.append((float(readings.time_s[stop - 1]), self._findings()))
            start = stop

        valid_v = np.where(by_balancer, readings.voltage_v, volts) if disturbed else volts
        cell_v = valid_v
        for rows, marks in marked:
            if marks.any():
                if (wired := (marks & WIRE) != 0).any():
                    cell_v = cell_v.copy() if cell_v is valid_v else cell_v
                    cell_v[rows, wired] = valid_v[rows, wired].mean(axis=1, keepdims=True)
                bleeding = (marks & BLEEDING) != 0
                volts = volts.copy() if volts is valid_v else volts
                volts[rows, _with_neighbours(bleeding) | ((marks & (FROZEN | WIRE)) != 0)] = np.nan
                if bleeding.any():
                    if balancing is readings.balancing:
                        balancing = balancing.copy() if balancing.size else np.zeros(volts.shape, np.bool_)
                    balancing[rows] |= bleeding
        trusted = replace(readings, voltage_v=volts, current_a=amps, charge_ah=charge_ah, balancing=balancing)
        return Screened(valid_v, cell_v, trusted, reports)

    def would_pass(self, readings: Readings) -> Bools:
        """Which of some readings that are still to be fed look right. It changes nothing."""
        s, cells = self._string[0], self._cells
        step_a = np.nan_to_num(np.abs(readings.current_a[:, None] - cells.last_a), nan=np.inf)
        allowed_v = s["odometer_v"] - cells.last_odometer_v + 3 * s["ohm"] * step_a
        gate_v = outliers.GATE_V * self._limits.scale + cells.gain * allowed_v
        passes: Bools = np.isfinite(readings.voltage_v) & ~(
            np.abs(readings.voltage_v - cells.last_v) > gate_v
        )
        return (
            passes
            & (readings.voltage_v > self._limits.lowest_v)
            & (readings.voltage_v < self._limits.highest_v)
        )

    def save(self) -> Saved:
        """Only what outlasts a gap: the learned resistance, and the cells that are flagged."""
        learned = {name: self._string[field][0] for name, field in _SAVED.items()}
        flagged = {name: self._cells.flags & bit != 0 for name, bit in _SAVED_FLAGS.items()}
        return learned | flagged | {"baseline_v": self._cells.baseline_v.copy()}

    def restore(self, saved: Saved) -> None:
        for name, field in _SAVED.items():
            self._string[field] = saved.get(name, self._string[field])
        self._cells.flags[:] = sum(bit * saved.get(name, False) for name, bit in _SAVED_FLAGS.items())
        self._cells.baseline_v[:] = np.where(self._cells.flags, saved.get("baseline_v", np.nan), np.nan)

    def reset_cell(self, index: int) -> None:
        reset_cells(self._cells, index)
        self._reported = False

    def _findings(self) -> list[Finding]:
        cells, found = self._cells, []
        if (frozen := np.flatnonzero(cells.flags & FROZEN)).size:
            step_a = float(np.abs(self._string["current_a"] - cells.last_a[frozen]).max())
            message = (
                f"The reading of {name_cells(frozen + 1)} stayed exactly the same while the current "
                f"changed by {step_a:.0f} A. It is not used until it moves. Check the cell monitor "
                "board and its link to the BMS, or, if all cells stand still, the current sensor."
            )
            numbers = tuple((frozen + 1).tolist())
            found.append(Finding("sensor_fault", "frozen", numbers, "warning", message, {"step_a": step_a}))
        wired = np.flatnonzero(cells.flags & WIRE)
        found += [self._wire(int(c)) for c in wired[:-1][np.diff(wired) == 1]]
        fallen = np.flatnonzero(cells.flags & SHORT)
        found += [
            self._short(group) for group in ([fallen] if fallen.size > _MOST_SHORTS else fallen[:, None])
        ]
        if self._string["reversed"][0]:
            ohm = float(self._string["ohm"][0])
            message = (
                f"The current's sign looks reversed: cell voltages fall when it says that the pack charges, "
                f"which makes the resistance −{1e3 * ohm:.2g} mΩ. Every estimate is wrong until you swap "
                'current_positive between "charge" and "discharge".'
            )
            found.append(Finding("setup", "sign", (), "warning", message, {"resistance_ohm": -ohm}))
        return found

    def _wire(self, c: int) -> Finding:
        off_v = self._cells.baseline_v[c : c + 2] + self._cells.excursion_v[c : c + 2]
        message = (
            f"Cells {c + 1} and {c + 2} read {off_v[0]:+.2f} V and {off_v[1]:+.2f} V against the rest, "
            "and their sum is normal. The cells are probably fine: check the sense wire between them."
        )
        evidence = {"first_deviation_v": float(off_v[0]), "second_deviation_v": float(off_v[1])}
        return Finding("sensor_fault", f"wire {c + 1}", (c + 1, c + 2), "warning", message, evidence)

    def _short(self, group: np.typing.NDArray[np.intp]) -> Finding:
        worst = group[np.argmin(np.nan_to_num(self._cells.excursion_v[group]))]
        fall_v, volts = -float(self._cells.excursion_v[worst]), float(self._cells.last_v[worst])
        who = name_cells(group + 1)
        message = (
            f"{who.capitalize()} fell suddenly, by {1e3 * fall_v:.0f} mV to {volts:.3f} V where "
            f"{volts + fall_v:.3f} V was expected, and the current does not explain it. This can be an "
            "internal short. Stop charging, check for heat and swelling, and measure at the terminals."
        )
        return Finding(
            "internal_short",
            who if group.size == 1 else "many",
            tuple((group + 1).tolist()),
            "critical" if fall_v >= self._critical_v else "warning",
            message,
            {"fall_v": fall_v, "voltage_v": volts},
            fading=bool(np.isnan(fall_v)),
        )


def _with_neighbours(bled: Bools) -> Bools:
    """A bleed current also shifts the readings of the two cells that share its sense wires."""
    disturbed = bled.copy()
    disturbed[..., 1:] |= bled[..., :-1]
    disturbed[..., :-1] |= bled[..., 1:]
    return disturbed


@lean_kernel
def _run(
    time_s: Floats, amps: Floats, charge_ah: Floats, volts: Floats, start: int,
    cells: Cells, string: String, limits: Limits, flags_before: Bytes,
) -> tuple[int, bool]:  # fmt: skip
    """Screen rows in place, up to and including the first that changes a flag. Returns where it stopped."""
    s = string[0]
    reversed_before = s.reversed
    for row in range(start, len(time_s)):
        dt_s = time_s[row] - s.time_s if s.time_s == s.time_s else 0.0
        amps[row], charge_ah[row], unusual = outliers.screen_row(
            volts[row], cells, s, limits, time_s[row], amps[row], charge_ah[row]
        )
        follow_load(s, dt_s)
        if unusual or s.time_s - s.compared_s >= COMPARE_EVERY_S:
            compare_cells(cells, s, limits, amps[row] == amps[row])
            changed = 0
            for c in range(len(flags_before)):
                changed |= cells.flags[c] ^ flags_before[c]
            if changed:
                return row + 1, True
        if s.reversed != reversed_before:
            return row + 1, True
    return len(time_s), False
