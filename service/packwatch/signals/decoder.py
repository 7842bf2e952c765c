"""Frames in, readings out, for one pack."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Ints, Saved
from packwatch.records.frames import Frames
from packwatch.records.readings import Readings
from packwatch.signals.dbc import Dbc
from packwatch.signals.decode import FRAME_COUNTS, READING_COUNTS, decode_frames
from packwatch.signals.isotp import Replies
from packwatch.signals.layout import Quantity
from packwatch.signals.limits import limits_for
from packwatch.signals.loading import load_layout
from packwatch.signals.pairing import Pairing
from packwatch.signals.settings import SignalSettings
from packwatch.signals.table import CURRENT, Records, compile_table, slots_of


class Decoder:
    """Gives the same rows however the frames are cut into batches. Not for several threads at once."""

    def __init__(
        self,
        settings: SignalSettings,
        cells: int,
        model: CellModel,
        *,
        dbc: Dbc | None = None,
        on_samples: Callable[[Records], None] | None = None,
    ) -> None:
        """`dbc` spares reading the file again. `on_samples` sees each valid reading before it is paired."""
        self.layout = load_layout(settings, cells, dbc)
        self._on_samples = on_samples
        self.has_current = self.layout.count("current") > 0
        self._channel = settings.channel
        self._slots = slots_of(self.layout)
        self._table = compile_table(self.layout, limits_for(model, cells, settings.max_current_a))
        self._replies = Replies(self.layout.replies)
        self._pairing = Pairing(self.layout, model.capacity_ah)
        self._frames = self._damaged = 0
        self._last_tick_s = -math.inf
        self._frame_counts = np.zeros(len(FRAME_COUNTS), np.int64)
        self._reading_counts = np.zeros((sum(self._slots) + 3, len(READING_COUNTS)), np.int64)

    def prepare(self) -> None:
        """Compile or load the kernels now, so that the first frames of a live bus are not held up."""
        nothing = Frames.from_messages([])
        _, queued = self._decode(nothing, 0, channels_read(nothing, None))
        self._joined(self._pairing.rows(queued, -math.inf))

    def stream(self, frames: Frames) -> Iterator[Readings]:
        """The rows that these frames close, in pieces of a few megabytes at most. Take them all."""
        self._frames += len(frames)
        self._damaged += frames.damaged
        if not len(frames):
            return
        if self.layout.zero_filled:
            least = np.isin(frames.can_id, self.layout.zero_filled) * np.uint8(8)
            frames = replace(frames, length=np.maximum(frames.length, least))
        is_read = channels_read(frames, self._channel)
        for run, now_s in self._replies.unpack(frames, is_read):
            done = 0
            while done < len(run):
                done, queued = self._decode(run, done, is_read)
                yield from self._pairing.rows(queued, min(now_s, run.time_s[done - 1]))

    def feed(self, frames: Frames) -> Readings:
        """`stream` in one piece. At worst that is a row a frame, so keep it for small batches."""
        return self._joined(self.stream(frames))

    def flush(self) -> Readings:
        """Close everything, at the end of a log or when the bus is silent. More frames may follow."""
        return self._joined(self._pairing.rows(self._pairing.queued, math.inf))

    def pending(self) -> Readings:
        """For display: one row with the newest values that are in no closed row yet, or no row."""
        return self._pairing.pending()

    @property
    def counts(self) -> dict[str, int]:
        """Every frame; the frames that gave nothing, by reason; and the readings that were rejected."""
        counts = {
            "frames": self._frames,
            "damaged": self._damaged,
            **dict(zip(FRAME_COUNTS, self._frame_counts.tolist(), strict=True)),
            "broken_replies": self._replies.broken,
            **dict(zip(READING_COUNTS[1:], self._reading_counts[:, 1:].sum(axis=0).tolist(), strict=True)),
        }
        counts["other_id"] -= self._replies.frames
        return counts

    def counts_of(self, quantity: Quantity) -> Ints:
        """(signals, READING_COUNTS) for each signal of a quantity."""
        return self._reading_counts[self._slots.first(quantity) - CURRENT :][
            : self.layout.count(quantity)
        ].copy()

    @property
    def current_a(self) -> float:
        """The newest valid current, or NaN."""
        return float(self._pairing.newest_current["current_a"])

    @property
    def net_ah(self) -> float:
        """The integral of every valid current reading, less gaps. NaN until there is one."""
        return math.nan if math.isnan(self.current_a) else float(self._pairing.newest_current["charge_ah"])

    @property
    def latency_s(self) -> float:
        """The one in use, whether configured or learned."""
        return self._pairing.latency_s

    @property
    def latency_misfit(self) -> float:
        """From 0 to 1, how poorly a learned latency lets the current explain the cells. NaN if none is."""
        return self._pairing.latency_misfit

    def save(self) -> Saved:
        return self._pairing.save()

    def restore(self, saved: Saved) -> None:
        self._pairing.restore(saved)

    def _decode(self, frames: Frames, start: int, channel_is_read: Bools) -> tuple[int, int]:
        """Fill the queue; returns the next frame and the queue's length."""
        self._pairing.make_room(self._table.most_per_frame + 1)
        done, queued, self._last_tick_s = decode_frames(
            self._table,
            frames.time_s,
            frames.can_id,
            frames.flags,
            frames.length,
            frames.data.view(np.uint64),
            frames.channel,
            channel_is_read,
            start,
            self._pairing.samples,
            self._pairing.queued,
            self._last_tick_s,
            self._slots.cells,
            self._frame_counts,
            self._reading_counts,
        )
        if self._on_samples:
            self._on_samples(self._pairing.samples[self._pairing.queued : queued])
        return done, queued

    def _joined(self, stream: Iterable[Readings]) -> Readings:
        return Readings.joined(list(stream) or [self._pairing.no_rows])


def channels_read(frames: Frames, channel: str | None) -> Bools:
    """Whether each of the frames' channels is the configured bus. One with no name is taken to be."""
    is_read = np.ones(256, np.bool_)
    if channel is not None:
        is_read[: len(frames.channels)] = [name in (channel, "") for name in frames.channels[:256]]
    return is_read
