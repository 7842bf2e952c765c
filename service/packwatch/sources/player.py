"""A log file played at a set speed, in place of a bus."""

import logging
import queue
import threading
import time

import numpy as np

from packwatch.common.errors import InputError
from packwatch.records.frames import Frames
from packwatch.sources.clock import Clock
from packwatch.sources.logs import read_logs
from packwatch.sources.settings import SourceSettings

log = logging.getLogger(__name__)


class _PlayClock(Clock):
    """The log's own time, from its first frame on."""

    def __init__(self, speed: float, first_s: float) -> None:
        self.speed, self._first_s, self.began = speed, first_s, time.monotonic()

    def now(self) -> float:
        return self._first_s + (time.monotonic() - self.began) * self.speed


class LogPlayer:
    dropped = reopens = queued = 0

    def __init__(self, settings: SourceSettings) -> None:
        assert settings.log is not None
        self.settings, self._rest = settings, read_logs([settings.log])
        self._held = next(self._rest)  # A file that is no log is refused here, before the daemon serves.
        self._ahead: queue.Queue[Frames | str] = queue.Queue(1)
        self.clock = _PlayClock(settings.speed, float(self._held.time_s[0]))
        self.problem: str | None = None

    def start(self) -> None:
        self.clock.began = time.monotonic()
        threading.Thread(target=self._read_ahead, name=f"log {self.settings}", daemon=True).start()

    def take(self) -> Frames:
        """The frames that have fallen due since the last call."""
        if not len(self._held) and not self._ahead.empty():
            if isinstance(batch := self._ahead.get(), Frames):
                self._held = batch
            else:
                self.problem = batch
                log.warning("Playing stops: %s.", batch)
        due = int(np.searchsorted(self._held.time_s, self.clock.now(), "right"))
        frames, self._held = self._held[:due], self._held[due:]
        return frames

    def send(self, message: object) -> None:
        """A log cannot be asked for anything."""

    def stop(self) -> None:
        """The reading thread holds only the file, and ends with the process."""

    def _read_ahead(self) -> None:
        try:
            for frames in self._rest:
                self._ahead.put(frames)
        except (InputError, OSError) as error:
            self._ahead.put(str(error).rstrip("."))
        except Exception as error:
            log.exception("Reading the log %s failed.", self.settings)
            self._ahead.put(f"reading the log {self.settings} failed with {type(error).__name__}")
        else:
            self._ahead.put(f"the log {self.settings} has ended")
