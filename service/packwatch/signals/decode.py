"""The kernel that turns frames into samples: a time, a slot and a value for each valid reading."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.common.arrays import Bools, Bytes, Floats, Ints
from packwatch.common.jit import inline, lean_kernel
from packwatch.records.frames import ERROR, EXTENDED, REMOTE
from packwatch.signals.layout import EXTENDED_BIT, MAX_STANDARD_ID
from packwatch.signals.table import CURRENT, EMPTY, FLAG, FLOAT, HASH_FACTOR, SIGNED, TICK, Records, Table

SAMPLE = np.dtype([("time_s", "f8"), ("value", "f8"), ("slot", "i8")])

FRAME_COUNTS = (
    "error_frames",
    "remote_frames",
    "other_bus",
    "other_id",
    "unknown_multiplexer",
    "short_frames",
)
_ERROR, _REMOTE, _OTHER_BUS, _OTHER_ID, _UNKNOWN_PAGE, _SHORT = range(len(FRAME_COUNTS))
READING_COUNTS = ("accepted", "rejected_flagged", "rejected_sentinel", "rejected_implausible")
_ACCEPTED, _FLAGGED, _SENTINEL, _IMPLAUSIBLE = range(len(READING_COUNTS))

_TICK_S = 0.5
Words = NDArray[np.uint64]
u64 = np.uint64
i64: Any = np.int64


@lean_kernel
def decode_frames(
    table: Table,
    time_s: Floats,
    can_id: NDArray[np.uint32],
    flags: Bytes,
    length: Bytes,
    words: Words,
    channel: Bytes,
    channel_is_read: Bools,
    first_frame: int,
    samples: Records,
    count: int,
    last_tick_s: float,
    cells: int,
    frame_counts: Ints,
    reading_counts: Ints,
) -> tuple[int, int, float]:
    """Add to the first `count` samples until the frames or the room run out.

    Returns the next frame, the new count and the time of the last tick. Ticks tell the next stage that
    time passes while the pack is silent. `reading_counts` has a row a slot, from the current's on.
    """
    entries, groups, fields, guards, special, flag_is_valid, most_per_frame = table
    for frame in range(u64(first_frame), u64(len(time_s))):  # An unsigned index needs no test for its sign.
        if count + most_per_frame >= len(samples):
            return i64(frame), count, last_tick_s
        if time_s[frame] >= last_tick_s + _TICK_S:
            last_tick_s = time_s[frame]
            count = _add(samples, count, last_tick_s, i64(TICK), np.nan)
        if flags[frame] & (ERROR | REMOTE):
            frame_counts[_ERROR if flags[frame] & ERROR else _REMOTE] += 1
            continue
        if not channel_is_read[channel[frame]]:
            frame_counts[_OTHER_BUS] += 1
            continue
        extended = flags[frame] & EXTENDED or can_id[frame] > MAX_STANDARD_ID
        message = _look_up(entries, i64(can_id[frame]) | (EXTENDED_BIT if extended else 0))
        if message.key == EMPTY or length[frame] < message.bytes_needed:
            frame_counts[_OTHER_ID if message.key == EMPTY else _SHORT] += 1
            continue

        known = short = False
        for group in range(message.start, message.stop):
            page = _look_up(entries, i64(group + 1) << 32 | i64(_raw(words, frame, groups[group])))
            known |= page.key != EMPTY
            if length[frame] < page.bytes_needed:
                short = True
                continue
            for index in range(page.start, page.stop):
                field = fields[index]
                raw = _raw(words, frame, field.bits)
                value = _number(raw, field) * field.scale + field.offset
                verdict = _ACCEPTED if field.low <= value <= field.high else _IMPLAUSIBLE
                if field.has_conditions:
                    if not _is_present(words, frame, field, guards):
                        continue
                    is_special = _is_among(raw, field, special)
                    if field.slot == FLAG:
                        flag_is_valid[field.flag] = is_special
                        continue
                    verdict = (
                        _FLAGGED if not flag_is_valid[field.flag] else _SENTINEL if is_special else verdict
                    )
                reading_counts[u64(field.slot - CURRENT), u64(verdict)] += 1
                if verdict == _ACCEPTED:
                    count = _add(samples, count, time_s[frame], field.slot, value)
                elif field.slot >= cells:  # A value that is held until the next must not outlive this one.
                    count = _add(samples, count, time_s[frame], field.slot, np.nan)
        if short or not known:
            frame_counts[_SHORT if short else _UNKNOWN_PAGE] += 1
    return len(time_s), count, last_tick_s


@inline
def _add(samples: Records, count: int, time_s: float, slot: int, value: float) -> int:
    sample = samples[u64(count)]
    sample.time_s, sample.slot, sample.value = time_s, slot, value
    return count + 1


@inline
def _look_up(entries: Records, key: Any) -> Any:
    """The entry with this key, or an empty one."""
    last = u64(len(entries) - 1)
    place = (u64(key) * u64(HASH_FACTOR) >> u64(40)) & last
    while (entries[place].key != key) & (entries[place].key != EMPTY):
        place = (place + u64(1)) & last
    return entries[place]


@inline
def _raw(words: Words, frame: int, bits: Any) -> Any:
    """The bits as an unsigned number. They lie in one 64-bit word of the frame, or in two."""
    position, length = u64(bits.position), u64(bits.length)
    first, last = words[frame, position >> u64(6)], words[frame, u64(bits.last_word)]
    skipped = position & u64(63)
    raw = _swapped(first) << skipped if bits.big_endian else first >> skipped
    if skipped + length > 64:
        raw |= _swapped(last) >> (u64(64) - skipped) if bits.big_endian else last << (u64(64) - skipped)
    return raw >> (u64(64) - length) if bits.big_endian else raw & bits.mask


@inline
def _swapped(word: Any) -> Any:
    """The bytes in reverse order. This compiles to one instruction."""
    bytes_, pairs = u64(0x00FF00FF00FF00FF), u64(0x0000FFFF0000FFFF)
    word = (word & bytes_) << u64(8) | (word >> u64(8)) & bytes_
    word = (word & pairs) << u64(16) | (word >> u64(16)) & pairs
    return word << u64(32) | word >> u64(32)


@inline
def _number(raw: Any, field: Any) -> float:
    if field.encoding == SIGNED:
        spare = 64 - i64(field.bits.length)
        return float(i64(raw) << spare >> spare)
    if field.encoding == FLOAT:
        return float(
            np.uint32(raw).view(np.float32) if field.bits.length == 32 else u64(raw).view(np.float64)
        )
    return float(i64(raw)) if field.bits.length < 64 else float(raw)


@inline
def _is_present(words: Words, frame: int, field: Any, guards: Records) -> bool:
    present = True
    for index in range(field.guard_start, field.guard_stop):
        raw = _raw(words, frame, guards[index].bits)
        present &= (guards[index].low <= raw) & (raw <= guards[index].high)
    return present


@inline
def _is_among(raw: Any, field: Any, special: Words) -> bool:
    found = False
    for index in range(field.special_start, field.special_stop):
        found |= special[index] == raw
    return found
