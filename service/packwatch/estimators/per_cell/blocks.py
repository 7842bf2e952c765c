"""The layout that lets a filter for each cell compile to packed arithmetic, and what all such filters do.

Cells lie in blocks of `WIDTH`. A block is one record whose fields are arrays of that width, so the
compiler knows every offset, sees that the fields cannot overlap, and vectorises a plain loop over the
cells. Look-ups in tables, which it would not vectorise, are loops of their own. A block takes in a whole
batch of rows before the next block starts, and so stays in the first-level cache.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from packwatch.cell.compiled import arrhenius_factor
from packwatch.cell.model import GRID
from packwatch.common.arrays import Floats, Ints, Record
from packwatch.common.jit import helper, inline
from packwatch.estimators.per_cell.steps import UNKNOWN_SOC_VAR

WIDTH = 64
NEVER_S = 1e12
LEAST_SOC_SIGMA = 1e-3
COLDEST_C, HOTTEST_C = -60.0, 120.0
# A reading further than this many sigmas from its prediction makes the filter widen the variance of its SOC.
SURPRISE_SIGMAS = 4.0
SURPRISE_VAR_PER_S = 0.1**2 / 600

_PER_CELL = (
    "soc",
    "soc_var",
    "age_s",  # since the cell was last read; NEVER_S or more until it has been
    "has_guess",
    "voltage_v",  # this row's reading, or 0
    "is_read",
    "interval_s",  # between this row's reading and the cell's one before, or 0
    "noise_var",  # of a lone reading about its prediction
    "ocv_v",
    "slope_v",
    # The model at the cell's SOC and temperature, looked up every few seconds.
    "model_r0_ohm",
    "model_r1_ohm",
    "model_r2_ohm",
    "hysteresis_v",
    "error_v",
)


def block_type(
    per_cell: Sequence[str], shared: Sequence[str] = (), arrays: Sequence[tuple[str, tuple[int, ...]]] = ()
) -> np.dtype[np.void]:
    """A block with a method's own fields: a number for each cell, a number for all, or an array."""
    shapes = [*((name, (WIDTH,)) for name in (*_PER_CELL, *per_cell)), *arrays]
    fields: list[tuple[str, str, tuple[int, ...]]] = [(name, "f8", shape) for name, shape in shapes]
    fields += [
        ("line", "u8", (WIDTH,)),
        ("first", "i8", ()),
        ("count", "i8", ()),
        *((name, "f8", ()) for name in shared),
    ]
    return np.dtype([*fields, ("padding", "f8", (8 - (2 + len(shared)) % 8,))], align=True)


class Noise(NamedTuple):
    """What makes a reading differ from its prediction, besides the error of the model's fit."""

    sensor_var: float
    resistance_sigma: float
    """The share of the voltage across the resistances that the circuit may get wrong."""
    hysteresis_sigma: float
    """Likewise of the hysteresis voltage."""
    unknown_current_a: float


class Batch(NamedTuple):
    """The input and output of a method's kernel."""

    steps: Record
    voltage_v: Floats
    temperature_c: Floats
    lines: Record
    points: Record
    noise: Noise
    stops: Ints
    """Rows `stops[k]` up to `stops[k + 1]` come before the k-th time of `out`, if it has that many."""
    out: Floats
    """(quantities, times, cells)"""


@inline
def take_row(cells: Record, batch: Batch, row: int) -> int:
    """Bring a row's voltages into the block, with their noise. Returns how many cells were read."""
    step, noise = batch.steps[row], batch.noise
    voltage_v = batch.voltage_v[row, cells.first :]
    dt_s, read, new = step.dt_s, 0, 0
    for j in range(cells.count):
        is_read = abs(voltage_v[j]) < math.inf
        cells.voltage_v[j] = voltage_v[j] if is_read else 0.0
        cells.is_read[j] = is_read
        read += is_read
        new += is_read & (cells.age_s[j] >= NEVER_S)
    if new or (step.refreshed_s == 0 and dt_s > 0):
        for _ in range(3 if new else 1):  # The resistance depends on the SOC that is being sought.
            _refresh(cells, batch.temperature_c[row], batch.voltage_v.shape[1], batch.points)
            if new:
                _start(cells, step, noise, batch.lines)

    sigmas = _sigmas(step, noise)
    for j in range(cells.count):
        age_s = cells.age_s[j] + dt_s
        cells.interval_s[j] = age_s * cells.is_read[j]
        cells.age_s[j] = age_s - cells.interval_s[j]
        cells.noise_var[j] = _noise_var(cells, j, noise, sigmas)
    return read


