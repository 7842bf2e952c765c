"""The latest reading of each cell, and the alerts that need no model: limits, heat, cold and silence."""

from typing import Any, NamedTuple

import numpy as np

from packwatch.cell.model import CellModel, volts_scale
from packwatch.common.arrays import Bools, Bytes, Floats, Ints
from packwatch.common.jit import inline, lean_kernel, summing_helper
from packwatch.common.wording import name_cells
from packwatch.records.findings import Finding, Reports
from packwatch.records.readings import sensor_of_cells
from packwatch.records.rules import Rule, Rules
from packwatch.records.state import Kind, Severity
from packwatch.screening.screen import Screened
from packwatch.screening.wording import URGENT

_MISSED_SCANS = 10.0
"""Of a scan that loses a fifth of its frames, this many in a row are lost about once in a billion."""
_FIRST_PATIENCE_S = 25.0
"""Until a cell has been read twice, nothing is known of its rate."""
_REST_C = 0.03
"""A smaller current is no load and no charge: a parked car's own draw, or the sensor's offset."""
_SMOOTHING_S = 30.0
_RUINED = 0.6
"""Of the lower limit. Under this a cell is not merely empty."""

_CLEAR, _FADING, _WARNING, _CRITICAL = range(4)
_UNDER, _OVER, _HOT, _COLD = range(4)
_LIMITS: tuple[Kind, ...] = ("under_voltage", "over_voltage", "over_temperature", "cold_charge")
_BUS = np.dtype(
    [
        ("time_s", "f8"),
        ("current_a", "f8"),  # The last that was known.
        ("smooth_a", "f8"),
        ("quiet_s", "f8"),  # When the last cell goes stale.
        ("interval_s", "f8"),  # That of every cell, if the newest row had them all and they agree. Else NaN.
        ("silent", "?"),  # Whether it has, with time passing that no gap in the rows hides.
        ("at_rest", "?"),
    ],
    align=True,
)


class _Cells(NamedTuple):
    voltage_v: Floats
    """The last valid reading."""
    cell_v: Floats
    """That, less what the sense leads add."""
    read_s: Floats
    interval_s: Floats
    """The usual time between two readings."""
    stale_s: Floats
    """When the reading goes stale."""
    due_s: Floats
    """When the cell counts as missing. A rejected reading puts that off too, and so does waking."""
    missing: Bools
    included: Bools


