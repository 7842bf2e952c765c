"""Finding the header among a table's first lines, and splitting the lines under it."""

import csv
import re
from dataclasses import dataclass, replace

from packwatch.common.text import excerpt
from packwatch.sources.logs import LOGS_READ
from packwatch.sources.stamps import is_clock, is_date
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.columns import Found, explain_missing, find_columns, missing_roles
from packwatch.sources.tables.fields import is_number

MAX_PREAMBLE_LINES = 1000
MAX_PREAMBLE_CHARACTERS = 1 << 18
_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_TO_DATA = 20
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
    """The first line that names time, current and voltage, and has numbers under them."""
    nearest: Header | None = None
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
            if len(names) < 2 or (delimiter == " " and re.search("[,;|]", line)):
                continue
            names[0] = names[0].lstrip("#~% ")
            header = Header(number, delimiter, wrapped, names, find_columns(names, options), [], number + 1)
            if not missing_roles(header.found) and (whole := _with_what_follows(header, lines[number:])):
                starts = (found[1] for line in lines[: number - 1] if (found := _START.match(line)))
                return replace(whole, started=next(starts, ""))
            if nearest is None or _promise(header) > _promise(nearest):
                nearest = header
    raise _no_header(nearest, lines, options)


def _promise(header: Header) -> tuple[int, int]:
    return -len(missing_roles(header.found)), len(header.found)


def _with_what_follows(header: Header, lines: list[str]) -> Header | None:
    rows = [header.split(line) for line in lines[:_LINES_TO_DATA]]
    current = header.found["current"][0].index
    time = (header.found.get("time") or header.found["date"])[0].index
    records = [row for row in rows if len(row) > max(current, time) and _is_value(row[time])]
    if not records:
        return None
    first = next(number for number, row in enumerate(rows) if any(row))
    if not any(map(_is_value, rows[first])):
        header = replace(header, units_row=rows[first], data_line=header.line + first + 2)
    indent = next(index for index, name in enumerate(header.names) if name)
    nested = any(not any(row[:indent]) for row in records)
    return replace(header, indent=indent * nested)


def _is_value(text: str) -> bool:
    return is_number(text) or is_clock(text) or is_date(text)


def _no_header(nearest: Header | None, lines: list[str], options: TableOptions) -> TableError:
    if nearest and not missing_roles(nearest.found):
        below = next((line for line in lines[nearest.line :] if any(nearest.split(line))), None)
        if below is None:
            return TableError("has a header but no rows under it. Export it again.", nearest.line)
        return TableError(
            f"no time can be read in the rows under the header, which begin {excerpt(below)}. "
            "Write it as seconds, h:mm:ss or 2026-03-01 12:00:00, or choose with --column time=NAME.",
            nearest.line,
        )
    if nearest and (nearest.found or options.columns):
        return TableError(explain_missing(nearest.names, nearest.found, options), nearest.line)
    first = next(filter(str.strip, lines), "")

    return TableError(
        f"is not a table or a CAN log of a known kind. It begins {excerpt(first)}. "
        "A table needs a header that names time, current and voltage (time_s, current_a, voltage_v or "
        f"cell_1_v, …), or --column flags that do. These logs are read: {LOGS_READ}."
    )
