"""Blocks of a table's lines as arrays: at once where the block is regular, else line by line."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from typing import Self

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.text import decode, excerpt
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import fields, numbers
from packwatch.sources.tables.column import Column
from packwatch.sources.tables.columns import find_columns, missing_roles
from packwatch.sources.tables.header import Header, TableError
from packwatch.sources.tables.layout import Layout

_SEPARATORS = ",;\t| "
_MOST_LINES_IN_A_FIELD = 10
_MOST_SAMPLED_ROWS = 6000
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"]*"(?:$|[,;\t])')
_LARGEST = 1e11
"""No time or measurement is larger. Instruments write 9.9e37 for an overload."""


@dataclass(frozen=True, slots=True)
class Lines:
    first: int
    """The number of the first, counted from 1."""
    text: bytes
    """UTF-8. Every line ends with a line feed."""
    ended: bool
    """False if the last line had no line end, and so may have been cut."""

    @classmethod
    def of(cls, first: int, lines: list[str]) -> Self:
        return cls(first, "\n".join([*lines, ""]).encode(), True)

    @property
    def lines(self) -> list[str]:
        lines = self.text.decode().split("\n")[:-1]
        if b'"' in self.text:
            _join_quoted(lines)
        return lines


def lines_of(blocks: Iterable[bytes], start: int = 1) -> Iterator[Lines]:
    """The lines from the one numbered `start`."""
    first = 1
    for block in blocks:
        is_plain = block.isascii() and b"\0" not in block and b"\r" not in block
        text = block if is_plain else decode(block.replace(b"\0", b"")).encode()
        text += b"" if text.endswith(b"\n") else b"\n"
        if wanted := text if first >= start else _without_lines(text, start - first):
            yield Lines(max(first, start), wanted, block.endswith(b"\n"))
        first += _count_lines(text)


def _without_lines(text: bytes, count: int) -> bytes:
    """Less its first lines. A quoted field that starts in one of those goes with it."""
    if b'"' in text:
        text = Lines.of(1, Lines(1, text, True).lines).text
    return b"".join(text.split(b"\n", count)[count:])


def _count_lines(text: bytes) -> int:
    """Ten times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == numbers.NEWLINE))


def _join_quoted(lines: list[str]) -> None:
    """Move the rest of a quoted field that holds line breaks up to its first line. Numbering is kept."""
    for at, line in enumerate(lines):
        joined = line
        for end in range(at + 1, min(at + _MOST_LINES_IN_A_FIELD, len(lines))):
            if joined.count('"') % 2 == 0 or not _OPEN_QUOTE.search(joined):
                break
            joined += " " + lines[end]
            if joined.count('"') % 2 == 0 and _CLOSING_QUOTE.match(lines[end]):
                lines[at : end + 1] = [joined, *[""] * (end - at)]


def records_of(header: Header, lines: Iterable[str]) -> Iterator[list[str]]:
    """The fields of each record, as many as the header has."""
    for line in lines:
        if line.strip(_SEPARATORS) and header.is_record(row := header.split(line)) and row != header.names:
            yield row + [""] * (len(header.names) - len(row))


