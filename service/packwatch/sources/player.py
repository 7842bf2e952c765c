"""A log file played at a set speed, in place of a bus."""

import logging
import queue
import threading
import time
from dataclasses import replace

import numpy as np

from packwatch.errors import InputError
from packwatch.sources.clock import Clock
from packwatch.sources.frames import Frames
from packwatch.sources.logs import log_format, read_logs
from packwatch.sources.settings import SourceSettings

log = logging.getLogger(__name__)


class _PlayClock(Clock):
    def __init__(self, speed: float) -> None:
        self.speed, self.began = speed, time.monotonic()

    def now(self) -> float:
        return (time.monotonic() - self.began) * self.speed


class LogPlayer:
    dropped = reopens = queued = 0

    def __init__(self, settings: SourceSettings) -> None:
        assert settings.log is not None
        self.settings, self._path = settings, settings.log
        self.clock = _PlayClock(settings.speed)
        self.problem: str | None = None
        self._batches: queue.Queue[Frames | str] = queue.Queue(2)
        self._held = Frames.from_messages([])
        self._first_s: float | None = None

    def start(self) -> None:
        log_format(self._path)  # A file that is no log is refused here, before the daemon serves.
        threading.Thread(target=self._read, name=f"log {self._path.name}", daemon=True).start()

    def take(self) -> Frames:
        """The frames that have fallen due since the last call."""
        if not len(self._held) and not self._batches.empty():
            self._hold(self._batches.get())
        due = int(np.searchsorted(self._held.time_s, self.clock.now(), "right"))
        frames, self._held = self._held[:due], replace(self._held[due:], damaged=0)
        return frames

    def send(self, message: object) -> None:
        """A log cannot be asked for anything."""

    def stop(self) -> None:
        """The reading thread holds only the file, and ends with the process."""

    def _hold(self, batch: Frames | str) -> None:
        if isinstance(batch, str):
            self.problem = batch
            log.warning("%s", batch)
        elif len(batch):
            if self._first_s is None:
                self._first_s, self.clock.began = float(batch.time_s[0]), time.monotonic()
            self._held = replace(batch, time_s=batch.time_s - self._first_s)

    def _read(self) -> None:
        try:
            for frames in read_logs([self._path]):
                self._batches.put(frames)
        except (InputError, OSError) as error:
            self._batches.put(str(error))
        else:
            self._batches.put(f"the log {self._path} has ended")
