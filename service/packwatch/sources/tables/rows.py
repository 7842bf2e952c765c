"""Blocks of a table's lines as arrays: at once where the block is regular, else line by line."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.text import decode, excerpt
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import fields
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
    lines: list[str]
    ended: bool
    """False for a last line with no line end, which may have been cut."""


def lines_of(blocks: Iterable[bytes], start: int = 1) -> Iterator[Lines]:
    """The lines from the one numbered `start`."""
    first = 1
    for block in blocks:
        lines = decode(block.replace(b"\0", b"")).removesuffix("\n").split("\n")
        if b'"' in block:
            _join_quoted(lines)
        if wanted := lines[max(0, start - first) :]:
            yield Lines(max(first, start), wanted, block.endswith(b"\n"))
        first += len(lines)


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

    def parse(self, block: Lines) -> Floats:
        values = self._at_once([line for line in block.lines if line])
        if values is None:
            rows = (
                self._row(line, number, block.ended)
                for number, line in enumerate(block.lines, block.first)
                if line.strip(_SEPARATORS)
            )
            values = np.array([row for row in rows if row]).reshape(
                -1, len(self.columns) + bool(self.layout.state)
            )
        scaled = values[:, : len(self.columns)]
        units = [column.unit for column in self.columns if column.unit]
        if any((unit.times, unit.per, unit.plus) != (1, 1, 0) for unit in units):
            times, per, plus = np.array([(unit.times, unit.per, unit.plus) for unit in units]).T
            with np.errstate(over="ignore"):
                scaled[:] = scaled * times / per + plus
        scaled[np.abs(scaled) > _LARGEST] = np.nan
        if np.isnan(values[:, 0]).any():
            raise TableError(
                f"{self.layout.clock.column.name!r} is out of range near here. Check its unit.", block.first
            )
        return values if self.layout.current else np.insert(values, 1, np.nan, axis=1)

    def _at_once(self, lines: list[str]) -> Floats | None:
        """NumPy's parser, for a block in which every row is whole and every number plain."""
        layout, delimiter = self.layout, self.header.delimiter
        if not lines or self.header.indent or self.header.wrapped or layout.clock.day or delimiter == " ":
            return None
        width = _common_width(lines, delimiter)
        if not self._used <= width <= len(self.header.names) + all(line[-1:] == delimiter for line in lines):
            return None
        if layout.decimal == "comma":
            if delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        indices = [column.index for column in (*self.columns, layout.state) if column]
        converters: dict[int | str, Callable[[str], float]] = {}
        if layout.clock.parse:
            converters[layout.clock.column.index] = layout.clock.parse
        if layout.state:
            converters[layout.state.index] = self._direction
        for attempt in (lines, (_with_nans(line, delimiter) for line in lines)):
            with suppress(ValueError):
                values: Floats = np.loadtxt(
                    attempt,
                    delimiter=delimiter,
                    usecols=indices,
                    converters=converters,
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                )
                return values if len(values) == len(lines) and np.isfinite(values[:, 0]).all() else None
        return None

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
            unit = f" in {column.unit.name}" if column.unit else ""
            raise TableError(
                f"{column.name!r} holds {excerpt(text)}, which is not a number{unit} with a decimal "
                f"{self.layout.decimal}. Correct or empty that field, or see --decimal and --column.",
                number,
            ) from None

    def _note(self, why: str, number: int) -> None:
        count, first = self.odd_rows.get(why, (0, number))
        self.odd_rows[why] = count + 1, first


def _common_width(lines: list[str], delimiter: str) -> int:
    """The number of fields, if every line has the same; else 0."""
    text = np.frombuffer("\n".join([*lines, ""]).encode(), np.uint8)
    marks = text[np.flatnonzero((text == ord(delimiter)) | (text == ord("\n")))]
    width = len(marks) // len(lines)
    return width if width * len(lines) == len(marks) and (marks[width - 1 :: width] == ord("\n")).all() else 0


def _with_nans(line: str, delimiter: str) -> str:
    empty, filled = delimiter * 2, f"{delimiter}nan{delimiter}"
    return f"{delimiter}{line}{delimiter}".replace(empty, filled).replace(empty, filled)[1:-1]