def sample_of(header: Header, lines: list[str]) -> list[list[str]]:
    """The first records, and half as many from further on. All of them, if values must tell the columns."""
    count = max(10, min(100, 20_000 // len(header.names)))
    lines = [line for line in lines if line]
    rest = iter(lines)
    first = list(islice(records_of(header, rest), count))
    current = header.found.get("current")
    if not current or "cells?" in header.found or not all(row[current[0].index] for row in first):
        return [*first, *islice(records_of(header, rest), _MOST_SAMPLED_ROWS)]
    return [*first, *records_of(header, islice(rest, 0, None, 2 * len(lines) // count + 1))]


class RowParser:
    """Gives a column for the time, the current, the rest of `layout.numbers`, and a stated direction."""

    def __init__(self, layout: Layout, options: TableOptions) -> None:
        self.layout, self.header, self.options = layout, layout.header, options
        self.columns = [layout.clock.column, *layout.numbers]
        self.odd_rows: dict[str, tuple[int, int]] = {}
        """How many rows were odd in each way, and the line of the first."""
        self._direction = lru_cache(256)(fields.direction)
        self._needed = (
            max(column.index for column in self.columns[: 1 + bool(layout.current) + len(layout.cells)]) + 1
        )
        self._used = max(column.index for column in self.columns) + 1
        self._wanted = [*self.columns, *filter(None, [layout.state])]
        self._form = self._regular_form()
        self._converters = [self._converter(column) for column in self._wanted]

    def parse(self, block: Lines) -> Floats:
        values = self._at_once(block.text)
        if values is None:
            rows = (
                self._row(line, number, block.ended)
                for number, line in enumerate(block.lines, block.first)
                if line.strip(_SEPARATORS)
            )
            values = np.array([row for row in rows if row]).reshape(-1, len(self._wanted))
        scaled = values[:, : len(self.columns)]
        units = [column.unit for column in self.columns if column.unit]
        if any((unit.times, unit.per, unit.plus) != (1, 1, 0) for unit in units):
            times, per, plus = np.array([(unit.times, unit.per, unit.plus) for unit in units]).T
            with np.errstate(over="ignore"):
                scaled[:] = scaled * times / per + plus
        if max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0)) > _LARGEST:
            scaled[np.abs(scaled) > _LARGEST] = np.nan
        if np.isnan(values[:, 0]).any():
            raise TableError(
                f"{self.layout.clock.column.name!r} is out of range near here. Check its unit.", block.first
            )
        if self.layout.discharge_current:
            last = len(self.columns) - 1
            values[:, 1] = _net_current_a(values[:, 1], values[:, last])
            values = np.delete(values, last, axis=1)
        return values if self.layout.current else np.insert(values, 1, np.nan, axis=1)

    def _regular_form(self) -> numbers.Form | None:
        """None for a table that can only be read line by line."""
        layout, header = self.layout, self.header
        indices = [column.index for column in self._wanted]
        mark = "," if layout.decimal == "comma" else "."
        is_unusual = header.indent or header.wrapped or layout.clock.day or header.delimiter in (" ", mark)
        if is_unusual or len(set(indices)) < len(indices):
            return None
        column_of_field, is_text = np.full(len(header.names), -1), np.zeros(len(header.names), np.bool_)
        column_of_field[indices] = np.arange(len(indices))
        is_text[layout.clock.column.index] = bool(layout.clock.parse)
        is_text[indices[len(self.columns) :]] = True
        return numbers.Form(ord(header.delimiter), ord(mark), column_of_field, is_text, max(indices) + 1)

    def _converter(self, column: Column) -> Callable[[str], float]:
        if column is self.layout.state:
            return self._direction
        if column is self.layout.clock.column and self.layout.clock.parse:
            return self.layout.clock.parse
        return partial(fields.number, decimal=self.layout.decimal, role=column.role, unit=column.unit)

    def _at_once(self, text: bytes) -> Floats | None:
        """None unless every row is whole and has a time, and every field can be read."""
        if not self._form:
            return None
        room = min(_count_lines(text), len(text) // self._form.least_fields + 1)
        values = np.empty((room, len(self._wanted)))
        left = np.empty((values.size, 4), np.int64)  # Pages that are never written cost nothing.
        rows, lefts = numbers.parse_lines(np.frombuffer(text, np.uint8), self._form, values, left)
        if rows == numbers.IRREGULAR:
            return None
        try:
            values[left[:lefts, 0], left[:lefts, 1]] = [
                self._converters[column](text[start:end].decode().strip())
                for column, start, end in zip(*left[:lefts, 1:].T.tolist(), strict=True)
            ]
        except ValueError:
            return None
        return values[:rows] if np.isfinite(values[:rows, 0]).all() else None

    def _row(self, line: str, number: int, ended: bool) -> list[float] | None:
        layout, width = self.layout, len(self.header.names)
        row = self.header.split(line)
        if not self.header.is_record(row) or row == self.header.units_row:
            return None
        if any(row[width:]) and not self._has_only_grown(row):
            raise TableError(
                f"has {len(row)} fields, but the header has {width}. If commas are also decimal or thousands "
                "marks, save the table again with semicolons or tabs between the fields.",
                number,
            )
        short = len(row) < self._used
        if len(row) < self._needed or (short and not ended):
            self._note("left out, being cut short or not data", number)
            return None
        row += [""] * (width - len(row))
        if math.isnan(time := self._time(row, number)):
            return None
        if short:
            self._note("with too few fields, whose last columns are taken as empty", number)
        values = [time, *(self._number(row, column, number) for column in self.columns[1:])]
        return [*values, self._direction(row[layout.state.index])] if layout.state else values

    def _has_only_grown(self, row: list[str]) -> bool:
        """Whether a row's extra fields follow all that is read, as when an app's update adds columns."""
        layout = self.layout
        if self._used >= len(self.header.names) or len(layout.cells) < 2 or not layout.usual_cell:
            return False
        try:
            ends = [fields.number(row[layout.cells[k].index], layout.decimal) for k in (0, -1)]
        except ValueError:
            return False
        return all(not abs(end) > 0 or abs(abs(end) / layout.usual_cell - 1) < 0.3 for end in ends)

    def _time(self, row: list[str], number: int) -> float:
        """NaN for a row that is to be left out."""
        layout, text = self.layout, row[self.layout.clock.column.index]
        if fields.is_missing(text) or not any(map(str.isdigit, text)):
            if missing_roles(find_columns(row, self.options)):
                self._note("left out for want of a time", number)
            elif [name.lstrip("#~% ") for name in row] != self.header.names:
                raise TableError(
                    "a second, different header starts here. Save each table as its own file.", number
                )
            return math.nan
        if not layout.clock.parse:
            return self._number(row, layout.clock.column, number)
        text = f"{row[layout.clock.day.index]} {text}" if layout.clock.day else text
        try:
            return layout.clock.parse(text)
        except ValueError:
            remedy = "Correct it, or check --date-order."
            if text.count(":") == 1 and len(text) < 8:
                remedy = "For minutes and seconds add --unit time=s, for hours and minutes --unit time=min."
            raise TableError(
                f"{layout.clock.column.name!r} holds {excerpt(text)}, not a clear time. {remedy}", number
            ) from None

    def _number(self, row: list[str], column: Column, number: int) -> float:
        text = row[column.index]
        try:
            return fields.number(text, self.layout.decimal, column.role, column.unit)
        except ValueError:
            if column.role == "soc":  # It is only shown, so it is no reason to refuse a table.
                return math.nan
            unit = f" in {column.unit.name}" if column.unit else ""
            raise TableError(
                f"{column.name!r} holds {excerpt(text)}, which is not a number{unit} with a decimal "
                f"{self.layout.decimal}. Correct or empty that field, or see --decimal and --column.",
                number,
            ) from None

    def _note(self, why: str, number: int) -> None:
        count, first = self.odd_rows.get(why, (0, number))
        self.odd_rows[why] = count + 1, first


def _net_current_a(charge_a: Floats, discharge_a: Floats) -> Floats:
    """The idle column may be 0 or empty, and the discharge may be written with either sign."""
    net_a = np.abs(np.nan_to_num(charge_a)) - np.abs(np.nan_to_num(discharge_a))
    return np.where(np.isnan(charge_a) & np.isnan(discharge_a), np.nan, net_a)
