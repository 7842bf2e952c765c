"""Fitting the whole model to all tests at once, by variable projection.

A trust-region search moves the few parameters that enter nonlinearly. For each trial, `regression`
solves for the tables exactly. Between passes, rows are reweighted by the error found near their SOC,
so that the knee near empty, which no such circuit fits well, does not spoil the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from packwatch.arrays import Floats, Ints
from packwatch.cell.chemistry import Chemistry
from packwatch.cell.fitting import regression
from packwatch.cell.fitting.anchoring import Placed
from packwatch.cell.fitting.labtest import LabTest
from packwatch.cell.fitting.regression import RESISTANCE_KNOTS, Rows, Tables
from packwatch.cell.fitting.slow import Branch, MajorLoop
from packwatch.cell.model import SOC_GRID, coldness
from packwatch.cell.response import hysteresis_state, lagged_by_knot

MOST_ROWS = 12_000
"""Every row drives the RC branches, but only a sample of this size is compared with the model."""
DISTINCT_C = 7.0
"""Tests this far apart in temperature show how each resistance depends on it."""

J = dict(
    dyn=100.0,
    slow=5.0,
    floor=5e-4,
    slope=0.002,
    slowv=1.5e-3,
    slowslope=0.01,
    tau=1.0,
    rate=1.0,
    rate0=30.0,
    stretch=0.03,
    act=1000.0,
    actb=700.0,
    narrow=200.0,
    taumax=2000.0,
    passes=3,
    knee=0.12,
)

_TAU, _RATE, _STRETCH, _ACTIVATION, _SHIFTS = slice(0, 3), 3, 4, slice(5, 9), slice(9, None)


@dataclass(frozen=True, eq=False)
class Shape:
    """The parameters that enter nonlinearly."""

    tau_s: Floats
    hysteresis_rate: float
    stretch: float
    """Ah of the slow test for each Ah of the dynamic ones: testers, cells and ages differ."""
    activation_k: Floats
    shifts: Floats
    """What to add to each test's SOC. Zero unless its start is fitted."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of one test that are compared with the model, and the share of the test each stands for."""

    placed: Placed
    rows: Ints
    weight: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    shape: Shape
    discharge_v: Floats
    charge_v: Floats
    resistance_ohm: Floats
    samples: list[Sample]
    held_out_v: list[Floats]
    """Each sample's voltage error when the tables are fitted without its test, if there are others."""


def spans_temperatures(tests: list[LabTest]) -> bool:
    return bool(tests) and np.ptp([test.typical_c for test in tests]) >= DISTINCT_C


def sample(placed: Placed, count: int) -> Sample:
    """Rows drawn equally by number, by time and by charge, so that pulses, rests and SOCs all count."""
    test = placed.test
    inside = (placed.soc > -0.002) & (placed.soc < 1.02)
    step_s = np.minimum(test.step_s, 600.0)
    measures = np.array([np.ones(len(step_s)), step_s, np.abs(test.current_a) * step_s]) * inside
    importance = np.cumsum(np.mean(measures / measures.sum(axis=1, keepdims=True), axis=0))
    # Drawn at random within even strata, since an even stride could fall in step with a periodic load.
    draws = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    rows, times = np.unique(np.searchsorted(importance, draws * importance[-1]), return_counts=True)
    return Sample(placed, rows, times / count)


def local_rms(soc: Floats, error_v: Floats, weight: Floats, at: Floats) -> Floats:
    """The root-mean-square error near each SOC of `at`. Far from any data, that of the nearest."""
    distance = ((at[:, None] - soc) / 0.03) ** 2 / 2
    near = np.exp(distance.min(axis=1, keepdims=True) - distance) * weight
    return np.asarray(np.sqrt(near @ error_v**2 / near.sum(axis=1)))


