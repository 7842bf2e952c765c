"""`roukf`: the reduced-order unscented Kalman filter of Appiah et al., Journal of Energy Technologies and
Policy, 2021. The numbers of equations are those of the paper.
"""

import math

from packwatch.common.arrays import Record
from packwatch.common.jit import inline, lean_kernel
from packwatch.estimators.per_cell.block_estimator import FILTERING, BlockEstimator
from packwatch.estimators.per_cell.blocks import (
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


class Roukf(BlockEstimator):
    """SOC is the only state. The one RC branch runs from the current alone, with resistances by SOC."""

    TUNING = FILTERING | {"spread": 2.0}
    RANGES = {"spread": (0.0, 10.0)}  # noqa: RUF012
    BLOCK = block_type(("up_v", "reach", "above_v", "below_v"))
    SAVED = {  # noqa: RUF012
        "polarisation_v": "up_v",
    }

    def _circuit(self) -> Circuit:
        return reduce(self.model, branches=1)

    def _advance(self, batch: Batch) -> None:
        _run(
            self.blocks,
            batch,
            self.tuning["spread"],
            self.tuning["correlation_s"],
        )


@lean_kernel
def _run(blocks: Record, batch: Batch, spread: float, correlation_s: float) -> None:
    for cells in blocks:
        for slot in range(len(batch.stops) - 1):
            for row in range(batch.stops[slot], batch.stops[slot + 1]):
                read = take_row(cells, batch, row)
                _predict(cells, batch.steps[row], spread)
                if read:
                    _look_up(cells, batch.lines)
                    _correct(cells, batch.steps[row], spread, correlation_s)
            report(cells, batch.out, slot, (cells.soc, cells.soc_var))


@inline
def _predict(cells: Record, step: Record, spread: float) -> None:
    """(19) to (21), which for a linear state equation need no sigma points; then their reach in (16)."""
    change, soc_var, decay, current_a = (
        step.soc_change,
        step.soc_var,
        step.slow_decay,
        step.mean_current_a,
    )
    for j in range(cells.count):
        count_charge(cells, j, change, soc_var)
        cells.up_v[j] = decay * cells.up_v[j] + (1 - decay) * cells.model_r2_ohm[j] * current_a
        cells.reach[j] = math.sqrt((1 + spread) * cells.soc_var[j])


@inline
def _look_up(cells: Record, lines: Record) -> None:
    for j in range(cells.count):
        cells.ocv_v[j] = ocv_at(lines, cells.soc[j])
        cells.above_v[j] = ocv_at(lines, cells.soc[j] + cells.reach[j])
        cells.below_v[j] = ocv_at(lines, cells.soc[j] - cells.reach[j])


@inline
def _correct(cells: Record, step: Record, spread: float, correlation_s: float) -> None:
    """(22) to (25)."""
    centre_weight, weight = spread / (1 + spread), 1 / (2 * (1 + spread))
    current_a, hysteresis = step.current_a, step.hysteresis
    for j in range(cells.count):
        centre_v, above_v, below_v = cells.ocv_v[j], cells.above_v[j], cells.below_v[j]
        mean_v = centre_weight * centre_v + weight * (above_v + below_v)
        p_yy = centre_weight * square(centre_v - mean_v)
        p_yy += weight * (square(above_v - mean_v) + square(below_v - mean_v))
        p_xy = weight * cells.reach[j] * (above_v - below_v)
        drop_v = hysteresis * cells.hysteresis_v[j] + cells.model_r0_ohm[j] * current_a + cells.up_v[j]
        innovation = cells.voltage_v[j] - mean_v - drop_v
        gain = p_xy * per_innovation_var(cells.interval_s[j], p_yy, cells.noise_var[j], correlation_s)
        cells.soc[j] = clip(cells.soc[j] + gain * innovation, 0.0, 1.0)
        cells.soc_var[j] += surprise_var(cells, j, innovation, p_yy) - gain * p_xy
