"""One laboratory file, checked and made ready for fitting."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from packwatch.cell.arrhenius import REFERENCE_C
from packwatch.cell.response import lagged
from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.common.errors import InputError
from packwatch.sources.tables import Table

LEAST_ROWS = 10
DISTINCT_C = 7.0
"""Tests this far apart in temperature show how each resistance depends on it."""
LONG_REST_S = 540.0
"""A rest this long gives a rested voltage. Ten minutes is a common setting, and must count."""


@dataclass(frozen=True, eq=False)
class LabTest:
    """Complete rows of one cell. A row's current flows in the interval that ends at that row."""

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    ah: Floats
    """Net charge since the first row."""
    notes: tuple[str, ...] = ()

    @cached_property
    def step_s(self) -> Floats:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @cached_property
    def working_a(self) -> float:
        """The size of current at which half of the charge was moved."""
        moved = np.abs(self.current_a) * self.step_s
        return float(np.quantile(np.abs(self.current_a), 0.5, weights=moved, method="inverted_cdf"))

    @cached_property
    def resting(self) -> Bools:
        return np.abs(self.current_a) < 0.03 * self.working_a

    @cached_property
    def rest_ends(self) -> Ints:
        """The last row of each long rest."""
        first, last = runs(self.resting).T
        return np.asarray(last[self.time_s[last] - self.time_s[np.maximum(first - 1, 0)] >= LONG_REST_S])

    @cached_property
    def typical_c(self) -> float:
        """The mean temperature while charge moves."""
        return float(np.average(self.temperature_c, weights=np.abs(self.current_a) * self.step_s))


def spans_temperatures(tests: list[LabTest]) -> bool:
    return bool(tests and np.ptp([test.typical_c for test in tests]) >= DISTINCT_C)


def gentle(tests: list[LabTest], capacity_ah: float) -> bool:
    """Whether most of the charge moves while the current, averaged over minutes, is under C/4."""
    moved = heavy = 0.0
    for test in tests:
        charge = np.abs(test.current_a) * test.step_s
        sustained_a = np.abs(lagged(test.step_s / 200.0, test.current_a, 0.0))
        moved, heavy = moved + charge.sum(), heavy + charge[sustained_a > capacity_ah / 4].sum()
    return heavy < moved / 2


def runs(chosen: Bools) -> Ints:
    """The first and the last row of each stretch of chosen rows, as (stretches, 2)."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    return np.asarray(edges.reshape(-1, 2) - np.array([0, 1]))


def lab_test(name: str, table: Table, temperature_c: float | None = None) -> LabTest:
    """`temperature_c` stands in if the table has none."""
    if (cells := table.voltage_v.shape[1]) != 1:
        raise InputError(
            f"{name}: has the voltages of {cells} cells, and a model is fitted to one. "
            "Choose it with --column voltage=NAME."
        )
    complete = np.isfinite(table.current_a) & (table.voltage_v[:, 0] > 0)
    if complete.sum() < LEAST_ROWS:
        raise InputError(
            f"{name}: only {complete.sum()} rows have both a current and a voltage, too few to fit. "
            "Check that it is the tester's full record and not its summary of steps."
        )
    time_s, current_a = table.time_s[complete], table.current_a[complete]
    notes = []
    if skipped := int((~complete).sum()):
        notes.append(f"{name}: rows without a current or a voltage were skipped: {skipped}.")

    step_s = np.diff(time_s, prepend=time_s[0])
    counter = _filled(time_s, None if table.ah is None else table.ah[complete])
    unlogged = step_s > max(1800.0, 20 * float(np.median(step_s)))
    ah = np.cumsum(np.where(unlogged, 0.0, current_a * step_s)) / 3600
    if not np.ptp(ah) > 0:
        raise InputError(f"{name}: no current flows in it. Check the file, or give --column current=NAME.")
    if counter is not None and _agrees(counter, ah):
        ah = counter - counter[0]
    else:
        if counter is not None:
            notes.append(f"{name}: its Ah counter disagrees with its current, so the current was summed.")
        if unlogged.any():
            notes.append(f"{name}: gaps in the record were taken as rests: {unlogged.sum()}.")

    sensors = (_filled(time_s, sensor[complete]) for sensor in table.temperature_c.T)
    measured = [sensor for sensor in sensors if sensor is not None]
    if not measured and temperature_c is None:
        notes.append(f"{name}: has no temperature, so {REFERENCE_C:g} °C was assumed. See --temperature-c.")
    assumed_c = np.full(len(time_s), REFERENCE_C if temperature_c is None else temperature_c)
    temperature = np.mean(measured, axis=0) if measured else assumed_c
    if not -60 < temperature.min() <= temperature.max() < 120:
        raise InputError(
            f"{name}: its temperature runs from {temperature.min():g} to {temperature.max():g} °C, which no "
            "cell survives. Check the column and its unit (--column temperature=NAME, --unit temperature=K)."
        )
    return LabTest(name, time_s, current_a, table.voltage_v[complete, 0], temperature, ah, tuple(notes))


def _filled(time_s: Floats, values: Floats | None) -> Floats | None:
    if values is None or not (known := np.isfinite(values)).any():
        return None
    return np.interp(time_s, time_s[known], values[known])


def _agrees(counter: Floats, summed_ah: Floats) -> bool:
    """Whether the counter follows the current while it is logged. It may also count unlogged steps."""
    summed, counted = np.diff(summed_ah), np.diff(counter)
    flowing = summed != 0
    drift = np.cumsum((counted - summed)[flowing])
    return bool(np.ptp(counter) > 0 and np.abs(drift).max() < 0.2 * np.ptp(counter))
