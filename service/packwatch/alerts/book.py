"""The life of alerts: raised after a hold, escalated, acknowledged, and cleared after a quiet time."""

import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import Any, cast

from packwatch.health.modules import modules_of, whereabouts
from packwatch.records.findings import Finding
from packwatch.records.rules import Rules
from packwatch.records.state import Alert, Kind, iso

SEVERITY_RANK = {"info": 0, "warning": 1, "critical": 2}
_REMEMBERED = 200
_RECURS_WITHIN_S = 3600.0
"""An alert that is raised again this soon then stays open until its fault has been away this long.

A fault that returns before its alert has cleared doubles the quiet time, up to the same.
"""
_LIMITS = ("internal_short", "under_voltage", "over_voltage", "over_temperature")
"""A snooze never covers a new alert of these kinds."""

_Key = tuple[str, Kind, str]
"""The detector, and the kind and subject of its finding."""


@dataclass(slots=True)
class _Held:
    finding: Finding
    raise_s: float


@dataclass(slots=True)
class _Open:
    alert: Alert
    quiet_s: float
    """For how long the fault must stay away."""
    clear_s: float = inf


class AlertBook:
    """Detectors report what they find whenever that changes, and the book does the timing.

    An alert's times follow from the times of the reports alone, so they do not depend on batching.
    Alerts are never changed in place: whoever holds one may keep it.
    """

    def __init__(
        self,
        pack: str,
        rules: Rules,
        wall: Callable[[float], float],
        cells: int = 0,
        cells_per_module: int | None = None,
    ) -> None:
        self._cells, self._per_module = cells, cells_per_module
        self._pack, self._rules, self._wall = pack, rules, wall
        self._held: dict[_Key, _Held] = {}
        self._open: dict[_Key, _Open] = {}
        self._cleared_s: dict[_Key, float] = {}
        self._snoozed: dict[_Key, Alert] = {}
        """Those that cleared while snoozed, in case they come back."""
        self._changes: list[tuple[float, Alert]] = []
        self.cleared: deque[Alert] = deque(maxlen=_REMEMBERED)

    def report(self, detector: str, time_s: float, findings: Iterable[Finding]) -> None:
        """All that one detector finds from `time_s` on. What it found before and now omits is gone."""
        self.advance(time_s, detector)
        found = {
            (detector, f.kind, f.subject): self._located(f) for f in findings if self._rules[f.kind].enabled
        }
        for key in list(self._held):
            if key[0] == detector and (key not in found or found[key].fading):
                del self._held[key]
        for key, entry in self._open.items():
            if key in found:
                self._refresh(entry, found[key], time_s)
            elif key[0] == detector:
                self._start_quiet(entry, time_s)
        for key, finding in found.items():
            if key not in self._open and not finding.fading:
                raise_s = time_s + self._rules[finding.kind].hold_s
                self._held.setdefault(key, _Held(finding, raise_s)).finding = finding
        self.advance(time_s, detector)

    def expect(self, detector: str, time_s: float) -> None:
        """A detector that has just started has until `time_s` to find the causes of its open alerts again."""
        for key, entry in self._open.items():
            if key[0] == detector:
                self._start_quiet(entry, time_s)

    def advance(self, time_s: float, detector: str | None = None) -> None:
        """Raise and clear what has fallen due, for one detector or for all."""
        for key, held in list(self._held.items()):
            if held.raise_s <= time_s and detector in (None, key[0]):
                self._raise(key, self._held.pop(key))
        for key, entry in list(self._open.items()):
            if entry.clear_s <= time_s and detector in (None, key[0]):
                self._clear(key, entry.clear_s)
                self._cleared_s[key] = entry.clear_s
            elif (until := entry.alert["snoozed_until"]) and until <= iso(self._wall(time_s)):
                self._change(entry, time_s, snoozed_until=None)

    def acknowledge(self, alert_id: str, time_s: float, at: str | None = None) -> Alert | None:
        """Mark an open alert as seen. One that later gets worse needs acknowledging again."""
        for entry in self._open.values():
            if entry.alert["id"] == alert_id:
                if entry.alert["acknowledged_at"] is None:
                    self._change(entry, time_s, acknowledged_at=at or iso(self._wall(time_s)))
                return entry.alert
        return None

    def snooze(self, alert_id: str, time_s: float, for_s: float) -> Alert | None:
        """Silence an open alert for `for_s` of the wall clock, or with 0 no longer."""
        for entry in self._open.values():
            if entry.alert["id"] == alert_id:
                self._change(entry, time_s, snoozed_until=iso(self._wall(time_s) + for_s) if for_s else None)
                return entry.alert
        return None

    def withdraw(self, time_s: float, cells: Collection[int] | None = None) -> None:
        """Clear at once the alerts about none but these cells, or all. A new cell inherits no snooze."""
        for key, entry in list(self._open.items()):
            if cells is None or (entry.alert["cells"] and set(entry.alert["cells"]) <= set(cells)):
                self._clear(key, time_s)
        self._snoozed = {
            k: a for k, a in self._snoozed.items() if cells and set(cells).isdisjoint(a["cells"])
        }

    def amend(self, time_s: float, corrected: Callable[[Alert], Alert]) -> None:
        """Correct every alert that is remembered. One that differs for it counts as changed."""
        before = [*self.open(), *self.cleared]
        for entry in self._open.values():
            entry.alert = corrected(entry.alert)
        self.cleared = deque(map(corrected, self.cleared), _REMEMBERED)
        self._changes += [(time_s, alert) for alert in (*self.open(), *self.cleared) if alert not in before]

    def open(self) -> list[Alert]:
        """The most severe first, and of those the oldest."""
        alerts = [entry.alert for entry in self._open.values()]
        return sorted(alerts, key=lambda a: (-SEVERITY_RANK[a["severity"]], a["raised_at"], a["id"]))

    def take_changes(self) -> list[tuple[float, Alert]]:
        """Each alert as it was after each change since the last call, with the time of that change."""
        changes, self._changes = self._changes, []
        return sorted(changes, key=lambda change: (change[0], change[1]["id"]))

    def save(self) -> list[dict[str, Any]]:
        alerts = self._snoozed | {key: entry.alert for key, entry in self._open.items()}
        return [{"detector": key[0], "subject": key[2], "alert": alert} for key, alert in alerts.items()]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        for entry in saved:
            modules = modules_of(entry["alert"]["cells"], self._per_module)
            alert = cast(Alert, {"snoozed_until": None, **entry["alert"], "modules": modules})
            key = entry["detector"], alert["kind"], entry["subject"]
            if alert["cleared_at"]:
                self._snoozed[key] = alert
            else:
                self._open[key] = _Open(alert, self._rules[alert["kind"]].clear_s)

    def _located(self, finding: Finding) -> Finding:
        """Its module and position follow the first sentence, which names the cells."""
        if not (place := whereabouts(finding.cells, self._per_module, self._cells)):
            return finding
        first, _, rest = finding.message.partition(". ")
        return replace(finding, message=f"{first.removesuffix('.')}. {place} {rest}".rstrip())

    def _inherited_snooze(self, key: _Key, finding: Finding, raised_at: str) -> str | None:
        before = self._snoozed.pop(key, None)
        if before is None or (until := before["snoozed_until"] or "") <= raised_at:
            return None
        is_worse = SEVERITY_RANK[finding.severity] > SEVERITY_RANK[before["severity"]]
        return None if is_worse or set(finding.cells) - set(before["cells"]) else until

    def _raise(self, key: _Key, held: _Held) -> None:
        finding, raised_at = held.finding, iso(self._wall(held.raise_s))
        alert = Alert(
            id=str(uuid.uuid5(uuid.NAMESPACE_URL, "/".join((self._pack, *key, raised_at)))),
            pack=self._pack,
            kind=finding.kind,
            cells=list(finding.cells),
            modules=modules_of(finding.cells, self._per_module),
            severity=finding.severity,
            message=finding.message,
            evidence=_finite(finding.evidence),
            raised_at=raised_at,
            updated_at=raised_at,
            acknowledged_at=None,
            cleared_at=None,
            snoozed_until=self._inherited_snooze(key, finding, raised_at),
        )
        self._open[key] = entry = _Open(alert, self._rules[finding.kind].clear_s)
        if finding.severity != "info" and held.raise_s < self._cleared_s.pop(key, -inf) + _RECURS_WITHIN_S:
            entry.quiet_s = max(entry.quiet_s, _RECURS_WITHIN_S)
        self._changes.append((held.raise_s, alert))

    def _refresh(self, entry: _Open, finding: Finding, time_s: float) -> None:
        """An open alert only gets worse: it keeps its highest severity, and the words that go with it."""
        if entry.clear_s < inf and not finding.fading:
            entry.quiet_s = max(entry.quiet_s, min(2 * entry.quiet_s, _RECURS_WITHIN_S))
        entry.clear_s = inf
        worse = SEVERITY_RANK[finding.severity] - SEVERITY_RANK[entry.alert["severity"]]
        if finding.fading or worse < 0:
            return
        news = {"message": finding.message, "evidence": _finite(finding.evidence)}
        cells = list(finding.cells)
        if worse:
            self._change(
                entry,
                time_s,
                **news,
                cells=cells,
                severity=finding.severity,
                acknowledged_at=None,
                snoozed_until=None,
            )
        elif cells == entry.alert["cells"]:
            entry.alert = cast(Alert, entry.alert | news)
        elif entry.alert["cells"] and not (cells and set(cells) < set(entry.alert["cells"])):
            anew: dict[str, None] = {"snoozed_until": None} if entry.alert["kind"] in _LIMITS else {}
            if finding.severity == "critical":
                anew["acknowledged_at"] = None
            self._change(entry, time_s, **news, **anew, cells=cells)

    def _start_quiet(self, entry: _Open, time_s: float) -> None:
        if entry.clear_s == inf:
            entry.clear_s = time_s + entry.quiet_s

    def _clear(self, key: _Key, time_s: float) -> None:
        entry = self._open.pop(key)
        self._change(entry, time_s, cleared_at=iso(self._wall(time_s)))
        self.cleared.append(entry.alert)
        if entry.alert["snoozed_until"] and key[1] not in _LIMITS:
            self._snoozed[key] = entry.alert

    def _change(self, entry: _Open, time_s: float, **fields: object) -> None:
        # Whoever merges copies of an alert keeps the later one, so this time must not follow a clock back.
        updated_at = max(iso(self._wall(time_s)), entry.alert["updated_at"])
        entry.alert = cast(Alert, {**entry.alert, **fields, "updated_at": updated_at})
        entry.alert["modules"] = modules_of(entry.alert["cells"], self._per_module)
        self._changes.append((time_s, entry.alert))


def _finite(evidence: dict[str, float]) -> dict[str, float]:
    return {name: float(value) for name, value in evidence.items() if isfinite(value)}
