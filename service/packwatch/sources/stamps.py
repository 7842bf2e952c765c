"""Times written as text: durations, times of day and dates. A date with no zone is taken as UTC."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise
from typing import Literal

DateOrder = Literal["dmy", "mdy"]
DAY_S = 86_400.0
SPREADSHEET_EPOCH_S = -25_569 * DAY_S
"""1899-12-30, from which spreadsheets and PCAN count days."""
EPOCH_RANGE_S = (6e8, 4e9)
"""1989 to 2096: a number in this range may be a Unix time."""

_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6})(?:\s*d(?:ays?)?,?\s*|[.:-](?=\d+:\d+:\d\d?(?:[.,]|$))))?"
    r"(?P<first>\d{1,9}):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d{1,20}))?"
    r"\s*(?P<half>[ap])?(?:(?<=[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_MONTHS = (
    "jan|ene|gen feb|fév|fev mar|mär|mrz|mrt apr|avr|abr may|mai|mei|mag|maj jun|juin|giu jul|juil|lug "
    "aug|aoû|ago sep|set oct|okt|ott|out nov dec|dez|déc|dic|des"
)
_MONTH_NUMBER = {name: n for n, names in enumerate(_MONTHS.split(), 1) for name in names.split("|")}
_MONTH = rf"(?:{'|'.join(_MONTH_NUMBER)})[a-z]{{0,7}}\.?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    rf"(?P<a>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ]) ?(?P<b>\d\d?|{_MONTH})[-/., ] ?(?P<c>\d{{1,4}})"
    r"(?:(?:T|_|,? +)(?P<clock>\d\d?:[\d:.,]+(?:\s*[ap]\.?m\.?)?))?"
    r"\s*(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_JAVA_DATE = re.compile(
    rf"(?:\w{{3}} )?({_MONTH}) +(\d\d?) ([\d:.]+) (?:[A-Z]{{2,5}}([-+][\d:]+)? )?(\d{{4}})", re.I
)
"""As in `Thu Oct 17 18:21:19 CST 2024`. Such a zone's name is ambiguous, and is passed over."""
_COMPACT = re.compile(r"(\d{6})?(\d\d)T(\d\d)(\d\d)(\d\d)\.?(\d*)Z?")
_RUN_TOGETHER = re.compile(r"(20\d\d(?:0[1-9]|1[0-2]))([0-3]\d)[-_ ]?([0-2]\d)([0-5]\d)([0-5]\d)\.?(\d{3})?")
"""As in `20260301_120000`. As a number, it would be a Unix time in no unit."""
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in (
        (r"^(\d{4})(?:[年년] ?|\. )(\d\d?)(?:[月월] ?|\. )(\d\d?)[日일.] ?", r"\1-\2-\3 "),  # 2026年3月1日
        (r"(?:上午|午前|오전) ?([\d:.]+)$", r"\1 am"),
        (r"(?:下午|午後|오후) ?([\d:.]+)$", r"\1 pm"),
        (r"(?<=\d\d[ _T])(\d\d?)([.-])(\d\d)\2(\d\d)$", r"\1:\3:\4"),  # 1.3.2026 12.00.00
        (r"(?<=\d\d) \([^()]{1,60}\)$", ""),  # GMT+0100 (Central European Time)
        (r"(?<=[\dM]) [A-Z]{2,3}T$", ""),  # CEST, which is passed over as in Java's dates
    )
]


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text.strip()))


def is_date(text: str) -> bool:
    text = text.strip()
    forms = (_DATE, _COMPACT, _RUN_TOGETHER, _JAVA_DATE)
    return any(form.fullmatch(text) for form in forms) or bool(_DATE.fullmatch(_respelt(text)))


def _respelt(text: str) -> str:
    """A date of a rarer form, with the usual marks."""
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    return text.strip()


def is_bare_date(text: str) -> bool:
    """A date with no time of day."""
    found = _DATE.fullmatch(_respelt(text.strip()))
    return bool(found and not found["clock"])


