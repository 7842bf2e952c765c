"""Putting wall-clock times on what is stored, also on a computer that starts without knowing the date."""

from collections import deque
from dataclasses import replace
from datetime import datetime
from typing import cast

from packwatch.records.state import Alert, Samples, iso
from packwatch.sources.clock import Clock
from packwatch.storage.store import Store

_EARLIEST_S = 1_735_689_600
"""2025-01-01. A clock that says less has not been set."""
_MOST_WAITING = 3600


class Dater:
    """Hands samples and alerts to the store, and holds them back for as long as the clock is not set."""

    def __init__(self, pack: str, clock: Clock, store: Store) -> None:
        self._pack, self._clock, self._store = pack, clock, store
        self._samples: deque[Samples] = deque()
        self._alerts: dict[str, Alert] = {}
        self._unset_origin_s: float | None = None
        self._is_set = False
        self.lost = 0

    @property
    def waiting(self) -> bool:
        return self._clock.wall(self._clock.now()) < _EARLIEST_S

    def has_just_been_set(self) -> bool:
        """True the first time that the clock is found set, also if it always was."""
        was_set, self._is_set = self._is_set, not self.waiting
        return self._is_set and not was_set

    def pass_on(self, samples: Samples | None, alerts: list[Alert]) -> None:
        if samples:
            self._samples.append(samples)
        self._alerts |= {alert["id"]: alert for alert in alerts}
        origin_s = self._clock.wall(0.0)
        if self.waiting:
            self._unset_origin_s = origin_s
            if len(self._samples) > _MOST_WAITING:
                self.lost += len(self._samples.popleft())
            return
        while self._samples:
            held = self._samples.popleft()
            self._store.add_samples(
                self._pack, replace(held, time_s=origin_s + held.time_s / self._clock.speed)
            )
        for alert in self._alerts.values():
            self._store.add_alert(self.redated(alert))
        self._alerts.clear()

    def redated(self, alert: Alert) -> Alert:
        """With the true time for each that an unset clock gave. One from an earlier boot becomes now."""
        now_s, unset_origin_s = self._clock.wall(self._clock.now()), self._unset_origin_s
        shift_s = now_s if unset_origin_s is None else self._clock.wall(0.0) - unset_origin_s
        stamps = {
            key: value
            for key, value in alert.items()
            if key.endswith(("_at", "_until")) and isinstance(value, str)
        }
        times_s = {key: datetime.fromisoformat(stamp).timestamp() for key, stamp in stamps.items()}
        true = {
            key: iso(t + shift_s if key == "snoozed_until" else min(t + shift_s, now_s))
            for key, t in times_s.items()
            if t < _EARLIEST_S
        }
        return cast(Alert, {**alert, **true})
