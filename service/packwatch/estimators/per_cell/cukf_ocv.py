"""The first stage of `cukf`: the open-circuit voltage, from a Kalman filter over six ARX coefficients.

The paper's regressors (9) are the voltage and current of the two samples before. Here the model's two
RC lags take the place of those two delays:

    v = θ1 lag1(v) + θ2 lag2(v) + θ3 R0 i + θ4 lag1(R1 i) + θ5 lag2(R2 i) + θ6

That spans the same second-order circuits, and (6) still gives their open-circuit voltage. But it holds for
any step, the noise in the regressors is filtered out, and 1 − θ1 − θ2 is near 1 instead of near 0.001.
Voltages are taken from the middle of the curve, which keeps θ6 apart from θ1 and θ2.
"""

from typing import NamedTuple

from packwatch.common.arrays import Record
from packwatch.common.jit import inline
from packwatch.estimators.per_cell.blocks import NEVER_S, WIDTH, clip

TERMS = 6
R0_TERM, CONSTANT_TERM = 2, 5
FIELDS = (
    ("theta", (TERMS, WIDTH)),
    ("theta_cov", (TERMS, TERMS, WIDTH)),  # Only the lower triangle is kept.
    ("phi", (TERMS, WIDTH)),
    ("cov_phi", (TERMS, WIDTH)),
)
PER_CELL = ("held_v", "error", "per_s", "measured_ocv_v")
THETA = (0.0, 0.0, 1.0, 1.0, 1.0, 0.0)
"""The model's own circuit."""
GREATEST_LAG_TERM = 0.25


class Walk(NamedTuple):
    middle_v: float
    lag_var: float
    """How far θ1 and θ2 may be from 0, and `resistance_var` how far θ3 to θ5 may be from 1."""
    resistance_var: float
    coefficient_s: float
    """The time in which θ1 to θ5 may wander that far: L of (12) is their variance over this."""
    ocv_s: float
    """The time in which the open-circuit voltage may move by the noise of one reading."""


@inline
def advance_lags(cells: Record, step: Record, walk: Walk) -> None:
    """The regressors. A voltage holds until the cell is next read."""
    a1, a2, current_a, mean_a = step.fast_decay, step.slow_decay, step.current_a, step.mean_current_a
    phi = cells.phi
    for j in range(cells.count):
        is_first, voltage_v = cells.interval_s[j] >= NEVER_S, cells.voltage_v[j] - walk.middle_v
        phi[0, j] = voltage_v if is_first else a1 * phi[0, j] + (1 - a1) * cells.held_v[j]
        phi[1, j] = voltage_v if is_first else a2 * phi[1, j] + (1 - a2) * cells.held_v[j]
        phi[2, j] = cells.model_r0_ohm[j] * current_a
        phi[3, j] = a1 * phi[3, j] + (1 - a1) * cells.model_r1_ohm[j] * mean_a
        phi[4, j] = a2 * phi[4, j] + (1 - a2) * cells.model_r2_ohm[j] * mean_a
        phi[5, j] = 1.0
        cells.held_v[j] = voltage_v if cells.is_read[j] else cells.held_v[j]


@inline
def measure_ocv(cells: Record, walk: Walk) -> None:
    """(14) to (17), and then (6)."""
    theta, cov, phi, cov_phi = cells.theta, cells.theta_cov, cells.phi, cells.cov_phi
    for j in range(cells.count):
        # The walk stops at the first variance, or a long rest would wind the covariance up.
        share = min(cells.interval_s[j] / walk.coefficient_s, 1.0)
        for m in range(CONSTANT_TERM):
            first_var = walk.lag_var if m < R0_TERM else walk.resistance_var
            cov[m, m, j] += share * max(first_var - cov[m, m, j], 0.0)
        cov[CONSTANT_TERM, CONSTANT_TERM, j] += cells.noise_var[j] * min(
            cells.interval_s[j] / walk.ocv_s, 1e6
        )

    for j in range(cells.count):
        error, variance = cells.held_v[j], cells.noise_var[j]
        for m in range(TERMS):
            total = 0.0
            for n in range(TERMS):
                total += cov[max(m, n), min(m, n), j] * phi[n, j]
            cov_phi[m, j] = total
            error -= theta[m, j] * phi[m, j]
            variance += total * phi[m, j]
        cells.error[j], cells.per_s[j] = error, cells.is_read[j] / variance

    for m in range(TERMS):
        for j in range(cells.count):
            theta[m, j] += cov_phi[m, j] * cells.per_s[j] * cells.error[j]
        for n in range(m + 1):
            for j in range(cells.count):
                cov[m, n, j] -= cov_phi[m, j] * cells.per_s[j] * cov_phi[n, j]

    for j in range(cells.count):
        theta[0, j] = clip(theta[0, j], -GREATEST_LAG_TERM, GREATEST_LAG_TERM)
        theta[1, j] = clip(theta[1, j], -GREATEST_LAG_TERM, GREATEST_LAG_TERM)
        cells.measured_ocv_v[j] = walk.middle_v + theta[CONSTANT_TERM, j] / (1 - theta[0, j] - theta[1, j])
