"""The part that is the same for every method that keeps a filter for each cell."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats, Ints, Saved, aligned_zeros
from packwatch.common.errors import InputError
from packwatch.estimators.base import Estimator
from packwatch.estimators.per_cell.blocks import NEVER_S, WIDTH, Batch, Noise
from packwatch.estimators.per_cell.circuit import Circuit
from packwatch.estimators.per_cell.steps import (
    STEP,
    UNKNOWN_SOC_VAR,
    UNSETTLED_C_RATE,
    Plant,
    fill_steps,
    first_step,
)
from packwatch.records.estimates import Estimates, blank_estimates
from packwatch.records.readings import Readings

COUNTING = {"initial_soc_sigma": 0.2, "soc_drift_per_hour": 0.01}
FILTERING = {
    **COUNTING,
    "voltage_sigma_v": 0.002,
    "resistance_sigma": 0.2,
    "hysteresis_sigma": 0.7,
    "correlation_s": 600.0,
}
RESTING = {"rest_c_rate": 0.02}
_RANGES = {
    "rest_c_rate": (0.0, 1.0),
    "initial_soc_sigma": (1e-6, 1.0),
    "soc_drift_per_hour": (1e-6, 1.0),
    "voltage_sigma_v": (1e-6, 10.0),
    "resistance_sigma": (0.0, 10.0),
    "hysteresis_sigma": (0.0, 10.0),
    "correlation_s": (1e-6, 1e6),
}
_PRESET_RESISTANCE_SIGMA = 0.5
# The names in a checkpoint, and the fields of a block or of a step that hold them.
_SAVED = {
    "soc": "soc",
    "soc_variance": "soc_var",
    "unread_s": "age_s",
    "has_initial_soc": "has_guess",
    "reading_v_variance": "noise_var",
    "model_r0_ohm": "model_r0_ohm",
    "model_r1_ohm": "model_r1_ohm",
    "model_r2_ohm": "model_r2_ohm",
    "model_hysteresis_v": "hysteresis_v",
    "model_error_v": "error_v",
}
_SAVED_OF_STEP = {
    "time_s": "time_s",
    "no_current_s": "unseen_s",
    "hysteresis": "hysteresis",
    "hysteresis_sigma": "hysteresis_sigma",
    "unsettled_a": "unsettled_a",
    "branch_current_a": "lagged_current_a",
    "rest_s": "rest_s",
    "model_age_s": "refreshed_s",
}


class BlockEstimator(Estimator):
    """Holds the blocks, feeds a method's kernel, and turns what it reports into estimates."""

    BLOCK: ClassVar[np.dtype[np.void]]
    REPORTS: ClassVar[tuple[str, ...]] = ("soc", "soc_sigma")
    """The fields of `Estimates` in the order that the kernel reports them, each sigma as a variance."""
    RANGES: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The least and greatest value of each of the method's own settings."""
    SAVED: ClassVar[Mapping[str, str]] = {}
    """The name in a checkpoint of each of the method's own fields that outlasts a row."""

    def __init__(
        self, model: CellModel, cells: int, initial_soc: float | None, tuning: Mapping[str, float]
    ) -> None:
        super().__init__(model, cells, initial_soc, {key: float(value) for key, value in tuning.items()})
        for key, value in tuning.items():
            low, high = {**_RANGES, **self.RANGES}[key]
            if not low <= value <= high:
                raise InputError(f"tuning.{key} is {value:g}. Give a number from {low:g} to {high:g}.")
        self.circuit = self._circuit()
        self._lines, self._points = self.circuit.lines(), self.circuit.points()
        settings = {**FILTERING, **RESTING, **self.tuning}
        if model.generic and "resistance_sigma" not in tuning:
            settings["resistance_sigma"] = _PRESET_RESISTANCE_SIGMA
        self._noise = Noise(
            settings["voltage_sigma_v"] ** 2,
            settings["resistance_sigma"],
            settings["hysteresis_sigma"],
            UNSETTLED_C_RATE * model.capacity_ah,
        )
        self._plant = Plant(
            float(model.capacity_ah),
            float(model.charge_efficiency),
            float(model.discharge_efficiency),
            self.circuit.hysteresis_rate,
            *self.circuit.tau_s,
            settings["soc_drift_per_hour"] ** 2 / 3600,
            settings["rest_c_rate"] * model.capacity_ah,
        )
        self._last_step = first_step()
        self._gap_s: float | None = None
        self.blocks = aligned_zeros((-(-cells // WIDTH),), self.BLOCK)
        self.blocks["first"] = np.arange(0, cells, WIDTH)
        self.blocks["count"] = np.minimum(cells - self.blocks["first"], WIDTH)
        for name, first in self._new_cell(initial_soc).items():
            self.blocks[name] = first

    @abstractmethod
    def _circuit(self) -> Circuit:
        """The model in the form that the method assumes."""

    @abstractmethod
    def _advance(self, batch: Batch) -> None:
        """Call the kernel."""

    def _initial(self) -> Mapping[str, float | Floats]:
        """The method's own fields of a new cell, where they are not 0."""
        return {}

    def field(self, name: str) -> Floats:
        """(cells, ...) A copy of one field of the state."""
        return np.moveaxis(np.concatenate(self.blocks[name], axis=-1), -1, 0)[: self.cells]

    def run(self, readings: Readings, keep: Ints) -> Estimates:
        if readings.cells != self.cells:
            raise ValueError(f"The readings are of {readings.cells} cells, not {self.cells}.")
        stops = np.concatenate(([0], np.add(keep, 1), [len(readings)])).astype(np.int64)
        if (stops[1:] < stops[:-1]).any():
            raise ValueError("The rows to keep are not in order, or not among the readings.")
        steps = self._steps(readings)
        return self._estimate(steps, readings.voltage_v, readings.temperature_c, stops, readings.time_s[keep])

    def latest(self) -> Estimates:
        no_rows = np.zeros(0, STEP), np.empty((0, self.cells)), np.empty((0, 0))
        return self._estimate(*no_rows, np.zeros(2, np.int64), self._last_step["time_s"].copy())

    def save(self) -> Saved:
        saved = {f"string/{name}": self._last_step[field][0] for name, field in _SAVED_OF_STEP.items()}
        for name, field in {**_SAVED, **self.SAVED}.items():
            if self.BLOCK[field].shape:
                saved[f"cells/{name}"] = self.field(field)
            else:
                saved[f"string/{name}"] = self.blocks[field][0]
        return saved

    def restore(self, saved: Saved, gap_s: float) -> None:
        if np.shape(saved.get("cells/soc", ())) != (self.cells,):
            raise ValueError("The saved state is of another estimator or another number of cells.")
        for name, field in _SAVED_OF_STEP.items():
            self._last_step[field] = saved.get(f"string/{name}", self._last_step[field])
        block, lane = np.divmod(np.arange(self.cells), WIDTH)
        for name, field in {**_SAVED, **self.SAVED}.items():
            if f"cells/{name}" in saved:
                self.blocks[field][block, ..., lane] = saved[f"cells/{name}"]
            elif f"string/{name}" in saved:
                self.blocks[field] = saved[f"string/{name}"]
        self._gap_s = gap_s

    def reset_cell(self, index: int) -> None:
        block, lane = divmod(range(self.cells)[index], WIDTH)
        new = self._new_cell(None)
        for name in self.BLOCK.names or ():
            if self.BLOCK[name].shape[-1:] == (WIDTH,):
                self.blocks[name][block, ..., lane : lane + 1] = new.get(name, 0.0)

    def _new_cell(self, guess: float | None) -> Mapping[str, float | Floats]:
        return {
            "soc": 0.5 if guess is None else guess,
            "soc_var": UNKNOWN_SOC_VAR if guess is None else self.tuning["initial_soc_sigma"] ** 2,
            "has_guess": guess is not None,
            "age_s": NEVER_S,
            **self._initial(),
        }

    def _steps(self, readings: Readings) -> np.ndarray:
        steps = np.zeros(len(readings) + 1, STEP)
        steps[:1] = self._last_step
        charge_ah = readings.charge_ah
        if self._gap_s is not None and len(readings):
            steps["time_s"][0] = readings.time_s[0] - self._gap_s
            if self._gap_s > 0:
                charge_ah = np.r_[np.nan, charge_ah[1:]]
            self._gap_s = None
        fill_steps(steps, self._plant, readings.time_s, readings.current_a, charge_ah)
        self._last_step = steps[-1:].copy()
        return steps[1:]

    def _estimate(
        self, steps: np.ndarray, voltage_v: Floats, temperature_c: Floats, stops: Ints, time_s: Floats
    ) -> Estimates:
        out = np.empty((len(self.REPORTS), len(time_s), self.cells))
        self._advance(
            Batch(steps, voltage_v, temperature_c, self._lines, self._points, self._noise, stops, out)
        )
        reported = {
            name: np.sqrt(values, out=values) if "sigma" in name else values
            for name, values in zip(self.REPORTS, out, strict=True)
        }
        return replace(blank_estimates(time_s, self.cells), **reported)
