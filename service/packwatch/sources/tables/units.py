"""The units that tables use, and the many ways they are spelt."""

import re
import unicodedata
from dataclasses import dataclass, replace


@dataclass(frozen=True, slots=True)
class Unit:
    """A value in the product's own unit is `value * times / per + plus`, which keeps 3712 mV at 3.712 V."""

    name: str
    times: float = 1.0
    per: float = 1.0
    plus: float = 0.0


def _spellings(*units: tuple[Unit, str]) -> dict[str, Unit]:
    return {spelling: unit for unit, others in units for spelling in (unit.name.lower(), *others.split())}


UNITS = {
    "time": _spellings(
        (Unit("s"), "sec secs second seconds сек"),
        (Unit("ms", per=1e3), "msec millis millisecond milliseconds"),
        (Unit("us", per=1e6), "usec micros microsecond microseconds"),
        (Unit("ns", per=1e9), "nanosecond nanoseconds"),
        (Unit("min", 60), "mins minute minutes"),
        (Unit("h", 3600), "hr hrs hour hours"),
        (Unit("d", 86_400), "day days"),
    ),
    "current": _spellings(
        (Unit("A"), "amp amps ampere amperes а"),
        (Unit("mA", per=1e3), "mamps milliamp milliamps milliampere ма"),
        (Unit("uA", per=1e6), "microampere"),
        (Unit("kA", 1e3), ""),
    ),
    "voltage": _spellings(
        (Unit("V"), "volt volts vdc в"), (Unit("mV", per=1e3), "mvolts millivolt millivolts мв")
    ),
    "temperature": _spellings(
        (Unit("C"), "degc celsius degreec degreesc degreecelsius oc с"),
        (Unit("K", plus=-273.15), "kelvin"),
        (Unit("F", 5, 9, -160 / 9), "degf fahrenheit"),
    ),
    "soc": _spellings((Unit("%", per=100), "pct percent"), (Unit("fraction"), "")),
    "ah": _spellings(
        (Unit("Ah"), "ahr amphr amphour amphours amperehour"),
        (Unit("mAh", per=1e3), "mahr mamphr"),
        (Unit("uAh", per=1e6), ""),
        (Unit("As", per=3600), "coulomb coulombs"),
    ),
}
STEP = r"0[.,]0{0,3}1|10{1,2}(?= ?m[avs])"
"""What a BMS counts in, as in "0.1A" or "10mV"."""
_STEPPED = re.compile(rf"\s*[x×*]?(?P<step>{STEP}) ?(?P<unit>\D+)")


def fold(text: str) -> str:
    """Lower case, with compatibility characters and the micro sign in their plain forms."""
    if text.isascii():
        return text.lower()
    text = unicodedata.normalize("NFKC", text).lower().replace("μ", "u")
    return re.sub("\ufffd(?=a\\.?h?\\b)", "u", text)  # a micro sign that an earlier re-saving lost


def unit_of(role: str, text: str) -> Unit | None:
    """The unit that `text` spells, as in `mA.h`, `[V]` or `°C` with its degree sign damaged."""
    if role == "soc" and text.strip(" ()[]") == "%":
        return UNITS[role]["%"]
    text = fold(text).replace("ï¿1⁄2", "")
    if (stepped := _STEPPED.fullmatch(text)) and (unit := unit_of(role, stepped["unit"])):
        step = stepped["step"].replace(",", ".")
        return replace(unit, name=f"{step} {unit.name}", per=round(unit.per / float(step), 6))
    if re.search(r"[\d%/ω]", text):
        return None
    return UNITS[role].get(re.sub("[^a-z]", "", text)) or UNITS[role].get(re.sub("[^а-я]", "", text))


def names_of(role: str) -> str:
    return ", ".join(dict.fromkeys(unit.name for unit in UNITS[role].values()))