class JointFit:
    def __init__(
        self, loop: MajorLoop, tests: list[Placed], capacity_ah: float, usual: Chemistry, step_ohm: float
    ) -> None:
        self.loop, self.capacity_ah, self.usual, self.step_ohm = loop, capacity_ah, usual, step_ohm
        self.samples = [sample(placed, int(np.clip(MOST_ROWS // len(tests), 600, 4000))) for placed in tests]
        lowest = [placed.soc.min() for placed in tests if placed.basis != "fitted"]
        self.deepest_ah = min((1 - min(lowest, default=1.0)) * capacity_ah, 1.1 * loop.main.depth_ah[-1])
        self.free_starts = np.flatnonzero([placed.basis == "fitted" for placed in tests])
        self.spans_temperatures = spans_temperatures([placed.test for placed in tests])
        self.scales = [self._scale(s, np.full(len(s.rows), 0.005 * usual.nominal_v)) for s in self.samples]
        self.priors = regression.priors(step_ohm, usual.nominal_v, loop.charge is not None, None)

    def run(self, slow_tau_s: float | None) -> Solution:
        """`slow_tau_s`, from a relaxation, is where the search for the middle time constant starts."""
        usual_k = self.usual.activation_k / 1000
        expected = np.array([*np.log([4.0, 40.0, 400.0, J["rate0"]]), 0.0, *[usual_k] * 4])
        lowest = np.array([*np.log([1.0, 16.0, 160.0, 2.0]), -0.15, *[0.0] * 4])
        highest = np.array([*np.log([15.0, 150.0, J["taumax"], 300.0]), 0.15, *[9.0] * 4])
        shifts = (0, len(self.free_starts))
        expected = np.pad(expected, shifts)
        bounds = np.pad(lowest, shifts, constant_values=-0.3), np.pad(highest, shifts, constant_values=0.3)
        scale = np.pad([1.0, 1.0, 1.0, 1.0, 0.02, 1.0, 1.0, 1.0, 1.0], shifts, constant_values=0.02)

        def residual(moved: Floats) -> Floats:
            blocks = self._blocks(self._shape(expected + scale * (moved - 1)))
            unknowns = self._solve(blocks)
            return np.concatenate([*(b.residual(unknowns) for b in blocks), self._doubt(scale * (moved - 1))])

        # In these units every parameter starts near 1, so relative difference steps suit them all.
        moved = np.ones(len(expected))
        if slow_tau_s:
            moved[1] += np.log(np.clip(slow_tau_s, 20.0, 120.0)) - expected[1]
        limits = tuple((bound - expected) / scale + 1 for bound in bounds)
        for _ in range(J["passes"]):
            self._reweight(self._shape(expected + scale * (moved - 1)))
            moved = least_squares(residual, moved, bounds=limits, diff_step=1e-3, ftol=2e-3, max_nfev=8).x
        shape = self._shape(expected + scale * (moved - 1))
        return self._solution(shape)

    def _solution(self, shape: Shape) -> Solution:
        blocks = self._blocks(shape)
        tables = Tables.from_vector(self._solve(blocks))
        middle_v, gap_v = self._slow_curve(SOC_GRID, shape)
        middle_v = middle_v + np.interp(SOC_GRID, regression.CORRECTION_KNOTS, tables.correction_v)
        gap_v = gap_v * np.interp(SOC_GRID, regression.HYSTERESIS_KNOTS, tables.hysteresis_share)
        ohm = np.array([np.interp(SOC_GRID, RESISTANCE_KNOTS, table) for table in tables.resistance_ohm])
        return Solution(shape, middle_v - gap_v, middle_v + gap_v, ohm, self.samples, self._held_out(blocks))

    def _shape(self, vector: Floats) -> Shape:
        shifts = np.zeros(len(self.samples))
        shifts[self.free_starts] = vector[_SHIFTS]
        tau_s, rate, stretch = np.exp(vector[_TAU]), np.exp(vector[_RATE]), np.exp(vector[_STRETCH])
        return Shape(tau_s, float(rate), float(stretch), 1000 * vector[_ACTIVATION], shifts)

    def _doubt(self, departure: Floats) -> Floats:
        """The priors of the nonlinear parameters, as residuals.

        At one chamber temperature, self-heating goes with load and SOC, and would be given the blame
        for whatever else depends on those. So the activation temperatures are then held.
        """
        activation_k = 1000 * departure[_ACTIVATION]
        common_k, own_k = (J["act"], J["actb"]) if self.spans_temperatures else (J["narrow"], 10.0)
        return np.hstack(
            [
                departure[_TAU] / J["tau"],
                departure[_RATE] / J["rate"],
                departure[_STRETCH] / J["stretch"],
                activation_k.mean() / common_k,
                (activation_k - activation_k.mean()) / own_k,
                departure[_SHIFTS] / 0.1,
            ]
        )

    def _solve(self, blocks: list[Rows]) -> Floats:
        return regression.solve(blocks, self.step_ohm, self.usual.nominal_v)

    def _blocks(self, shape: Shape) -> list[Rows]:
        """The dynamic tests in their order, then the slow branches, then the priors."""
        dynamic = (self._dynamic(n, shape) for n in range(len(self.samples)))
        return [*dynamic, *(self._slow(branch, shape) for branch in self.loop.branches), self.priors]

    def _dynamic(self, index: int, shape: Shape) -> Rows:
        placed, rows, scale = self.samples[index].placed, self.samples[index].rows, self.scales[index]
        test, soc = placed.test, placed.soc + shape.shifts[index]
        drives = test.current_a * np.exp(np.outer(shape.activation_k, coldness(test.temperature_c)))
        place = regression.place_among(RESISTANCE_KNOTS, soc)
        resistances = [regression.shares(RESISTANCE_KNOTS, soc[rows]) * drives[0, rows, None]]
        for tau_s, drive in zip(shape.tau_s, drives[1:], strict=True):
            resistances.append(lagged_by_knot(test.step_s / tau_s, drive, place, len(RESISTANCE_KNOTS), rows))
        moved = test.current_a * test.step_s / (3600 * self.capacity_ah)
        h = hysteresis_state(moved, shape.hysteresis_rate, placed.start_h)[rows]
        middle_v, gap_v = self._slow_curve(soc[rows], shape)
        columns = regression.columns(resistances, soc[rows], h * gap_v)
        return Rows(columns * scale[:, None], (test.voltage_v[rows] - middle_v) * scale)

    def _slow(self, branch: Branch, shape: Shape) -> Rows:
        """A slow test is in the steady state, and on its own branch of the hysteresis."""
        depth_ah = np.linspace(*branch.depth_ah[[0, -1]], 100)
        dynamic_ah, slow_ah = self._matching_depths(shape)
        soc = 1 - np.interp(depth_ah, slow_ah, dynamic_ah) / self.capacity_ah
        drives = branch.current_a * np.exp(shape.activation_k * coldness(branch.temperature_c))
        resistances = [regression.shares(RESISTANCE_KNOTS, soc) * drive for drive in drives]
        middle_v, gap_v = self.loop.middle_and_half_gap(depth_ah, self.usual.hysteresis_v)
        voltage_v = branch.at(depth_ah)
        slope_v = np.gradient(voltage_v, depth_ah) * self.capacity_ah
        sigma_v = np.hypot(J["slowv"] * self.usual.nominal_v, J["slowslope"] * slope_v)
        scale = np.sqrt(J["slow"] / len(soc)) / sigma_v
        columns = regression.columns(resistances, soc, branch.sign * gap_v)
        return Rows(columns * scale[:, None], (voltage_v - middle_v) * scale)

    def _slow_curve(self, soc: Floats, shape: Shape) -> tuple[Floats, Floats]:
        """The slow tests' middle and half gap, on the SOC scale of the dynamic tests."""
        dynamic_ah, slow_ah = self._matching_depths(shape)
        depth_ah = np.interp((1 - soc) * self.capacity_ah, dynamic_ah, slow_ah)
        return self.loop.middle_and_half_gap(depth_ah, self.usual.hysteresis_v)

    def _matching_depths(self, shape: Shape) -> tuple[Floats, Floats]:
        """Depths in the dynamic tests and in the slow one that are the same state, to interpolate between.

        The stretch stops short of the final knee, which stays where the deepest test found it.
        """
        end_ah, beyond_ah = self.loop.main.depth_ah[-1], 10 * self.capacity_ah
        knee_ah = (1 - J["knee"]) * end_ah
        empty_ah = max(end_ah, end_ah / shape.stretch, self.deepest_ah)
        if self.loop.main.current_a == 0:
            empty_ah = end_ah / shape.stretch
        dynamic_ah = [-beyond_ah / shape.stretch, knee_ah / shape.stretch, empty_ah, empty_ah + beyond_ah]
        return np.array(dynamic_ah), np.array([-beyond_ah, knee_ah, end_ah, end_ah + beyond_ah])

    def _scale(self, sample: Sample, error_v: Floats) -> Floats:
        """One over each row's standard deviation, allowing for how few of a test's errors are independent."""
        depth_ah = (1 - sample.placed.soc[sample.rows]) * self.capacity_ah
        around_ah = 0.01 * self.capacity_ah
        slope_v = (self.loop.main.at(depth_ah - around_ah) - self.loop.main.at(depth_ah + around_ah)) / 0.02
        variance = error_v**2 + (J["floor"] * self.usual.nominal_v) ** 2 + (J["slope"] * slope_v) ** 2
        return np.asarray(np.sqrt(J["dyn"] * sample.weight / variance))

    def _reweight(self, shape: Shape) -> None:
        blocks = self._blocks(shape)
        unknowns = self._solve(blocks)
        grid = np.linspace(0.0, 1.0, 51)
        for index, sample in enumerate(self.samples):
            soc = sample.placed.soc[sample.rows]
            error_v = blocks[index].residual(unknowns) / self.scales[index]
            nearby_v = np.interp(soc, grid, local_rms(soc, error_v, sample.weight, grid))
            self.scales[index] = self._scale(sample, nearby_v)
        tables = Tables.from_vector(unknowns)
        self.priors = regression.priors(self.step_ohm, self.usual.nominal_v, bool(self.loop.charge), tables)

    def _held_out(self, blocks: list[Rows]) -> list[Floats]:
        errors_v = []
        for index, scale in enumerate(self.scales):
            others = blocks[:index] + blocks[index + 1 :] if len(self.samples) > 1 else blocks
            errors_v.append(blocks[index].residual(self._solve(others)) / scale)
        return errors_v
