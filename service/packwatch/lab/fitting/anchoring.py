"""Placing a dynamic test on the SOC scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.cell.response import lagged, terminal_voltage
from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.common.errors import InputError
from packwatch.lab.fitting.labtest import LabTest, runs
from packwatch.lab.fitting.pulses import step_resistance
from packwatch.lab.fitting.slow import Branch

Basis = Literal["given", "full", "later full charge", "fitted"]

FULL_WITHIN = 0.025
"""A test whose first voltage puts it this near to full is taken to start full."""


@dataclass(frozen=True, eq=False)
class Placed:
    test: LabTest
    soc: Floats
    basis: Basis
    """How the starting SOC is known. A "fitted" one is a first guess, which the fit refines."""
    ceiling_v: float = np.inf
    """Above this a lead-acid cell is gassing or holds surface charge, and the model has neither."""

    @property
    def inside(self) -> Bools:
        """The rows that the model can describe."""
        return (self.soc > -0.002) & (self.soc < 1.02) & (self.test.voltage_v <= self.ceiling_v)

    @property
    def start_h(self) -> float:
        """A full cell has just been charged. Of any other, the history is unknown."""
        return 1.0 if self.soc[0] > 1 - FULL_WITHIN else 0.0

    def error_v(self, model: CellModel) -> Floats:
        """The model's voltage less the measured one, in every row, with no feedback from the measurement."""
        test = self.test
        modelled_v = terminal_voltage(
            model, test.time_s, test.current_a, self.soc, test.temperature_c, self.start_h
        )
        return modelled_v - test.voltage_v

    def typical_error_v(self, model: CellModel) -> float:
        return float(np.median(np.abs(self.error_v(model)[self.inside])))


def place(test: LabTest, curve: Branch, capacity_ah: float, efficiency: float, start: float | None) -> Placed:
    """Count charge from the start, and afresh from the end of each full charge."""
    moved = np.diff(test.ah, prepend=0.0) / capacity_ah
    counted = np.cumsum(np.where(moved > 0, efficiency, 1.0) * moved)
    full_rows = full_charges(test, curve, capacity_ah)
    first_v = test.voltage_v[0] - test.current_a[0] * (step_resistance(test) or 0.0)
    basis: Basis
    if start is not None:
        basis = "given"
    elif curve.depth_of(first_v) < FULL_WITHIN * capacity_ah:
        start, basis = 1.0, "full"
    elif full_rows.size:
        start, basis = 1.0 - counted[full_rows[0]], "later full charge"
    else:
        start, basis = _best_start(test, curve, capacity_ah, counted), "fitted"
    soc = start + counted
    for row in full_rows:
        soc[row:] += 1.0 - soc[row]
    placed = Placed(test, soc, basis)
    if np.abs(moved[placed.inside]).sum() < 0.3 * np.abs(moved).sum():
        raise InputError(
            f"{test.name}: starting at SOC {start:.2f}, it spans {soc.min():.2f} to {soc.max():.2f}, "
            "mostly off the scale. Check --start-soc, --capacity-ah and --current-positive."
        )
    return placed


def full_charges(test: LabTest, curve: Branch, capacity_ah: float) -> Ints:
    """The last row of each long charge that tapered off at the top of the curve."""
    first, last = runs(test.current_a > 0.002 * capacity_ah).T
    long = test.time_s[last] - test.time_s[first] > 600
    tapered = test.current_a[last] < capacity_ah / 15
    at_top = test.voltage_v[last] > curve.at(np.zeros(1))[0]
    return np.asarray(last[long & tapered & at_top])


def charge_efficiency(tests: Sequence[LabTest], curve: Branch, capacity_ah: float) -> float | None:
    """Ah out over Ah in, from one full charge to another, if the tests hold half a cycle of that."""
    out_ah = in_ah = 0.0
    for test in tests:
        if (full_rows := full_charges(test, curve, capacity_ah)).size:
            moved_ah = np.diff(test.ah[full_rows[0] : full_rows[-1] + 1])
            out_ah, in_ah = out_ah - moved_ah[moved_ah < 0].sum(), in_ah + moved_ah[moved_ah > 0].sum()
    return float(np.clip(out_ah / in_ah, 0.5, 1.0)) if min(out_ah, in_ah) > capacity_ah / 2 else None


def _best_start(test: LabTest, curve: Branch, capacity_ah: float, counted: Floats) -> float:
    """The start at which the curve, with constant resistances, explains the voltage best."""
    rows = np.unique(np.linspace(0, len(counted) - 1, 1500).astype(int))
    lags = [lagged(test.step_s / tau_s, test.current_a, 0.0) for tau_s in (10.0, 100.0)]
    loads = np.column_stack([test.current_a, *lags])[rows]
    lowest, highest = sorted([min(-counted.min(), 1.0), max(1.0 - counted.max(), 0.0)])
    starts = np.linspace(lowest, highest, 201)
    unexplained_v = test.voltage_v[rows, None] - curve.at((1 - starts - counted[rows, None]) * capacity_ah)
    left_v = unexplained_v - loads @ np.linalg.lstsq(loads, unexplained_v)[0]
    return float(starts[np.argmin(np.sum(left_v**2, axis=0))])
