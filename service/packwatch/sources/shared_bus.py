"""One bus or log, opened once and read by every pack that is on it."""

from collections import deque

from packwatch.records.frames import Frames
from packwatch.sources.bus import BusReader
from packwatch.sources.player import LogPlayer
from packwatch.sources.settings import SourceSettings

_MOST_BATCHES = 3000
"""What is kept for a pack that has failed and takes nothing: a minute at least."""


class SharedBus:
    def __init__(self, settings: SourceSettings) -> None:
        self.reader = LogPlayer(settings) if settings.log else BusReader(settings)
        self._inboxes: list[deque[Frames]] = []
        self._is_open = False

    def subscribe(self) -> deque[Frames]:
        """An inbox, into which `fetch` puts every batch of frames."""
        self._inboxes.append(deque(maxlen=_MOST_BATCHES))
        return self._inboxes[-1]

    def start(self) -> None:
        if not self._is_open:
            self.reader.start()
            self._is_open = True

    def fetch(self) -> None:
        if len(frames := self.reader.take()):
            for inbox in self._inboxes:
                inbox.append(frames)

    def stop(self) -> None:
        if self._is_open:
            self._is_open = False
            self.reader.stop()
            self.fetch()
