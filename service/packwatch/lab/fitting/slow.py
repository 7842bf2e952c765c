"""The open-circuit curve as the slow tests, or rested points, show it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from packwatch.cell.arrhenius import REFERENCE_C
from packwatch.common.arrays import Floats
from packwatch.lab.fitting.labtest import LabTest

LEAST_RESTED_POINTS = 5


@dataclass(frozen=True, eq=False)
class Branch:
    """Voltage against the charge that is missing from full, which rises along the arrays."""

    name: str
    sign: int
    """+1 for a charge, -1 for a discharge."""
    depth_ah: Floats
    voltage_v: Floats
    current_a: float
    """Zero for rested points."""
    temperature_c: float

    @property
    def span_ah(self) -> float:
        return float(self.depth_ah[-1] - self.depth_ah[0])

    def even_depths(self, count: int) -> Floats:
        return np.asarray(self.depth_ah[0] + self.span_ah * np.linspace(0.0, 1.0, count))

    def at(self, depth_ah: Floats) -> Floats:
        """Beyond its ends the curve goes on at its mean slope, for a knee's slope would not last."""
        inside = np.clip(depth_ah, self.depth_ah[0], self.depth_ah[-1])
        inner_v = np.quantile(self.voltage_v, [0.05, 0.95])
        beyond_v = (inside - depth_ah) * (inner_v[1] - inner_v[0]) / self.span_ah
        return np.asarray(np.interp(inside, self.depth_ah, self.voltage_v) + beyond_v)

    def depth_of(self, voltage_v: float) -> float:
        falling_v = np.minimum.accumulate(self.voltage_v)
        return float(np.interp(-voltage_v, -falling_v, self.depth_ah))


@dataclass(frozen=True, eq=False)
class MajorLoop:
    """The main branch, which is the discharge if there is one, and the charge laid over it."""

    main: Branch
    charge: Branch | None

    @property
    def branches(self) -> list[Branch]:
        return [self.main, self.charge] if self.charge else [self.main]

    def middle_and_half_gap(self, depth_ah: Floats, usual_gap_v: float) -> tuple[Floats, Floats]:
        """Near the ends the gap is mostly polarisation and misalignment, so there it is capped."""
        gap_v = np.full(len(depth_ah), usual_gap_v)
        if self.charge:
            shared_ah = self.charge.even_depths(400)
            measured_v = (self.charge.at(shared_ah) - self.main.at(shared_ah)) / 2
            most_v = 3 * max(float(np.median(measured_v)), 0.0)
            gap_v = np.interp(depth_ah, shared_ah, np.clip(measured_v, 0.0, most_v))
        return self.main.at(depth_ah) - self.main.sign * gap_v, gap_v


def find_branches(test: LabTest) -> list[Branch]:
    """The file's deepest discharge and deepest charge, unless one is a mere top-up."""
    found = [branch for sign in (-1, 1) if (branch := _deepest(test, sign))]
    return [branch for branch in found if branch.span_ah > 0.3 * max(other.span_ah for other in found)]


def _deepest(test: LabTest, sign: int) -> Branch | None:
    level = sign * test.ah
    last = int(np.argmax(level - np.minimum.accumulate(level)))
    first = last - int(np.argmin(level[last::-1]))
    moved_ah = level - level[first]
    if not moved_ah[last] > 0:
        return None
    # The rests just before and after the stretch belong to it.
    loaded = np.flatnonzero(~test.resting)
    before, after = loaded[loaded < first], loaded[loaded > last]
    rests = test.rest_ends[test.rest_ends > (before[-1] if before.size else -1)]
    rests = rests[rests < (after[0] if after.size else len(level))]
    if test.resting[first]:
        rests = np.union1d(rests, [first])
    # Of rests at much the same SOC, as between the pulses of one HPPC set, the first is the best settled.
    rests = rests[np.unique(np.round(100 * moved_ah[rests] / moved_ah[last]), return_index=True)[1]]
    if len(rests) >= LEAST_RESTED_POINTS and np.ptp(moved_ah[rests]) > 0.6 * moved_ah[last]:
        depth_ah = moved_ah[rests] if sign < 0 else moved_ah[last] - moved_ah[rests]
        return rested_branch(test.name, sign, depth_ah, test.voltage_v[rests], test.typical_c)

    rows = np.arange(first + 1, last + 1)
    rows = rows[(sign * test.current_a[rows] > 0) & ~test.resting[rows]]
    if len(rows) < LEAST_RESTED_POINTS:
        return None
    # Means over short stretches of charge remove noise. The knees at the ends keep their own rows.
    bins = np.unique(np.round(600 * moved_ah[rows] / moved_ah[last]), return_inverse=True)[1]
    moved, volts = (np.bincount(bins, v[rows]) / np.bincount(bins) for v in (moved_ah, test.voltage_v))
    moved[[0, -1]], volts[[0, -1]] = (0.0, moved_ah[last]), test.voltage_v[rows[[0, -1]]]
    depth_ah, volts = (moved, volts) if sign < 0 else (moved_ah[last] - moved[::-1], volts[::-1])
    current_a = np.average(test.current_a[rows], weights=np.abs(test.current_a * test.step_s)[rows])
    return Branch(test.name, sign, depth_ah, volts, float(current_a), test.typical_c)


