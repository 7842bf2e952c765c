"""The many ways in which DBC files spell a few units."""

import re
from functools import lru_cache

_VOLTAGES = {"V": (1.0, 0.0), "mV": (1e-3, 0.0), "uV": (1e-6, 0.0)}
UNITS_OF = {
    "cell_voltage": _VOLTAGES,
    "pack_voltage": _VOLTAGES,
    "current": {"A": (1.0, 0.0), "mA": (1e-3, 0.0)},
    "temperature": {"C": (1.0, 0.0), "K": (1.0, -273.15), "F": (5 / 9, -32 * 5 / 9)},
    "soc": {"%": (1.0, 0.0), "fraction": (100.0, 0.0)},
}
"""For each quantity, its units with the factor and the shift that lead to the first of them."""

_VOLT, _AMPERE, _DEGREES = (
    "(v|volts?|voltage|伏特?)(dc)?",
    "(a|amps?|amperes?|安培?)(dc)?",
    "(deg|degrees?|grad|o)?",
)
_SPELLINGS = {
    "V": _VOLT,
    "mV": f"(m|mill?i|毫){_VOLT}",
    "uV": f"(u|µ|μ|micro){_VOLT}",
    "A": _AMPERE,
    "mA": f"(m|mill?i|毫){_AMPERE}",
    "C": f"{_DEGREES}(c|cel[sc]ius|centigrade)|cdeg|deg|degrees?|℃|(摄氏)?度",
    "K": f"{_DEGREES}(k|kelvin)",
    "F": f"{_DEGREES}(f|fahrenheit)|℉",
    "%": "%(soc)?|soc%?|pct|per(cent(age)?)?|prozent",
    "": "none|na|unit|nounit",
}


def conversion(quantity: str, unit: str) -> tuple[float, float]:
    """The factor and the shift of a unit that the user states, such as "mV" or "0.1 mV"."""
    found, units = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?)? ?(\w+|%)", unit), UNITS_OF[quantity]
    if not found or found[2] not in units or not (step := float(found[1] or 1)):
        raise ValueError(f'write one of {", ".join(units)}, or a step such as "0.1 {next(iter(units))}"')
    factor, shift = units[found[2]]
    return step * factor, shift


def step_named(text: str) -> tuple[float, str] | None:
    """The step and the symbol of a unit that has a step in it, such as "0.1A", "10 mA" or "dA"."""
    text = {"dA": "0.1A", "cA": "0.01A", "dV": "0.1V", "cV": "0.01V"}.get(text.strip(), text)
    found = re.fullmatch(r"\s*(0[.,]0{0,3}1|10{1,2})\s*(\D+)", text)
    return (float(found[1].replace(",", ".")), unit_named(found[2])) if found else None


@lru_cache(maxsize=1024)
def unit_named(text: str) -> str:
    """The usual symbol of a unit, "" if none is stated, and the text itself if it is another unit."""
    word = re.sub(r"[\s_\[\]()./-]|^unit_", "", text.rpartition(":")[2].lower())
    # A degree sign arrives as all sorts of things once a file has been through the wrong code page.
    for spelling in (word, re.sub(r"^([^ -~]|\?){1,3}(?=[cf]$)|^[°º]$", "deg", word)):
        for symbol, spellings in _SPELLINGS.items():
            if re.fullmatch(spellings, spelling):
                return symbol
    return text if word else ""