class Watch:
    def __init__(self, model: CellModel, included: Bools, rules: Rules) -> None:
        count, scale = len(included), volts_scale(model)
        unknown = (np.full(count, np.nan) for _ in range(6))
        self.cells = _Cells(*unknown, np.zeros(count, np.bool_), included)  # type: ignore[call-arg]
        self.sensors_c = np.empty(0)
        self.patience_s = rules["stale"].warning
        # Each row holds the levels for a quantity that is bad when high: so a low voltage is negated.
        self._thresholds = np.array(
            [
                _levels(rules["under_voltage"], scale) - model.min_voltage_v,
                _levels(rules["over_voltage"], scale) + model.max_voltage_v,
                _levels(rules["over_temperature"], 1.0),
                _levels(rules["cold_charge"], 1.0) + (np.inf if "lead" in model.chemistry else 0),
            ]
        )
        self._levels = np.zeros(len(_LIMITS), np.uint8)
        self._beyond = np.zeros(len(_LIMITS), np.int64)
        self._rest_a = _REST_C * float(model.capacity_ah)
        self._bus = np.array([(np.nan, np.nan, 0.0, np.nan, np.nan, False, False)], _BUS)

    def feed(self, read_v: Floats, screened: Screened, keep: Ints) -> tuple[Floats, Reports]:
        """The fresh voltages after the rows `keep`, and all findings at each time when they changed."""
        trusted = screened.trusted
        kept_v = np.empty((len(keep), trusted.cells))
        reports: Reports = []
        start = 0
        while start < len(trusted):
            start, changed = _run(
                trusted.time_s, trusted.current_a, read_v, screened.valid_v, screened.cell_v,
                trusted.temperature_c, start, keep, kept_v, self.cells, self._bus,
                self.patience_s, self._rest_a, self._thresholds, self._levels, self._beyond,
            )  # fmt: skip
            self.sensors_c = trusted.temperature_c[start - 1].copy()
            if changed:
                time_s = float(trusted.time_s[start - 1])
                reports.append((time_s, self._findings(time_s)))
        return kept_v, reports

    def start(self, time_s: float) -> float:
        """Call once, before any row. Returns when a cell that is never read goes stale."""
        stale_s = time_s + max(_FIRST_PATIENCE_S, self.patience_s)
        self.cells.stale_s[:] = self.cells.due_s[:] = self._bus["quiet_s"] = stale_s
        return stale_s

    def take_limits(self, other: "Watch") -> None:
        self._thresholds = other._thresholds
        self.report_again()

    def report_again(self) -> None:
        """Have the next row report its findings, also if they have not changed."""
        self._beyond[:] = -1

    def wait_until(self, time_s: float) -> list[Finding] | None:
        """Let time pass with no readings. Returns all findings, if the bus has now fallen silent."""
        bus = self._bus[0]
        if bus["silent"] or not bus["quiet_s"] < time_s:
            return None
        bus["silent"], bus["at_rest"] = True, abs(bus["current_a"]) < self._rest_a
        return self._findings(time_s)

    def temperatures_c(self, sensors_c: Floats) -> Floats:
        """Sensors' values along the last axis, as each cell's."""
        count, sensors = len(self.cells.included), sensors_c.shape[-1]
        if sensors == 0:
            return np.full((*sensors_c.shape[:-1], count), np.nan)
        return sensors_c[..., sensor_of_cells(count, sensors)]

    def _findings(self, time_s: float) -> list[Finding]:
        found = [self._voltage(side) for side in (_UNDER, _OVER) if self._levels[side]]
        if self._levels[_HOT]:
            found.append(self._heat())
        if self._levels[_COLD]:
            found.append(self._cold())
        if self._bus["silent"][0]:
            found.append(self._silence(time_s))
        elif self.cells.missing.any():
            found.append(self._missing(time_s))
        if np.isnan(self.cells.read_s).all():  # Silence is no reason to clear an alert from before a restart.
            found = [Finding(kind, "pack", (), "warning", "", fading=True) for kind in _LIMITS] + found
        return found

    def _voltage(self, side: int) -> Finding:
        volts = self.cells.cell_v
        badness = volts if side == _OVER else -volts
        worst, beyond = int(np.nanargmax(badness)), np.flatnonzero(badness > self._thresholds[side, 1])
        limit_v, median_v = abs(self._thresholds[side, 1]), float(np.nanmedian(volts))
        kind: Kind = "over_voltage" if side == _OVER else "under_voltage"
        remedy = (
            "Stop charging, and check the charger's limit and the balancing."
            if side == _OVER
            else "Take off the load and recharge. If it is alone, check its capacity and its joints."
        )
        if volts[worst] < _RUINED * limit_v:
            remedy = "Do not charge it. Check for heat and swelling, and measure at the terminals."
        others = beyond[beyond != worst] + 1
        too = f", and so {'is' if others.size == 1 else 'are'} {name_cells(others)}" if others.size else ""
        message = (
            f"Cell {worst + 1} is at {volts[worst]:.3f} V, {kind.partition('_')[0]} the limit of "
            f"{limit_v:.2f} V{too}. The pack's median is {median_v:.3f} V. {remedy}"
        )
        evidence = {"voltage_v": float(volts[worst]), "limit_v": limit_v, "median_v": median_v}
        return self._graded(kind, side, beyond, message, evidence)

    def _heat(self) -> Finding:
        limit_c, hottest = float(self._thresholds[_HOT, 1]), int(np.nanargmax(self.sensors_c))
        hot_c, median_c = float(self.sensors_c[hottest]), float(np.nanmedian(self.sensors_c))
        count, sensors = len(self.cells.included), len(self.sensors_c)
        near = self.temperatures_c(self.sensors_c) > limit_c
        near[np.flatnonzero(self.sensors_c > limit_c) * count // sensors] |= sensors > count
        message = (
            f"Temperature sensor {hottest + 1} reads {hot_c:.1f} °C, over the limit of {limit_c:.0f} °C. "
            f"The pack's median is {median_c:.1f} °C. Reduce the load, and check the cooling and the joints."
        )
        evidence = {"temperature_c": hot_c, "limit_c": limit_c, "median_c": median_c}
        return self._graded("over_temperature", _HOT, np.flatnonzero(near), message, evidence)

    def _cold(self) -> Finding:
        coldest, amps = int(np.nanargmin(self.sensors_c)), float(self._bus["smooth_a"][0])
        cold_c, limit_c = float(self.sensors_c[coldest]), 0.0 - float(self._thresholds[_COLD, 1])
        message = (
            f"The pack is being charged while temperature sensor {coldest + 1} reads {cold_c:.1f} °C, under "
            f"the limit of {limit_c:.0f} °C. That plates lithium, which costs capacity and can lead to a "
            "short. Stop charging until the cells are warm, and check the BMS's cut-off for cold."
        )
        evidence = {"temperature_c": cold_c, "limit_c": limit_c, "current_a": amps}
        return self._graded("cold_charge", _COLD, np.empty(0, np.int64), message, evidence)

    def _graded(
        self, kind: Kind, which: int, cells: Ints, message: str, evidence: dict[str, float]
    ) -> Finding:
        severity: Severity = "critical" if self._levels[which] == _CRITICAL else "warning"
        fading = bool(self._levels[which] == _FADING)
        return Finding(kind, "pack", self._numbers(cells), severity, message, evidence, fading)

    def _missing(self, time_s: float) -> Finding:
        missing = np.flatnonzero(self.cells.missing)
        age_s = float(np.fmin.reduce(time_s - self.cells.read_s[missing]))
        # A lost frame or board takes several cells with it, and a value out of range only one.
        beside = np.pad(self.cells.missing, 1)
        alone = np.isfinite(self.cells.read_s[missing]) & ~beside[missing] & ~beside[missing + 2]
        advice = "Nothing is known of them meanwhile. Check that module for heat, then its board and cable."
        message = (
            f"No valid reading of {name_cells(missing + 1)} {_since(age_s)}, while the other cells report. "
            + (f"It is the cell or its wire. {URGENT}" if alone.all() else advice)
        )
        severity: Severity = "critical" if alone.all() else "warning"
        return Finding("stale", "pack", self._numbers(missing), severity, message, {"age_s": age_s})

    def _silence(self, time_s: float) -> Finding:
        age_s, amps = float(np.fmin.reduce(time_s - self.cells.read_s)), float(self._bus["current_a"][0])
        if self._bus["at_rest"][0] and np.isfinite(age_s):
            message = "The cells' readings stopped while the pack was at rest, as they do when a BMS sleeps."
            return Finding("stale", "asleep", (), "info", message, {"age_s": age_s})
        load = f", and the current was last {amps:.3g} A" if abs(amps) >= self._rest_a else ""
        message = (
            f"No valid reading of any cell {_since(age_s)}{load}. Check the BMS, the bus and the adapter."
        )
        return Finding("stale", "pack", (), "warning", message, {"age_s": age_s, "current_a": amps})

    def _numbers(self, indices: Ints) -> tuple[int, ...]:
        """Cell numbers, or none where that is every cell of several, since the fault is then the pack's."""
        whole = len(indices) >= self.cells.included.sum() > 1
        return () if whole else tuple((indices + 1).tolist())


def _levels(rule: Rule, scale: float) -> Floats:
    """Where an alert fades, warns and is critical."""
    levels = rule.warning - rule.hysteresis, rule.warning, max(rule.critical, rule.warning)
    return np.array([scale * level for level in levels])


def _since(age_s: float) -> str:
    return "since the start" if np.isnan(age_s) else f"for {age_s:.0f} s"


@inline
def _wait_s(interval_s: float, patience_s: float) -> float:
    return max(_MISSED_SCANS * interval_s if interval_s == interval_s else _FIRST_PATIENCE_S, patience_s)


@inline
def _learned_s(usual_s: float, gap_s: float, patience_s: float) -> float:
    """The usual interval after one more. A silence teaches only a little about the rate."""
    return usual_s + 0.1 * (min(gap_s, _wait_s(usual_s, patience_s)) - usual_s)


@inline
def _shared_interval_s(cells: _Cells, time_s: float) -> float:
    """NaN unless every cell was read just now, and all are read about equally often."""
    usual_s = float(cells.interval_s[0])
    for c in range(len(cells.read_s)):
        if not (cells.read_s[c] == time_s and abs(cells.interval_s[c] - usual_s) <= 0.01 * usual_s):
            return np.nan
    return usual_s


@summing_helper
def _all_within(volts: Floats, low_v: float, high_v: float) -> bool:
    count = 0
    for c in range(len(volts)):
        count += (volts[c] >= low_v) & (volts[c] <= high_v)
    return count == len(volts)


@inline
def _catch_up(cells: _Cells, bus: Any, valid_v: Floats, cell_v: Floats) -> None:
    """Write down for each cell the newest of a run of plain rows."""
    for c in range(len(valid_v)):
        cells.voltage_v[c], cells.cell_v[c] = valid_v[c], cell_v[c]
        cells.read_s[c], cells.interval_s[c] = bus.time_s, bus.interval_s
        cells.stale_s[c] = cells.due_s[c] = bus.quiet_s


@inline
def _wake(cells: _Cells, bus: Any, time_s: float, patience_s: float) -> None:
    """Give the scan time to come round again."""
    for c in range(len(cells.due_s)):
        if not cells.missing[c]:
            cells.due_s[c] = time_s + _wait_s(cells.interval_s[c], patience_s)
            bus.quiet_s = max(bus.quiet_s, cells.due_s[c])


@inline
def _take_row(
    cells: _Cells, time_s: float, read_v: Floats, valid_v: Floats, cell_v: Floats, patience_s: float
) -> tuple[float, bool]:
    """Returns when the last of the row's valid readings goes stale, and whether a cell's rate was unknown."""
    last_s, starting = -np.inf, False
    for c in range(len(valid_v)):
        if valid_v[c] == valid_v[c]:
            usual_s, gap_s = cells.interval_s[c], time_s - cells.read_s[c]
            if usual_s == usual_s:
                usual_s = _learned_s(usual_s, gap_s, patience_s)
            else:
                usual_s, starting = gap_s, True
            cells.voltage_v[c], cells.cell_v[c] = valid_v[c], cell_v[c]
            cells.read_s[c], cells.interval_s[c] = time_s, usual_s
            cells.stale_s[c] = cells.due_s[c] = time_s + _wait_s(usual_s, patience_s)
            last_s = max(last_s, cells.stale_s[c])
        elif read_v[c] == read_v[c]:
            cells.due_s[c] = time_s + _wait_s(cells.interval_s[c], patience_s)
    return last_s, starting


@inline
def _grade(values: Floats, sign: float, thresholds: Floats) -> tuple[int, int]:
    """The level of the worst value, and how many are beyond the warning."""
    fading = warning = critical = 0
    for c in range(len(values)):
        fading += sign * values[c] > thresholds[0]
    if fading:
        for c in range(len(values)):
            warning += sign * values[c] > thresholds[1]
            critical += sign * values[c] > thresholds[2]
    return int(fading > 0) + int(warning > 0) + int(critical > 0), warning


@lean_kernel
def _run(
    time_s: Floats, current_a: Floats, read_v: Floats, valid_v: Floats, cell_v: Floats, sensors_c: Floats,
    start: int, keep: Ints, kept_v: Floats, cells: _Cells, buses: Any,
    patience_s: float, rest_a: float, thresholds: Floats, levels: Bytes, beyond: Ints,
) -> tuple[int, bool]:  # fmt: skip
    """Take in rows, up to and including the first that changes a finding. Returns where it stopped.

    A plain row has every cell, in step and clear of the limits. Nothing is kept per cell for a run of those.
    """
    bus, missing, kept = buses[0], cells.missing, 0
    is_plain, changes, stop = False, 0, start
    while kept < len(keep) and keep[kept] < start:
        kept += 1
    for row in range(start, len(time_s)):
        now_s, before = time_s[row], (bus.silent, bus.at_rest)
        dt_s = now_s - bus.time_s if bus.time_s == bus.time_s else 0.0
        if current_a[row] == current_a[row]:
            bus.current_a = current_a[row]
            bus.smooth_a += (bus.current_a - bus.smooth_a) * dt_s / (dt_s + _SMOOTHING_S)
        was_plain, is_plain = is_plain, bus.interval_s == bus.interval_s
        is_plain = is_plain and _all_within(cell_v[row], -thresholds[_UNDER, 0], thresholds[_OVER, 0])
        if is_plain:
            bus.interval_s = _learned_s(bus.interval_s, dt_s, patience_s)
            quiet_s, starting = now_s + _wait_s(bus.interval_s, patience_s), False
        else:
            if was_plain:
                _catch_up(cells, bus, valid_v[row - 1], cell_v[row - 1])
            quiet_s, starting = _take_row(cells, now_s, read_v[row], valid_v[row], cell_v[row], patience_s)
            bus.interval_s = _shared_interval_s(cells, now_s)
        is_heard = quiet_s > now_s
        is_gap = dt_s > patience_s and now_s > bus.quiet_s - patience_s
        if is_gap or starting or (is_heard and bus.silent):
            _wake(cells, bus, now_s, patience_s)
        bus.time_s, bus.quiet_s = now_s, quiet_s if is_heard else bus.quiet_s
        bus.silent = not is_heard and (bus.silent or bus.quiet_s < now_s)
        bus.at_rest = bus.silent and abs(bus.current_a) < rest_a and (bus.at_rest or not before[0])
        changes = int(before != (bus.silent, bus.at_rest))
        if is_heard and not is_plain:
            for c in range(len(missing)):
                is_missing = cells.included[c] & (cells.due_s[c] < now_s)
                changes += is_missing != missing[c]
                missing[c] = is_missing
        for which in range(len(levels)):
            values = cells.cell_v if which < _HOT else sensors_c[row]
            level = count = 0
            if not ((which < _HOT and is_plain) or (which == _COLD and not bus.smooth_a > rest_a)):
                level, count = _grade(values, 1.0 if which in (_OVER, _HOT) else -1.0, thresholds[which])
            changes += level != levels[which] or count != beyond[which]
            levels[which], beyond[which] = level, count
        if kept < len(keep) and keep[kept] == row:
            for c in range(len(missing)):
                latest_v = np.nan if cells.stale_s[c] < now_s else cells.voltage_v[c]
                kept_v[kept, c] = valid_v[row, c] if is_plain else latest_v
            kept += 1
        stop = row + 1
        if changes:
            break
    if is_plain:
        _catch_up(cells, bus, valid_v[stop - 1], cell_v[stop - 1])
    return stop, changes > 0
