"""The log form of candump, `(1700000000.123456) can0 123#AABB`, parsed by a kernel.

Positions are unsigned, which spares numba a test for a negative index at every byte. Every scan
stops at a line feed and every block ends with one, so no position needs a bounds check.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from packwatch.arrays import Bytes, Floats
from packwatch.jit import inline, kernel
from packwatch.sources.files import InputFile
from packwatch.sources.frames import ERROR, EXTENDED, FD, REMOTE, Frames
from packwatch.sources.logs.base import MAX_CHANNELS, MAX_ID, MAX_TIME_S, Damage, by_block

Position = np.uint64
ONE, TWO = Position(1), Position(2)
NEWLINE, SPACE, HASH, OPEN, CLOSE, POINT, COMMA, MINUS, ZERO, UNDERSCORE = b"\n #().,-0_"
LETTER_R, LETTER_T, LOWER_CASE = ord("r"), ord("t"), 0x20
ERROR_BIT = 0x20000000
SHORTEST_LINE = len("(0) c 0#\n")
MAX_NAME = 64
HEX = np.array(
    [int(chr(byte), 16) if chr(byte) in "0123456789abcdefABCDEF" else 255 for byte in range(256)], np.uint8
)
TENS = 10.0 ** np.arange(19)


def read(file: InputFile, damage: Damage) -> Iterator[Frames]:
    names = np.zeros((MAX_CHANNELS, MAX_NAME + 1), np.uint8)
    lines_done = 0

    def parse_block(block: bytes) -> Frames:
        nonlocal lines_done
        text = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
        room = len(text) // SHORTEST_LINE + 1  # pages that are never written cost nothing
        time_s, can_id = np.empty(room), np.empty(room, np.uint32)
        flags, length, channel = np.empty((3, room), np.uint8)
        for width in (8, 64):
            data = np.empty((room, width), np.uint8)
            count, lines, damaged, first = _parse(text, names, time_s, can_id, flags, length, data, channel)
            if count >= 0:
                break
        if damaged:
            damage.note(f"line {lines_done + first}")
        lines_done += lines
        channels = tuple(
            bytes(name).rstrip(b"\0").decode(errors="replace") for name in names[names[:, 0] > 0]
        )
        return Frames(time_s, can_id, flags, length, data, channel, channels or ("",), damaged)[:count]

    return by_block(file, damage, parse_block)


@inline
def _skip_blanks(text: Bytes, at: Position) -> Position:
    while text[at] <= SPACE and text[at] != NEWLINE:
        at += ONE
    return at


@inline
def _decimal(text: Bytes, at: Position) -> tuple[int, Position]:
    value = 0
    while ZERO <= text[at] <= ZERO + 9:
        value = value * 10 + (text[at] - ZERO)
        at += ONE
    return value, at


@inline
def _stamp(text: Bytes, at: Position) -> tuple[float, Position]:
    """The time in brackets, or NaN, and where it ends."""
    if text[at] != OPEN:
        return np.nan, at
    negative = text[at + ONE] == MINUS
    first = at + (TWO if negative else ONE)
    whole, point = _decimal(text, first)
    fraction, end, places = 0, point, Position(0)
    if text[point] == POINT or text[point] == COMMA:
        fraction, end = _decimal(text, point + ONE)
        places = end - point - ONE
    if text[end] != CLOSE or point == first or point - first > Position(18) or places > Position(18):
        return np.nan, end
    seconds = whole + fraction / TENS[places]
    return -seconds if negative else seconds, end + ONE


@inline
def _channel(text: Bytes, at: Position, names: Bytes) -> tuple[int, Position]:
    """The row of `names` that holds the word at `at`, or else the first free row; and the word's end."""
    for row in range(MAX_CHANNELS):
        size = Position(0)
        while text[at + size] > SPACE and text[at + size] == names[row, size]:
            size += ONE
        if names[row, size] == 0 and text[at + size] <= SPACE:
            return row, at + size
        if names[row, 0] == 0:
            while text[at + size] > SPACE:
                size += ONE
            return row if size <= Position(MAX_NAME) else -1, at + size
    return -1, at


@inline
def _identifier(text: Bytes, at: Position) -> tuple[int, Position]:
    value = 0
    while HEX[text[at]] < 16:
        value = value << 4 | HEX[text[at]]
        at += ONE
    return value, at


@inline
def _payload(text: Bytes, at: Position, data: Bytes, row: Position) -> tuple[Position, Position]:
    """Fill a row of `data`. Returns the number of bytes, and where they end."""
    width, size = Position(data.shape[1]), Position(0)
    while size < width and HEX[text[at]] < 16 and HEX[text[at + ONE]] < 16:
        data[row, size] = HEX[text[at]] << 4 | HEX[text[at + ONE]]
        size += ONE
        at += TWO
    for unused in range(size, width):
        data[row, unused] = 0
    return size, at


@inline
def _ending(text: Bytes, at: Position) -> Position:
    """Step over what may follow the data: a length code above 8, and R or T for the direction."""
    if text[at] == UNDERSCORE and HEX[text[at + ONE]] < 16:
        at += TWO
    end = _skip_blanks(text, at)
    if end > at and (text[end] | LOWER_CASE == LETTER_R or text[end] | LOWER_CASE == LETTER_T):
        return _skip_blanks(text, end + ONE)
    return end


@kernel
def _parse(
    text: Bytes,
    names: Bytes,
    time_s: Floats,
    can_id: NDArray[np.uint32],
    flags: Bytes,
    length: Bytes,
    data: Bytes,
    channel: Bytes,
) -> tuple[int, int, int, int]:
    """Counts frames (-1 if `data` is too narrow), lines, damaged lines, and lines up to the first of those."""
    at, row = Position(0), Position(0)
    lines = damaged = first_damaged = 0
    while at < Position(len(text)):
        lines += 1
        line = _skip_blanks(text, at)
        seconds, at = _stamp(text, line)
        name = _skip_blanks(text, at)
        bus, name_end = _channel(text, name, names)
        first_digit = _skip_blanks(text, name_end)
        identifier, at = _identifier(text, first_digit)
        digits = at - first_digit
        if abs(seconds) < MAX_TIME_S and bus >= 0 and text[at] == HASH and ONE <= digits <= Position(8):
            at += ONE
            kind = EXTENDED if digits > Position(3) else 0
            if identifier & ERROR_BIT:
                kind = ERROR
            if text[at] == HASH and HEX[text[at + ONE]] < 16:
                kind |= FD
                at += TWO
            size, at = _payload(text, at, data, row)
            if text[at] != NEWLINE:
                if kind & FD and data.shape[1] == 8 and HEX[text[at]] < 16:
                    return -1, 0, 0, 0
                if size == 0 and text[at] | LOWER_CASE == LETTER_R:
                    kind |= REMOTE
                    at += TWO if HEX[text[at + ONE]] < 16 else ONE
                at = _ending(text, at)
            if text[at] == NEWLINE and (size <= Position(8) or kind & FD):
                if names[bus, 0] == 0:
                    for letter in range(name_end - name):
                        names[bus, letter] = text[name + Position(letter)]
                time_s[row], can_id[row], channel[row] = seconds, identifier & MAX_ID, bus
                flags[row], length[row] = kind, size
                row += ONE
                at += ONE
                continue
        if text[line] != NEWLINE and text[line] != HASH:
            damaged += 1
            first_damaged = first_damaged or lines
        while text[at] != NEWLINE:
            at += ONE
        at += ONE
    return np.int64(row), lines, damaged, first_damaged
