"""The minutes around each sudden alert, which the windows of a long run would average away or drop."""

from collections import deque
from collections.abc import Callable

from packwatch.health.evidence import AROUND_A_SHORT_S, Measured
from packwatch.records.readings import Readings
from packwatch.replay.windows import Windows

_MOST_VALUES = 2_000_000
_WINDOW_S = 1.0


class CloseUps:
    """`moments` gives each alert's time by its id. It knows of one only after the batch that raised it."""

    def __init__(self, cells: int, moments: Callable[[], dict[str, float]]) -> None:
        self._cells, self._moments = cells, moments
        self._recent: deque[Readings] = deque()
        self._rows = 0
        self._taken: dict[str, tuple[float, Windows]] = {}

    def feed(self, readings: Readings) -> None:
        self._begin_new()
        for moment_s, windows in self._taken.values():
            _feed_near(moment_s, windows, readings)
        while self._recent and (
            self._recent[0].time_s[-1] < readings.time_s[0] - AROUND_A_SHORT_S
            or self._rows * self._cells > _MOST_VALUES
        ):
            self._rows -= len(self._recent.popleft())
        self._recent.append(readings)
        self._rows += len(readings)

    def measured(self) -> dict[str, Measured]:
        self._begin_new()
        return {key: windows.measured() for key, (_, windows) in self._taken.items()}

    def _begin_new(self) -> None:
        for key, moment_s in self._moments().items():
            if key not in self._taken:
                self._taken[key] = moment_s, (windows := Windows(self._cells, _WINDOW_S))
                for readings in self._recent:
                    _feed_near(moment_s, windows, readings)


def _feed_near(moment_s: float, windows: Windows, readings: Readings) -> None:
    start, stop = readings.time_s.searchsorted((moment_s - AROUND_A_SHORT_S, moment_s + AROUND_A_SHORT_S))
    if start < stop:
        windows.feed(readings[start:stop])
