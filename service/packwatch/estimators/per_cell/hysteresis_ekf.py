"""`hysteresis-ekf`: J. Han and M. Sunwoo, "Extended Kalman filtering for state of charge estimation of
lead-acid batteries". The numbers of equations are those of the paper.
"""

import math

import numpy as np

from packwatch.cell.model import GRID, SOC_GRID
from packwatch.cell.zero_state import five_terms
from packwatch.common.arrays import Record
from packwatch.common.jit import inline, lean_kernel
from packwatch.estimators.per_cell.block_estimator import FILTERING, RESTING, BlockEstimator
from packwatch.estimators.per_cell.blocks import (
    Batch,
    block_type,
    clip,
    count_charge,
    look_up_ocv,
    per_innovation_var,
    report,
    surprise_var,
    take_row,
)
from packwatch.estimators.per_cell.circuit import Circuit, reduce

# Where the five-term formula falls, the curve rises by this share of its mean slope instead.
_LEAST_SLOPE = 0.02


class HysteresisEkf(BlockEstimator):
    """An EKF of SOC alone, on the zero-state hysteresis model: v = ocv(z) + R± i + H sign(i)."""

    TUNING = FILTERING | RESTING
    BLOCK = block_type(())

    def _circuit(self) -> Circuit:
        """(4) as a table that only rises, with R0 the resistance on discharge."""
        full, fit = reduce(self.model, branches=1), self.model.zero_state()
        total_ohm = full.resistance_ohm.sum(axis=0)
        self._charge_factor = fit.charge_ohm / fit.discharge_ohm if fit.discharge_ohm else 1.0
        curve_v = five_terms(SOC_GRID) @ fit.five_term
        rises_v = np.maximum(np.diff(curve_v), _LEAST_SLOPE * np.ptp(full.ocv_v) / GRID)
        ocv_v = np.r_[0.0, rises_v.cumsum()]
        return Circuit(
            ocv_v=ocv_v + np.median(curve_v - ocv_v),
            hysteresis_v=np.full(GRID, fit.hysteresis_v),
            hysteresis_rate=math.inf,
            error_v=np.maximum(full.error_v, fit.error_v),
            resistance_ohm=np.outer([fit.discharge_ohm, 0, 0], np.ones(GRID)),
            activation_k=np.tile(
                (full.activation_k * full.resistance_ohm).sum(axis=0) / (total_ohm + 1e-12), (3, 1)
            ),
            tau_s=full.tau_s,
        )

    def _advance(self, batch: Batch) -> None:
        _run(
            self.blocks,
            batch,
            self._charge_factor,
            self._plant.rest_a,
            self.tuning["correlation_s"],
        )


@lean_kernel
def _run(blocks: Record, batch: Batch, charge_factor: float, rest_a: float, correlation_s: float) -> None:
    for cells in blocks:
        for slot in range(len(batch.stops) - 1):
            for row in range(batch.stops[slot], batch.stops[slot + 1]):
                step = batch.steps[row]
                read = take_row(cells, batch, row)
                change, soc_var = step.soc_change, step.soc_var
                for j in range(cells.count):
                    count_charge(cells, j, change, soc_var)  # (14) and (15)
                # The model has no relaxation, so it says nothing of a rest.
                if read and (abs(step.current_a) > rest_a or not step.has_current):
                    look_up_ocv(cells, batch.lines)
                    _correct(cells, step, charge_factor, correlation_s)
            report(cells, batch.out, slot, (cells.soc, cells.soc_var))


@inline
def _correct(cells: Record, step: Record, charge_factor: float, correlation_s: float) -> None:
    """(16) to (19)."""
    current_a, sign = step.current_a * (charge_factor if step.current_a > 0 else 1.0), step.hysteresis
    for j in range(cells.count):
        predicted_v = cells.ocv_v[j] + cells.model_r0_ohm[j] * current_a + sign * cells.hysteresis_v[j]
        innovation = cells.voltage_v[j] - predicted_v
        p_xy = cells.soc_var[j] * cells.slope_v[j]
        p_yy = p_xy * cells.slope_v[j]
        gain = p_xy * per_innovation_var(cells.interval_s[j], p_yy, cells.noise_var[j], correlation_s)
        cells.soc[j] = clip(cells.soc[j] + gain * innovation, 0.0, 1.0)
        cells.soc_var[j] += surprise_var(cells, j, innovation, p_yy) - gain * p_xy
