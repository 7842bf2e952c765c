"""Fitting the whole model to all tests at once, by variable projection.

A trust-region search moves the few parameters that enter nonlinearly. For each trial, `regression`
solves for the tables exactly. Between passes, rows are reweighted by the error found near their SOC,
so that the knee near empty, which no such circuit fits well, does not spoil the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from packwatch.cell.arrhenius import arrhenius_factor
from packwatch.cell.chemistry import Chemistry
from packwatch.cell.model import SOC_GRID
from packwatch.cell.response import hysteresis_state, lagged_by_knot
from packwatch.common.arrays import Floats
from packwatch.lab.fitting import regression
from packwatch.lab.fitting.anchoring import Placed
from packwatch.lab.fitting.labtest import gentle, spans_temperatures
from packwatch.lab.fitting.regression import RESISTANCE_KNOTS, Rows, Tables
from packwatch.lab.fitting.sampling import Sample, local_rms, sample
from packwatch.lab.fitting.shape import SearchSpace, Shape
from packwatch.lab.fitting.slow import Branch, MajorLoop

MOST_ROWS = 10_000
"""Every row drives the RC branches, but only a sample of this size is compared with the model."""
PASSES = 3
DYNAMIC_WORTH, SLOW_WORTH = 100.0, 5.0
"""How many independent readings a test counts as. Errors last for minutes, so its rows are not that."""
KNEE = 0.12
"""The share of a slow discharge that its final knee takes up."""


@dataclass(frozen=True, eq=False)
class Solution:
    shape: Shape
    discharge_v: Floats
    charge_v: Floats
    resistance_ohm: Floats
    samples: list[Sample]
    held_out_v: list[Floats]
    """Each sample's voltage error when the tables are fitted without its test, if there are others."""


