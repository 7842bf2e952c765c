"""The latest reading of each cell, and the alerts that need no model: limits, heat and silence."""

from typing import NamedTuple

import numpy as np

from packwatch.cell.model import CellModel, volts_scale
from packwatch.common.arrays import Bools, Bytes, Floats, Ints
from packwatch.common.jit import inline, lean_kernel
from packwatch.common.wording import name_cells
from packwatch.records.findings import Finding, Reports
from packwatch.records.readings import Readings, sensor_of_cells
from packwatch.records.rules import Rule, Rules
from packwatch.records.state import Kind, Severity

_MISSED_SCANS = 10.0
"""Of a scan that loses a fifth of its frames, this many in a row are lost about once in a billion."""
_FIRST_PATIENCE_S = 25.0
"""Until a cell has been read twice, nothing is known of its rate."""

_CLEAR, _FADING, _WARNING, _CRITICAL = range(4)
_UNDER, _OVER, _HOT = range(3)
_LIMITS: tuple[Kind, ...] = ("under_voltage", "over_voltage", "over_temperature")


class _Cells(NamedTuple):
    voltage_v: Floats
    """The last valid reading."""
    trusted_v: Floats
    """The last one that shows the cell itself."""
    read_s: Floats
    interval_s: Floats
    """The usual time between two readings."""
    stale_s: Floats
    """When the reading goes stale."""
    stale: Bools
    included: Bools


class Watch:
    def __init__(self, model: CellModel, included: Bools, rules: Rules) -> None:
        count, scale = len(included), volts_scale(model)
        unknown = (np.full(count, np.nan) for _ in range(5))
        self.cells = _Cells(*unknown, np.zeros(count, np.bool_), included)  # type: ignore[call-arg]
        self.sensors_c = np.empty(0)
        self.patience_s = rules["stale"].warning
        # Each row holds the levels for a quantity that is bad when high: so a low voltage is negated.
        self._thresholds = np.array(
            [
                _levels(rules["under_voltage"], scale) - model.min_voltage_v,
                _levels(rules["over_voltage"], scale) + model.max_voltage_v,
                _levels(rules["over_temperature"], 1.0),
            ]
        )
        self._levels = np.zeros(3, np.uint8)
        self._beyond = np.zeros(3, np.int64)

    def feed(self, valid_v: Floats, trusted: Readings, keep: Ints) -> tuple[Floats, Reports]:
        """The fresh voltages after the rows `keep`, and all findings at each time when they changed."""
        kept_v = np.empty((len(keep), trusted.cells))
        reports: Reports = []
        start = 0
        while start < len(trusted):
            start, changed = _run(
                trusted.time_s, valid_v, trusted.voltage_v, trusted.temperature_c, start, keep, kept_v,
                self.cells, self.patience_s, self._thresholds, self._levels, self._beyond,
            )  # fmt: skip
            self.sensors_c = trusted.temperature_c[start - 1].copy()
            if changed:
                time_s = float(trusted.time_s[start - 1])
                reports.append((time_s, self._findings(time_s)))
        return kept_v, reports

    def start(self, time_s: float) -> float:
        """Call once, before any row. Returns when a cell that is never read goes stale."""
        self.cells.stale_s[:] = stale_s = time_s + max(_FIRST_PATIENCE_S, self.patience_s)
        return stale_s

    def report_again(self) -> None:
        """Have the next row report its findings, also if they have not changed."""
        self._beyond[:] = -1

    def wait_until(self, time_s: float) -> list[Finding] | None:
        """Let time pass with no readings. Returns all findings, if more cells went stale."""
        stale = (self.cells.stale_s < time_s) & self.cells.included
        if not (stale & ~self.cells.stale).any():
            return None
        self.cells.stale[:] |= stale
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
        if self.cells.stale.any():
            found.append(self._silence(time_s))
        if np.isnan(self.cells.read_s).all():  # Silence is no reason to clear an alert from before a restart.
            found = [Finding(kind, "pack", (), "warning", "", fading=True) for kind in _LIMITS] + found
        return found

    def _voltage(self, side: int) -> Finding:
        volts = self.cells.trusted_v
        badness = volts if side == _OVER else -volts
        worst, beyond = int(np.nanargmax(badness)), np.flatnonzero(badness > self._thresholds[side, 1])
        limit_v, median_v = abs(self._thresholds[side, 1]), float(np.nanmedian(volts))
        kind: Kind = "over_voltage" if side == _OVER else "under_voltage"
        remedy = (
            "Stop charging, and check the charger's limit and the balancing."
            if side == _OVER
            else "Take off the load and recharge. If it is alone, check its capacity and its joints."
        )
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

    def _graded(
        self, kind: Kind, which: int, cells: Ints, message: str, evidence: dict[str, float]
    ) -> Finding:
        severity: Severity = "critical" if self._levels[which] == _CRITICAL else "warning"
        fading = bool(self._levels[which] == _FADING)
        return Finding(kind, "pack", self._numbers(cells), severity, message, evidence, fading)

    def _silence(self, time_s: float) -> Finding:
        silent = np.flatnonzero(self.cells.stale)
        numbers, ages_s = self._numbers(silent), time_s - self.cells.read_s[silent]
        age_s = float(np.fmin.reduce(ages_s))
        since = "since the start" if np.isnan(age_s) else f"for {age_s:.0f} s"
        message = (
            f"No valid reading of {name_cells(numbers)} {since}, while the other cells report. "
            "Check that module's monitor board and its cable."
            if len(silent) < self.cells.included.sum()
            else f"No valid reading of any cell {since}. Check the BMS, the bus and the adapter."
        )
        return Finding("stale", "pack", numbers, "warning", message, {"age_s": age_s})

    def _numbers(self, indices: Ints) -> tuple[int, ...]:
        """Cell numbers, or none where that is every cell of several, since the fault is then the pack's."""
        whole = len(indices) >= self.cells.included.sum() > 1
        return () if whole else tuple((indices + 1).tolist())


