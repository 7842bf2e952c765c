"""The default estimator: one rich filter for the string, and one shared gain for the cells' deviations.

Series cells carry the same current, so what they have in common is estimated once, and how each
differs is a small linear problem with the same gain for all. docs/shared-gain.md has the method.
"""

from collections.abc import Callable, Mapping
from dataclasses import astuple
from typing import ClassVar

import numpy as np

from packwatch.cell.chemistry import AUTO, are_kin
from packwatch.cell.model import CellModel, volts_scale
from packwatch.common.arrays import Floats, Ints, Saved, aligned_zeros
from packwatch.estimators.base import Estimator
from packwatch.estimators.shared_gain import deviation_curve, deviation_noise, deviation_state, window
from packwatch.estimators.shared_gain.deviation_report import Copies, blank_copies, report
from packwatch.estimators.shared_gain.deviation_saved import restore_deviations, save_deviations
from packwatch.estimators.shared_gain.deviation_state import SHARED, STATES, TRAITS, Cells
from packwatch.estimators.shared_gain.kernel import (
    JOIN,
    OUTPUTS,
    Outputs,
    Rows,
    State,
    run_rows,
    write_latest,
)
from packwatch.estimators.shared_gain.placement import new_place
from packwatch.estimators.shared_gain.string_filter import StringFilter
from packwatch.estimators.shared_gain.string_saved import restore_string, save_string
from packwatch.records.deviations import Deviations
from packwatch.records.estimates import Estimates
from packwatch.records.readings import Readings

_VECTOR = 8
_LEARNED_CURVE = "deviations/ocv_v"
_LAST = np.zeros(1, np.int64)
"""Stands for the one time that `write_latest` is asked for."""


