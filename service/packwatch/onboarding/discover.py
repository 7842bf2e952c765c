"""Which signals of a DBC are likely to be the cells, the current and so on, from names, units and ranges."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable

from packwatch.cell.model import CellModel
from packwatch.common.errors import InputError
from packwatch.onboarding.families import families, spelling, words
from packwatch.signals.dbc import Dbc, DbcSignal
from packwatch.signals.layout import Quantity
from packwatch.signals.mapping import Names
from packwatch.signals.units import UNITS_OF, conversion, step_named, unit_named

Family = list[DbcSignal]


def _any_word(*patterns: str) -> Callable[[str], bool]:
    pattern = re.compile("|".join(" ".join(patterns).split()))
    return lambda name: any(pattern.fullmatch(word) for word in words(name))


_is_extreme = _any_word(r"v?min\w* v?max\w* \w*(min|max) high\w* low\w* hi lo peak")
_is_mean = _any_word("avg ave average mean median")
_is_no_measurement = _any_word(
    r"delta diff\w* dev\w* spread flags? \w*valid\w* bal balanc\w* ballanc\w* status state err\w* fault\w*",
    r"alarm warn\w* lim\w* thresh\w* target req\w* cmd command set\w* demand allow\w* avail\w* rated nominal",
    r"id idx index num\w* count\w* counter cnt mux crc checksum res resist\w* soc soh offset cal calib\w*",
    r"over\w* under\w* cutoff hist\w* integrated time\w* age",
)
_is_second_best = _any_word(
    r"adj\w* open ocv raw filt\w* smooth\w* comp\w* corr\w* est\w* debug dbg diag\w* afe redund\w* backup"
)
_is_cell = _any_word(r"\w*cell\w* cel cv bricks? blocks? zell\w* celdas? celulas? ogniwo vc")
_is_battery = _any_word(
    r"\w*cell\w* \w*batt\w* [vi]?bat [vi]?pack\w* string stack modules? accu\w* akku\w* bateria",
    r"\w*bms bps ams bmu bmc becm cmu cmc csc lb lbc ess ress hvb",
)
_is_other_device = _any_word(
    r"charger obc evse chademo ccs mains ac motor inv inverter ph phase stator dcdc lv aux\w* ptc",
    r"coil contactor compressor tpms tire brake steering solar mppt input output ref analog gpio adc supply",
    r"iso\w* insulation leak\w* precharge heater pump fan",
)
_is_voltage = _any_word(
    r"\w*volt\w* m?v u v(bat\w*|pack|sum|total|cell\w*)", r"\w*spann\w* tensi\w* tensao napiecie"
)
_is_current = _any_word(
    r"\w*current curr? amps? amperage i i(bat\w*|pack) \w*stroo?m courant intensi\w* corri?ente prad"
)
_is_temperature = _any_word(r"\w*temp\w* therm\w* ntc t")
_is_no_cell_temperature = _any_word(
    r"coolant inlet outlet ambient air pcb board die chip ic mcu cpu fet mos\w* shunt sink heatsink internal"
)
_is_whole_pack = _any_word(r"[vi]?pack\w* total sum")
_is_high_voltage = _any_word("hv ts shunt ivt")
is_module = _any_word(
    r"ic chip\w* mod module\w* seg\w* bank board slave stack cmu csc bmb afe ltc node section modul stapel"
)
_is_position = _any_word(
    r"\w*idx \w*index id no nr num\w* \w*nummer cell\w* zell\w*",
    r"tap ch chan\w* group page mux\w* addr\w* sensor",
)
_is_plainly_index = _any_word(r"\w*idx \w*index id")
_is_never_index = _any_word(
    r"alive roll\w* crc checksum fault\w* err\w* flags? \w*valid\w* bal\w*",
    r"status state age soc res resist\w* total",
)
_is_no_pack_soc = _any_word(
    r"target req\w* lim\w* delta diff\w* change correction start end cell\w* \w*valid\w*"
)
_is_for_display = _any_word(r"ui \w*socui disp\w* dash\w* usable user")
_is_counter = _any_word(r"count\w* cnt ctr seq\w* frame msg message")
_NAMED_LIKE = {"current": _is_current, "temperature": _is_temperature, "pack_voltage": _is_voltage}


def is_index(name: str) -> bool:
    """By its name. A counter or a frame's own number is an index only if a log shows it to be."""
    return (is_module(name) or _is_position(name)) and not _is_counter(name)


