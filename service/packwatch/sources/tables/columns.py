"""What the names in a header mean."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from string import ascii_lowercase

from packwatch.common.errors import InputError, suggest
from packwatch.common.text import excerpt
from packwatch.records.readings import MAX_CELLS
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.column import BRACKETS, LONGEST_NAME, Column, Found, split_unit
from packwatch.sources.tables.hints import HINTED, add_hinted
from packwatch.sources.tables.units import UNITS, Unit, fold, names_of, unit_of

_N = r"(\d{1,6})"
_OF_PACK = r"(?:pack|batt(?:ery)?|bat|string|stack|cell|total|terminal|measured|meas|main|dc|bms)?"
_VOLTAGE = r"(?:voltage|volts?|spannung|potential|u|v)"
_HEAT = r"(?:temperature|temperatur|temp|温度)"
_SOC = r"(?:bms|vcu|becm|hv|pack|batt(?:ery)?|bat){0,3}(?:soc|stateofcharge|ladezustand)"
LONE_LETTER = re.compile(r"(?<![^\W\d_])(?<![(\[°])[a-p](?![^\W\d_])")
_LONE_B = re.compile(r"(?<![a-z])b(?![a-z])", re.IGNORECASE)
_AMOUNT = r"(?:capacity|cap|ah|q)"

# Each kind of column: the role that gives it its units, and its names from the most to the least trusted.
# Names are matched whole, in lower case, without spaces, punctuation and unit.
_KINDS: dict[str, tuple[str, tuple[str, ...]]] = {
    "time": (
        "time",
        (
            r"(?:test|total|cumulative|prog|program|run|elapsed)time|test|programmdauer|总时间",
            r"time|t|zeit|elapsed|时间|测试时间",
            r"(?:relative|rel|up)time|timerel|duration|seconds|secs?|millis|minutes|hours|相对时间",
        ),
    ),
    "date": (
        "time",
        (
            r"date(?:and)?time(?:iso|utc)?|(?:time|date)stamp(?:utc)?|(?:unix|epoch)(?:time(?:stamp)?)?"
            r"|(?:dpt|real|absolute|abs|system|utc)time|timeutc|zeitstempel|绝对时间",
            r"date|datum|日期",
        ),
    ),
    "current": (
        "current",
        (rf"{_OF_PACK}(?:current|curr?|strom|i)|(?:current|i){_OF_PACK}|m?amps|amperes?|电流", r"meani"),
    ),
    "voltage": (
        "voltage",
        (rf"{_OF_PACK}{_VOLTAGE}|{_VOLTAGE}{_OF_PACK}|ecell|mvolts|电压", r"ewe|eweece", r"meanewe"),
    ),
    "cells": (
        "voltage",
        (
            rf"{_VOLTAGE}?(?:cell|zelle|block){_N}{_VOLTAGE}??|(?:cell|zell){_VOLTAGE}{_N}",
            rf"(?:module|mod|m|cmu){_N}(?:cell|c){_VOLTAGE}?{_N}{_VOLTAGE}??|cell{_N}_{_N}{_VOLTAGE}??",
        ),
    ),
    "taps": ("voltage", (rf"(?:aux)?{_VOLTAGE}{_N}|(?:cv|vc){_N}",)),
    "temperature": (
        "temperature",
        (
            rf"(?:aux|log|cell|pack|batt(?:ery)?|(?:cell)?surface|module|sensor)?{_N}?{_HEAT}"
            rf"(?:measured|cell|sensor|t)?{_N}?|t{_N}",
            rf"(?:ambient|chamber|environment|env|ev){_HEAT}",
        ),
    ),
    "degrees": ("temperature", (rf"t|(?:t?cell|sensor|ntc|aux){_N}?",)),
    "net": ("ah", (r"(?:net)?ah|mah|aha(?:ccu|kku)|qq[o0]|net(?:capacity|charge)|ahcounter",)),
    "charged": ("ah", (rf"(?:charge|charging|chg){_AMOUNT}|{_AMOUNT}(?:charge|chg)|充电容量",)),
    "discharged": ("ah", (rf"(?:discharge|discharging|dchg){_AMOUNT}|{_AMOUNT}(?:discharge|dchg)|放电容量",)),
    "amount": ("ah", (r"capacity|cap|m?amphr|amphours?|charge|容量",)),
    "state": ("", (r"md|command|steptype|status", r"state|mode")),
    "soc": ("soc", (r"bmssoc", rf"{_SOC}(?:bms|real)?", rf"(?:displayed|display)?{_SOC}(?:display|ui)?")),
}
_PATTERNS = [
    (kind, rank, role, re.compile(rf"(?:{name})(?:(?:in)?(?P<unit>{'|'.join(UNITS.get(role, ['$^']))}))?"))
    for kind, (role, names) in _KINDS.items()
    for rank, name in enumerate(names)
]

_KINDS_OF_ROLE = {
    "time": ("time",),
    "current": ("current",),
    "voltage": ("cells", "taps", "voltage"),
    "temperature": ("temperature", "degrees"),
    "soc": ("soc",),
    "ah": ("amount", "net", "charged", "discharged"),
}


def find_columns(names: list[str], options: TableOptions) -> Found:
    ranked: dict[str, dict[int, list[Column]]] = defaultdict(lambda: defaultdict(list))
    written, names = names, _with_letters_as_numbers(names)
    for index, name in enumerate(names):
        if 0 < len(name) < LONGEST_NAME and not name[0].isdigit() and (meaning := _meaning(name)):
            kind, rank, role, unit, number = meaning
            ranked[kind][rank].append(Column(index, name, role, unit, number))
    found: Found = {kind: by_rank[min(by_rank)] for kind, by_rank in ranked.items()}
    add_hinted(found, names)
    if names != written:
        found = {kind: [replace(c, name=written[c.index]) for c in some] for kind, some in found.items()}
    for role, pattern in options.columns.items():
        for kind in (*_KINDS_OF_ROLE[role], HINTED.get(role, "")):
            found.pop(kind, None)
        if chosen := _named(role, pattern, written):
            found["voltage" if role == "voltage" and "{n}" not in pattern else _KINDS_OF_ROLE[role][0]] = (
                chosen
            )
        elif role == "time":
            found.pop("date", None)
    return found


def _with_letters_as_numbers(names: list[str]) -> list[str]:
    """Letters that run A, B, …, as in "Module 2 Cell B", count cells. They are not amperes or Celsius."""
    if not any(_LONE_B.search(name[:LONGEST_NAME]) for name in names):
        return names
    alike = defaultdict(list)
    for name in names:
        alike[re.sub(r"\d{1,6}", "#", LONE_LETTER.sub("?", fold(name[:LONGEST_NAME])))].append(name)
    renamed = {}
    for some in alike.values():
        letters = "".join(sorted({letter for name in some for letter in LONE_LETTER.findall(fold(name))}))
        if len(letters) > 1 and ascii_lowercase.startswith(letters):
            for name in some:
                renamed[name] = LONE_LETTER.sub(lambda found: f" {ord(found[0]) - ord('a') + 1} ", fold(name))
    return [renamed.get(name, name) for name in names]


def missing_roles(found: Found) -> list[str]:
    """Those for which there is not even a candidate."""
    needs = {"time": ("time", "date"), "voltage": _KINDS_OF_ROLE["voltage"], "current": ("current",)}
    return [role for role, kinds in needs.items() if not found.keys() & {*kinds, HINTED[role]}]


@lru_cache(1024)
def _meaning(name: str) -> tuple[str, int, str, Unit | None, tuple[int, ...]] | None:
    if name.startswith("|"):
        return None  # BioLogic's amplitudes, such as |I|/A
    text, stated = split_unit(name)
    stem = re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"[\W_]+", "_", text))
    for kind, rank, role, pattern in _PATTERNS:
        if not (found := pattern.fullmatch(stem)):
            continue
        spelt = stated or found["unit"] or stem  # as in Amps, or mAmp-hr
        unit = unit_of(role, spelt) if role else None
        if not unit and (stated or kind == "degrees" or stem == "test"):
            continue
        return (
            kind,
            rank,
            role,
            unit,
            tuple(int(group) for group in found.groups() if group and group.isdigit()),
        )
    return None


def _named(role: str, pattern: str, names: list[str]) -> list[Column]:
    """The columns that a --column flag means. The name may be given with or without its unit."""
    wanted = re.compile(_N.join(map(re.escape, fold(pattern).strip().split("{n}"))))
    columns = []
    for index, name in enumerate(names):
        name = name[:LONGEST_NAME]
        bare = re.sub(r"\s*(/[^/]*|[(\[][^(\[]*[)\]])$", "", fold(name))
        if found := wanted.fullmatch(fold(name)) or wanted.fullmatch(bare):
            last_word = re.split(r"[\s_]", bare)[-1] if re.search(r"[\s_]", bare) else ""
            unit = unit_of(role, split_unit(name)[1] or last_word)
            columns.append(Column(index, name, role, unit, tuple(map(int, found.groups()))))
    return columns


def with_units(found: Found, units_row: list[str], options: TableOptions) -> Found:
    """Let the row under the header supply units, and the user's flags overrule them."""
    chosen = {}
    for role, text in options.units.items():
        if not (unit := unit_of(role, text)):
            raise InputError(
                f"--unit {role}={text}: that is not a unit of {role}. Choose from: {names_of(role)}."
            )
        chosen[role] = unit

    def settled(kind: str, column: Column) -> Column:
        if column.role in chosen and not (kind in ("date", "time?") and "time" in found):
            return replace(column, unit=chosen[column.role])
        text = units_row[column.index] if column.role and column.index < len(units_row) else ""
        below = unit_of(column.role, text) if text else None
        if kind in HINTED.values():
            return replace(column, unit=column.unit or below)
        if below and column.unit and below != column.unit:
            raise ValueError(
                f"{column.name!r} is in {column.unit.name} by its name, but {excerpt(text)} stands under it. "
                f"Say which with --unit {column.role}={below.name}."
            )
        if column.role == "current" and not (below or column.unit):
            stray = BRACKETS.search(column.name)
            if stray or re.search(r"\w", text):
                raise ValueError(
                    f"the unit of {column.name!r} is not known. Give it with --unit current=UNIT "
                    f"({names_of('current')})."
                )
        return replace(column, unit=column.unit or below)

    return {kind: [settled(kind, column) for column in columns] for kind, columns in found.items()}


def only(found: Found, kind: str) -> Column | None:
    """The one column of a kind, which must not have a rival."""
    if kind not in found:
        return None
    first, *rivals = found[kind]
    if rivals:
        raise ValueError(
            f"both {first.name!r} and {rivals[0].name!r} could be the {first.role}. "
            f"Choose with --column {first.role}=NAME, or rename one."
        )
    return first


def in_order(cells: list[Column]) -> list[Column]:
    """Cell columns by number, with none repeated or left out."""
    if len(cells) > MAX_CELLS:
        raise ValueError(f"has {len(cells):,} cell columns; the limit is {MAX_CELLS:,}. Split it by string.")
    cells = sorted(cells, key=lambda column: column.number)
    for before, after in pairwise(cells):
        if before.number == after.number:
            raise ValueError(
                f"{before.name!r} and {after.name!r} are the same cell. "
                "Rename one, or choose with --column 'voltage=NAME{n}'."
            )
        if before.number[:-1] == after.number[:-1] and after.number[-1] != before.number[-1] + 1:
            raise ValueError(
                f"has no column for the cell between {before.name!r} and {after.name!r}. "
                "Add it, empty if need be, or number the cells without a gap."
            )
    return cells


def check_flags(names: list[str], options: TableOptions) -> None:
    for role, pattern in options.columns.items():
        if pattern.lower() != "none" and not _named(role, pattern, names):
            raise ValueError(_no_such_column(pattern, names))


def _no_such_column(name: str, names: list[str]) -> str:
    return f"has no column {name!r}. {suggest(name, [known[:LONGEST_NAME] for known in names if known][:30])}"


def cell_left_out(names: list[str], cells: list[Column]) -> str | None:
    """A name that seems to be about a cell for which no voltage was found, such as a mistyped last one."""
    numbers = {column.number for column in cells}
    named = ((name, re.search(rf"cells?[\W_]?{_N}", name, re.IGNORECASE)) for name in names)
    return next((name for name, found in named if found and (int(found[1]),) not in numbers), None)


def explain_missing(names: list[str], role: str, options: TableOptions) -> str:
    known = [name for name in names if name]
    if role in options.columns:
        return _no_such_column(options.columns[role], names)
    listed = ", ".join(excerpt(name, 30) for name in known[:12]) + ", …" * (len(known) > 12)
    if role == "voltage":
        return (
            f"has no cell voltages among {listed}. Have the app or logger record each cell. If they are "
            "there, name them with --column voltage=NAME, with {n} for a cell's number."
        )
    return (
        f"no column is known to be the {role} among {listed}. Name it with --column {role}=NAME, "
        f"and its unit with --unit {role}=UNIT."
    )