def _levels(rule: Rule, scale: float) -> Floats:
    """Where an alert fades, warns and is critical."""
    levels = rule.warning - rule.hysteresis, rule.warning, max(rule.critical, rule.warning)
    return np.array([scale * level for level in levels])


@inline
def _take_row(cells: _Cells, time_s: float, valid_v: Floats, trusted_v: Floats, patience_s: float) -> None:
    voltage_v, last_trusted_v, read_s, interval_s, stale_s = cells[:5]
    for c in range(len(valid_v)):
        if valid_v[c] == valid_v[c]:
            usual_s, gap_s = interval_s[c], time_s - read_s[c]
            if usual_s == usual_s:  # A silence teaches only a little about the rate.
                usual_s += 0.1 * (min(gap_s, max(_MISSED_SCANS * usual_s, patience_s)) - usual_s)
            else:
                usual_s = gap_s
            wait_s = _MISSED_SCANS * usual_s if usual_s == usual_s else _FIRST_PATIENCE_S
            voltage_v[c], read_s[c], interval_s[c] = valid_v[c], time_s, usual_s
            stale_s[c] = time_s + max(wait_s, patience_s)
            last_trusted_v[c] = trusted_v[c] if trusted_v[c] == trusted_v[c] else last_trusted_v[c]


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
    time_s: Floats, valid_v: Floats, trusted_v: Floats, sensors_c: Floats, start: int, keep: Ints,
    kept_v: Floats, cells: _Cells, patience_s: float, thresholds: Floats, levels: Bytes, beyond: Ints,
) -> tuple[int, bool]:  # fmt: skip
    """Take in rows, up to and including the first that changes a finding. Returns where it stopped."""
    stale, stale_s, included = cells.stale, cells.stale_s, cells.included
    kept = 0
    while kept < len(keep) and keep[kept] < start:
        kept += 1
    for row in range(start, len(time_s)):
        now_s = time_s[row]
        _take_row(cells, now_s, valid_v[row], trusted_v[row], patience_s)
        changes = 0
        for c in range(len(stale)):
            is_stale = included[c] & (stale_s[c] < now_s)
            changes += is_stale != stale[c]
            stale[c] = is_stale
        for which in range(3):
            values = sensors_c[row] if which == _HOT else cells.trusted_v
            level, count = _grade(values, -1.0 if which == _UNDER else 1.0, thresholds[which])
            changes += level != levels[which] or count != beyond[which]
            levels[which], beyond[which] = level, count
        if kept < len(keep) and keep[kept] == row:
            for c in range(len(stale)):
                kept_v[kept, c] = np.nan if stale_s[c] < now_s else cells.voltage_v[c]
            kept += 1
        if changes:
            return row + 1, True
    return len(time_s), False
