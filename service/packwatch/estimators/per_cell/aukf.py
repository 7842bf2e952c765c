"""`aukf`: E. Hou, X. Qiao and G. Liu, "SOC estimation for Power Lithium-ion Battery Based on AUKF". The
numbers of equations are those of the paper.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from packwatch.common.arrays import Record
from packwatch.common.jit import inline, lean_kernel
from packwatch.estimators.per_cell.block_estimator import FILTERING, BlockEstimator
from packwatch.estimators.per_cell.blocks import (
    NEVER_S,
    Batch,
    block_type,
    clip,
    count_charge,
    ocv_at,
    per_innovation_var,
    report,
    square,
    surprise_var,
    take_row,
)
from packwatch.estimators.per_cell.circuit import Circuit, reduce

# Each learned variance stays within these multiples of its default.
LEAST_SCALE, GREATEST_SCALE = 0.25, 16.0


class Settings(NamedTuple):
    spread: float
    """λ."""
    correlation_s: float
    memory_s: float
    soc_var_per_s: float
    up_var_per_s: float
    tau_s: float
    greatest_soc_mean: float
    greatest_up_mean: float
    greatest_voltage_mean: float


class Aukf(BlockEstimator):
    """An unscented filter of SOC and one RC voltage, which learns the means and variances of its noise."""

    TUNING = FILTERING | {"spread": 0.1, "memory_s": 1800.0}
    RANGES = {"spread": (0.0, 10.0), "memory_s": (1.0, 1e9)}  # noqa: RUF012
    BLOCK = block_type(
        (
            *("up_v", "p12", "p22"),  # with `soc` and `soc_var`: x and P
            *("soc_mean", "up_mean", "voltage_mean"),  # q, for each second, and r
            *("soc_scale", "up_scale", "voltage_scale"),  # Q and R, as multiples of their defaults
            *("remembered_s", "reach", "above_v", "below_v"),
        )
    )
    SAVED = {  # noqa: RUF012
        "polarisation_v": "up_v",
        "polarisation_v_variance": "p22",
        "soc_polarisation_v_covariance": "p12",
        "soc_drift_per_s": "soc_mean",
        "polarisation_drift_v_per_s": "up_mean",
        "reading_bias_v": "voltage_mean",
        "soc_noise_ratio": "soc_scale",
        "polarisation_noise_ratio": "up_scale",
        "reading_noise_ratio": "voltage_scale",
        "noise_memory_s": "remembered_s",
    }

    def _circuit(self) -> Circuit:
        return reduce(self.model, branches=1)

    def _initial(self) -> Mapping[str, float]:
        scales = dict.fromkeys(("soc_scale", "up_scale", "voltage_scale"), 1.0)
        return scales | {"p22": self.tuning["voltage_sigma_v"] ** 2}

    def _advance(self, batch: Batch) -> None:
        tuning, tau_s = self.tuning, self.circuit.tau_s[1]
        drift, sigma_v = tuning["soc_drift_per_hour"], tuning["voltage_sigma_v"]
        settings = Settings(
            spread=tuning["spread"],
            correlation_s=tuning["correlation_s"],
            memory_s=tuning["memory_s"],
            soc_var_per_s=drift**2 / 3600,
            up_var_per_s=2 * sigma_v**2 / tau_s,
            tau_s=tau_s,
            greatest_soc_mean=drift / 3600,
            greatest_up_mean=sigma_v / 2 / tau_s,
            greatest_voltage_mean=sigma_v / 2,
        )
        _run(self.blocks, batch, settings)


@lean_kernel
def _run(blocks: Record, batch: Batch, settings: Settings) -> None:
    for cells in blocks:
        for slot in range(len(batch.stops) - 1):
            for row in range(batch.stops[slot], batch.stops[slot + 1]):
                read = take_row(cells, batch, row)
                _predict(cells, batch.steps[row], settings)
                if read:
                    _look_up(cells, batch.lines)
                    _correct(cells, batch.steps[row], settings)
            report(cells, batch.out, slot, (cells.soc, cells.soc_var))


@inline
def _predict(cells: Record, step: Record, settings: Settings) -> None:
    """(20) to (22), which for a linear state equation need no sigma points; then their reach in SOC."""
    change, decay, current_a = step.soc_change, step.slow_decay, step.mean_current_a
    counted_s = step.dt_s if step.unseen_s == 0 else 0.0
    soc_var, drift_var = step.soc_var, settings.soc_var_per_s * step.dt_s
    up_s, up_var = settings.tau_s * (1 - decay), settings.up_var_per_s * settings.tau_s * (1 - decay**2) / 2
    for j in range(cells.count):
        added_var = soc_var + (cells.soc_scale[j] - 1) * drift_var
        count_charge(cells, j, change + cells.soc_mean[j] * counted_s, added_var)
        drive_v = (1 - decay) * cells.model_r2_ohm[j] * current_a
        cells.up_v[j] = decay * cells.up_v[j] + drive_v + cells.up_mean[j] * up_s
        cells.p12[j] *= decay
        cells.p22[j] = decay * decay * cells.p22[j] + cells.up_scale[j] * up_var
        cells.reach[j] = math.sqrt((2 + settings.spread) * cells.soc_var[j])


@inline
def _look_up(cells: Record, lines: Record) -> None:
    for j in range(cells.count):
        cells.ocv_v[j] = ocv_at(lines, cells.soc[j])
        cells.above_v[j] = ocv_at(lines, cells.soc[j] + cells.reach[j])
        cells.below_v[j] = ocv_at(lines, cells.soc[j] - cells.reach[j])


@inline
def _correct(cells: Record, step: Record, settings: Settings) -> None:
    """(23) to (29), on five sigma points from the Cholesky factor of P.

    Its first column moves SOC by `reach` and Up by `along_v`. Its second moves only Up, in which the
    voltage is linear, so that pair of points comes to the centre's voltage plus the variance `across_var`.
    """
    scale = 2 + settings.spread
    weight, current_a, hysteresis = 1 / (2 * scale), step.current_a, step.hysteresis
    for j in range(cells.count):
        along_v = scale * cells.p12[j] / cells.reach[j]
        across_var = cells.p22[j] - square(along_v) / scale
        centre_v, above_v, below_v = cells.ocv_v[j], cells.above_v[j] + along_v, cells.below_v[j] - along_v
        mean_v = (1 - 2 * weight) * centre_v + weight * (above_v + below_v)
        p_yy = (1 - 2 * weight) * square(centre_v - mean_v) + across_var
        p_yy += weight * (square(above_v - mean_v) + square(below_v - mean_v))
        p_1y = weight * cells.reach[j] * (above_v - below_v)
        p_2y = weight * along_v * (above_v - below_v) + across_var

        drop_v = hysteresis * cells.hysteresis_v[j] + cells.model_r0_ohm[j] * current_a + cells.up_v[j]
        innovation = cells.voltage_v[j] - mean_v - drop_v - cells.voltage_mean[j]
        noise_var = cells.voltage_scale[j] * cells.noise_var[j]
        per_s = per_innovation_var(cells.interval_s[j], p_yy, noise_var, settings.correlation_s)
        k1, k2 = p_1y * per_s, p_2y * per_s
        cells.soc[j] = clip(cells.soc[j] + k1 * innovation, 0.0, 1.0)
        cells.up_v[j] += k2 * innovation
        cells.soc_var[j] += surprise_var(cells, j, innovation, p_yy) - k1 * p_1y
        cells.p12[j] -= k1 * p_2y
        cells.p22[j] -= k2 * p_2y
        _adapt(cells, j, innovation, p_yy, k1, k2, settings)


@inline
def _adapt(
    cells: Record, j: int, innovation: float, p_yy: float, k1: float, k2: float, settings: Settings
) -> None:
    """Sage and Husa's rule, (30) to (33), each written as a change to what was learned so far.

    The forgetting factor is b = memory / (memory + interval), which at a fixed interval makes the weight
    `d` the paper's (1 − b) / (1 − bᵏ), with the defaults counting as a tenth of the memory.
    """
    interval_s = min(cells.interval_s[j], settings.memory_s) if cells.interval_s[j] < NEVER_S else 0.0
    before_s = max(cells.remembered_s[j], settings.memory_s / 10)
    cells.remembered_s[j] = before_s * settings.memory_s / (settings.memory_s + interval_s) + interval_s
    d_per_s = (interval_s > 0) / cells.remembered_s[j]
    d = d_per_s * interval_s
    excess_var = square(innovation) - p_yy - cells.voltage_scale[j] * cells.noise_var[j]

    cells.soc_mean[j] = _within(cells.soc_mean[j] + d_per_s * k1 * innovation, settings.greatest_soc_mean)
    cells.up_mean[j] = _within(cells.up_mean[j] + d_per_s * k2 * innovation, settings.greatest_up_mean)
    cells.voltage_mean[j] = _within(cells.voltage_mean[j] + d * innovation, settings.greatest_voltage_mean)
    cells.soc_scale[j] = _scale(cells.soc_scale[j] + d_per_s * k1 * k1 * excess_var / settings.soc_var_per_s)
    cells.up_scale[j] = _scale(cells.up_scale[j] + d_per_s * k2 * k2 * excess_var / settings.up_var_per_s)
    cells.voltage_scale[j] = _scale(cells.voltage_scale[j] + d * excess_var / cells.noise_var[j])


@inline
def _within(mean: float, greatest: float) -> float:
    return clip(mean, -greatest, greatest)


@inline
def _scale(multiple: float) -> float:
    return clip(multiple, LEAST_SCALE, GREATEST_SCALE)
