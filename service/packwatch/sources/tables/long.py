"""Long tables, which have a row for each reading, turned into wide ones with a column for each name.

There are two forms: time, name, value and perhaps unit; and time, cell number, voltage and whatever
else was measured then. The wide table keeps the line numbers, unless the readings had to be sorted.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from packwatch.records.readings import MAX_CELLS
from packwatch.sources import stamps
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import fields
from packwatch.sources.tables.column import LONGEST_NAME, is_unit, split_unit
from packwatch.sources.tables.columns import find_columns
from packwatch.sources.tables.header import Header, TableError, headers_in, is_value
from packwatch.sources.tables.hints import words
from packwatch.sources.tables.rows import Lines, records_of
from packwatch.sources.tables.units import fold

LinesFrom = Callable[[int], Iterator[Lines]]
"""A table's lines, from the one with this number."""

MAX_SORTED_READINGS = 5_000_000
_MOST_COLUMNS, _MOST_PREAMBLE_LINES, _SAMPLED_ROWS = 24, 30, 2000
_BLOCK_CHARACTERS = 2 << 20
_TIMES = ("time", "date", "time?")
_MODULE = re.compile(r"(?:module?|mod|segment|bank|slave|cmu|ic)[\W_]*(?:no|nr|num|number|id|index|idx)?\W*")
_VALUE = re.compile(r"_?(?:value|val|state|reading|wert)")


@dataclass(frozen=True, slots=True)
class Long:
    header: Header
    name: int
    values: dict[int, str]
    """The columns that hold a name's readings, each with the form of its wide heading."""
    shared: list[int]
    """The columns that are copied: the time first, and what else belongs to the time."""
    unit: int | None = None
    module: int | None = None
    """The column that numbers the modules, if the cells' numbers start again in each."""

    def name_in(self, row: list[str]) -> str:
        return row[self.name] if self.module is None else f"{row[self.module]}_{row[self.name]}"


def long_by_cell(header: Header, lines: list[str]) -> Long | None:
    """If a table that seems to be of one cell has a column that numbers several."""
    found = header.found
    numbers = header.cell_numbers()
    if not numbers or "voltage" not in found or "cells" in found:
        return None
    rows = list(records_of(header, lines[header.data_line - 1 :]))
    seen = {row[numbers[0]] for row in rows}
    if len(seen) < 2 or not all(re.fullmatch(r"\d{1,6}", text) for text in seen - {""}):
        return None
    shared = [column.index for kind in (*_TIMES, "current", "current?") for column in found.get(kind, ())]
    shared += [index for index, name in enumerate(header.names) if fold(name) == "pack"]
    values = {
        column.index: heading + (f" ({column.unit.name})" if column.unit else "")
        for kind, heading in (("voltage", "cell {}"), ("temperature", "temperature {}"))
        for column in found.get(kind, [])[:1]
    }
    module = next((index for index, name in enumerate(header.names) if _MODULE.fullmatch(fold(name))), None)
    if module is not None and len({(row[module], row[numbers[0]]) for row in rows}) == len(seen):
        module = None
    return Long(header, numbers[0], values, list(dict.fromkeys(shared)), module=module)


