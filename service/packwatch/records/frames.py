"""CAN frames in batches, one array a field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from packwatch.common.arrays import Bytes, Floats

if TYPE_CHECKING:
    import can

EXTENDED, FD, REMOTE, ERROR = 1, 2, 4, 8
"""The bits of `Frames.flags`."""


@dataclass(frozen=True, slots=True)
class Frames:
    """Frames in the order they arrived. All arrays are C-contiguous."""

    time_s: Floats
    """Never decreasing, also from batch to batch. Unix time if the source knows it."""
    can_id: NDArray[np.uint32]
    flags: Bytes
    length: Bytes
    data: Bytes
    """(frames, 8), or (frames, 64) if any is longer than 8 bytes. Zero past `length`."""
    channel: Bytes
    """An index into `channels`."""
    channels: tuple[str, ...] = ("",)
    damaged: int = 0
    """Lines or records that were skipped because they could not be read."""

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> Self:
        """A run of the frames. The count of damaged ones goes with the run that starts the batch."""
        return replace(
            self,
            time_s=self.time_s[rows],
            can_id=self.can_id[rows],
            flags=self.flags[rows],
            length=self.length[rows],
            data=self.data[rows],
            channel=self.channel[rows],
            damaged=0 if rows.start else self.damaged,
        )

    @classmethod
    def joined(cls, pieces: Sequence[Self]) -> Self:
        channels = tuple(dict.fromkeys(name for piece in pieces for name in piece.channels))[:256]
        places = {name: place for place, name in enumerate(channels)}
        data = np.zeros((sum(map(len, pieces)), max(piece.data.shape[1] for piece in pieces)), np.uint8)
        for piece, end in zip(pieces, np.cumsum([len(piece) for piece in pieces]), strict=True):
            data[end - len(piece) : end, : piece.data.shape[1]] = piece.data
        return cls(
            time_s=np.concatenate([piece.time_s for piece in pieces]),
            can_id=np.concatenate([piece.can_id for piece in pieces]),
            flags=np.concatenate([piece.flags for piece in pieces]),
            length=np.concatenate([piece.length for piece in pieces]),
            data=data,
            channel=np.concatenate(
                [np.array([places.get(n, 255) for n in p.channels], np.uint8)[p.channel] for p in pieces]
            ),
            channels=channels,
            damaged=sum(piece.damaged for piece in pieces),
        )

    @classmethod
    def from_messages(cls, messages: Sequence["can.Message"]) -> Self:
        length = np.array([min(len(message.data), 64) for message in messages], np.uint8)
        width = 64 if length.max(initial=0) > 8 else 8
        payloads = bytearray().join([message.data[:64].ljust(width, b"\0") for message in messages])
        flags = [
            m.is_extended_id * EXTENDED | m.is_fd * FD | m.is_remote_frame * REMOTE | m.is_error_frame * ERROR
            for m in messages
        ]
        channels: dict[object, int] = {}
        channel = [channels.setdefault(message.channel, len(channels)) for message in messages]
        return cls(
            time_s=np.array([message.timestamp for message in messages], np.float64),
            can_id=np.array([message.arbitration_id & 0x1FFFFFFF for message in messages], np.uint32),
            flags=np.array(flags, np.uint8),
            length=length,
            data=np.frombuffer(payloads, np.uint8).reshape(-1, width),
            channel=np.minimum(channel, 255).astype(np.uint8),
            channels=tuple("" if name is None else str(name) for name in channels) or ("",),
        )
