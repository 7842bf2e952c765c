"""From the names in `[packs.signals]` to the signals of a DBC file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from itertools import groupby, islice, pairwise, product

from packwatch.common.errors import InputError
from packwatch.records.readings import MAX_CELLS
from packwatch.signals.dbc import Dbc, DbcSignal
from packwatch.signals.layout import MEASURED, Bits, Flag, Quantity, Selector, Signal
from packwatch.signals.settings import Index, SignalSettings, ValidFlag
from packwatch.signals.units import UNITS_OF, conversion, unit_named


def mapped_signals(dbc: Dbc, settings: SignalSettings, cells: int) -> dict[Quantity, list[Signal]]:
    """The signals that the settings name, scaled to V, A, °C and %. The current keeps the DBC's sign."""
    names = Names(dbc)
    unused = {number - 1 for number in settings.unused_inputs}
    inputs = cells + len(unused)
    if max(unused, default=0) >= inputs:
        raise names.error(
            "unused_inputs", f"input {max(unused) + 1} lies beyond the {cells} cells. Remove it."
        )
    wanted = {"cell_voltage": inputs, "temperature": settings.temperature_sensors}
    signals: dict[Quantity, list[Signal]] = {}
    for quantity in MEASURED:
        if not (given := getattr(settings, quantity)):
            continue
        single, count = isinstance(given, str), wanted.get(quantity)
        entries = names.find(quantity, (given,) if single else given, count)
        if single and len(entries) > 1:
            raise names.error(quantity, f"{given!r} matches {len(entries)} signals. Name just one.")
        found = [_in_base_units(dbc, each, quantity, getattr(settings.units, quantity)) for each in entries]
        if (valid := getattr(settings.valid, quantity)) and found:
            found = _with_flags(names, found, valid, f"valid.{quantity}")
        if indices := getattr(settings.index, quantity, ()):
            found = list(islice(_indexed(names, quantity, entries, found, indices), count or MAX_CELLS))
        if len(found) < (count or 0):
            key = "cells" if quantity == "cell_voltage" else "temperature_sensors"
            needed = f"{key} = {cells if key == 'cells' else count}"
            raise names.error(
                quantity, f"it names {len(found)} signals, but {needed}. Correct one or the other."
            )
        signals[quantity] = found
    if settings.balancing:
        signals["balancing"] = _balancing(names, settings.balancing, inputs, settings.index.cell_voltage)
    for quantity in signals.keys() & {"cell_voltage", "balancing"}:
        signals[quantity] = [each for k, each in enumerate(signals[quantity]) if k not in unused]
    return signals


class Names:
    """Looks signals up by name, by "Message.Signal", and by patterns in which {n} stands for digits."""

    def __init__(self, dbc: Dbc) -> None:
        self.dbc = dbc
        self._by_name: dict[str, list[DbcSignal]] = {}
        for entry in dbc.signals:
            for name in (entry.name, entry.full_name):
                self._by_name.setdefault(name, []).append(entry)

    def is_unique(self, name: str) -> bool:
        return len(self._by_name.get(name, ())) == 1

    def error(self, key: str, text: str) -> InputError:
        return InputError(f"signals.{key}, in {self.dbc.path}: {text}")

    def find(self, key: str, names: tuple[str, ...], most: int | None = None) -> list[DbcSignal]:
        """The first `most` signals that the names stand for."""
        found: dict[DbcSignal, None] = {}
        for name in names:
            room = None if most is None else max(most - len(found), 0)
            for entry in self._matching(key, name, room) if "{n}" in name else self._named(key, name)[:room]:
                if entry in found:
                    raise self.error(key, f"{entry.name} is named twice. Remove one.")
                found[entry] = None
        return list(found)

    def _named(self, key: str, name: str) -> list[DbcSignal]:
        entries = self._by_name.get(name, [])
        if not entries:
            raise self.error(key, f"there is no signal {name!r}. {self._hint(name)}")
        if len(entries) > 1:
            raise self._repeated(key, entries[0], entries[1], name)
        return entries

    def _matching(self, key: str, pattern: str, most: int | None) -> list[DbcSignal]:
        form = re.compile(r"(\d{1,18}+)".join(map(re.escape, pattern.split("{n}"))))
        matches = [
            (tuple(map(int, match.groups())), entry)
            for entry in self.dbc.signals
            if (match := form.fullmatch(entry.full_name if "." in pattern else entry.name))
        ]
        if not matches:
            raise self.error(key, f"no signal matches {pattern!r}. {self._hint(pattern)}")
        matches.sort(key=lambda match: match[0])
        for used, ((before, first), (after, second)) in enumerate(pairwise(matches), 1):
            if most is not None and used > most:
                break
            if before == after:
                raise self._repeated(key, first, second, pattern)
            if used != most and not _follows(before, after, matches[0][0]):
                raise self.error(
                    key,
                    f"{pattern!r} has a gap between {first.name} and {second.name}. If a signal is spelt "
                    "otherwise, or the gap is meant, give a list of names.",
                )
        return [entry for _, entry in matches[:most]]

    def _repeated(self, key: str, first: DbcSignal, second: DbcSignal, name: str) -> InputError:
        where = f"{name!r} matches both {first.full_name} (line {first.line}) and {second.full_name}"
        if first.message.name == second.message.name:
            return self.error(key, f"{where} (line {second.line}). Rename one, or give a list of names.")
        return self.error(key, f'{where}. Put the message first, as in "{first.message.name}.{name}".')

    def _hint(self, name: str) -> str:
        known = {re.sub(r"\d+", "{n}", each) if "{n}" in name else each for each in self._by_name}
        by_lower = {each.lower(): each for each in sorted(known)[:20_000] if len(each) < 200}
        if nearest := get_close_matches(name.lower()[:200], by_lower, n=1):
            return f"Did you mean {by_lower[nearest[0]]!r}?"
        return "`packwatch init --dbc` finds the names for you."