@inline
def _sigmas(step: Record, noise: Noise) -> tuple[float, float, float]:
    """The currents that may be in error through all resistances and through the RC branches, and h."""
    return (
        noise.resistance_sigma * step.current_a if step.has_current else noise.unknown_current_a,
        step.unsettled_a + noise.resistance_sigma * abs(step.lagged_current_a),
        max(step.hysteresis_sigma, noise.hysteresis_sigma),
    )


@inline
def _noise_var(cells: Record, j: int, noise: Noise, sigmas: tuple[float, float, float]) -> float:
    load_a, lagged_a, hysteresis = sigmas
    polarisation_ohm = cells.model_r1_ohm[j] + cells.model_r2_ohm[j]
    return (
        noise.sensor_var
        + square(cells.error_v[j])
        + square(load_a * (cells.model_r0_ohm[j] + polarisation_ohm))
        + square(lagged_a * polarisation_ohm)
        + square(hysteresis * cells.hysteresis_v[j])
    )


@inline
def count_charge(cells: Record, j: int, change: float, added_var: float) -> None:
    """The prediction of SOC. Its variance stops growing once nothing is known."""
    cells.soc[j] = clip(cells.soc[j] + change, 0.0, 1.0)
    cells.soc_var[j] = min(cells.soc_var[j] + added_var, max(cells.soc_var[j], UNKNOWN_SOC_VAR))


@inline
def look_up_ocv(cells: Record, lines: Record) -> None:
    """The open-circuit voltage and its slope at each cell's SOC."""
    for j in range(cells.count):
        cells.line[j] = interval_of(cells.soc[j])
    for j in range(cells.count):
        line = lines[cells.line[j]]
        cells.ocv_v[j], cells.slope_v[j] = line.intercept_v, line.slope_v
    for j in range(cells.count):
        cells.ocv_v[j] += cells.slope_v[j] * cells.soc[j]


@inline
def ocv_at(lines: Record, soc: float) -> float:
    """Past its ends, where sigma points may lie, the curve goes on at its mean slope."""
    line, inside = lines[interval_of(soc)], clip(soc, 0.0, 1.0)
    span_v = lines[GRID - 2].intercept_v + lines[GRID - 2].slope_v - lines[0].intercept_v
    return line.intercept_v + line.slope_v * inside + span_v * (soc - inside)  # type: ignore[no-any-return]


@inline
def unloaded_v(cells: Record, j: int, step: Record) -> float:
    """This row's reading, less the hysteresis and the drop across R0 and the slow branch."""
    drop_v = cells.model_r0_ohm[j] * step.current_a + cells.hysteresis_v[j] * step.hysteresis
    return float(cells.voltage_v[j] - drop_v - cells.model_r2_ohm[j] * step.lagged_current_a)


@helper
def soc_of_voltage(lines: Record, ocv_v: float, noise_var: float) -> tuple[float, float]:
    """SOC and its variance. The variance is from a chord of the curve, which is right on a plateau too."""
    sigma_v = math.sqrt(noise_var)
    sigma = (_soc_at(lines, ocv_v + sigma_v) - _soc_at(lines, ocv_v - sigma_v)) / 2
    return _soc_at(lines, ocv_v), square(max(sigma, LEAST_SOC_SIGMA))


@helper
def _soc_at(lines: Record, ocv_v: float) -> float:
    """The inverse of the curve, within 0..1."""
    low, width = 0, (GRID - 1) // 2
    while width:
        line = lines[low + width]
        low += width * (line.intercept_v + line.slope_v * (low + width) / (GRID - 1) <= ocv_v)
        width //= 2
    return clip((ocv_v - lines[low].intercept_v) / lines[low].slope_v, 0.0, 1.0)


@inline
def interval_of(soc: float) -> np.uint64:
    return np.uint64(np.int64(clip(soc * (GRID - 1), 0.0, GRID - 2.0)))


