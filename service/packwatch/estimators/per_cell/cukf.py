"""`cukf`: S. Parakkadavath and B. Bhikkaji, "Identification of the non-linear dynamics and state of charge
estimation of a LiFePO4 battery using constrained unscented Kalman filter", IFAC, 2017. The numbers of
equations are those of the paper. The first stage is in `cukf_ocv`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from packwatch.cell.model import GRID
from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import inline, lean_kernel
from packwatch.estimators.per_cell import cukf_ocv
from packwatch.estimators.per_cell.block_estimator import FILTERING, BlockEstimator
from packwatch.estimators.per_cell.blocks import (
    WIDTH,
    Batch,
    block_type,
    clip,
    count_charge,
    interval_of,
    per_innovation_var,
    report,
    square,
    surprise_var,
    take_row,
)
from packwatch.estimators.per_cell.circuit import Circuit, reduce
from packwatch.estimators.per_cell.cukf_ocv import R0_TERM, THETA, Walk, advance_lags, measure_ocv

POINTS = 5
UNKNOWN_PSI_VAR = 1 / 12
TINY = 1e-30
_LAG_SIGMA = 0.02
_COEFFICIENT_S = 3600.0


class Settings(NamedTuple):
    psi_per_soc: float
    """C_b / C_hys in (20)."""
    spread: float
    """λ."""
    correlation_s: float


class Cukf(BlockEstimator):
    """SOC and the hysteresis weight ψ, both held within 0..1, from an estimated open-circuit voltage."""

    TUNING = FILTERING | {"spread": 1.0, "ocv_walk_s": 10.0}
    RANGES = {"spread": (0.0, 1.0), "ocv_walk_s": (1e-3, 1e6)}  # noqa: RUF012
    BLOCK = block_type(
        ("psi", "psi_var", "cross", "r0_ohm", "r0_var", *cukf_ocv.PER_CELL),
        arrays=(
            *cukf_ocv.FIELDS,
            *((name, (POINTS, WIDTH)) for name in ("soc_offset", "psi_offset", "reach", "point_v")),
        ),
    )
    REPORTS = ("soc", "soc_sigma", "r0_ohm", "r0_sigma_ohm")
    SAVED = {  # noqa: RUF012
        "hysteresis_weight": "psi",
        "hysteresis_weight_variance": "psi_var",
        "soc_hysteresis_weight_covariance": "cross",
        "arx_coefficients": "theta",
        "arx_coefficients_covariance": "theta_cov",
        "arx_regressors": "phi",
        "held_from_middle_v": "held_v",
    }

    def _circuit(self) -> Circuit:
        return reduce(self.model, branches=2)

    def _walk(self) -> Walk:
        middle_v, resistance_var = float(np.median(self.circuit.ocv_v)), self._noise.resistance_sigma**2
        return Walk(middle_v, _LAG_SIGMA**2, resistance_var, _COEFFICIENT_S, self.tuning["ocv_walk_s"])

    def _initial(self) -> Mapping[str, float | Floats]:
        return {"psi": 0.5, "psi_var": UNKNOWN_PSI_VAR, "theta": np.array(THETA)[:, None]}

    def _advance(self, batch: Batch) -> None:
        # ψ crosses the loop in a straight line, in the charge that takes the model's hysteresis 86 % across.
        settings = Settings(
            self.circuit.hysteresis_rate / 2,
            self.tuning["spread"],
            self.tuning["correlation_s"],
        )
        _run(self.blocks, batch, settings, self._walk())


@lean_kernel
def _run(blocks: Record, batch: Batch, settings: Settings, walk: Walk) -> None:
    for cells in blocks:
        for slot in range(len(batch.stops) - 1):
            for row in range(batch.stops[slot], batch.stops[slot + 1]):
                step = batch.steps[row]
                read = take_row(cells, batch, row)
                advance_lags(cells, step, walk)
                _predict(cells, step, settings)
                if read:
                    measure_ocv(cells, walk)
                    _place_points(cells, math.sqrt(2 + settings.spread))
                    _look_up(cells, batch.lines, batch.points)
                    _correct(cells, settings.spread, settings.correlation_s)
            for j in range(cells.count):
                cells.r0_ohm[j] = max(cells.theta[R0_TERM, j], 0.0) * cells.model_r0_ohm[j]
                cells.r0_var[j] = cells.theta_cov[R0_TERM, R0_TERM, j] * square(cells.model_r0_ohm[j])
            report(cells, batch.out, slot, (cells.soc, cells.soc_var, cells.r0_ohm, cells.r0_var))


@inline
def _predict(cells: Record, step: Record, settings: Settings) -> None:
    """(33) to (35). The state equation is linear, and clipped sigma points would only shift its mean.

    As charge flows, ψ forgets how it was tied to SOC, and its variance returns to that of an unknown ψ.
    """
    change, soc_var, psi_change = (
        step.soc_change,
        step.soc_var,
        step.soc_change * settings.psi_per_soc,
    )
    kept = math.exp(-abs(psi_change) - (step.dt_s / _COEFFICIENT_S if step.unseen_s else 0.0))
    for j in range(cells.count):
        count_charge(cells, j, change, soc_var)
        cells.psi[j] = clip(cells.psi[j] + psi_change, 0.0, 1.0)
        cells.psi_var[j] = UNKNOWN_PSI_VAR + kept * kept * (cells.psi_var[j] - UNKNOWN_PSI_VAR)
        cells.cross[j] *= kept


@inline
def _place_points(cells: Record, full_reach: float) -> None:
    """The interval-constrained sigma points, (23) to (26), as offsets from the centre, which is point 0.

    ψ comes first in the Cholesky factor. It sits on a bound for hours, and so must not cut short the
    column that explores SOC.
    """
    for j in range(cells.count):
        psi_sigma = math.sqrt(cells.psi_var[j])
        tied = cells.cross[j] / psi_sigma
        free = math.sqrt(max(cells.soc_var[j] - tied * tied, TINY))
        _place(cells, j, 1, tied, psi_sigma, full_reach)
        _place(cells, j, 2, -tied, -psi_sigma, full_reach)
        _place(cells, j, 3, free, 0.0, full_reach)
        _place(cells, j, 4, -free, 0.0, full_reach)


@inline
def _place(cells: Record, j: int, point: int, soc_step: float, psi_step: float, full_reach: float) -> None:
    reach = min(full_reach, _room(cells.soc[j], soc_step), _room(cells.psi[j], psi_step))
    cells.reach[point, j] = reach
    cells.soc_offset[point, j], cells.psi_offset[point, j] = reach * soc_step, reach * psi_step


@inline
def _room(value: float, step: float) -> float:
    """How many steps fit between a value and the bound that they lead to."""
    return ((1 - value if step > 0 else value) / abs(step)) if step else math.inf


@inline
def _look_up(cells: Record, lines: Record, points: Record) -> None:
    """(18), with the branches as the curve plus and minus the hysteresis."""
    for point in range(POINTS):
        for j in range(cells.count):
            soc, psi = cells.soc[j] + cells.soc_offset[point, j], cells.psi[j] + cells.psi_offset[point, j]
            index = interval_of(soc)
            below_v, above_v = points[index].hysteresis_v, points[index + np.uint64(1)].hysteresis_v
            half_loop_v = below_v + (soc * (GRID - 1) - np.int64(index)) * (above_v - below_v)
            ocv_v = lines[index].intercept_v + lines[index].slope_v * soc
            cells.point_v[point, j] = ocv_v + (2 * psi - 1) * half_loop_v


@inline
def _correct(cells: Record, spread: float, correlation_s: float) -> None:
    """The weights (27) to (29), and then (38) to (44)."""
    scale, full_reach = 2 + spread, math.sqrt(2 + spread)
    reach, point_v = cells.reach, cells.point_v
    for j in range(cells.count):
        total_reach = reach[1, j] + reach[2, j] + reach[3, j] + reach[4, j]
        a = (2 * spread - 1) / (2 * scale * (total_reach - POINTS * full_reach))
        b = 1 / (2 * scale) - a * full_reach
        mean_v = b * point_v[0, j] + _pair_v(cells, j, 1, a, b) + _pair_v(cells, j, 3, a, b)
        p_yy, p_soc, p_psi = 0.0, 0.0, 0.0
        for point in range(POINTS):
            weight, offset_v = a * reach[point, j] + b, point_v[point, j] - mean_v
            p_yy += weight * offset_v * offset_v
            p_soc += weight * offset_v * cells.soc_offset[point, j]
            p_psi += weight * offset_v * cells.psi_offset[point, j]

        innovation = cells.measured_ocv_v[j] - mean_v
        per_s = per_innovation_var(cells.interval_s[j], p_yy, cells.noise_var[j], correlation_s)
        cells.soc[j] = clip(cells.soc[j] + p_soc * per_s * innovation, 0.0, 1.0)
        cells.psi[j] = clip(cells.psi[j] + p_psi * per_s * innovation, 0.0, 1.0)
        cells.soc_var[j] += surprise_var(cells, j, innovation, p_yy) - p_soc * per_s * p_soc
        cells.cross[j] -= p_soc * per_s * p_psi
        cells.psi_var[j] -= p_psi * per_s * p_psi


@inline
def _pair_v(cells: Record, j: int, point: int, a: float, b: float) -> float:
    """What two opposite points add to the mean (38), less what comes only of one being cut short."""
    forth, back = cells.reach[point, j], cells.reach[point + 1, j]
    forth_v, back_v = cells.point_v[point, j], cells.point_v[point + 1, j]
    forth_weight, back_weight = a * forth + b, a * back + b
    shift = forth_weight * forth - back_weight * back
    shift_v = shift * (forth_v - back_v) / (forth + back + TINY)
    return forth_weight * forth_v + back_weight * back_v - shift_v  # type: ignore[no-any-return]
