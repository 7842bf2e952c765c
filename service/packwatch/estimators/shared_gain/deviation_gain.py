"""The covariance and gains of a cell's deviation from its string. None of it depends on a reading.

Series cells carry one current, so cells that are read together and sit near one SOC all need the
same Kalman gain, and it is worked out once for all of them. With z and q the typical cell's SOC and
counted change of SOC, a cell's deviations x follow

    x[SOC] += x[SWING] * q - x[LEAK] * days
    slope = x[R0] + x[POLARISATION] * (polarisation's slope against the ohmic drop)
    level = curve(z + x[SOC]) - curve(z) + x[R0] * drop + x[POLARISATION] * polarisation + x[OFFSET]
            + x[CURVE_ERROR] + x[LAG_ERROR]

The last two states stand for what the model gets wrong. The curve's error is
renewed only as the string moves, so at one SOC a cell is compared with itself, and a leak shows
however wrong the curve is. The lag's error is renewed with time, and its doubt fades after a load.
"""

import math

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline
from packwatch.common.vectors import add_scaled

SOC, SWING, LEAK, R0, POLARISATION, OFFSET, CURVE_ERROR, LAG_ERROR = range(8)
STATES = 8
DAY_S = 86_400.0
LAG_S = 900.0

_PRIOR_SIGMA = (0.03, 0.06, 0.03, 0.3, 0.15, 1.5e-3, 0.0, 0.0)
_CURVE_ERROR_SOC = 0.025
# Random walks, as the sigma gained in a day and in a whole swing of SOC.
_DRIFT_PER_DAY = (5e-4, 5e-4, 3e-3, 0.03, 0.03, 4e-4)
_DRIFT_PER_SWING = (1e-3, 1.5e-3, 0.0, 0.03, 0.05, 0.0)

GAIN = np.dtype(
    [
        ("covariance", np.float64, (STATES, STATES)),
        ("cross", np.float64, STATES),  # covariance of the states with the measurement
        ("variance", np.float64),  # of the innovation
        ("curve_doubt", np.float64),  # the variance that each error would have if nothing had been read
        ("lag_doubt", np.float64),
        ("slope_v", np.float64),  # of the curve, as it was believed in the last window
    ],
    align=True,
)

STEP = np.dtype(
    [
        (name, np.float64)
        for name in (
            "days",
            "moved",  # the counted change of SOC
            "unseen",  # the variance of the change that was not counted
            "rescaled",  # the relative change of the string's R0
            "curve_kept",
            "lag_kept",
            "cell_scale",  # the cell's voltage over 4 V
        )
    ],
    align=True,
)
"""What happened to the string from one window to the next."""


@inline
def set_step(
    step: Record, seconds: float, moved: float, shifted: float, unseen: float, rescaled: float
) -> None:
    """`shifted` is how far the string has really gone along its curve."""
    step.days, step.moved, step.unseen, step.rescaled = seconds / DAY_S, moved, unseen, rescaled
    step.curve_kept = math.exp(-(abs(shifted) + math.sqrt(unseen)) / _CURVE_ERROR_SOC)
    step.lag_kept = math.exp(-seconds / LAG_S)


def prior_covariance(cell_scale: float) -> Floats:
    """What is known of a cell that has not been read."""
    sigma = np.array(_PRIOR_SIGMA)
    sigma[OFFSET] *= cell_scale
    return np.diag(sigma**2)


@helper
def copy_gain(source: Record, target: Record) -> None:
    target.curve_doubt, target.lag_doubt, target.slope_v = (
        source.curve_doubt,
        source.lag_doubt,
        source.slope_v,
    )
    for one in range(STATES):
        for other in range(STATES):
            target.covariance[one, other] = source.covariance[one, other]


@inline
def alike(own: Record, shared: Record) -> bool:
    """Whether a cell's own covariance is near enough to the shared one for it to go back to that.

    One that doubts the curve more must not. It would be given that doubt afresh each time that it missed
    a reading, and the curve's error would then soak up the evidence against a leak.
    """
    if own.curve_doubt > 1.001 * shared.curve_doubt:
        return False
    for state in range(CURVE_ERROR):
        if not 0.8 < own.covariance[state, state] / shared.covariance[state, state] < 1.25:
            return False
    return True


@inline
def predict_cell(x: Record, step: Record, revised_v: float) -> None:
    """A revised curve or SOC moves no voltage, so what it adds to the expected one is the curve's error."""
    x[CURVE_ERROR] -= revised_v
    x[SOC] += x[SWING] * step.moved - x[LEAK] * step.days
    x[CURVE_ERROR] *= step.curve_kept
    x[LAG_ERROR] *= step.lag_kept


