"""A column of a table, and the unit that its name states."""

import re
from dataclasses import dataclass

from packwatch.sources.tables.units import STEP, UNITS, Unit, fold, unit_of

BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
LONGEST_NAME = 100
_STEP_AT_THE_END = re.compile(rf"(.*(?:current|amps|_i))[ _]((?:{STEP}) ?m?a)")
"""Only for a current, since the 10 of "cell 10 mV" is the cell's number."""
_CLOCK_LAYOUT = re.compile(r"h+:m|yy|^utc$|^iso")


@dataclass(frozen=True, slots=True)
class Column:
    index: int
    name: str
    role: str
    unit: Unit | None
    number: tuple[int, ...] = ()
    """Of a cell or a sensor, after that of its module."""


Found = dict[str, list[Column]]
"""The best candidates for each kind of column."""


def split_unit(name: str) -> tuple[str, str]:
    """A name in lower case, and the unit that it had in brackets or after a slash."""
    text, unit = re.sub(r"^<(\w+)>", r"mean\1", fold(name)), ""
    for bracket in BRACKETS.finditer(text):
        if is_unit(bracket[1]) or _CLOCK_LAYOUT.search(bracket[1]):
            text, unit = text.replace(bracket[0], " "), bracket[1] if is_unit(bracket[1]) else unit
    start, slash, end = text.rpartition("/")
    if slash and not unit and is_unit(end):
        text, unit = start, end
    if not unit and (stepped := _STEP_AT_THE_END.fullmatch(text)):
        text, unit = stepped[1], stepped[2]
    return text, unit


def is_unit(text: str) -> bool:
    return any(unit_of(role, text) for role in UNITS)