def long_by_name(lines: list[str]) -> Long | None:
    """If some line heads rows of a time, a name and a number. The headings may be in any language."""
    for header in headers_in(lines[:_MOST_PREAMBLE_LINES], TableOptions()):
        if 3 <= len(header.names) <= _MOST_COLUMNS and not any(map(is_value, header.names)):
            below = lines[header.line :]
            if lines[header.line - 1].startswith(("#group", "#datatype", "#default")):
                continue  # InfluxDB annotates its columns above their headings.
            rows = list(records_of(header, below[:: len(below) // _SAMPLED_ROWS + 1]))
            if rows and (long := _shape(header, rows)):
                return long
    return None


def _shape(header: Header, rows: list[list[str]]) -> Long | None:
    columns = [[row[index] for row in rows] for index in range(len(header.names))]
    shares = [sum(map(is_value, texts)) / len(texts) for texts in columns]
    numeric = [index for index, share in enumerate(shares) if share > 0.5]
    worded = [index for index, share in enumerate(shares) if share <= 0.5 and any(columns[index])]
    if len(numeric) < 2 or not worded:
        return None
    name = max(worded, key=lambda index: sum(map(len, set(columns[index]))))
    found = find_columns(header.names, TableOptions())
    times = [column.index for kind in _TIMES for column in found.get(kind, ())]
    time = next(index for index in (*times, *numeric) if index in numeric)
    values = [index for index in numeric if index != time]
    value = min(values, key=lambda index: (not _VALUE.fullmatch(fold(header.names[index])), index < name))
    units = [index for index in worded if index != name and any(map(is_unit, set(columns[index])))]
    if len(set(columns[name])) > len(rows) / 2 or len(set(filter(words, columns[name]))) < 2:
        return None
    return Long(header, name, {value: "{}"}, [time], units[0] if units else None)


class Wide:
    """The wide form of a long table. Making one reads the table once, for its names."""

    def __init__(self, long: Long, lines: LinesFrom) -> None:
        self._long, self._lines = long, lines
        self._headings: dict[str, list[str]] = {}
        pack = next((k for k, name in enumerate(long.header.names) if fold(name) == "pack"), None)
        packs, runs, readings, last = set(), 0, 0, None
        for _, row in self._readings():
            readings += 1
            if (name := long.name_in(row)) != last:
                runs, last = runs + 1, name
                if name not in self._headings:
                    self._add(name, "" if long.unit is None else row[long.unit])
            if pack is not None:
                packs.add(row[pack])
        if len(packs) > 1:
            names = ", ".join(map(repr, sorted(packs)[:5]))
            raise TableError(f"holds {len(packs)} packs ({names}). Export one at a time, with --pack.")
        self.is_sorted = runs == len(self._headings) and readings > 2 * runs
        """Whether the readings came name by name, so that the wide table has other line numbers."""
        if self.is_sorted and readings > MAX_SORTED_READINGS:
            raise TableError(f"has over {MAX_SORTED_READINGS:,} readings that are not in the order of time.")
        self._in_time = sorted(self._readings(), key=self._time_s) if self.is_sorted else None

    def lines(self, start: int) -> Iterator[Lines]:
        first, block, size = start, [], 0
        for line in islice(self._wide_lines(), start - 1, None):
            block.append(line)
            if (size := size + len(line) + 1) > _BLOCK_CHARACTERS:
                yield Lines.of(first, block)
                first, block, size = first + len(block), [], 0
        if block:
            yield Lines.of(first, block)

    def _add(self, name: str, unit: str) -> None:
        if len(self._headings) >= MAX_CELLS:
            raise TableError(f"has readings of over {MAX_CELLS:,} names, the limit. Split it by string.")
        stated = f" ({unit})" if unit and not split_unit(name)[1] else ""
        label = name[: LONGEST_NAME - 20] + stated
        self._headings[name] = [heading.format(label) for heading in self._long.values.values()]

    def _readings(self) -> Iterator[tuple[int, list[str]]]:
        long, header = self._long, self._long.header
        needed = max(long.name, long.module or 0, *long.values, *long.shared) + 1
        for block in self._lines(header.data_line):
            for number, line in enumerate(block.lines, block.first):
                row = header.split(line.replace("\xa0", " "))
                if len(row) < needed or not row[long.name] or row[long.name] == header.names[long.name]:
                    continue
                if any(row[len(header.names) :]) or (len(row) > len(header.names) and not header.names[-1]):
                    raise TableError(
                        f"has {len(row)} fields, but the header has {len(header.names)}. If commas are also "
                        "decimal marks, save the table again with semicolons between the fields.",
                        number,
                    )
                if block.ended or len(row) >= len(header.names):
                    yield number, row + [""] * (len(header.names) - len(row))

    def _time_s(self, reading: tuple[int, list[str]]) -> float:
        number, text = reading[0], reading[1][self._long.shared[0]]
        try:
            if stamps.is_date(text):
                return stamps.date_s(text)
            return stamps.clock_s(text) if ":" in text else fields.number(text.replace(",", "."), "point")
        except ValueError:
            raise TableError(
                f"its rows go name by name, and cannot be sorted by {text!r}. Sort them from the oldest.",
                number,
            ) from None

    def _wide_lines(self) -> Iterator[str]:
        """Readings in a row that have the same time share the line of the first."""
        long = self._long
        count = len(long.values)
        places = {name: len(long.shared) + count * k for k, name in enumerate(self._headings)}
        yield from [""] * (long.header.line - 1)
        yield joined([*(long.header.names[index] for index in long.shared), *chain(*self._headings.values())])
        written = long.header.line
        wide: list[str] = []
        shared = None
        for number, row in self._in_time or self._readings():
            place, own = places[long.name_in(row)], [row[index] for index in long.shared]
            if own != shared or wide[place]:
                if wide:
                    yield joined(wide)
                if not self.is_sorted:
                    yield from [""] * (number - written - 1)
                wide, shared, written = own + [""] * (count * len(places)), own, number
            wide[place : place + count] = [row[index] for index in long.values]
        yield joined(wide)


def joined(row: Iterable[str]) -> str:
    return "\0".join(row).replace("\t", " ").replace('"', "'").replace("\0", "\t")