def clock_s(text: str, short_unit_s: float | None = None) -> float:
    """Seconds in `[1d ]h:mm:ss[.fff][ pm]`. In `12:34`, the last part counts `short_unit_s`."""
    if not (found := _CLOCK.fullmatch(text.strip())):
        raise ValueError(text)
    days, first, second, third, fraction, half = found.groups()
    lead = int(first) % 12 + 12 * (half in "pP") if half else int(first)
    part = float(f"0.{fraction or 0}")
    if third:
        return int(days or 0) * DAY_S + lead * 3600 + int(second) * 60 + int(third) + part
    unit_s = 1 if fraction else 60 if half else short_unit_s
    if unit_s is None:
        raise ValueError(text)
    return int(days or 0) * DAY_S + (lead * 60 + int(second) + part) * unit_s


def date_s(text: str, order: DateOrder | None = None) -> float:
    """The Unix time of a date and time. `order` is needed only where the text does not show it."""
    text = text.strip()
    if compact := _COMPACT.fullmatch(text) or _RUN_TOGETHER.fullmatch(text):
        month, day, hour, minute, second, fraction = compact.groups()
        month = month or "197001"  # CANedge and CL2000 loggers may leave out year and month
        text = f"{month[:4]}-{month[4:]}-{day} {hour}:{minute}:{second}.{fraction or 0}"
    elif java := _JAVA_DATE.fullmatch(text):
        text = java.expand(r"\1 \2 \5 \3\4")
    if not (found := _DATE.fullmatch(text) or _DATE.fullmatch(_respelt(text))):
        raise ValueError(text)
    zone_s = int(found["hours"] or 0) * 3600 + int(found["minutes"] or 0) * 60
    seconds = clock_s(found["clock"], 60) if found["clock"] else 0.0
    midnight_s = _midnight_s(found["a"], found["b"], found["c"], order)
    return midnight_s + (zone_s if found["sign"] == "-" else -zone_s) + seconds


@lru_cache(256)
def _midnight_s(a: str, b: str, c: str, order: DateOrder | None) -> float:
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c
    elif not b.isdigit() or (a.isdigit() and order == "dmy"):
        day, month, year = a, b, c
    elif not a.isdigit() or order == "mdy":
        month, day, year = a, b, c
    else:
        raise ValueError("the order of day and month is not known")
    name = month.lower()
    number = int(month) if month.isdigit() else _MONTH_NUMBER.get(name[:4], _MONTH_NUMBER.get(name[:3], 0))
    return datetime(int(year) + 2000 * (len(year) <= 2), number, int(day), tzinfo=UTC).timestamp()


def date_orders(texts: Iterable[str]) -> tuple[list[DateOrder], int]:
    """The orders that a run of dates allows, and the number of its days that were looked at.

    Points, a number above 12, or days that follow each other in one order alone settle it.
    """
    days: dict[tuple[str, str, str], None] = {}
    for text in texts:
        if found := _DATE.fullmatch(text.strip()) or _DATE.fullmatch(_respelt(text.strip())):
            a, b, c = found["a"], found["b"], found["c"]
            days[a, b, c] = None
            if not (a + b).isdigit() or len(a) == 4 or int(a) > 12:
                return ["dmy"], len(days)
            if int(b) > 12:
                return ["mdy"], len(days)
            if found["mark"] == ".":
                return ["dmy"], len(days)
    orders: list[DateOrder] = ["dmy", "mdy"]
    if all(int(a) == int(b) for a, b, _ in days):
        return orders[:1], len(days)
    return [order for order in orders if _follow_each_other(days, order)] or orders, len(days)


def _follow_each_other(days: Iterable[tuple[str, str, str]], order: DateOrder) -> bool:
    try:
        return all(b - a <= DAY_S for a, b in pairwise(sorted(_midnight_s(*day, order) for day in days)))
    except ValueError:
        return False


def epoch_unit_s(value: float) -> float | None:
    """The second, millisecond, microsecond or nanosecond in which `value` would be a Unix time."""
    earliest, latest = EPOCH_RANGE_S
    return next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if earliest < value * unit < latest), None)