def rested_branch(name: str, sign: int, depth_ah: Floats, voltage_v: Floats, temperature_c: float) -> Branch:
    """A shape-preserving cubic through rested points."""
    order = np.argsort(depth_ah)
    dense_ah = np.linspace(depth_ah.min(), depth_ah.max(), 400)
    dense_v = PchipInterpolator(depth_ah[order], voltage_v[order])(dense_ah)
    return Branch(name, sign, dense_ah, dense_v, 0.0, temperature_c)


def unloaded_branch(test: LabTest, resistance_ohm: float) -> Branch | None:
    """A rough curve for want of a slow test: the voltage less a resistive drop, by depth of discharge."""
    depth_ah = test.ah.max() - test.ah
    bins = np.round(25 * depth_ah / depth_ah.max())
    if len(np.unique(bins)) < LEAST_RESTED_POINTS:
        return None
    unloaded_v = test.voltage_v - resistance_ohm * test.current_a
    points = np.array([(np.median(depth_ah[bins == n]), np.median(unloaded_v[bins == n])) for n in set(bins)])
    points[points[:, 0].argmax(), 0] = depth_ah.max()
    return rested_branch(test.name, -1, points[:, 0], points[:, 1], test.typical_c)


def major_loop(branches: Sequence[Branch]) -> MajorLoop:
    """Of several full tests in one direction, the one nearest to 25 °C is used, and then the slowest."""

    def best(sign: int) -> Branch | None:
        alike = [branch for branch in branches if branch.sign == sign]
        full = [branch for branch in alike if branch.span_ah > 0.8 * max(other.span_ah for other in alike)]
        return min(
            full,
            key=lambda b: (round(abs(b.temperature_c - REFERENCE_C) / 8), abs(b.current_a)),
            default=None,
        )

    discharge, charge = best(-1), best(1)
    if discharge and charge:
        return MajorLoop(discharge, _laid_over(discharge, charge))
    main = discharge or charge
    assert main is not None
    return MajorLoop(main, None)


def _laid_over(discharge: Branch, charge: Branch) -> Branch:
    """Stretch the charge between the depths that its end voltages imply.

    Its own count of charge will not do: over tens of hours a tester's offset adds up to several
    percent, and a charge that stops at the voltage limit has not reached full.
    """
    share = (charge.depth_ah - charge.depth_ah[0]) / charge.span_ah
    top_ah, bottom_ah = max(discharge.depth_ah[-1] - charge.span_ah, 0.0), discharge.depth_ah[-1]
    probes = np.linspace(0.1, 0.9, 50)
    for _ in range(8):
        charge_v = np.interp(probes, share, charge.voltage_v)
        gap_v = max(np.median(charge_v - discharge.at(top_ah + probes * (bottom_ah - top_ah))), 0.0)
        top_ah = discharge.depth_of(charge.voltage_v[0] - gap_v)
        bottom_ah = discharge.depth_of(charge.voltage_v[-1] - gap_v)
        # The discharge is still polarising as it leaves full, so this close an end is the end itself.
        if top_ah < 0.02 * discharge.span_ah:
            top_ah = 0.0
        if bottom_ah > 0.95 * discharge.depth_ah[-1]:
            bottom_ah = discharge.depth_ah[-1]
        if not 0.75 < (bottom_ah - top_ah) / charge.span_ah < 1.3:
            # An end lies on a plateau, where voltage does not place it: trust the count from the other.
            if bottom_ah == discharge.depth_ah[-1]:
                top_ah = max(bottom_ah - charge.span_ah, 0.0)
            else:
                bottom_ah = min(top_ah + charge.span_ah, discharge.depth_ah[-1])
    return replace(charge, depth_ah=top_ah + share * (bottom_ah - top_ah))