@inline
def revise_slope(gain: Record, slope_v: float) -> None:
    """Another tangent at the same place is no evidence, so the curve's error takes up the difference."""
    covariance, revised_v = gain.covariance, slope_v - gain.slope_v
    add_scaled(covariance[CURVE_ERROR], -revised_v, covariance[SOC], STATES)
    for one in range(STATES):
        covariance[one, CURVE_ERROR] -= revised_v * covariance[one, SOC]


@helper
def predict_gain(gain: Record, step: Record, slope_v: float, swing: float, resistance: float) -> None:
    """P = F P F' + Q, for a cell whose deviations in swing and resistance are of about that size.

    `slope_v` is what is now believed of the curve where the cell was in the last window.
    """
    covariance = gain.covariance
    revise_slope(gain, slope_v)
    for other in range(STATES):
        covariance[SOC, other] += step.moved * covariance[SWING, other] - step.days * covariance[LEAK, other]
        covariance[CURVE_ERROR, other] *= step.curve_kept
        covariance[LAG_ERROR, other] *= step.lag_kept
    for one in range(STATES):
        covariance[one, SOC] += step.moved * covariance[one, SWING] - step.days * covariance[one, LEAK]
        covariance[one, CURVE_ERROR] *= step.curve_kept
        covariance[one, LAG_ERROR] *= step.lag_kept
    for state in range(CURVE_ERROR):
        drift = _DRIFT_PER_DAY[state] ** 2 * step.days + _DRIFT_PER_SWING[state] ** 2 * abs(step.moved)
        covariance[state, state] += drift * step.cell_scale**2 if state == OFFSET else drift
    covariance[SOC, SOC] += step.unseen * (swing**2 + covariance[SWING, SWING])
    covariance[R0, R0] += (step.rescaled * resistance) ** 2
    gain.curve_doubt *= step.curve_kept**2
    gain.lag_doubt *= step.lag_kept**2


@inline
def renew_errors(gain: Record, curve_doubt: float, lag_doubt: float) -> None:
    """Top up the model's errors to those variances with fresh noise."""
    curve_noise, lag_noise = max(curve_doubt - gain.curve_doubt, 0.0), max(lag_doubt - gain.lag_doubt, 0.0)
    gain.covariance[CURVE_ERROR, CURVE_ERROR] += curve_noise
    gain.covariance[LAG_ERROR, LAG_ERROR] += lag_noise
    gain.curve_doubt += curve_noise
    gain.lag_doubt += lag_noise


@inline
def reopen(gain: Record) -> None:
    """Doubt what was learned of a cell's capacity and leak, though no more than before it was read."""
    for state in (SWING, LEAK):
        gain.covariance[state, state] += 0.1 * max(
            _PRIOR_SIGMA[state] ** 2 / 4 - gain.covariance[state, state], 0.0
        )


@inline
def expect_slope(gain: Record, follows: float, noise: float) -> None:
    """P H' and H P H' + R for the slope, where the polarisation `follows` the drop by that much."""
    cross = gain.cross
    for other in range(STATES):
        cross[other] = gain.covariance[R0, other] + follows * gain.covariance[POLARISATION, other]
    gain.variance = cross[R0] + follows * cross[POLARISATION] + noise


@helper
def expect_level(gain: Record, slope_v: float, drop_v: float, polarisation_v: float, noise: float) -> None:
    """P H' and H P H' + R for the level, where the curve has that slope."""
    sensitivity = (slope_v, 0.0, 0.0, drop_v, polarisation_v, 1.0, 1.0, 1.0)
    gain.variance = noise
    for one in range(STATES):
        cross = 0.0
        for other in range(STATES):
            cross += gain.covariance[other, one] * sensitivity[other]
        gain.cross[one] = cross
        gain.variance += cross * sensitivity[one]


@helper
def correct_gain(gain: Record) -> None:
    """P -= K H P."""
    for one in range(STATES):
        for other in range(STATES):
            gain.covariance[one, other] -= gain.cross[one] * gain.cross[other] / gain.variance


@inline
def correct_cell(x: Record, gain: Record, innovation: float) -> None:
    """x += K * innovation, which is all that a cell with the shared gain costs."""
    add_scaled(x, innovation / gain.variance, gain.cross, STATES)
