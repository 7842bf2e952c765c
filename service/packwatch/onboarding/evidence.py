"""What a log shows of signals that their DBC leaves open: the indices that number them, and their unit."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.onboarding.discover import Candidates, Family, is_index, is_module
from packwatch.onboarding.recording import Recording
from packwatch.records.readings import MAX_CELLS
from packwatch.signals.dbc import DbcSignal
from packwatch.signals.layout import Quantity
from packwatch.signals.limits import limits_for
from packwatch.signals.settings import Index

_VOLTAGE_UNITS = {0: "V", -1: "100 mV", -2: "10 mV", -3: "mV", -4: "0.1 mV", -5: "0.01 mV", -6: "0.001 mV"}
_VOLTAGE_UNITS |= {power: f"{10**power} V" for power in (1, 2, 3)}
"""By the power of ten that turns a value into volts."""
_RARE = 0.2
"""An index value that comes this much less often than the usual one is junk."""
_APART = 4.0
"""How many times further apart than chance the values must be, under an index whose name says nothing."""


@dataclass(frozen=True, slots=True)
class Mapped:
    """The signals of one quantity, and how to read them."""

    family: Family
    unit: str | None = None
    """None if the DBC's holds."""
    indices: tuple[Index, ...] = ()

    def __len__(self) -> int:
        return len(self.family) * math.prod(index.count for index in self.indices)


class Evidence:
    def __init__(self, found: Candidates, recording: Recording) -> None:
        self._found, self._recording = found, recording

    def cells(self, family: Family) -> Mapped | None:
        """None if no power of ten makes cell voltages of what the log holds."""
        model = self._found.model
        unit = self._voltage_unit(
            family, "cell_voltage", 0.6 * model.min_voltage_v, 1.2 * model.max_voltage_v
        )
        return None if unit == "" else Mapped(family, unit, self.indices(family))

    def pack_voltage(self, family: Family, most_v: float) -> Mapped:
        return Mapped(family, self._voltage_unit(family, "pack_voltage", 0.12 * most_v, 1.2 * most_v) or None)

    def current(self, family: Family) -> Mapped:
        """Values that are mostly impossible as amperes are taken as mA."""
        unit, sizes = self._found.unit(family[0], "current"), np.abs(self._values(family[0]))
        most_a = limits_for(self._found.model, 1)["current"].possible[1]
        is_too_large = np.sum(sizes > most_a) > 0.25 * np.count_nonzero(sizes)
        is_a_marker = len(np.unique(sizes[sizes > most_a])) < 2
        is_in_amperes = self._found.factor(family[0], "current") == 1
        return Mapped(family, "mA" if is_in_amperes and is_too_large and not is_a_marker else unit)

    def indices(self, family: Family) -> tuple[Index, ...]:
        """The signals that go round while these carry one value after another, the slowest first."""
        values = self._values(family[0])
        raws = {each: self._recording.raws(each, beside=family[0]) for each in self._found.indices(family)}
        ranges = {each: _range_of(raw, is_index(each.name)) for each, raw in raws.items()}
        kept = [
            each
            for each, raw in raws.items()
            if len(ranges[each]) > 1 and (is_index(each.name) or _sets_apart(raw, values))
        ]
        if len(kept) == 1:
            resolution = abs(family[0].scale)
            kept += [
                each
                for each, raw in raws.items()
                if each not in kept and len(ranges[each]) > 1
                if _sets_further_apart(raw, raws[kept[0]], values, resolution)
            ]

        def combinations(some: list[DbcSignal]) -> int:
            return len(set(zip(*(raws[each].tolist() for each in some), strict=True)))

        for each in sorted(kept, key=lambda each: (is_index(each.name), len(ranges[each]))):
            if combinations(others := [other for other in kept if other is not each]) == combinations(kept):
                kept = others  # It says nothing that the others do not.

        def rank(each: DbcSignal) -> tuple[bool, bool, int]:
            """Modules first. A signal whose name says nothing is like them if it changes slowly."""
            is_slow = not is_index(each.name) and np.mean(np.diff(raws[each]) != 0) < 0.5
            return not is_module(each.name), not is_slow, each.bits.position

        kept.sort(key=rank)
        if len(family) * math.prod(len(ranges[each]) for each in kept) > MAX_CELLS:
            return ()
        messages = {entry.message for entry in family}
        modules_share_messages = len(messages) > 1 and not is_module(family[0].full_name)
        return tuple(
            Index(
                signal=each.name,
                first=ranges[each].start,
                count=len(ranges[each]),
                step=ranges[each].step,
                spans_messages=modules_share_messages and each is kept[0] and is_module(each.name),
            )
            for each in kept
        )

    def _values(self, entry: DbcSignal) -> Floats:
        return self._recording.raws(entry) * entry.scale + entry.offset

    def _voltage_unit(self, family: Family, quantity: Quantity, low_v: float, high_v: float) -> str | None:
        """The unit in which most values lie in a range: None for the DBC's own, and "" if there is none."""
        values = np.concatenate([self._values(entry) for entry in family[:8]])

        def fitting(factor: float) -> int:
            return int(np.sum((low_v < values * factor) & (values * factor < high_v)))

        power = max(_VOLTAGE_UNITS, key=lambda power: fitting(10.0**power))
        stated = self._found.stated_factor(family[0], quantity)
        if stated and fitting(stated) > 0.2 * fitting(10.0**power):
            return None
        return _VOLTAGE_UNITS[power] if fitting(10.0**power) > 0.25 * np.count_nonzero(values) else ""