class SharedGain(Estimator):
    """SOC, resistance, capacity and leak for every cell, each with its sigma."""

    TUNING: ClassVar[Mapping[str, float]] = StringFilter.TUNING

    def __init__(
        self, model: CellModel, cells: int, initial_soc: float | None, tuning: Mapping[str, float]
    ) -> None:
        super().__init__(model, cells, initial_soc, tuning)
        self._string = StringFilter(model, initial_soc, tuning)
        self.learner = self._string.learner
        self._time_s = np.nan
        self._gap_s: float | None = None
        self._no_copies = blank_copies(_LAST[:0], cells)
        self._begin_cells(model, cells)

    def _begin_cells(self, model: CellModel, cells: int) -> None:
        self._compared_on, self._known = model, self._string.learner.knowledge
        self._learned_curve: Saved = {}
        noise, scale = (
            deviation_noise.GENERIC if model.generic else deviation_noise.FITTED,
            volts_scale(model),
        )
        self._prior = np.square(
            [
                noise.soc,
                noise.swing,
                noise.leak_per_day,
                noise.resistance,
                noise.polarisation,
                noise.offset_v * scale,
                0,
                0,
            ]
        )
        self._shared = np.zeros(1, SHARED).view(np.recarray)
        self._shared[0].noise, self._shared[0].covariance = astuple(noise), np.diag(self._prior)
        self._shared[0].slope_error = 1.0
        self._cells = Cells(
            aligned_zeros((STATES, cells)),
            *(aligned_zeros((TRAITS, cells)) for _ in range(2)),
            *(aligned_zeros((cells,)) for _ in Cells._fields[3:]),
        )
        self._cells.silent_s[:] = np.inf
        padded = (cells + _VECTOR) // _VECTOR * _VECTOR  # So that every row starts on a cache line.
        self._state = State(
            string=self._string.state,
            model=self._string.cell,
            join=np.zeros(1, JOIN),
            window=np.zeros(1, window.WINDOW),
            summary=np.zeros(1, window.SUMMARY),
            place=new_place(model, scale),
            shared=self._shared.view(SHARED, np.ndarray),
            sums=aligned_zeros((window.SUMS, padded)),
            cells=self._cells,
        )

    def _follow_chemistry(self) -> None:
        """Under `auto`, what was made of the cells on the curve of quite another chemistry is dropped."""
        presumed = self._string.learner.presumed
        if self.model.chemistry == AUTO and not are_kin(presumed.chemistry, self._compared_on.chemistry):
            self._begin_cells(presumed, self.cells)

    def _follow_curve(self) -> None:
        known = self._string.learner.knowledge
        if known is not self._known and deviation_curve.is_refuted(self._compared_on, known):
            self._take_curve(known.model.ocv_v)
            deviation_curve.reopen(self._state)
        self._known = known

    def _take_curve(self, ocv_v: Floats) -> None:
        self._compared_on = deviation_curve.with_curve(self._state, self._compared_on, ocv_v)
        self._learned_curve = {_LEARNED_CURVE: ocv_v}

    def run(self, readings: Readings, keep: Ints) -> Estimates:
        return self._run(readings, keep, self._no_copies, lambda time_s: None)

    def compare(
        self, readings: Readings, keep: Ints, compared: Ints, has_learned: Callable[[float], None]
    ) -> tuple[Estimates, Deviations]:
        copies = blank_copies(compared, self.cells)
        return self._run(readings, keep, copies, has_learned), report(copies)

    def _run(
        self, readings: Readings, keep: Ints, copies: Copies, has_learned: Callable[[float], None]
    ) -> Estimates:
        out = self._blank(keep)
        if len(readings):
            step_s, charge_ah = self._steps(readings)
            temperature_c, rated_ah = readings.mean_temperature_c(), float(self.model.capacity_ah)
            rows = Rows(
                step_s, readings.current_a, charge_ah, temperature_c, readings.voltage_v, readings.balancing
            )
            for stage in self._string.stages(readings.time_s, readings.charge_ah):
                if stage.start:
                    has_learned(float(readings.time_s[stage.start - 1]))
                self._follow_chemistry()
                self._follow_curve()
                first, last = keep.searchsorted((stage.start, stage.stop)).tolist()
                run_rows(
                    self._state,
                    Rows._make(column[stage] for column in rows),
                    rated_ah,
                    out._replace(rows=keep[first:last] - stage.start, first=first),
                    copies.between(stage.start, stage.stop),
                )
            has_learned(self._time_s)
        return Estimates(readings.time_s[keep], *out.cells, out.offset_a)  # type: ignore[call-arg]

    def _blank(self, rows: Ints) -> Outputs:
        return Outputs(rows, 0, np.empty((OUTPUTS, len(rows), self.cells)), np.empty(len(rows)))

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
        out = self._blank(_LAST)
        write_latest(self._state, out, self._no_copies)
        return Estimates(np.array([self._time_s]), *out.cells, out.offset_a)  # type: ignore[call-arg]

    def deviations(self) -> Deviations:
        """How the cells differ, as of the last window."""
        copies = blank_copies(_LAST, self.cells)
        write_latest(self._state, self._blank(_LAST[:0]), copies)
        return report(copies)

    def save(self) -> Saved:
        cells = save_deviations(self._state) | self._learned_curve
        return save_string(self._string) | cells | {"time_s": np.array(self._time_s)}

    def restore(self, saved: Saved, gap_s: float) -> None:
        restore_string(self._string, saved)
        self._follow_chemistry()
        if _LEARNED_CURVE in saved:
            self._take_curve(saved[_LEARNED_CURVE])
        restore_deviations(self._state, saved)
        self._time_s, self._gap_s = float(saved["time_s"]), gap_s

    def reset_cell(self, index: int) -> None:
        """The new cell needs a high gain, so all get one. Their values stay, and their sigmas widen."""
        for values in self._cells:
            values[..., index] = 0.0
        self._cells.silent_s[index] = np.inf
        self._state.sums[:] = self._state.window[:] = 0
        relearned = [
            deviation_state.SOC,
            deviation_state.SWING,
            deviation_state.R0,
            deviation_state.POLARISATION,
        ]
        self._shared[0].covariance[relearned, relearned] += self._prior[relearned]
        self._cells.disagreement[deviation_state.LEAK, index] = self._prior[deviation_state.LEAK]
