"""Finding the header among a table's first lines, and splitting the lines under it."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from packwatch.common.text import excerpt
from packwatch.sources.logs import LOGS_READ
from packwatch.sources.stamps import is_clock, is_date
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.column import Found
from packwatch.sources.tables.columns import explain_missing, find_columns, missing_roles
from packwatch.sources.tables.fields import is_number

MAX_PREAMBLE_LINES = 1000
MAX_PREAMBLE_CHARACTERS = 1 << 18
_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_TO_DATA = 20
_CELL_NUMBER = re.compile(r"(?:cell|zelle|block)[\W_]*(?:no|nr|n|num|number|id|index|idx)?\W*")
_START = re.compile(
    r"(?:Acquisition started on|~Start of Test) ?:\s*(\d[\d./-]+ [\d:.]+)"
)  # BioLogic, Basytec


class TableError(ValueError):
    """Something wrong at a line of a table, whose file the caller knows."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


@dataclass(frozen=True, slots=True)
class Header:
    line: int
    """Counted from 1."""
    delimiter: str
    """A space stands for any run of white space."""
    wrapped: bool
    """Each whole line is in quotes, as after a spreadsheet took the table for a single column."""
    names: list[str]
    found: Found
    units_row: list[str]
    data_line: int
    """The first that follows the header and its units."""
    indent: int = 0
    """Empty fields that start each record, where summaries of steps and cycles lie in between."""
    started: str = ""
    """The date and time at which the lines above say that the test began."""

    def split(self, line: str) -> list[str]:
        return split(line, self.delimiter, self.wrapped)

    def cell_numbers(self) -> list[int]:
        """The columns that say which cell a row is about."""
        return [index for index, name in enumerate(self.names) if _CELL_NUMBER.fullmatch(name.lower())]

    def is_record(self, row: list[str]) -> bool:
        return any(row) and not any(row[: self.indent]) and not row[0].startswith(("```", "//", "# "))


def split(line: str, delimiter: str, wrapped: bool = False) -> list[str]:
    if wrapped and (whole := re.fullmatch(r'\s*"(.*)"[,;\s]*', line)):
        line = whole[1].replace('""', '"')
    if '"' in line:
        try:
            text = line.strip() if delimiter == " " else line
            return [
                field.strip()
                for field in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error:
            pass
    return line.split() if delimiter == " " else [field.strip() for field in line.split(delimiter)]


def find_header(lines: list[str], options: TableOptions) -> Header:
    """The first line that plainly names time, current and voltage, and has numbers under them.

    Failing that, the line with numbers under it whose names hint at the most.
    """
    nearest: Header | None = None
    hinted = []
    for header in headers_in(lines, options):
        if _could_head(header) and (whole := _with_what_follows(header, lines)):
            if not missing_roles({kind: each for kind, each in header.found.items() if "?" not in kind}):
                return whole
            hinted.append(whole)
        if nearest is None or _promise(header) > _promise(nearest):
            nearest = header
    if hinted:
        return max(hinted, key=lambda header: (_promise(header), sum(map(len, header.found.values()))))
    raise _no_header(nearest, lines, options)


def headers_in(lines: list[str], options: TableOptions) -> Iterator[Header]:
    """Each line with words in it, split in each way."""
    above = 0
    for number, line in enumerate(lines[:MAX_PREAMBLE_LINES], 1):
        if above > MAX_PREAMBLE_CHARACTERS:
            break
        above += len(line)
        if not re.search(r"[^\W\d_eE]", line):
            continue
        wrapped = bool(re.fullmatch(r'\s*"(?:[^"]|"")*"[,;\s]*', line))
        for delimiter in _DELIMITERS:
            names = split(line.lstrip("#~% ") if delimiter == " " else line, delimiter, wrapped)
            if len(names) < 2 or (delimiter == " " and re.search(r"[,;|]|\S\t+\S.*\t", line)):
                continue
            names[0] = names[0].lstrip("#~% ")
            found = (
                {} if sum(map(is_value, names[:40])) > len(names[:40]) / 2 else find_columns(names, options)
            )
            yield Header(number, delimiter, wrapped, names, found, [], number + 1)


def _could_head(header: Header) -> bool:
    """One voltage is of no use without a current, but cells are."""
    found, missing = header.found, missing_roles(header.found)
    if len(found.get("cells") or found.get("cells?", ())) > 1 or (
        "voltage" in found and header.cell_numbers()
    ):
        return missing in ([], ["current"])
    return not missing and bool(found.keys() & {"cells", "taps", "voltage"})


def _promise(header: Header) -> tuple[int, int]:
    return _plain_kinds(header), -len(missing_roles(header.found))


def _plain_kinds(header: Header) -> int:
    return len(header.found.keys() - {"time?", "cells?"})


def _with_what_follows(header: Header, lines: list[str]) -> Header | None:
    rows = [header.split(line) for line in lines[header.line : header.line + _LINES_TO_DATA]]
    found = header.found
    times = (found.get("time") or [*found.get("date", ()), *found.get("time?", ())])[:8]
    current = found["current"][0].index if "current" in found else 0
    records = [
        row for row in rows if any(len(row) > max(current, t.index) and is_value(row[t.index]) for t in times)
    ]
    if not records:
        return None
    first = next(number for number, row in enumerate(rows) if any(row))
    if not any(map(is_value, rows[first])):
        header = replace(header, units_row=rows[first], data_line=header.line + first + 2)
    indent = next(index for index, name in enumerate(header.names) if name)
    nested = any(not any(row[:indent]) for row in records)
    starts = (start[1] for line in lines[: header.line - 1] if (start := _START.match(line)))
    return replace(header, indent=indent * nested, started=next(starts, ""))


def is_value(text: str) -> bool:
    return is_number(text) or is_clock(text) or is_date(text)


def _no_header(nearest: Header | None, lines: list[str], options: TableOptions) -> TableError:
    missing = missing_roles(nearest.found) if nearest else []
    below = next((line for line in lines[nearest.line :] if any(nearest.split(line))), "") if nearest else ""
    if nearest and _plain_kinds(nearest) and not below:
        return TableError("has a header but no rows under it. Export it again.", nearest.line)
    if nearest and not nearest.found.keys() & {"cells", "voltage", "taps"} and "time" not in missing:
        missing = missing if _could_head(nearest) else ["voltage"]
    if nearest and not missing:
        return TableError(
            f"no time can be read in the rows under the header, which begin {excerpt(below)}. "
            "Write it as seconds, h:mm:ss or 2026-03-01 12:00:00, or choose with --column time=NAME.",
            nearest.line,
        )
    if nearest and (_plain_kinds(nearest) or options.columns):
        return TableError(explain_missing(nearest.names, missing[0], options), nearest.line)
    first = next(filter(str.strip, lines), "")

    return TableError(
        f"is not a table or a CAN log of a known kind. It begins {excerpt(first)}. "
        "A table needs a header that names time, current and voltage (time_s, current_a, voltage_v or "
        f"cell_1_v, …), or --column flags that do. These logs are read: {LOGS_READ}."
    )
