"""The kernel that turns delimited text into numbers, each exactly the one that `float` would give.

It reads plain decimals. Any other field, such as a date or a number with a unit, it leaves for Python.
Positions are unsigned, which spares numba a test for a negative index at every byte. Every scan stops at a
line feed and the text ends with one, so no position needs a bounds check.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from packwatch.common.arrays import Bools, Bytes, Floats, Ints
from packwatch.common.jit import helper, inline, lean_kernel

Position = np.uint64
Digits = np.uint64
ONE = Position(1)
NEWLINE, SPACE, QUOTE, PLUS, MINUS, ZERO, LETTER_A, LETTER_E, LETTER_N = b'\n "+-0aen'
LOWER_CASE = 0x20
IRREGULAR = -1
EXACT_DIGITS, MOST_DIGITS, MOST_PLACES = 15, 19, 22
"""So many digits always fit in a float, and in 64 bits. Powers of ten are exact floats up to the last."""
TENS = np.array([float(10**power) for power in range(MOST_PLACES + 1)])


class Form(NamedTuple):
    """How a table's lines are written, and which of their fields are wanted."""

    delimiter: int
    decimal_mark: int
    column_of_field: Ints
    """For each field of the header, the column of the result that it fills, or -1."""
    is_text: Bools
    """For each field of the header, whether it is left for Python even if it looks like a number."""
    least_fields: int


@lean_kernel
def parse_lines(text: Bytes, form: Form, values: Floats, left: Ints) -> tuple[int, int]:
    """Fill a row of `values` for each line that is not empty. An empty field gives NaN.

    A field that is left for Python gets a row of `left`: its row, its column, its start and its end.
    Returns the number of rows in each of the two. The first is `IRREGULAR` if a line has too few fields or
    too many, or a quote that does not enclose a whole field.
    """
    delimiter, mark, column_of_field, is_text, least_fields = form
    at = row = lefts = Position(0)
    while at < Position(len(text)):
        if text[at] == NEWLINE:
            at += ONE
            continue
        field, numbers = Position(0), values[row]
        while True:
            start = at
            value, at = _plain_decimal(text, start, mark)
            if field >= Position(len(column_of_field)):
                at = start
                if text[at] != delimiter and text[at] != NEWLINE:
                    return IRREGULAR, 0
            elif (text[at] == delimiter or text[at] == NEWLINE) and not is_text[field]:
                if column_of_field[field] >= 0:
                    numbers[Position(column_of_field[field])] = value
            else:
                first, last, at = _extent(text, start, delimiter)
                if text[at] != delimiter and text[at] != NEWLINE:
                    return IRREGULAR, 0
                column = column_of_field[field]
                if column >= 0:
                    numbers[column], is_read = _any_decimal(text, first, last, mark)
                    if is_text[field] or not is_read:
                        left[lefts, 0], left[lefts, 1] = row, column
                        left[lefts, 2], left[lefts, 3] = first, last
                        lefts += ONE
            field, at = field + ONE, at + ONE
            if text[at - ONE] == NEWLINE:
                break
        if field < Position(least_fields):
            return IRREGULAR, 0
        row += ONE
    return int(np.int64(row)), int(np.int64(lefts))


@inline
def _plain_decimal(text: Bytes, start: Position, mark: int) -> tuple[float, Position]:
    """A number such as -3.712 and its end. Where there is none, NaN and `start`."""
    is_negative = text[start] == MINUS
    digits, count, places, end = _mantissa(text, start + ONE if is_negative else start, mark)
    if not Position(0) < count <= Position(EXACT_DIGITS):
        return np.nan, start
    size = _quotient(float(np.int64(digits)), TENS[places])
    return -size if is_negative else size, end