class Candidates:
    """Each method gives its candidates with the likeliest first."""

    def __init__(self, dbc: Dbc, model: CellModel) -> None:
        self.names = Names(dbc)
        self.model = model
        self.cell_v = float(model.ocv_v[len(model.ocv_v) // 2])
        self._sound = [entry for entry in dbc.signals if _is_sound(dbc, entry)]
        self._sent_by = Counter(entry.message.sender for entry in self._sound)
        self._measurements = [
            entry for entry in self._sound if entry.bits.length >= 7 and not _is_no_measurement(entry.name)
        ]

    def cells(self, in_any_unit: bool = False) -> list[Family]:
        """Families of a signal for each cell. `in_any_unit` leaves it to a log to tell their scale."""
        entries = [entry for entry in self._measurements if self._could_be_cell(entry, in_any_unit)]
        return self._ranked(families(entries), lambda family: self.cell_score(family, len(family)))

    def indexed_cells(self, in_any_unit: bool = False) -> list[Family]:
        """Families that may carry one cell after another, as an index in their message says."""
        entries = [e for e in self._measurements if self._could_be_cell(e, in_any_unit) and self.indices([e])]

        def score(family: Family) -> float:
            indices = self.indices(family)
            about = " ".join([family[0].full_name, family[0].message.sender, *(e.name for e in indices)])
            if not (in_any_unit or _is_battery(about) or _is_cell(about) or is_module(about)):
                return 0
            is_named = any(is_index(each.name) for each in indices)
            return self.cell_score(family, len(family) * (32 if is_named else 8 if indices else 0))

        return self._ranked(families(entries), score, most=16)

    def cell_score(self, family: Family, cells: int) -> float:
        entry = family[0]
        is_named = _is_cell(entry.name) or _is_cell(entry.message.name)
        if cells < (2 if is_named else 4 if _is_battery(entry.full_name) else 8):
            return 0
        doubts = _is_second_best(entry.full_name) + 2 * _is_other_device(entry.name)
        doubts += cells > len(family) and _is_no_measurement(entry.message.name)
        return math.log2(cells) + 3 * is_named - 1.5 * doubts - len(entry.name) / 1000

    def indices(self, family: Family) -> Family:
        """The plain small numbers that each of the family's messages has, other than its own multiplexer."""
        first = family[0]
        taken = {each.bits for selectors in self.names.dbc.signal(first).present for each in selectors}
        elsewhere = [{each.name for each in m.signals.values()} for m in {entry.message for entry in family}]
        return [
            entry
            for entry in first.message.signals.values()
            if _could_number(entry) and entry.bits not in taken and entry not in family
            if entry.multiplexer_values in ([], first.multiplexer_values) and _is_sound(self.names.dbc, entry)
            if not (_is_never_index(entry.name) or _is_extreme(entry.name))
            if not (entry.bits.length == first.bits.length > 8 and not _is_no_measurement(entry.name))
            if all(entry.name in names for names in elsewhere)
        ]

    def currents(self, cells: Family) -> list[Family]:
        def score(family: Family) -> float:
            entry = family[0]
            low, high = self.span(entry, "current")
            is_wide = max(-low, high) >= self.model.capacity_ah / 2
            return self._belonging(entry, cells) + 2 * (low < 0 < high) + is_wide - 0.5

        return self._ranked(([entry] for entry in self._singles("current")), score)

    def pack_voltages(self, cells: Family) -> list[Family]:
        least_v = min(len(cells), 24) * self.cell_v  # A DBC may have room for many more cells than the pack.
        entries = [
            entry
            for entry in self._singles("pack_voltage")
            if self.span(entry, "pack_voltage")[1] >= least_v and not _is_cell(entry.name)
        ]
        others = set(cells)
        found = ([entry] for entry in entries if entry not in others)
        return self._ranked(found, lambda family: self._belonging(family[0], cells) - 1.5)

    def socs(self, cells: Family) -> list[Family]:
        """Only in percent by the DBC's word, since nothing else would show that the scale is wrong."""
        entries = [
            entry
            for entry in self._sound
            if entry.bits.length >= 7 and unit_named(entry.unit) == "%"
            if re.search(r"\bsoc|state of charge|stateofcharge", " ".join(words(entry.name)))
            if not (_is_no_pack_soc(entry.name) or _is_extreme(entry.name))
            if self.span(entry, "soc")[0] <= 0 and 100 <= self.span(entry, "soc")[1] < 1000
        ]
        return self._ranked(
            ([entry] for entry in entries),
            lambda family: 2 + self._belonging(family[0], cells) - _is_for_display(family[0].name),
        )

    def temperatures(self, cells: Family) -> list[Family]:
        def score(family: Family) -> float:
            entry = family[0]
            if (belonging := self._belonging(entry, cells)) < 1 and (len(family) < 8 or belonging < 0):
                return 0
            is_summary = _is_extreme(entry.name) or _is_mean(entry.name)
            is_lowest = any(word.startswith(("min", "low")) for word in words(entry.name))
            size = 0 if is_summary else 1 + math.log2(len(family))
            return 1 + size + belonging / 4 + _is_cell(entry.name) - is_lowest / 2 - len(entry.name) / 1000

        entries = [
            entry
            for entry in self._measurements
            if self._measures(entry, "temperature") and not _is_no_cell_temperature(entry.full_name)
        ]
        return self._ranked(families(entries), score)

    def balancing(self, cells: Family) -> Family:
        """Only a flag for each cell will do, since a wrong one would mask good readings."""
        flags = [
            e for e in self._sound if e.bits.length == 1 and re.search("bal|bleed|shunt", e.name.lower())
        ]
        return next((each for each in families(flags) if len(each) == len(cells) > 1), [])

    def validity(self, family: Family) -> tuple[Family, int]:
        """A flag for each signal, named after it in its message, and the flags' value when valid."""
        by_message = {
            message: [e for e in message.signals.values() if e.bits.length <= 2 and "valid" in e.name.lower()]
            for message in {entry.message for entry in family}
        }
        named = {(f.message, _without_validity(f.name)): f for flags in by_message.values() for f in flags}
        flags = [flag for e in family if (flag := named.get((e.message, _without_validity(e.name))))]
        if len(flags) < len(family) or not spelling(self.names, flags):
            return [], 0
        labelled = [raw for raw, text in flags[0].labels.items() if text.strip().lower() in ("valid", "ok")]
        return flags, labelled[0] if labelled else int(
            not re.search("(in|not_?)valid", flags[0].name.lower())
        )

    def unit(self, entry: DbcSignal, quantity: Quantity) -> str | None:
        """The unit to state in the configuration, where the DBC's would mislead."""
        stated = unit_named(entry.unit)
        if quantity == "cell_voltage" and stated in ("", "V") and entry.scale >= 0.1 and not entry.is_float:
            return "mV" if entry.bits.length >= 12 else None
        if (stepped := step_named(entry.unit)) and stepped[1] in UNITS_OF[quantity]:
            return f"{stepped[0]:g} {stepped[1]}" if abs(entry.scale) == 1 else stepped[1]
        if quantity == "current" and _is_mislabelled_current(entry):
            return "A"
        if not stated and (suffix := re.search(r"_(mV|mA)$", entry.name)) and suffix[1] in UNITS_OF[quantity]:
            return suffix[1]
        return None

    def span(self, entry: DbcSignal, quantity: Quantity, unit: str | None = None) -> tuple[float, float]:
        """The least and the most that the signal can say, in V, A or °C. `unit` overrules the DBC's."""
        if entry.is_float:
            return -math.inf, math.inf
        factor, shift = conversion(quantity, unit) if unit else self._conversion(entry, quantity)
        low, high = sorted(value * factor + shift for value in self.names.dbc.signal(entry).ends)
        return low, high

    def factor(self, entry: DbcSignal, quantity: Quantity) -> float:
        return self._conversion(entry, quantity)[0]

    def stated_factor(self, entry: DbcSignal, quantity: Quantity) -> float | None:
        """By the DBC's own unit. None if that does not suit the quantity."""
        unit = unit_named(entry.unit)
        return UNITS_OF[quantity].get(unit, (None,))[0] if unit else 1.0

    def _conversion(self, entry: DbcSignal, quantity: Quantity) -> tuple[float, float]:
        if unit := self.unit(entry, quantity):
            return conversion(quantity, unit)
        return UNITS_OF[quantity].get(unit_named(entry.unit), (1.0, 0.0))

    def _could_be_cell(self, entry: DbcSignal, in_any_unit: bool) -> bool:
        name, unit = entry.name, unit_named(entry.unit)
        if _is_extreme(name) or _is_mean(name):
            return False
        if unit and unit not in UNITS_OF["cell_voltage"]:
            return (
                in_any_unit and (_is_voltage(name) or _is_voltage(entry.unit)) and not _is_temperature(name)
            )
        is_other = _is_temperature(entry.full_name) and not _is_voltage(name)
        is_named = _is_cell(name) or _is_voltage(name) or (in_any_unit and _is_voltage(entry.message.name))
        if not unit and (is_other or _is_current(name) or not is_named):
            return False
        if in_any_unit:
            return not (is_other and "temp" in name.lower())
        low, high = self.span(entry, "cell_voltage")
        step_v = 0 if entry.is_float else abs(entry.scale) * self._conversion(entry, "cell_voltage")[0]
        return low < self.cell_v < high and step_v <= self.cell_v / 100

    def _measures(self, entry: DbcSignal, quantity: Quantity) -> bool:
        if quantity == "current" and _is_mislabelled_current(entry):
            return True
        _, unit = step_named(entry.unit) or (1, unit_named(entry.unit))
        return unit in UNITS_OF[quantity] if unit else _NAMED_LIKE[quantity](entry.name)

    def _singles(self, quantity: Quantity) -> list[DbcSignal]:
        return [
            entry
            for entry in self._measurements
            if self._measures(entry, quantity) and not (_is_extreme(entry.name) or _is_mean(entry.name))
        ]

    def _belonging(self, entry: DbcSignal, cells: Family) -> float:
        """How surely a signal is about the battery that the cells are in."""
        name, message = entry.name, entry.message
        sender = cells[0].message.sender
        is_telling = _is_battery(sender) or 4 * self._sent_by[sender] < len(self._sound)
        return (
            2 * _is_battery(name)
            + 1.5 * _is_battery(message.name)
            + _is_whole_pack(entry.full_name)
            + _is_high_voltage(entry.full_name)
            + (message.sender == sender != "Vector__XXX" and is_telling)
            + 2 * (words(name) in (["current"], ["voltage"]))
            - 5 * (_is_other_device(name) or "12v" in entry.full_name.lower())
            - 3 * _is_other_device(message.name)
            - 1.5 * _is_second_best(entry.full_name)
            - 1.5 * bool({"raw", "debug", "dbg"} & set(words(name)))
            - 0.25 * bool(entry.multiplexer_values)
            - 0.5 * (not unit_named(entry.unit))
            - 2 * _is_mislabelled_current(entry)
        )

    def _ranked(
        self, found: Iterable[Family], score: Callable[[Family], float], most: int = 8
    ) -> list[Family]:
        scored = sorted(((score(family), family) for family in found), key=lambda pair: -pair[0])
        return [family for points, family in scored[:most] if points > 0 and spelling(self.names, family)]


def _could_number(entry: DbcSignal) -> bool:
    """A small whole number. One that is named an index may be wide, or have a unit by mistake."""
    if entry.is_float or entry.scale < 1 or entry.scale % 1:
        return False
    if _is_plainly_index(entry.name) and not _is_voltage(entry.name):
        return entry.bits.length <= 32
    has_unit = any(unit_named(entry.unit) in units for units in UNITS_OF.values())
    return entry.bits.length <= 16 and not has_unit and (entry.scale == 1 or is_index(entry.name))


def _is_mislabelled_current(entry: DbcSignal) -> bool:
    """Named as a current, with the unit of the voltage that its line was copied from."""
    is_in_volts = unit_named(entry.unit) in UNITS_OF["pack_voltage"]
    return is_in_volts and words(entry.name)[-1:] == ["current"] and not _is_voltage(entry.name)


def _is_sound(dbc: Dbc, entry: DbcSignal) -> bool:
    try:
        dbc.signal(entry)
    except InputError:
        return False
    return True


def _without_validity(name: str) -> str:
    return re.sub(r"(is_?|not_?|in)?valid(ity)?|flag|_", "", name.lower())
