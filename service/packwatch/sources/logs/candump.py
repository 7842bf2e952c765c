"""The log form of candump, `(1700000000.123456) can0 123#AABB`, parsed by a kernel.

Positions are unsigned, which spares numba a test for a negative index at every byte. Every scan
stops at a line feed and every block ends with one, so no position needs a bounds check.
"""

from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from packwatch.common.arrays import Bytes, Floats
from packwatch.common.jit import helper, inline, lean_kernel
from packwatch.records.frames import ERROR, EXTENDED, FD, REMOTE, Frames
from packwatch.sources.files import InputFile
from packwatch.sources.logs.base import MAX_CHANNELS, MAX_ID, MAX_TIME_S, Damage, by_block

Position = np.uint64
Word = np.uint64
ONE, TWO = Position(1), Position(2)
NEWLINE, SPACE, HASH, OPEN, CLOSE, POINT, COMMA, MINUS, ZERO, UNDERSCORE = b"\n #().,-0_"
LETTER_R, LETTER_T, LOWER_CASE = ord("r"), ord("t"), 0x20
ERROR_BIT = 0x20000000
SHORTEST_LINE = len("(0)c 0#\n")
MAX_NAME = 64
DAMAGED, NEEDS_WIDTH = -1, -2
MICRO_PLACES, MODEL_BYTES = Position(6), Position(32)
HEX = np.array(
    [int(chr(byte), 16) if chr(byte) in "0123456789abcdefABCDEF" else 255 for byte in range(256)], np.uint8
)
TENS = 10.0 ** np.arange(19)


def read(file: InputFile, damage: Damage) -> Iterator[Frames]:
    names = np.zeros((MAX_CHANNELS, MAX_NAME + 1), np.uint8)
    mask = np.zeros(MODEL_BYTES, np.uint8)
    lines_done = 0

    def parse_block(block: bytes) -> Frames:
        nonlocal lines_done
        text = np.frombuffer(block if block.endswith(b"\n") else block + b"\n", np.uint8)
        room = len(text) // SHORTEST_LINE + 1  # pages that are never written cost nothing
        time_s, can_id = np.empty(room), np.empty(room, np.uint32)
        flags, length, channel = np.empty((3, room), np.uint8)
        for width in (8, 64):
            data = np.empty((room, width), np.uint8)
            count, lines, damaged, first = _parse(
                text, names, mask, time_s, can_id, flags, length, data, channel
            )
            if count >= 0:
                break
        if damaged:
            damage.note(f"line {lines_done + first}")
        lines_done += lines
        if width == 64 and length[:count].max(initial=0) <= 8:
            data = data[:count, :8].copy()
        channels = tuple(
            bytes(name).rstrip(b"\0").decode(errors="replace") for name in names[names[:, 0] > 0]
        )
        return Frames(time_s, can_id, flags, length, data, channel, channels or ("",), damaged)[:count]

    return by_block(file, damage, parse_block)


