"""A pack on a CAN bus, or in a log that is played, as a `Source` of readings."""

import time
from functools import partial
from typing import Any

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Saved
from packwatch.common.errors import InputError
from packwatch.records.frames import Frames
from packwatch.records.readings import Readings
from packwatch.signals.decoder import Decoder
from packwatch.signals.polling import poller_for
from packwatch.signals.settings import SignalSettings
from packwatch.sources.settings import SourceSettings
from packwatch.sources.shared_bus import SharedBus
from packwatch.sources.source import Delivery, SourceStatus

_FLUSH_AFTER_S = 1.0


class CanSource:
    """`opened` holds the buses of the daemon's other packs, since an adapter can be opened only once."""

    def __init__(
        self,
        source: SourceSettings,
        signals: SignalSettings | None,
        cells: int,
        model: CellModel,
        opened: dict[str, Any],
    ) -> None:
        if signals is None:
            raise InputError("it has no [packs.signals] table. `packwatch init` writes one.")
        if (key := source.bus_key) not in opened:
            opened[key] = SharedBus(source)
        self.bus: SharedBus = opened[key]
        self.clock, self._inbox = self.bus.reader.clock, self.bus.subscribe()
        self._new_decoder = partial(Decoder, signals, cells, model)
        self.decoder, self._poller = self._new_decoder(), poller_for(signals)
        self.take_every_s = 0.02 if self._poller else 0.1
        self._heard_s: float | None = None
        """When the last frame came, until the rows that it left open are closed."""
        self._is_stopped, self._discarded = False, 0
        self._no_frames, self._no_rows = Frames.from_messages([]), self.decoder.pending()

    def prepare(self) -> None:
        self.decoder.prepare()

    def start(self) -> None:
        self.bus.start()

    def take(self) -> Delivery:
        if not self._inbox:
            self.bus.fetch()
        batches = [self._inbox.popleft() for _ in range(len(self._inbox))]
        pieces, now_s = [rows for frames in batches for rows in self.decoder.stream(frames)], self.clock.now()
        self._heard_s = now_s if batches else self._heard_s
        if self._heard_s is not None and (self._is_stopped or now_s - self._heard_s > _FLUSH_AFTER_S):
            self._heard_s = None
            pieces.append(self.decoder.flush())
        if self._poller and not self._is_stopped:
            for frames in batches or [self._no_frames]:
                for message in self._poller.step(time.monotonic(), frames):
                    self.bus.reader.send(message)
        readings = Readings.joined(pieces or [self._no_rows])
        if not batches:
            return Delivery(readings, now_s, frames=())
        return Delivery(readings, float(batches[-1].time_s[-1]), float(batches[0].time_s[0]), batches)

    def pending(self) -> Readings:
        return self.decoder.pending()

    def stop(self) -> None:
        self._is_stopped = True
        self.bus.stop()

    def status(self) -> SourceStatus:
        reader, counts = self.bus.reader, self.decoder.counts
        return SourceStatus(
            is_up=reader.problem is None,
            problems=tuple(filter(None, (reader.problem, self._poller.problem if self._poller else None))),
            received=counts["frames"],
            queued=reader.queued,
            lost=reader.dropped + self._discarded,
            reopens=reader.reopens,
            counts=counts,
            net_ah=self.decoder.net_ah,
        )

    def save(self) -> Saved:
        return self.decoder.save()

    def restore(self, saved: Saved) -> None:
        self.decoder.restore(saved)

    def reset(self) -> None:
        self._discarded += sum(map(len, self._inbox))
        self._inbox.clear()
        self.decoder, self._heard_s = self._new_decoder(), None