@inline
def per_innovation_var(
    interval_s: float, predicted_var: float, noise_var: float, correlation_s: float
) -> float:
    """1 / S for a Kalman gain, or 0 for a cell that was not read.

    The model's error lasts far longer than a step, so readings in quick succession are not independent.
    Each counts for the share of the correlation time that has passed since the one before, which makes a
    filter behave alike at any rate of sampling.

    While the prediction is less sure than one reading, each reading halves its variance instead.
    A wrong start is then left within a few rows, and the curve is linearised anew on the way.
    """
    is_sure = predicted_var < noise_var
    own_var, shared_s = (noise_var, correlation_s) if is_sure else (predicted_var, 1e-9)
    return interval_s / (interval_s * (predicted_var + own_var) + shared_s * own_var)


@inline
def surprise_var(cells: Record, j: int, innovation: float, predicted_var: float) -> float:
    """What to add to the variance of SOC after a reading, so that a filter sure of a wrong SOC recovers.

    It grows with time, so one wild reading changes little and a lasting disagreement wins.
    """
    is_far = square(innovation) > SURPRISE_SIGMAS**2 * (predicted_var + cells.noise_var[j])
    return SURPRISE_VAR_PER_S * min(cells.interval_s[j], 60.0) if is_far else 0.0


@helper
def report(cells: Record, out: Floats, slot: int, values: tuple[Floats, ...]) -> None:
    """Copy a block's values to one time of the output, with NaN for a cell that was never read."""
    if slot < out.shape[1]:
        for quantity in range(len(values)):
            source, target = values[quantity], out[quantity, slot, cells.first :]
            for j in range(cells.count):
                target[j] = source[j] if cells.age_s[j] < NEVER_S else math.nan


@inline
def square(value: float) -> float:
    return value * value


@inline
def clip(value: float, low: float, high: float) -> float:
    """NaN gives `low`, so the result is always safe as an index."""
    value = value if value > low else low
    return value if value < high else high


@helper
def _refresh(cells: Record, temperature_c: Floats, string_cells: int, points: Record) -> None:
    """Look up what changes slowly with SOC and temperature. A silent sensor counts as the mean of all."""
    total_c, heard = 0.0, 0
    for value in temperature_c:
        if COLDEST_C <= value <= HOTTEST_C:
            total_c, heard = total_c + value, heard + 1
    for j in range(cells.count):
        position = clip(cells.soc[j], 0.0, 1.0) * (GRID - 1)
        index = interval_of(cells.soc[j])
        below, above, share = points[index], points[index + np.uint64(1)], position - index
        cells.model_r0_ohm[j] = _between(below.resistance_ohm[0], above.resistance_ohm[0], share)
        cells.model_r1_ohm[j] = _between(below.resistance_ohm[1], above.resistance_ohm[1], share)
        cells.model_r2_ohm[j] = _between(below.resistance_ohm[2], above.resistance_ohm[2], share)
        cells.hysteresis_v[j] = _between(below.hysteresis_v, above.hysteresis_v, share)
        cells.error_v[j] = _between(below.error_v, above.error_v, share)
        if heard:
            own_c = temperature_c[(cells.first + j) * len(temperature_c) // string_cells]
            own_c = own_c if COLDEST_C <= own_c <= HOTTEST_C else total_c / heard
            cells.model_r0_ohm[j] *= arrhenius_factor(below.activation_k[0], own_c)
            cells.model_r1_ohm[j] *= arrhenius_factor(below.activation_k[1], own_c)
            cells.model_r2_ohm[j] *= arrhenius_factor(below.activation_k[2], own_c)


@inline
def _between(below: float, above: float, share: float) -> float:
    return below + share * (above - below)


@helper
def _start(cells: Record, step: Record, noise: Noise, lines: Record) -> None:
    """Give the cells that are read for the first time, and have no guess, the SOC of their voltage."""
    for j in range(cells.count):
        if cells.is_read[j] and cells.age_s[j] >= NEVER_S and not cells.has_guess[j]:
            noise_var = _noise_var(cells, j, noise, _sigmas(step, noise))
            soc, variance = soc_of_voltage(lines, unloaded_v(cells, j, step), noise_var)
            # The filter goes on to add this row's charge, and to take in this reading a second time.
            cells.soc[j], cells.soc_var[j] = soc - step.soc_change, min(2 * variance, UNKNOWN_SOC_VAR)