def _range_of(raws: Floats, is_named: bool) -> range:
    """The evenly spaced values that an index takes. It may miss a few of them.

    It may miss most if it comes in runs, as an address does that has the module in its upper digits.
    """
    counts = Counter(raws.astype(int).tolist())
    usual = np.median([counts[raw] for raw in raws.astype(int).tolist()] or [0])
    seen = sorted(raw for raw, count in counts.items() if count >= _RARE * usual)
    if len(seen) < 2 or seen[0] < 0:
        return range(0)
    whole = range(seen[0], seen[-1] + 1, math.gcd(*(after - before for before, after in pairwise(seen))))
    is_in_runs = is_named and usual >= 2 and np.mean(np.diff(seen) == 1) > 0.7
    return whole if len(seen) > (0.05 if is_in_runs else 0.7) * len(whole) else range(0)


def _sets_further_apart(raws: Floats, known: Floats, values: Floats, resolution: float) -> bool:
    """Whether readings with the same value of a known index are still of different cells, by this signal."""
    if not len(raws) == len(known) == len(values) or np.count_nonzero(np.diff(raws)) < 8:
        return False
    steps = np.diff(values)
    _, pairs, counts = np.unique(
        known[1:] * (raws.max() + 1) + raws[1:], return_inverse=True, return_counts=True
    )
    if np.median(counts) < 8:
        return False
    alone, together = _usual_by(known[1:], steps), _usual_by(pairs.astype(float), steps)
    return bool(np.median(np.abs(together - alone)) > np.median(np.abs(steps - together)) + resolution / 4)


def _usual_by(groups: Floats, values: Floats) -> Floats:
    """For each value, the median of its group."""
    usual = np.empty(len(values))
    for group in np.unique(groups):
        usual[groups == group] = np.median(values[groups == group])
    return usual


def _sets_apart(raws: Floats, values: Floats) -> bool:
    """Whether the step to each index value is its own, as with cells, and not chance, as with a counter."""
    _, group, counts = np.unique(raws[1:], return_inverse=True, return_counts=True)
    if len(raws) != len(values) or len(raws) < 3 * len(counts) or np.mean(np.diff(raws) != 0) < 0.02:
        return False
    steps = np.diff(values)
    means = np.bincount(group, steps) / counts
    return bool(counts @ means**2 / len(counts) > _APART * np.var(steps - means[group]))
