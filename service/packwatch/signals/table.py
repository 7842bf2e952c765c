"""A layout compiled into the arrays that the decode kernel walks.

An identifier leads to its groups, one for each multiplexer in use. A group and the multiplexer's value
lead to a page, which is a run of fields. Both steps go through one hash table.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from packwatch.signals.layout import Bits, Flag, Layout, Quantity, Selector, Signal
from packwatch.signals.limits import Limits

Records = NDArray[Any]

CURRENT, TICK, FLAG = -1, -2, -3
"""Slots other than those of `Slots`: the current, the mere passing of time, and a validity flag."""
UNSIGNED, SIGNED, FLOAT = 0, 1, 2
EMPTY = -1
HASH_FACTOR = 0x9E3779B97F4A7C15

BITS = np.dtype(
    [("mask", "u8"), ("last_word", "u2"), ("position", "u2"), ("length", "u1"), ("big_endian", "?")],
    align=True,
)
ENTRY = np.dtype([("key", "i8"), ("start", "u4"), ("stop", "u4"), ("bytes_needed", "u1")], align=True)
GUARD = np.dtype([("bits", BITS), ("low", "u8"), ("high", "u8")], align=True)
FIELD = np.dtype(
    [
        ("bits", BITS),
        ("slot", "i8"),
        *[(name, "f8") for name in ("scale", "offset", "low", "high")],
        *[(name, "u4") for name in ("guard_start", "guard_stop", "special_start", "special_stop", "flag")],
        ("encoding", "u1"),
        ("has_conditions", "?"),  # any guard, special value or flag
    ],
    align=True,
)
_NO_SELECTOR = Selector(Bits(0, 0), 0, 0)


class Slots(NamedTuple):
    """Readings are numbered: the cells, their balancing flags, the sensors, the pack voltage and the SOC."""

    cells: int
    balancing: int
    sensors: int

    def first(self, quantity: Quantity) -> int:
        return {
            "current": CURRENT,
            "cell_voltage": 0,
            "balancing": self.cells,
            "temperature": self.cells + self.balancing,
            "pack_voltage": sum(self),
            "soc": sum(self) + 1,
        }[quantity]


class Table(NamedTuple):
    entries: Records
    groups: Records
    fields: Records
    guards: Records
    """The selectors of a field beyond the one that led to its page."""
    special: NDArray[np.uint64]
    """Raw values: a reading's sentinels, or the one at which a flag says valid."""
    flag_is_valid: NDArray[np.bool_]
    """What each flag said last. Readings without a flag have number 0, which stays true."""
    most_per_frame: int


class _Use(NamedTuple):
    slot: int
    signal: Signal
    plausible: tuple[float, float]
    special: tuple[int, ...]
    flag: int


_Page = list[tuple[_Use, list[Selector]]]


def slots_of(layout: Layout) -> Slots:
    return Slots(layout.count("cell_voltage"), layout.count("balancing"), layout.count("temperature"))


def compile_table(layout: Layout, limits: dict[Quantity, Limits]) -> Table:
    slots = slots_of(layout)
    flags: dict[Flag, int] = {}
    uses = []
    for quantity, signals in layout.signals.items():
        for slot, signal in enumerate(signals, slots.first(quantity)):
            flag = flags.setdefault(signal.valid, len(flags) + 1) if signal.valid else 0
            uses.append(_Use(slot, signal, limits[quantity].of(signal), signal.invalid_raw, flag))
    uses += [_Use(FLAG, flag.signal, (0, 0), (flag.when,), number) for flag, number in flags.items()]

    # A frame's cells come last, after the flags and the current that bear on them.
    messages: dict[int, dict[Bits, dict[int, _Page]]] = defaultdict(dict)
    for use in sorted(uses, key=lambda use: (0 <= use.slot < slots.cells, use.slot)):
        for selectors in use.signal.present:
            exact = [each for each in selectors if each.low == each.high < 1 << each.bits.length]
            chosen = exact[-1] if exact else _NO_SELECTOR
            page = messages[use.signal.address].setdefault(chosen.bits, {}).setdefault(chosen.low, [])
            page.append((use, [each for each in selectors if each != chosen]))
    return _flatten(messages, len(flags))


def _flatten(messages: dict[int, dict[Bits, dict[int, _Page]]], flags: int) -> Table:
    entries: list[tuple[int, int, int, int]] = []
    groups: list[Bits] = []
    fields: list[tuple[object, ...]] = []
    guards: list[tuple[object, ...]] = []
    special: list[int] = []
    most_per_frame = 0
    for address, message in messages.items():
        needed = max(bits.bytes_needed for bits in message)
        entries.append((address, len(groups), len(groups) + len(message), needed))
        most_per_frame = max(most_per_frame, sum(max(map(len, pages.values())) for pages in message.values()))
        for bits, pages in message.items():
            groups.append(bits)
            for value, page in pages.items():
                needed = max(use.signal.bits.bytes_needed for use, _ in page)
                needed = max(
                    [needed, *(each.bits.bytes_needed for _, selectors in page for each in selectors)]
                )
                entries.append((len(groups) << 32 | value, len(fields), len(fields) + len(page), needed))
                fields += [_field(use, selectors, guards, special) for use, selectors in page]
    return Table(
        _hashed(entries),
        np.array([_record(bits) for bits in groups], BITS),
        np.array(fields, FIELD),
        np.array(guards, GUARD),
        np.array(special, np.uint64),
        np.arange(flags + 1) == 0,
        most_per_frame,
    )


def _field(
    use: _Use, selectors: list[Selector], guards: list[tuple[object, ...]], special: list[int]
) -> tuple[object, ...]:
    """A FIELD record. Its guards and special values are added to those lists."""
    signal, guard_start, special_start = use.signal, len(guards), len(special)
    span = 1 << signal.bits.length
    guards += [(_record(each.bits), min(each.low, 1 << 32), min(each.high, 1 << 32)) for each in selectors]
    special += [raw % span for raw in use.special if -span // 2 <= raw < span]
    encoding = FLOAT if signal.is_float else SIGNED if signal.signed else UNSIGNED
    runs = (guard_start, len(guards), special_start, len(special))
    conversion = (signal.scale, signal.offset, *use.plausible)
    has_conditions = bool(selectors or use.special or use.flag)
    return (_record(signal.bits), use.slot, *conversion, *runs, use.flag, encoding, has_conditions)


def _record(bits: Bits) -> tuple[int, ...]:
    return ((1 << bits.length) - 1, max(bits.bytes_needed - 1, 0) // 8, *bits)


def _hashed(entries: list[tuple[int, int, int, int]]) -> Records:
    """Open addressing with linear probing, at most a quarter full."""
    size = 4 << len(entries).bit_length()
    places = [(EMPTY, 0, 0, 0)] * size
    for entry in entries:
        place = (entry[0] * HASH_FACTOR >> 40) % size
        while places[place][0] != EMPTY:
            place = (place + 1) % size
        places[place] = entry
    return np.array(places, ENTRY)
