"""One field of a table as a number, in the many ways that people write one."""

import math
import re
from collections.abc import Iterable
from typing import Literal

from packwatch.sources.tables.units import Unit, fold, unit_of

Decimal = Literal["point", "comma"]

_MISSING = re.compile(
    r"|[-+]?(?:nan|inf(?:inity)?)|n[/.]?a\.?|nat|null|none|unknown|unavailable|[-–—?.]+|#[a-z/0]+[!?]?"
)
_GROUPED = r"\d{{1,3}}(?:[{0} '’]\d{{3}})+"
_PARTS = re.compile(
    r"(?P<sign>[-+(]?) ?(?P<digits>[\d.,][\d.,'’ ]{0,60}?(?:e[-+]?\d+)?)(?P<after>[-)]?) ?(?P<unit>\D{0,12})"
)
_DIGITS = {
    "point": re.compile(rf"(?:(?:\d+|(?!0){_GROUPED.format(',')})(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"),
    "comma": re.compile(rf"(?:(?:\d+|(?!0){_GROUPED.format('.')})(?:,\d*)?|,\d+)(?:e[-+]?\d+)?"),
}
_DISCHARGING = re.compile(r"^d$|^dis|dch|disch|entlad|放电")
_CHARGING = re.compile(r"^c$|^cha$|chg|charg|充电")


def _tidy(text: str) -> str:
    return fold(text).replace("−", "-").replace("–", "-").strip().removeprefix("'")


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(_tidy(text)))


def number(text: str, decimal: Decimal, role: str = "", unit: Unit | None = None) -> float:
    """The field's value, or NaN if it is marked as missing. A unit beside it must be the column's."""
    if not text:
        return math.nan
    if ("." if decimal == "comma" else "_") not in text:
        try:
            return float(text.replace(",", ".") if decimal == "comma" else text)
        except ValueError:
            pass
    if is_missing(text):
        return math.nan
    parts = _PARTS.fullmatch(_tidy(text))
    if not parts or not _DIGITS[decimal].fullmatch(parts["digits"]):
        raise ValueError(text)
    if parts["sign"] + parts["after"] not in ("", "+", "-", "()"):
        raise ValueError(text)
    if parts["unit"] and not (role and unit and unit_of(role, parts["unit"]) == unit):
        raise ValueError(text)
    digits = re.sub(r"[, '’]" if decimal == "point" else r"[. '’]", "", parts["digits"]).replace(",", ".")
    return -float(digits) if parts["sign"] == "-" or parts["after"] else float(digits)


def is_number(text: str) -> bool:
    return bool(_PARTS.fullmatch(_tidy(text)))


def unit_beside(text: str, role: str) -> Unit | None:
    parts = _PARTS.fullmatch(_tidy(text))
    return unit_of(role, parts["unit"]) if parts else None


def decimals_allowed(texts: Iterable[str]) -> tuple[list[Decimal], str]:
    """The decimal marks that fit most fields, and a field that the two would read differently, if any."""
    votes = {"point": 0, "comma": 0}
    doubtful = ""
    for text in texts:
        if re.search("[.,]", text) and (parts := _PARTS.fullmatch(_tidy(text))):
            fitting = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(parts["digits"])]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            elif fitting:
                doubtful = doubtful or text
    marks: list[Decimal] = ["point", "comma"]
    return [mark for mark in marks if votes[mark] == max(votes.values())], doubtful


def direction(state: str) -> float:
    """-1 if a cycler's word for its step says that it discharges, 1 if that it charges, else 0."""
    word = state.strip().lower()
    return -1.0 if _DISCHARGING.search(word) else 1.0 if _CHARGING.search(word) else 0.0