@helper
def _any_decimal(text: Bytes, first: Position, last: Position, mark: int) -> tuple[float, bool]:
    """The number between two positions, and whether it could be read. It may be long or have an exponent."""
    if first == last or (last - first == Position(3) and _spells_nan(text, first)):
        return np.nan, True
    sign = -1.0 if text[first] == MINUS else 1.0
    at = first + ONE if text[first] == MINUS or text[first] == PLUS else first
    digits, count, fraction, end = _mantissa(text, at, mark)
    places, significant = np.int64(fraction), np.int64(count)
    while text[at] == ZERO or text[at] == mark:
        significant, at = significant - (text[at] == ZERO), at + ONE
    if count and text[end] | LOWER_CASE == LETTER_E:
        at = end + ONE + Position(text[end + ONE] == MINUS or text[end + ONE] == PLUS)
        exponent, after = _digits(text, at, Digits(0))
        if ONE <= after - at <= Position(3):
            places += np.int64(exponent) if text[end + ONE] == MINUS else -np.int64(exponent)
            end = after
    if end != last or not count or significant > MOST_DIGITS or abs(places) > MOST_PLACES:
        return np.nan, False
    if places < 0:
        return sign * (float(digits) * TENS[-places]), bool(significant <= EXACT_DIGITS)
    size, is_sure = _long_quotient(digits, TENS[places])
    return sign * size, is_sure


@inline
def _long_quotient(digits: Digits, divisor: float) -> tuple[float, bool]:
    """For a dividend that may not fit in a float. Is not sure of a quotient halfway between two floats."""
    rounded = float(digits)
    estimate = _quotient(rounded, divisor)
    remainder = _multiply_add(-estimate, divisor, rounded) + float(np.int64(digits - Digits(rounded)))
    correction = _quotient(remainder, divisor)
    low, high = estimate + correction * (1 - 1e-9), estimate + correction * (1 + 1e-9)
    return low, low == high


@inline
def _mantissa(text: Bytes, start: Position, mark: int) -> tuple[Digits, Position, Position, Position]:
    """The digits on both sides of a decimal mark as one number, their count, those after it, and the end."""
    digits, point = _digits(text, start, Digits(0))
    if text[point] != mark:
        return digits, point - start, Position(0), point
    digits, end = _digits(text, point + ONE, digits)
    return digits, end - start - ONE, end - point - ONE, end


@inline
def _digits(text: Bytes, at: Position, value: Digits) -> tuple[Digits, Position]:
    while ZERO <= text[at] <= ZERO + 9:
        value = value * Digits(10) + Digits(text[at] - ZERO)
        at += ONE
    return value, at


@inline
def _spells_nan(text: Bytes, at: Position) -> bool:
    first, second, third = text[at], text[at + ONE], text[at + ONE + ONE]
    return bool(first | LOWER_CASE == third | LOWER_CASE == LETTER_N and second | LOWER_CASE == LETTER_A)


@helper
def _extent(text: Bytes, at: Position, delimiter: int) -> tuple[Position, Position, Position]:
    """The start and end of a field's text, without quotes or padding, and where the field stops.

    That is at a delimiter or a line feed only if the field is well formed.
    """
    while text[at] == SPACE:
        at += ONE
    opening, is_quoted = at, text[at] == QUOTE
    first = at = at + Position(is_quoted)
    while text[at] != NEWLINE and text[at] != QUOTE and (is_quoted or text[at] != delimiter):
        at += ONE
    last = at
    while last > first and text[last - ONE] == SPACE:
        last -= ONE
    if is_quoted:
        return first, last, at + ONE if text[at] == QUOTE else opening
    return first, last, at


@intrinsic  # type: ignore[untyped-decorator]
def _quotient(_: Any, dividend: Any, divisor: Any) -> Any:
    """A correctly rounded division. A kernel's `/` may be compiled as a product with the reciprocal."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments, flags=("nsz",))  # With no flag of its own, it gets the kernel's.

    return numba.float64(numba.float64, numba.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def _multiply_add(_: Any, factor: Any, other: Any, addend: Any) -> Any:
    """`factor * other + addend`, rounded only once."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit
