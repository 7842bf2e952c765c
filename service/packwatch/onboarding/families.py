"""Signals that are numbered copies of one another, such as Cell_01 to Cell_96, in their order."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from difflib import SequenceMatcher
from typing import NamedTuple, TypeVar

from packwatch.common.errors import InputError
from packwatch.signals.dbc import DbcSignal
from packwatch.signals.mapping import Names

T = TypeVar("T")

_NUMBER = re.compile(r"\d{1,9}")
_NUMBER_OR_LETTER = re.compile(r"\d{1,9}|(?<=[_\da-z])[A-Z](?![A-Za-z])|(?<=_)[a-z](?![A-Za-z])")
_WHOLE_STRING = re.compile(r"(pack|string|str|rack|batt?|battery|bms)_?$", re.IGNORECASE)
_MOST_FAMILIES = 200
_HEXADECIMAL_END = re.compile(r"(.*_(?:0x)?)([0-9A-F]{2})")
_ORDINALS = {
    word: number
    for series in (
        "first second third fourth fifth sixth",
        "one two three four five six seven eight",
        "alpha beta gamma",
    )
    for number, word in enumerate(series.split(), 1)
}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_CELL_BEFORE_MODULE = re.compile(
    r"[^#]*(cell|zelle)[^#]*#_?(m|mod|module|seg|segment|stack|slave|ic|bank)_?#[^#]*"
)


class _Member(NamedTuple):
    form: str
    """The name with # for each number."""
    numbers: tuple[int, ...]
    entry: DbcSignal


def words(name: str) -> list[str]:
    """The words of a name in lower case, without its numbers: "BMS_maxCell3V" has bms, max, cell and v."""
    return [word.lower() for word in _WORD.findall(name)]


def families(entries: Iterable[DbcSignal]) -> list[list[DbcSignal]]:
    """The entries in families, largest first. One that is like no other is a family by itself."""
    found = [part for alike in _grouped(_members(list(entries)), _form) for part in _without_repeats(alike)]
    found = sorted(found, key=len, reverse=True)[:_MOST_FAMILIES]
    joined: list[list[_Member]] = []
    for family in found:
        if host := next((each for each in joined if _is_stray(family, each)), None):
            host += family
        else:
            joined.append(family)
    strings = [string for family in joined for string in _by_string(sorted(family, key=lambda m: m.numbers))]
    return [[member.entry for member in string] for string in strings]


def spelling(names: Names, family: list[DbcSignal]) -> tuple[str, ...]:
    """The shortest way to name just these signals in a configuration, or () if none can."""
    plain = tuple(each.name if names.is_unique(each.name) else each.full_name for each in family)
    patterns = [_pattern([each.name for each in family]), _pattern([each.full_name for each in family])]
    for attempt in [*((pattern,) for pattern in patterns if pattern), plain]:
        try:
            if names.find("", attempt) == family:
                return attempt
        except InputError:
            continue
    return ()


def has_gaps(family: list[DbcSignal], spelt: tuple[str, ...]) -> bool:
    """Whether names that are alike but for their numbers still had to be listed."""
    is_plain = len(spelt) > 1 and _pattern([each.name for each in family]) is not None
    return is_plain and not _CELL_BEFORE_MODULE.fullmatch(_parsed(family[0].name, _NUMBER)[0])


def _pattern(names: list[str]) -> str | None:
    """The names with {n} for each number that varies, if they differ in nothing else."""
    parts = [re.split(r"(\d+)", name) for name in names]
    if len(names) < 3 or any(each[::2] != parts[0][::2] for each in parts):
        return None
    return "".join(column[0] if len(set(column)) == 1 else "{n}" for column in zip(*parts, strict=True))


def _form(member: _Member) -> str:
    return member.form


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _parsed(name: str, index: re.Pattern[str]) -> tuple[str, tuple[int, ...]]:
    numbers = (int(text) if text.isdigit() else ord(text.lower()) - ord("a") for text in index.findall(name))
    form = index.sub("#", name).lower()
    return form, tuple(numbers)[:: -1 if _CELL_BEFORE_MODULE.fullmatch(form) else 1]


def _in_digits(name: str) -> str:
    return _WORD.sub(lambda word: str(_ORDINALS.get(word[0].lower(), word[0])), name)


def _in_decimal(entries: list[DbcSignal]) -> dict[DbcSignal, str]:
    """The names, with numbers that are spelt out or hexadecimal written as the others are."""
    names = {entry: _in_digits(entry.name) for entry in entries}
    ends = {entry: found for entry in entries if (found := _HEXADECIMAL_END.fullmatch(entry.name))}
    for alike in _grouped(ends, lambda entry: ends[entry][1]):
        if {"09", "0A"} <= {ends[entry][2] for entry in alike}:
            names |= {
                entry: f"{ends[entry][1].removesuffix('0x')}{int(ends[entry][2], 16)}" for entry in alike
            }
    return names


def _members(entries: list[DbcSignal]) -> list[_Member]:
    """A lone letter counts as a number where it runs A, B, …, and not where it is the V of Cell_1_V."""
    members, names = [], _in_decimal(entries)
    for alike in _grouped(entries, lambda entry: _parsed(names[entry], _NUMBER_OR_LETTER)[0]):
        letters = {text.lower() for entry in alike for text in _NUMBER_OR_LETTER.findall(names[entry])}
        index = _NUMBER_OR_LETTER if {"a", "b"} <= letters else _NUMBER
        members += [_Member(*_parsed(names[entry], index), entry) for entry in alike]
    return members


def _without_repeats(family: list[_Member]) -> list[list[_Member]]:
    """Where names repeat, numbered messages are modules of one family, and other messages are rivals."""
    if len({member.numbers for member in family}) == len(family):
        return [family]
    members = []
    for member in family:
        form, numbers = _parsed(_in_digits(member.entry.message.name), _NUMBER_OR_LETTER)
        members.append(_Member(f"{form}.{member.form}", numbers + member.numbers, member.entry))
    return _grouped(members, _form)


def _is_stray(few: list[_Member], host: list[_Member]) -> bool:
    """Whether these are members of the host that were spelt otherwise, like Cells_30 among Cell_{n}."""
    one, other = few[0], host[0]
    if not one.numbers or len(one.numbers) != len(other.numbers):
        return False
    if (one.entry.bits.length, one.entry.scale) != (other.entry.bits.length, other.entry.scale):
        return False
    taken = {member.numbers for member in host}
    if any(member.numbers in taken for member in few):
        return False
    is_beside = one.entry.message in {member.entry.message for member in host}
    fills_gap = min(taken) < one.numbers < max(taken)
    return (is_beside and fills_gap) or SequenceMatcher(None, one.form[:99], other.form[:99]).ratio() >= 0.8


def _by_string(family: list[_Member]) -> list[list[_Member]]:
    """Pack1_Cell{n} and Pack2_Cell{n} are two strings, whereas Module1 and Module2 are parts of one."""
    first = family[0]
    if len(first.numbers) < 2 or not _WHOLE_STRING.search(first.form.partition("#")[0]):
        return [family]
    strings = _grouped(family, lambda member: member.numbers[0])
    is_restarted = Counter(string[0].numbers[-1] for string in strings).most_common(1)[0][1] == len(strings)
    return strings if is_restarted else [family]