@intrinsic  # type: ignore[untyped-decorator]
def _word(_: Any, text: Any, at: Any) -> Any:
    """The eight bytes of an array from `at`, in one load."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = builder.gep(context.make_array(text)(context, builder, arguments[0]).data, arguments[1:])
        word_pointer = context.get_value_type(numba.types.CPointer(numba.uint64))
        return builder.load(builder.bitcast(first, word_pointer), align=1)

    return numba.uint64(text, at), emit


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


@helper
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


@helper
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
def _starts_alike(text: Bytes, at: Position, model: Position, mask: Bytes) -> bool:
    """Whether two lines agree in those of their first bytes that the mask selects."""
    difference = Word(0)
    for offset in range(Position(0), MODEL_BYTES, Position(8)):
        difference |= (_word(text, at + offset) ^ _word(text, model + offset)) & _word(mask, offset)
    return bool(difference == 0)


@inline
def _microseconds(text: Bytes, at: Position) -> tuple[int, bool]:
    """The value of six digits, and whether they are digits."""
    value, largest = 0, Word(0)
    for place in range(MICRO_PLACES):
        digit = text[at + place] - ZERO
        value, largest = value * 10 + digit, max(largest, Word(digit))
    return value, bool(largest < Word(10))


@inline
def _identifier(text: Bytes, at: Position) -> tuple[int, Position]:
    value = 0
    while HEX[text[at]] < 16:
        value = value << 4 | HEX[text[at]]
        at += ONE
    return value, at


@inline
def _payload(text: Bytes, at: Position, data: Bytes, row: Position, width: Position) -> Position:
    """Fill `width` bytes of a row of `data`, and count those that the text has."""
    for unused in range(width):
        data[row, unused] = 0
    for size in range(width):
        high = HEX[text[at + TWO * size]]
        if high > 15 or HEX[text[at + TWO * size + ONE]] > 15:
            return Position(size)
        data[row, size] = high << 4 | HEX[text[at + TWO * size + ONE]]
    return width


@helper
def _ending(text: Bytes, at: Position) -> Position:
    """Step over what may follow the data: a length code above 8, and R or T for the direction."""
    if text[at] == UNDERSCORE and HEX[text[at + ONE]] < 16:
        at += TWO
    end = _skip_blanks(text, at)
    if end > at and (text[end] | LOWER_CASE == LETTER_R or text[end] | LOWER_CASE == LETTER_T):
        return _skip_blanks(text, end + ONE)
    return end


@inline
def _frame(
    text: Bytes, start: Position, data: Bytes, row: Position, width: Position
) -> tuple[int, int, Position, Position]:
    """`123#AABB` to the line's end as identifier, flags (or why it is no frame), length and end."""
    identifier, at = _identifier(text, start)
    if text[at] != HASH or not ONE <= at - start <= Position(8):
        return 0, DAMAGED, Position(0), at
    kind = ERROR if identifier & ERROR_BIT else EXTENDED if at - start > Position(3) else 0
    if text[at + ONE] == HASH and HEX[text[at + TWO]] < 16:
        if width < Position(64):
            return 0, NEEDS_WIDTH, Position(0), at
        kind, size = kind | FD, _payload(text, at + Position(3), data, row, Position(64))
        at += TWO
    else:
        size = _payload(text, at + ONE, data, row, Position(8))
        for unused in range(Position(8), width):
            data[row, unused] = 0
    at += ONE + TWO * size
    if text[at] != NEWLINE:
        if size == 0 and text[at] | LOWER_CASE == LETTER_R:
            kind |= REMOTE
            at += TWO if HEX[text[at + ONE]] < 16 else ONE
        at = _ending(text, at)
    return identifier & MAX_ID, kind if text[at] == NEWLINE else DAMAGED, size, at


@lean_kernel
def _parse(
    text: Bytes,
    names: Bytes,
    mask: Bytes,
    time_s: Floats,
    can_id: NDArray[np.uint32],
    flags: Bytes,
    length: Bytes,
    data: Bytes,
    channel: Bytes,
) -> tuple[int, int, int, int]:
    """Counts frames (-1 if `data` is too narrow), lines, damaged lines, and lines to the first of those.

    Most lines begin like the one before but for their microseconds. So the last line that was read in
    full serves as a model, and a line that matches it takes its second and its channel from there.
    """
    end, width = Position(len(text)), Position(data.shape[1])
    model = model_digits = model_size = Position(0)
    at = row = Position(0)
    second = bus = lines = damaged = first_damaged = 0
    while at < end:
        line, lines = at, lines + 1
        alike = False
        if model_size and at + MODEL_BYTES < end and _starts_alike(text, at, model, mask):
            microseconds, alike = _microseconds(text, at + model_digits)
        if alike:
            seconds, start = second + microseconds / TENS[MICRO_PLACES], at + model_size
        else:
            seconds, stamp_end = _stamp(text, _skip_blanks(text, at))
            name = _skip_blanks(text, stamp_end)
            bus, name_end = _channel(text, name, names)
            start, model_size = _skip_blanks(text, name_end), Position(0)
        identifier, kind, size, at = _frame(text, start, data, row, width)
        if bus < 0 or not abs(seconds) < MAX_TIME_S:
            kind = DAMAGED
        if kind >= 0 and not alike:
            for letter in range(name_end - name):
                names[bus, letter] = text[name + letter]
            second, point = _decimal(text, line + ONE)
            in_microseconds = text[point] == POINT and point + MICRO_PLACES + TWO == stamp_end
            if in_microseconds and start - line <= MODEL_BYTES:
                model, model_digits, model_size = line, point + ONE - line, start - line
                for byte in range(MODEL_BYTES):
                    is_digit = model_digits <= byte < model_digits + MICRO_PLACES
                    mask[byte] = 255 if byte < model_size and not is_digit else 0
        if kind == NEEDS_WIDTH:
            return -1, 0, 0, 0
        if kind == DAMAGED:
            first = text[_skip_blanks(text, line)]
            damaged += first != NEWLINE and first != HASH
            first_damaged = first_damaged or lines * (damaged > 0)
            while text[at] != NEWLINE:
                at += ONE
        else:
            time_s[row], can_id[row], flags[row], length[row], channel[row] = (
                seconds,
                identifier,
                kind,
                size,
                bus,
            )
            row += ONE
        at += ONE
    return int(np.int64(row)), lines, damaged, first_damaged
