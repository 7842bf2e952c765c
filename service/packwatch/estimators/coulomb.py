"""`coulomb`: counting charge, the baseline that the filters have to beat."""

import math

from packwatch.estimators.block_estimator import COUNTING, BlockEstimator
from packwatch.estimators.blocks import (
    NEVER_S,
    Batch,
    block_type,
    clip,
    ocv_at,
    report,
    soc_at,
    square,
    take_row,
)
from packwatch.estimators.circuit import Circuit, reduce
from packwatch.estimators.steps import UNKNOWN_SOC_VAR, Record
from packwatch.jit import inline, kernel


class Coulomb(BlockEstimator):
    """SOC is where it started plus the charge since. The voltage is used only when nothing else is known."""

    TUNING = COUNTING
    BLOCK = block_type(())

    def _circuit(self) -> Circuit:
        return reduce(self.model, branches=1)

    def _advance(self, batch: Batch) -> None:
        _run(self.blocks, batch, 1 / self.model.capacity_ah, self.tuning["soc_drift_per_hour"] / 3600)


@kernel
def _run(blocks: Record, batch: Batch, per_ah: float, drift_per_s: float) -> None:
    for cells in blocks:
        for slot in range(len(batch.stops) - 1):
            for row in range(batch.stops[slot], batch.stops[slot + 1]):
                take_row(cells, batch, row)
                if _count(cells, batch.steps[row], per_ah, drift_per_s):
                    _start_again(cells, batch.steps[row], batch.lines)
            report(cells, batch.out, slot, (cells.soc, cells.soc_var))


@inline
def _count(cells: Record, step: Record, per_ah: float, drift_per_s: float) -> int:
    """Returns how many of the cells just read have no SOC to speak of.

    Nothing corrects an offset of the current sensor here, so sigma grows in proportion to time.
    """
    change, drift, added_var, lost = step.charge_ah * per_ah, drift_per_s * step.dt_s, step.soc_var, 0
    for j in range(cells.count):
        is_first = cells.interval_s[j] >= NEVER_S
        cells.soc[j] = clip(cells.soc[j] + (0.0 if is_first and not cells.has_guess[j] else change), 0.0, 1.0)
        cells.soc_var[j] = min(square(math.sqrt(cells.soc_var[j]) + drift) + added_var, UNKNOWN_SOC_VAR)
        lost += _is_lost(cells, j)
    return lost


@inline
def _is_lost(cells: Record, j: int) -> bool:
    is_guess = (cells.interval_s[j] >= NEVER_S) & (cells.has_guess[j] > 0)
    return (cells.is_read[j] > 0) & (cells.soc_var[j] >= UNKNOWN_SOC_VAR) & ~is_guess  # type: ignore[no-any-return]


@inline
def _start_again(cells: Record, step: Record, lines: Record) -> None:
    for j in range(cells.count):
        if _is_lost(cells, j):
            drop_v = cells.model_r0_ohm[j] * step.current_a + cells.hysteresis_v[j] * step.hysteresis
            cells.soc[j] = soc_at(lines, cells.voltage_v[j] - drop_v)
            ocv_v, sigma_v = ocv_at(lines, cells.soc[j]), math.sqrt(cells.noise_var[j])
            sigma = (soc_at(lines, ocv_v + sigma_v) - soc_at(lines, ocv_v - sigma_v)) / 2
            cells.soc_var[j] = clip(square(sigma), 1e-8, UNKNOWN_SOC_VAR / 2)
