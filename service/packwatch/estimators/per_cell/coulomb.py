"""`coulomb`: counting charge, the baseline that the filters have to beat."""

import math

from packwatch.common.arrays import Record
from packwatch.common.jit import inline, lean_kernel
from packwatch.estimators.per_cell.block_estimator import COUNTING, BlockEstimator
from packwatch.estimators.per_cell.blocks import (
    Batch,
    block_type,
    count_charge,
    report,
    soc_of_voltage,
    take_row,
    unloaded_v,
)
from packwatch.estimators.per_cell.circuit import Circuit, reduce
from packwatch.estimators.per_cell.steps import UNKNOWN_SOC_VAR


class Coulomb(BlockEstimator):
    """SOC is where it started plus the charge since. The voltage is used only when nothing else is known."""

    TUNING = COUNTING
    BLOCK = block_type(())

    def _circuit(self) -> Circuit:
        return reduce(self.model, branches=1)

    def _advance(self, batch: Batch) -> None:
        _run(self.blocks, batch, self.tuning["soc_drift_per_hour"] / 3600)


@lean_kernel
def _run(blocks: Record, batch: Batch, drift_per_s: float) -> None:
    for cells in blocks:
        for slot in range(len(batch.stops) - 1):
            for row in range(batch.stops[slot], batch.stops[slot + 1]):
                take_row(cells, batch, row)
                if _count(cells, batch.steps[row], drift_per_s):
                    _start_again(cells, batch.steps[row], batch.lines)
            report(cells, batch.out, slot, (cells.soc, cells.soc_var))


@inline
def _count(cells: Record, step: Record, drift_per_s: float) -> int:
    """Returns how many of the cells just read have no SOC to speak of.

    Nothing corrects an offset of the current sensor here, so sigma grows in proportion to time.
    """
    change, drift, added_var, lost = step.soc_change, drift_per_s * step.dt_s, step.soc_var, 0
    for j in range(cells.count):
        count_charge(cells, j, change, added_var + drift * (2 * math.sqrt(cells.soc_var[j]) + drift))
        lost += _is_lost(cells, j)
    return lost


@inline
def _is_lost(cells: Record, j: int) -> bool:
    return bool((cells.is_read[j] > 0) & (cells.soc_var[j] >= UNKNOWN_SOC_VAR))


@inline
def _start_again(cells: Record, step: Record, lines: Record) -> None:
    for j in range(cells.count):
        if _is_lost(cells, j):
            cells.soc[j], variance = soc_of_voltage(lines, unloaded_v(cells, j, step), cells.noise_var[j])
            cells.soc_var[j] = min(variance, UNKNOWN_SOC_VAR / 2)
