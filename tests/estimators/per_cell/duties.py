"""Currents, and strings of cells that follow the full model exactly."""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.cell.response import terminal_voltage
from packwatch.estimators import create
from packwatch.records.readings import Readings


@dataclass(frozen=True)
class Run:
    readings: Readings
    soc: np.ndarray
    """(rows, cells) The truth."""


def drive(time_s, capacity_ah, mean_c_rate=0.0, seed=0):
    """Random steps of current that last 10 s, each followed by its opposite. It starts at rest."""
    segment = (np.asarray(time_s) // 10).astype(int)
    levels = np.random.default_rng(seed).normal(0, 0.8, segment[-1] // 2 + 1)
    return capacity_ah * (levels[segment // 2] * (-1) ** segment + mean_c_rate) * (segment > 0)


def simulate(models, time_s, current_a, first_soc, noise_v=1e-3, temperature_c=None, seed=0):
    """A cell for each first SOC, all of one model or each of its own."""
    first_soc = np.atleast_1d(first_soc)
    models = [models] * len(first_soc) if isinstance(models, CellModel) else models
    counted_ah = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0])) / 3600
    soc = first_soc + counted_ah[:, None] / [model.capacity_ah for model in models]
    degrees = np.full(len(time_s), 25.0) if temperature_c is None else temperature_c
    degrees = np.broadcast_to(degrees.reshape(len(time_s), -1), soc.shape)
    cells = zip(models, soc.T, degrees.T, strict=True)
    voltage_v = np.column_stack([terminal_voltage(m, time_s, current_a, z, c, 0.0) for m, z, c in cells])
    voltage_v += np.random.default_rng(seed).normal(0, noise_v, soc.shape)
    return Run(Readings.of(time_s, current_a, voltage_v, temperature_c), soc)


def with_losses(readings, share, seed=0):
    """Each reading after the first row is lost with this probability."""
    is_lost = np.random.default_rng(seed).random(readings.voltage_v.shape) < share
    is_lost[0] = False
    return replace(readings, voltage_v=np.where(is_lost, np.nan, readings.voltage_v))


def every_row(estimator, readings):
    return estimator.run(readings, np.arange(len(readings)))


def estimate(name, model, readings, guess=None, **tuning):
    return every_row(create(name, model, readings.cells, guess, tuning), readings)
