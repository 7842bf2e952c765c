"""Tables that hold all cells in one field, as `"[3.31, 3.30]"` or `3310|3302`, given a column for each."""

import re
from collections.abc import Iterator
from dataclasses import replace

from packwatch.records.readings import MAX_CELLS
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import hints
from packwatch.sources.tables.column import split_unit
from packwatch.sources.tables.header import Header, TableError, headers_in
from packwatch.sources.tables.long import LinesFrom, joined
from packwatch.sources.tables.rows import Lines, records_of

_ITEM = re.compile(r"-?\d+(?:\.\d+)?|nan|null|none", re.IGNORECASE)
_LIST = re.compile(rf"[\[({{]? ?(?:{_ITEM.pattern})(?:(?:[,;|] ?| )(?:{_ITEM.pattern}))+ ?[\])}}]?", re.I)
_LEAST_CELLS = 3
_MOST_PREAMBLE_LINES, _SAMPLED_ROWS = 30, 50


class Unpacked:
    """The table with each list of cells or temperatures spread over columns. Line numbers are kept."""

    def __init__(self, header: Header, lengths: dict[int, int], lines: LinesFrom) -> None:
        self._header, self._lengths, self._lines = header, lengths, lines

    def lines(self, start: int) -> Iterator[Lines]:
        for block in self._lines(start):
            numbered = enumerate(block.lines, block.first)
            yield replace(Lines.of(block.first, [self._line(*each) for each in numbered]), ended=block.ended)

    def _line(self, number: int, line: str) -> str:
        if number < self._header.line:
            return ""
        row = self._header.split(line)
        is_heading = number == self._header.line or row == self._header.names
        for index, length in sorted(self._lengths.items(), reverse=True):
            if index >= len(row):
                continue
            items = _headings(row[index], length) if is_heading else _ITEM.findall(row[index])
            if len(items) > length:
                raise TableError(
                    f"{self._header.names[index]!r} lists {len(items)} values here, and {length} in the "
                    "first rows. Save each pack as its own file.",
                    number,
                )
            # Of a short list, it is not known which values are missing.
            row[index : index + 1] = items if len(items) == length else [""] * length
        return joined(row)


def unpacked(head: list[str], lines: LinesFrom) -> Unpacked | None:
    """If some line heads rows in which a field that is named for cells is a list of numbers."""
    for header in headers_in(head[:_MOST_PREAMBLE_LINES], TableOptions()):
        rows = list(records_of(header, head[header.line : header.line + _SAMPLED_ROWS]))
        lengths = {
            index: length
            for index, name in enumerate(header.names)
            if _is_of_cells(name) or hints.says_temperature(name)
            if (length := max((_length(row[index]) for row in rows), default=0))
        }
        if any(_is_of_cells(header.names[k]) and _LEAST_CELLS <= n <= MAX_CELLS for k, n in lengths.items()):
            return Unpacked(header, lengths, lines)
    return None


def _is_of_cells(name: str) -> bool:
    is_other = hints.says_temperature(name) or hints.is_no_measurement(name)
    return (hints.says_cell(name) or hints.says_voltage(name)) and not is_other


def _length(text: str) -> int:
    """0 if it is no list, or could be one number with a decimal comma."""
    return len(_ITEM.findall(text)) if _LIST.fullmatch(text) and not re.fullmatch(r"-?\d+,\d+", text) else 0


def _headings(name: str, length: int) -> list[str]:
    unit = split_unit(name)[1]
    stem = "temperature" if hints.says_temperature(name) else "cell"
    return [f"{stem} {n}" + f" ({unit})" * bool(unit) for n in range(1, length + 1)]
