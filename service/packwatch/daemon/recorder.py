"""Keeping one pack's recent input in memory, and writing it out around each alert."""

import asyncio
import logging
from collections import deque
from dataclasses import dataclass, field
from itertools import chain

from packwatch.daemon import transcript
from packwatch.daemon.transcript import Piece
from packwatch.sources.clock import Clock
from packwatch.storage.recordings import Recordings

log = logging.getLogger(__name__)

BEFORE_S = 1200.0
"""Twice the longest hold of an alert."""
AFTER_S = 120.0
MOST_BYTES = 16_000_000
"""Of memory: about 700,000 classic frames."""
_LONGEST_AFTER_S = 600.0
_JOIN_EVERY = 50
_WRITE_EVERY_S = 1.0


@dataclass
class _Recording:
    name: str
    origin_s: float
    began_s: float
    until_s: float
    waiting: list[Piece]
    alerts: list[str] = field(default_factory=list)
    """Those that are not marked on disk yet."""
    is_new: bool = True


class Recorder:
    """Alerts that come close together share a recording."""

    def __init__(self, pack: str, clock: Clock, files: Recordings, writing: asyncio.Lock) -> None:
        self._pack, self._clock, self._files, self._writing = pack, clock, files, writing
        self._recent: deque[Piece] = deque()
        self._loose: list[Piece] = []
        self._bytes = 0
        self._open: list[_Recording] = []

    def take_in(self, piece: Piece) -> None:
        if not (len(piece) and self._files.limit_bytes):
            return
        for recording in self._open:
            if piece.time_s[0] <= recording.until_s:
                recording.waiting.append(piece)
        self._loose.append(piece)
        if len(self._loose) >= _JOIN_EVERY:  # A small piece costs more in objects than in data.
            self._recent.append(transcript.joined(self._loose))
            self._loose, self._bytes = [], self._bytes + transcript.size_of(self._recent[-1])
            while len(self._recent) > 1 and (
                self._bytes > MOST_BYTES or self._recent[0].time_s[-1] < piece.time_s[-1] - BEFORE_S
            ):
                self._bytes -= transcript.size_of(self._recent.popleft())

    def record(self, alert_id: str) -> None:
        """An alert has just been raised."""
        if not (self._recent or self._loose):
            return
        now_s, last = self._clock.now(), self._open[-1] if self._open else None
        if last is None or now_s > min(last.until_s, last.began_s + _LONGEST_AFTER_S - AFTER_S):
            before = [*self._recent, *self._loose]
            self._open.append(
                last := _Recording(alert_id, self._clock.wall(now_s) - now_s, now_s, now_s, before)
            )
        last.alerts.append(alert_id)
        last.until_s = now_s + AFTER_S

    async def keep_writing(self) -> None:
        while True:
            await asyncio.sleep(_WRITE_EVERY_S)
            await asyncio.shield(self.write())

    async def write(self) -> None:
        async with self._writing:
            for recording in list(self._open):
                pieces, alerts = recording.waiting, recording.alerts
                recording.waiting, recording.alerts = [], []
                goes_on = not (pieces or alerts) or await asyncio.to_thread(
                    self._append, recording, pieces, alerts
                )
                is_over = self._clock.now() > recording.until_s and not (
                    recording.waiting or recording.alerts
                )
                if is_over or not goes_on:
                    self._open = [each for each in self._open if each is not recording]

    def _append(self, recording: _Recording, pieces: list[Piece], alerts: list[str]) -> bool:
        suffix, header = transcript.heading(pieces[0] if pieces else (self._loose or self._recent)[-1])
        if not recording.is_new and pieces:
            pieces = [transcript.joined(pieces)]
        texts = (transcript.text(piece, recording.origin_s) for piece in pieces)
        first, recording.is_new = [header] * (recording.is_new and bool(header)), False
        try:
            if self._files.append(recording.name, alerts, suffix, chain(first, texts)):
                return True
            log.warning("%s: a recording is cut short by storage.recordings_limit_mb.", self._pack)
        except OSError as error:
            log.error("%s: a recording cannot be written (%s).", self._pack, error.strerror)
        return False
