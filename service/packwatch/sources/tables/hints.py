"""Columns that their names only hint at, as in `[BMS] HV Battery Current` or `Напряжение ячейки 7 (В)`.

An app logs much else, in any language, so a hint only makes a candidate. Its values decide, in `choice`.
"""

import re
from collections.abc import Callable
from functools import lru_cache

from packwatch.sources.tables.column import LONGEST_NAME, Column, Found, is_unit, split_unit
from packwatch.sources.tables.units import Unit, fold, unit_of

HINTED = {"time": "time?", "current": "current?", "voltage": "cells?", "temperature": "temperature?"}
"""The kind under which the candidates for each role are found."""
_AGGREGATE = re.compile(r"\.mean$|^mean_(?=.*\d)")
"""As Grafana and InfluxDB name a mean over time, which is not one over the cells."""


@lru_cache(4096)
def words(name: str) -> tuple[str, ...]:
    """Without numbers and punctuation: "battery.maxCell3_V" has battery, max, cell and v."""
    return tuple(re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))))


def _any_word(*patterns: str) -> Callable[[str], bool]:
    pattern = re.compile("|".join(" ".join(patterns).split()))
    return lambda name: any(map(pattern.fullmatch, words(name)))


says_cell = _any_word(
    r"\w*cell\w* zell\w* cel celda\w* c[eé]lula\w* cela ogniw\w* článe?k\w* kenno\w* hücre\w* ячей\w* ячеек",
    r"комір\w* \w*(电芯|单体|セル|셀)\w* bricks? blocks? cp",
)
says_voltage = _any_word(r"\w*volt\w* \w*spann\w* tensi\w* tensão napi[eę]\w* напр\w* \w*(电压|電圧|전압)\w*")
says_battery = _any_word(
    r"\w*bat[te]\w* bat \w*pack\w* akk?u\w* accu hv\w* bms becm lbc modul\w*",
    r"бат\w* акб ввб \w*(电池|배터리)\w*",
)
_says_current = _any_word(
    r"\w*current curr amps? amper\w* \w*str[oöø]+m\w* courant intensi\w* corr?i?ente pr[aą]d proud",
    r"virta áram akım\w* ток струм \w*(电流|電流|전류)\w*",
)
says_temperature = _any_word(
    r"\w*temps? tcell temp[eé]r\w* \w+temp[eé]ratur\w* ntc темп\w* \w*(温度|온도)\w*"
)
_says_time = _any_word(r"\w*time \w*stamp ts date\w* datum \w*zeit epoch unix utc changed updated время дата")
says_charging = _any_word(r"charg\w* chg lade\w* 充电\w*")
says_discharging = _any_word(r"discharg\w* dsg dchg entlade\w* 放电\w*")
is_summary = _any_word(
    r"min\w* max\w* avg average mean median lowest highest мин\w* макс\w* \w*最[高低大小]\w*"
)
is_no_measurement = _any_word(
    r"delta diff\w* dev deviation bal balanc\w* lim limit\w* target req\w* set\w* allow\w* avail\w* rated",
    r"res resist\w* \w*widerstand\w* сопр\w* m?ohms? m?ω ir soc soh ocv open status state flags? alarm",
    r"accumul\w* cumul\w* ah k?wh k?w pct",
)
is_other_device = _any_word(
    r"aux\w* lv ldc dcdc motor inv inverter phase obc charger evse ac ptc heat\w* compressor fan pump",
    r"solar pv tire tyre cabin ambient outdoor outside inlet outlet coolant mos\w* fet obd",
)


def is_only_a_temperature(name: str) -> bool:
    """It does not say of what, so in a battery's table it is the battery's."""
    return len(words(split_unit(name)[0])) == 1 and says_temperature(name)


def add_hinted(found: Found, names: list[str]) -> None:
    """Add candidates for the roles that no column is plainly named for. A time may always have a rival."""
    plain = {column.index for columns in found.values() for column in columns}
    open_roles = {"time", "current", "voltage", "temperature"} - found.keys() | {"voltage", "time"}
    if "cells" in found:
        open_roles.remove("voltage")
    for index, name in enumerate(names):
        if index in plain or not 0 < len(name) < LONGEST_NAME:
            continue
        role, unit = _hint(name) or ("", None)
        if index == 0 and role != "time" and not name[0].isdigit():
            stated = (unit_of("time", word) for word in words(name) if len(word) > 1)
            found.setdefault("time?", []).append(Column(0, name, "time", next(filter(None, stated), None)))
        if role in open_roles:
            number = tuple(map(int, re.findall(r"\d{1,6}", name)))
            found.setdefault(HINTED[role], []).append(Column(index, name, role, unit, number))


@lru_cache(1024)
def _hint(name: str) -> tuple[str, Unit | None] | None:
    if not words(name) or name.startswith("|"):
        return None
    name = _AGGREGATE.sub("", name)
    stated = split_unit(name)[1]
    if not stated and " " not in name and _says_current(topic := name.rpartition("/")[2]):
        name = topic  # The levels above say where it is filed, as in bms/soc/current.
    if not stated and len(words(name)) > 1 and is_unit(words(name)[-1]) and not name[-1].isdigit():
        stated = words(name)[-1]
    if _says_time(name):
        return "time", unit_of("time", stated)
    if is_no_measurement(name) or "%" in name:
        return None
    is_sensor = says_temperature(name) or (says_battery(name) and words(name)[-1] == "t")
    if (unit := unit_of("temperature", stated)) or (not stated and is_sensor):
        return "temperature", unit
    if is_summary(name):
        return None
    if (unit := unit_of("current", stated)) or (not stated and (_says_current(name) or name == "A")):
        return "current", unit
    if re.search(r"\d", name) and ((unit := unit_of("voltage", stated)) or not stated):
        return "voltage", unit
    return None
