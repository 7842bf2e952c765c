"""A live pack's charges and discharges, on their way to the database."""

import math

from packwatch.health.cycles import Cycles
from packwatch.records.cycles import dated
from packwatch.sources.clock import Clock
from packwatch.storage.store import Store

_GOING_ON_EVERY_S = 30.0


class CycleLog:
    """The row that is going on is stored as it grows, so that it is shown, and a kill loses little of it."""

    def __init__(self, pack: str, cycles: Cycles, clock: Clock, store: Store) -> None:
        self._pack, self.cycles, self._clock, self._store = pack, cycles, clock, store
        self._due_s = -math.inf
        self._start = (math.nan, math.nan)
        """Of the last row stored, in pack time and Unix time. It is that row's key, so it must not wander."""
        self._end_s = math.nan

    def pass_on(self, everything: bool = False) -> None:
        clock, rows = self._clock, self.cycles.take_ended()
        if everything or clock.now() >= self._due_s:
            self._due_s = clock.now() + _GOING_ON_EVERY_S
            rows += [row for row in self.cycles.going_on() if row["end_s"] != self._end_s]
        for row in rows:
            if row["start_s"] != self._start[0]:
                self._start = row["start_s"], clock.wall(row["start_s"])
            start_s, self._end_s = self._start[1], row["end_s"]
            end_s = start_s + (row["end_s"] - row["start_s"]) / clock.speed
            self._store.add_entry("cycles", self._pack, dated(row, start_s, end_s))
