"""`packwatch.estimate`: arrays through the screen and estimator that the daemon uses."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from packwatch import estimators
from packwatch.alerts.rules import DEFAULTS
from packwatch.cell.chemistry import AUTO
from packwatch.cell.loading import candidates, could_read, undecided
from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.common.timegrid import TimeGrid
from packwatch.pipeline.arrays import measurements, seconds
from packwatch.records.estimates import Estimates, joined
from packwatch.screening.screen import Screen
from packwatch.sources.columns import ColumnFeed

_CHUNK_READINGS = 200_000
"""Few enough to stay in the processor's cache between the screen and the estimator."""


def estimate(
    time_s: ArrayLike,
    current_a: ArrayLike,
    voltage_v: ArrayLike,
    *,
    model: CellModel,
    estimator: str = estimators.DEFAULT,
    every_s: float | None = None,
    temperature_c: ArrayLike | None = None,
    initial_soc: float | None = None,
    tuning: Mapping[str, float] | None = None,
) -> Estimates:
    """Estimate the state of every cell of a series string.

    Args:
        time_s: (samples,) Never decreasing: seconds, durations, or dates, which then count from the first.
        current_a: (samples,) Positive when charging. Each value has flowed since the sample before.
        voltage_v: (samples, cells), or (samples,) for one cell. NaN for a missing reading.
        model: From `load_model`.
        estimator: The method's name.
        every_s: Thins the result, never the estimation. The last sample is always there.
        temperature_c: (samples,), or (samples, sensors) for sensors spread evenly along the string.
        initial_soc: A guess. Without it, SOC starts from the voltage.
        tuning: Changes to the estimator's settings.

    Raises:
        InputError: If an argument is not as described.
    """
    if not isinstance(model, CellModel):
        raise InputError(f"model is {model!r}. Pass the result of packwatch.load_model().")
    if every_s is not None and not every_s >= 0:
        raise InputError(f"every_s is {every_s}. Give a number of seconds that is 0 or more.")
    time, _ = seconds(time_s)
    amps, volts, degrees = measurements(len(time), current_a, voltage_v, temperature_c)
    cells = volts.shape[1]

    method = estimators.create(estimator, model, cells, initial_soc, tuning)
    readings, screen = (
        ColumnFeed().readings(time, amps, volts, degrees),
        Screen(_to_screen_by(model, volts), cells, DEFAULTS),
    )
    keep = np.union1d(TimeGrid(every_s or 0).pick(time), len(time) - 1)
    parts, length = [], max(_CHUNK_READINGS // cells, 64)
    for start in range(0, len(time), length):
        trusted = screen.feed(readings[start : start + length]).trusted
        first, last = keep.searchsorted((start, start + length))
        parts.append(method.run(trusted, keep[first:last] - start))
    result = joined(parts)
    if screen.rejected and not np.isfinite(result.soc[-1]).any():
        raise InputError(
            f"voltage_v holds no plausible reading for the model {model.name!r}. Is it in volts?"
        )
    return result


def _to_screen_by(model: CellModel, volts: Floats) -> CellModel:
    """Under `auto`, the first readings tell a cell from a 12 V block, which is all that the screen needs."""
    if model.chemistry != AUTO or not len(first_v := volts[volts > 0][:1000]):
        return model
    typical_v = float(np.median(first_v))
    possible = [
        each for each in candidates(model.capacity_ah).values() if could_read(each, typical_v, typical_v)
    ]
    nearest = min(possible, key=lambda each: abs(np.median(each.ocv_v) - typical_v), default=model)
    return undecided(nearest, [nearest, *possible])