def _follows(before: tuple[int, ...], after: tuple[int, ...], first: tuple[int, ...]) -> bool:
    """Whether numbers such as (module, cell) go up by one, with those to the right starting again."""
    place = next(k for k in range(len(before)) if before[k] != after[k])
    rest = zip(before[place + 1 :], after[place + 1 :], first[place + 1 :], strict=True)
    return after[place] == before[place] + 1 and all(new in (start, old + 1) for old, new, start in rest)


def _in_base_units(dbc: Dbc, entry: DbcSignal, quantity: Quantity, stated: str | None) -> Signal:
    signal, units = dbc.signal(entry), UNITS_OF[quantity]
    unit = unit_named(entry.unit)
    if not stated and unit and unit not in units:
        raise dbc.error(
            entry,
            f"has the unit {entry.unit!r}, which does not suit {quantity}. Name another signal, or "
            f'state the unit, as in units = {{ {quantity} = "{next(iter(units))}" }}',
        )
    factor, shift = conversion(quantity, stated) if stated else units.get(unit, (1.0, 0.0))
    return replace(signal, scale=signal.scale * factor, offset=signal.offset * factor + shift)


def _indexed(
    names: Names, key: str, entries: list[DbcSignal], signals: list[Signal], indices: tuple[Index, ...]
) -> Iterator[Signal]:
    """Each signal once for each combination of the indices' values."""
    first, *rest = indices
    if any(index.spans_messages for index in rest):
        raise names.error(f"index.{key}", "only the first index can have spans_messages. Reorder them.")
    if first.spans_messages:
        for k in range(first.count):
            one = Index.model_construct(signal=first.signal, first=first.first + k * first.step, count=1)
            yield from _indexed(names, key, entries, signals, (one, *rest))
        return
    for message, pairs in groupby(zip(entries, signals, strict=True), lambda pair: pair[0].message):
        in_message, pages = [signal for _, signal in pairs], []
        for index in indices:
            entry = next((each for each in message.signals.values() if each.name == index.signal), None)
            if entry is None:
                raise names.error(
                    f"index.{key}", f"{message.name} has no signal {index.signal!r}. Correct it."
                )
            bits = names.dbc.signal(entry).bits
            values = range(index.first, index.first + index.count * index.step, index.step)
            if not values[-1] < 1 << bits.length <= 1 << 32:
                raise names.error(f"index.{key}", f"{index.signal} cannot be {values[-1]}. Lower count.")
            pages.append([Selector(bits, raw, raw) for raw in values])
        for page, signal in ((page, signal) for page in product(*pages) for signal in in_message):
            yield replace(signal, present=tuple((*selectors, *page) for selectors in signal.present))


def _with_flags(names: Names, signals: list[Signal], valid: ValidFlag, key: str) -> list[Signal]:
    flags = [Flag(names.dbc.signal(entry), valid.when) for entry in names.find(key, valid.flag, len(signals))]
    if len(flags) not in (1, len(signals)):
        raise names.error(key, f"it names {len(flags)} flags. Give one, or one for each of {len(signals)}.")
    return [replace(signal, valid=flags[k % len(flags)]) for k, signal in enumerate(signals)]


def _balancing(names: Names, given: tuple[str, ...], cells: int, indices: tuple[Index, ...]) -> list[Signal]:
    """A flag for each cell, or else bit masks whose least significant bit is their first cell."""
    entries = names.find("balancing", given, cells)
    flags = [names.dbc.signal(entry) for entry in entries]
    if indices:
        flags = list(islice(_indexed(names, "cell_voltage", entries, flags, indices), cells))
    elif len(flags) < cells:
        flags = [replace(mask, bits=bit) for mask in flags for bit in _single_bits(mask.bits)]
    if len(flags) < cells:
        raise names.error("balancing", f"it covers {len(flags)} of {cells} cells. Name a flag for each.")
    return [replace(flag, signed=False, scale=1.0, offset=0.0) for flag in flags[:cells]]


def _single_bits(mask: Bits) -> list[Bits]:
    bits = [Bits(mask.position + k, 1, mask.big_endian) for k in range(mask.length)]
    return bits[::-1] if mask.big_endian else bits