class JointFit:
    def __init__(
        self, loop: MajorLoop, tests: list[Placed], capacity_ah: float, usual: Chemistry, step_ohm: float
    ) -> None:
        self.loop, self.capacity_ah, self.usual, self.step_ohm = loop, capacity_ah, usual, step_ohm
        self.samples = [sample(placed, int(np.clip(MOST_ROWS // len(tests), 600, 4000))) for placed in tests]
        lowest = min((placed.soc.min() for placed in tests if placed.basis != "fitted"), default=1.0)
        self.deepest_ah = min((1 - lowest) * capacity_ah, 1.1 * loop.main.depth_ah[-1])
        self.space = SearchSpace(
            usual.activation_k,
            spans_temperatures([placed.test for placed in tests]),
            np.array([placed.basis == "fitted" for placed in tests], dtype=bool),
        )
        self.stiff = usual.saturates and gentle([placed.test for placed in tests], capacity_ah)
        self.scales = [self._scale(s, np.zeros(len(s.rows))) for s in self.samples]
        self.priors = self._priors(None)

    def run(self, slow_tau_s: float | None, progress: Callable[[float], None] | None = None) -> Solution:
        point, bounds = self.space.start(slow_tau_s), self.space.bounds
        for done in range(1, PASSES + 1):
            self._reweight(self.space.shape(point))
            point = least_squares(
                self._residual, point, bounds=bounds, diff_step=1e-3, ftol=2e-3, max_nfev=8
            ).x
            if progress:
                progress(done / PASSES)
        return self._solution(self.space.shape(point))

    def _residual(self, point: Floats) -> Floats:
        blocks = self._blocks(self.space.shape(point))
        unknowns = self._solve(blocks)
        return np.concatenate(
            [*(block.residual(unknowns) for block in blocks), self.space.prior_residual(point)]
        )

    def _solution(self, shape: Shape) -> Solution:
        blocks = self._blocks(shape)
        tables = Tables.from_vector(self._solve(blocks))
        middle_v, gap_v = self._slow_curve(SOC_GRID, shape)
        middle_v = middle_v + np.interp(SOC_GRID, regression.CORRECTION_KNOTS, tables.correction_v)
        gap_v = gap_v * np.interp(SOC_GRID, regression.HYSTERESIS_KNOTS, tables.hysteresis_share)
        ohm = np.array([np.interp(SOC_GRID, RESISTANCE_KNOTS, table) for table in tables.resistance_ohm])
        return Solution(shape, middle_v - gap_v, middle_v + gap_v, ohm, self.samples, self._held_out(blocks))

    def _solve(self, blocks: list[Rows]) -> Floats:
        return regression.solve(blocks, self.step_ohm, self.usual.nominal_v)

    def _blocks(self, shape: Shape) -> list[Rows]:
        """The dynamic tests in their order, then the slow branches, then the priors."""
        dynamic = (self._dynamic(n, shape) for n in range(len(self.samples)))
        return [*dynamic, *(self._slow(branch, shape) for branch in self.loop.branches), self.priors]

    def _dynamic(self, index: int, shape: Shape) -> Rows:
        placed, rows, scale = self.samples[index].placed, self.samples[index].rows, self.scales[index]
        test, soc = placed.test, placed.soc + shape.shifts[index]
        drives = test.current_a * arrhenius_factor(shape.activation_k[:, None], test.temperature_c)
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
        depth_ah = branch.even_depths(100)
        dynamic_ah, slow_ah = self._matching_depths(shape)
        soc = 1 - np.interp(depth_ah, slow_ah, dynamic_ah) / self.capacity_ah
        drives = branch.current_a * arrhenius_factor(shape.activation_k, branch.temperature_c)
        resistances = [regression.shares(RESISTANCE_KNOTS, soc) * drive for drive in drives]
        middle_v, gap_v = self.loop.middle_and_half_gap(depth_ah, self.usual.hysteresis_v)
        voltage_v = branch.at(depth_ah)
        slope_v = np.gradient(voltage_v, depth_ah) * self.capacity_ah
        sigma_v = np.hypot(1.5e-3 * self.usual.nominal_v, 0.01 * slope_v)
        scale = np.sqrt(SLOW_WORTH / len(soc)) / sigma_v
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
        knee_ah = (1 - KNEE) * end_ah
        empty_ah = max(end_ah, end_ah / shape.stretch, self.deepest_ah)
        if self.loop.main.current_a == 0:
            empty_ah = end_ah / shape.stretch
        dynamic_ah = [-beyond_ah / shape.stretch, knee_ah / shape.stretch, empty_ah, empty_ah + beyond_ah]
        return np.array(dynamic_ah), np.array([-beyond_ah, knee_ah, end_ah, end_ah + beyond_ah])

    def _scale(self, drawn: Sample, error_v: Floats) -> Floats:
        """One over each row's standard deviation, allowing for how few of a test's errors are independent."""
        depth_ah = (1 - drawn.placed.soc[drawn.rows]) * self.capacity_ah
        around_ah = 0.01 * self.capacity_ah
        slope_v = (self.loop.main.at(depth_ah - around_ah) - self.loop.main.at(depth_ah + around_ah)) / 0.02
        floor_v = 5e-4 * self.usual.nominal_v
        if self.stiff:
            # The last millivolts of a gentle test would be bought with resistances that fail under load.
            floor_v = np.clip(5 * np.median(error_v), floor_v, 6 * floor_v)
        variance = error_v**2 + floor_v**2 + (0.002 * slope_v) ** 2
        return np.asarray(np.sqrt(DYNAMIC_WORTH * drawn.weight / variance))

    def _reweight(self, shape: Shape) -> None:
        blocks = self._blocks(shape)
        unknowns = self._solve(blocks)
        grid = np.linspace(0.0, 1.0, 51)
        for index, drawn in enumerate(self.samples):
            soc = drawn.placed.soc[drawn.rows]
            error_v = blocks[index].residual(unknowns) / self.scales[index]
            nearby_v = np.interp(soc, grid, local_rms(soc, error_v, drawn.weight, grid))
            self.scales[index] = self._scale(drawn, nearby_v)
        self.priors = self._priors(Tables.from_vector(unknowns))

    def _priors(self, earlier: Tables | None) -> Rows:
        gap_measured = self.loop.charge is not None
        return regression.priors(self.step_ohm, self.usual.nominal_v, gap_measured, self.stiff, earlier)

    def _held_out(self, blocks: list[Rows]) -> list[Floats]:
        errors_v = []
        for index, scale in enumerate(self.scales):
            others = blocks[:index] + blocks[index + 1 :] if len(self.samples) > 1 else blocks
            errors_v.append(blocks[index].residual(self._solve(others)) / scale)
        return errors_v
