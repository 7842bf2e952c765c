"""The default estimator: one rich filter for the string, and one shared gain for the cells' deviations.

Series cells carry the same current, so what they have in common is estimated once, and how each
differs is a small linear problem with the same gain for all. docs/diagnosis.md has the method.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats, Ints, Saved, aligned_zeros
from packwatch.estimators.base import Estimator
from packwatch.estimators.shared_gain.deviation_filter import CELL, PACK
from packwatch.estimators.shared_gain.deviation_gain import GAIN, LEAK, R0, SOC, STEP, SWING, prior_covariance
from packwatch.estimators.shared_gain.deviation_saved import (
    restore_cells,
    restore_curve,
    save_cells,
    save_curve,
)
from packwatch.estimators.shared_gain.deviation_window import COUNT, LINE, SUMS
from packwatch.estimators.shared_gain.kernel import OUTPUTS, WINDOW, WINDOW_S, run_rows, write_latest
from packwatch.estimators.shared_gain.learned_curve import new_curve
from packwatch.estimators.shared_gain.string_filter import StringFilter
from packwatch.estimators.shared_gain.string_saved import restore_string, save_string
from packwatch.records.deviations import Deviations
from packwatch.records.estimates import Estimates
from packwatch.records.readings import Readings

_VECTOR = 8
_FIRST_NOISE_V = 2e-3
_REPLACED_SOC_SIGMA = 0.1


class SharedGain(Estimator):
    """SOC, resistance, capacity and leak for every cell, each with its sigma."""

    TUNING: ClassVar[Mapping[str, float]] = StringFilter.TUNING

    def __init__(
        self, model: CellModel, cells: int, initial_soc: float | None, tuning: Mapping[str, float]
    ) -> None:
        super().__init__(model, cells, initial_soc, tuning)
        self._string = StringFilter(model, initial_soc, tuning)
        self._window, self._pack, self._step = np.zeros(1, WINDOW), np.zeros(1, PACK), np.zeros(1, STEP)
        self._curve, self._cells = new_curve(model), np.zeros(cells, CELL)
        self._gains, self._lines = np.zeros(cells + 1, GAIN), np.zeros(cells + 1, LINE)
        padded = (cells + _VECTOR) // _VECTOR * _VECTOR  # So that every row starts on a cache line.
        self._sums, self._work = aligned_zeros((SUMS, padded)), aligned_zeros((3, cells))
        self._step["cell_scale"] = self._cell_scale = max(model.max_voltage_v / 4.25, 1.0)
        self._pack["noise"], self._pack["roughness"] = (_FIRST_NOISE_V * self._cell_scale) ** 2, 1.0
        self._gains["covariance"] = prior_covariance(self._cell_scale)
        self._time_s = np.nan
        self._gap_s: float | None = None

    def run(self, readings: Readings, keep: Ints) -> Estimates:
        out, offset_a = np.empty((OUTPUTS, len(keep), self.cells)), np.empty(len(keep))
        if len(readings):
            step_s, charge_ah = self._steps(readings)
            run_rows(
                self._string.state,
                self._string.cell,
                self._window,
                self._pack,
                self._step,
                self._curve,
                self._cells,
                self._gains,
                self._lines,
                self._sums,
                self._work,
                np.empty(self.cells, np.int64),
                step_s,
                readings.current_a,
                charge_ah,
                readings.mean_temperature_c(),
                readings.voltage_v,
                readings.balancing,
                keep,
                out,
                offset_a,
            )
        return Estimates(readings.time_s[keep], *out, offset_a)  # type: ignore[call-arg]

    def _steps(self, readings: Readings) -> tuple[Floats, Floats]:
        """The time and the charge since the row before, across batches and restarts."""
        step_s = readings.time_s - np.concatenate(([self._time_s], readings.time_s[:-1]))
        charge_ah = readings.charge_ah
        if self._gap_s is not None:
            step_s[0], charge_ah = self._gap_s, np.r_[np.nan, charge_ah[1:]]
        elif np.isnan(self._time_s):
            step_s[0] = 0.0
        self._time_s, self._gap_s = float(readings.time_s[-1]), None
        return step_s, charge_ah

    def latest(self) -> Estimates:
        string, out = self._string.now, np.empty((OUTPUTS, 1, self.cells))
        write_latest(self._string.state, self._window, self._cells, self._gains, self._sums, out)
        offset_a = np.array([string["offset_a"] if string["started"] else np.nan])
        return Estimates(np.array([self._time_s]), *out, offset_a)  # type: ignore[call-arg]

    def deviations(self) -> Deviations:
        """How the cells differ, as of the last window."""
        cells, states = self._cells, [SOC, R0, SWING, LEAK]
        variances = self._gains["covariance"][:, states, states]
        sigmas = np.sqrt(np.where(cells["apart"], variances[:-1].T, variances[-1:].T))
        values = np.where(cells["seen"], cells["x"].T[states], np.nan)
        return Deviations(*(row for pair in zip(values, sigmas, strict=True) for row in pair))

    def save(self) -> Saved:
        learned = save_cells(self._cells, self._gains) | save_curve(self._curve[0])
        return save_string(self._string) | learned | {"time_s": np.array(self._time_s)}

    def restore(self, saved: Saved, gap_s: float) -> None:
        restore_string(self._string, saved)
        string, cells, pack, window = self._string.now, self._cells, self._pack[0], self._window[0]
        restore_curve(self._curve[0], string["hysteresis"], saved)
        restore_cells(cells, self._gains, self._curve[0], string["soc"], saved)
        if cells["seen"].any():
            pack["windows"], pack["soc"], pack["live"] = 1, string["soc"], cells["seen"].sum()
            pack["mean_level_v"], pack["mean_r0"] = cells["rest_v"].mean(), cells["x"][:, R0].mean()
            window["age_s"], window["r0_ohm"] = WINDOW_S, string["r0_ohm"]
            window["base_v"] = (
                string["voltage_v"] - string["r0_ohm"] * string["current_a"] - string["polarisation_v"]
            )
        self._time_s, self._gap_s = float(saved["time_s"]), gap_s

    def reset_cell(self, index: int) -> None:
        # The open window's full rows become each cell's own, so that this cell can drop them.
        sums = self._sums[:, : self.cells + 1]
        sums[COUNT:, :-1] += sums[COUNT:, -1:]
        sums[:, [index, -1]] = self._cells[index] = self._gains[index] = 0
        self._cells["apart"][index] = True
        self._gains["covariance"][index] = prior_covariance(self._cell_scale)
        self._gains["covariance"][index, SOC, SOC] = _REPLACED_SOC_SIGMA**2
