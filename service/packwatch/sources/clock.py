"""Pack time: the steady clock on which charge is counted, whatever the wall clock and the adapter do."""

import time
from abc import ABC, abstractmethod

_MAX_BACKLOG_S = 30.0
_CATCH_UP = 0.01
"""The share of its lag behind the arrivals that pack time makes up in a second, to follow a slow crystal."""


class Clock(ABC):
    speed = 1.0

    @abstractmethod
    def now(self) -> float: ...

    def wall(self, pack_s: float) -> float:
        """The Unix time of a moment in pack time, by what the wall clock says now."""
        return time.time() - (self.now() - pack_s) / self.speed


class FrameClock(Clock):
    """The monotonic clock, refined by the adapter's timestamps, of which only the steps are believed."""

    def __init__(self) -> None:
        self._claimed_s, self._pack_s = float("inf"), 0.0

    def stamp(self, claimed_s: float, arrived_s: float) -> float:
        """The pack time of a frame, from its own timestamp and `time.monotonic()` when it arrived."""
        step_s, self._claimed_s = claimed_s - self._claimed_s, claimed_s
        pack_s = self._pack_s + step_s
        lag_s = arrived_s - pack_s
        # A frame cannot come before it was sent, and a stamp that stands still or steps back says nothing.
        believable = step_s > 0 and 0 <= lag_s < _MAX_BACKLOG_S
        self._pack_s = pack_s + lag_s * min(_CATCH_UP * step_s, 1.0) if believable else arrived_s
        return self._pack_s

    def now(self) -> float:
        return time.monotonic()


class SimulatedClock(Clock):
    """The timestamps of a simulator, which run `speed` times faster than the wall clock."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._claimed_s = float("inf")
        self._last = (0.0, float("inf"))  # It stands still until the first frame.

    def stamp(self, claimed_s: float, arrived_s: float) -> float:
        step_s, self._claimed_s = claimed_s - self._claimed_s, claimed_s
        self._last = (self._last[0] + step_s if step_s >= 0 else self.now(), arrived_s)
        return self._last[0]

    def now(self) -> float:
        pack_s, arrived_s = self._last
        # A sender that is held up for a moment catches up, so that moment is not silence in pack time.
        return pack_s + max(time.monotonic() - arrived_s - 2.0, 0.0) * self.speed
