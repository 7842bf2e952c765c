"""Listening to ISO-TP (ISO 15765-2) replies on classic CAN and CAN FD, whoever asked for them.

A complete reply is cut into pages, which pass for multiplexed frames, so that the decode kernel needs to
know nothing of the transport. Pages overlap, so that every value lies whole in one. They bear the time
of the reply's first frame, since the sender had all the values by then.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from packwatch.common.arrays import Bools
from packwatch.records.frames import ERROR, EXTENDED, REMOTE, Frames
from packwatch.signals.layout import (
    MAX_EXTENDED_ID,
    MAX_FRAME_BYTES,
    Bits,
    ReplyKind,
    Selector,
    Signal,
    address_of,
)

SINGLE, FIRST, CONSECUTIVE, FLOW_CONTROL = range(4)
MAX_REPLY_BYTES = 4095
TIMEOUT_S = 1.0

_PAGE_ID = MAX_EXTENDED_ID + 1
"""The identifier of the pages of the first kind of reply: one that no real frame can have."""
_PAGE_BYTES, _PAGE_STEP = MAX_FRAME_BYTES - 1, 48


def in_reply(signal: Signal, kind: int) -> Signal:
    """Where in the pages to find a signal whose bits count from the start of a reply."""
    page = signal.bits.position // (8 * _PAGE_STEP)
    return replace(
        signal,
        address=address_of(_PAGE_ID + kind),
        bits=signal.bits.moved(8 - 8 * _PAGE_STEP * page),
        present=((Selector(Bits(0, 8), page, page),),),
    )


@dataclass(slots=True)
class _Reply:
    began_s: float
    heard_s: float
    size: int
    data: bytes
    frame_bytes: int = 8
    sequence: int = 0


class Replies:
    def __init__(self, kinds: Sequence[ReplyKind]) -> None:
        self.frames = self.broken = 0
        self._kinds = kinds
        self._addresses = {kind.address for kind in kinds}
        self._ids = [address & MAX_EXTENDED_ID for address in self._addresses]
        self._open: dict[int, _Reply] = {}

    def unpack(self, frames: Frames, channel_is_read: Bools) -> Iterator[tuple[Frames, float]]:
        """The frames in runs, with the pages of each complete reply after its last frame.

        With each run comes a time that no later run has a frame before.
        """
        done = 0
        for k in self._candidates(frames, channel_is_read):
            address = address_of(int(frames.can_id[k]), bool(frames.flags[k] & EXTENDED))
            if address not in self._addresses:
                continue
            self.frames += 1
            reply = self._follow(
                address, float(frames.time_s[k]), frames.data[k, : frames.length[k]].tobytes()
            )
            for number, kind in enumerate(self._kinds):
                if reply and kind.address == address and reply.data.startswith(kind.header):
                    now_s = self._earliest_s(reply.began_s)
                    yield frames[done : k + 1], now_s
                    yield _pages(reply, number, frames.channel[k]), now_s
                    done = k + 1
        yield frames[done:] if done else frames, self._earliest_s(float(frames.time_s[-1]))

    def _candidates(self, frames: Frames, channel_is_read: Bools) -> list[int]:
        if not self._ids:
            return []
        found = np.flatnonzero(np.isin(frames.can_id, self._ids, kind="sort"))
        is_data = frames.flags[found] & (ERROR | REMOTE) == 0
        chosen: list[int] = found[channel_is_read[frames.channel[found]] & is_data].tolist()
        return chosen

    def _earliest_s(self, now_s: float) -> float:
        alive = (reply.began_s for reply in self._open.values() if now_s - reply.heard_s <= TIMEOUT_S)
        return min(now_s, min(alive, default=math.inf))

    def _follow(self, address: int, time_s: float, data: bytes) -> _Reply | None:
        """The reply that a frame completes. One that has lost a frame is dropped whole."""
        kind, low = divmod(data[0], 16) if len(data) >= 2 else (FLOW_CONTROL, 0)
        if kind >= FLOW_CONTROL:
            return None
        reply = self._open.pop(address, None)
        if kind == CONSECUTIVE:
            if reply is None:
                return None
            is_whole = len(data) > min(reply.frame_bytes - 1, reply.size - len(reply.data))
            if low != (reply.sequence + 1) % 16 or time_s - reply.heard_s > TIMEOUT_S or not is_whole:
                self.broken += 1
                return None
            reply.sequence, reply.heard_s, reply.data = low, time_s, (reply.data + data[1:])[: reply.size]
        else:
            self.broken += reply is not None
            if kind == SINGLE:
                size, rest = (data[1], data[2:]) if len(data) > 8 and not low else (low, data[1:])
                return _Reply(time_s, time_s, size, rest[:size]) if size <= len(rest) else None
            if len(data) < 8 or (size := low << 8 | data[1]) < 8:
                return None
            reply = _Reply(time_s, time_s, size, data[2 : 2 + size], len(data))
        if len(reply.data) == reply.size:
            return reply
        self._open[address] = reply
        return None


def _pages(reply: _Reply, kind: int, channel: int) -> Frames:
    starts = range(0, len(reply.data), _PAGE_STEP)
    pages = [bytes([number]) + reply.data[start : start + _PAGE_BYTES] for number, start in enumerate(starts)]
    data = bytearray().join(page.ljust(MAX_FRAME_BYTES, b"\0") for page in pages)
    return Frames(
        time_s=np.full(len(pages), reply.began_s),
        can_id=np.full(len(pages), _PAGE_ID + kind, np.uint32),
        flags=np.zeros(len(pages), np.uint8),
        length=np.array([len(page) for page in pages], np.uint8),
        data=np.frombuffer(data, np.uint8).reshape(-1, MAX_FRAME_BYTES),
        channel=np.full(len(pages), channel, np.uint8),
    )
