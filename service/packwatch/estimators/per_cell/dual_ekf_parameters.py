"""The two estimators of `dual-ekf` whose gains the cells of a string can share: R0 and capacity.

Sections 4.2, 4.4, 5.3 and 5.4 of the thesis. A gain is worked out once for a block whose cells have seen
the same, and once for each cell otherwise, as in a rolling scan or after a cell was replaced.
"""

import math
from typing import NamedTuple

from packwatch.common.arrays import Record
from packwatch.common.jit import helper, inline
from packwatch.estimators.per_cell.blocks import clip, ocv_at, soc_of_voltage, square

PER_CELL = (
    *("r0_ohm", "r0_p", "r0_var", "followed_r0_ohm", "last_ohmic_v", "last_current_a"),
    *("capacity_ah", "per_ah", "capacity_var", "measured_ah"),
    *("anchor_soc", "anchor_var", "swing", "swing_var"),
)
SHARED = ("r0_is_shared", "is_anchored", "counted_ah", "counted_var")

# Over longer than this, a change of voltage says more about the RC branches than about R0.
LONGEST_R0_STEP_S = 30.0
LEAST_R0_OHM = 1e-7
# Cells share a gain when their variances are within this factor of each other.
ALIKE_R0, ALIKE_CAPACITY = 1.01, 1.5
LEAST_SWING = 0.15
# A count of charge that is less sure than this share of the capacity is started again.
LOST_COUNT = 0.1


class Learning(NamedTuple):
    forgetting: float
    dead_zone_a: float
    rest_s: float
    nominal_ah: float
    capacity_drift_var: float


@inline
def follow_model_r0(cells: Record) -> None:
    """Move R0 with the model as SOC and temperature change, so that it stays right at a steady current."""
    for j in range(cells.count):
        model_ohm, followed_ohm = max(cells.model_r0_ohm[j], LEAST_R0_OHM), cells.followed_r0_ohm[j]
        cells.r0_ohm[j] = cells.r0_ohm[j] * (model_ohm / followed_ohm) if followed_ohm > 0 else model_ohm
        cells.followed_r0_ohm[j] = model_ohm


@inline
def update_r0(cells: Record, step: Record, learning: Learning, read: int) -> None:
    """Recursive least squares with a dead zone, (4.4)."""
    is_whole = read == cells.count and step.has_current > 0
    if is_whole and cells.r0_is_shared:
        update_r0_shared(cells, step, learning)
    else:
        if cells.r0_is_shared:
            for j in range(cells.count):
                cells.r0_p[j], cells.last_current_a[j] = cells.r0_p[0], cells.last_current_a[0]
        update_r0_each(cells, step, learning)
        cells.r0_is_shared = is_whole and _are_alike(cells.r0_p, cells.count, ALIKE_R0)


@inline
def update_r0_shared(cells: Record, step: Record, learning: Learning) -> None:
    """While the gain is shared, only the block's first cell keeps P and the last current."""
    current_a, hysteresis = step.current_a, step.hysteresis
    step_a, cells.last_current_a[0] = current_a - cells.last_current_a[0], current_a
    if _is_excited(step_a, cells.interval_s[0], learning):
        gain, cells.r0_p[0] = _r0_gain(cells.r0_p[0], step_a, learning.forgetting)
        for j in range(cells.count):
            cells.r0_ohm[j] = _corrected_r0(cells, j, hysteresis, step_a, gain)


@inline
def update_r0_each(cells: Record, step: Record, learning: Learning) -> None:
    current_a, hysteresis = step.current_a if step.has_current else math.nan, step.hysteresis
    for j in range(cells.count):
        is_read, step_a = cells.is_read[j] > 0, current_a - cells.last_current_a[j]
        is_used = is_read & _is_excited(step_a, cells.interval_s[j], learning)
        gain, p = _r0_gain(cells.r0_p[j], step_a, learning.forgetting)
        r0_ohm = _corrected_r0(cells, j, hysteresis, step_a, gain)
        cells.r0_ohm[j], cells.r0_p[j] = (r0_ohm, p) if is_used else (cells.r0_ohm[j], cells.r0_p[j])
        cells.last_current_a[j] = current_a if is_read else cells.last_current_a[j]


@inline
def _is_excited(step_a: float, interval_s: float, learning: Learning) -> bool:
    return (abs(step_a) > learning.dead_zone_a) & (interval_s <= LONGEST_R0_STEP_S)


@inline
def _r0_gain(p: float, step_a: float, forgetting: float) -> tuple[float, float]:
    """(4.4b), and (4.4c), which comes to the same division."""
    p /= forgetting + step_a * step_a * p
    return p * step_a, p


@inline
def _corrected_r0(cells: Record, j: int, hysteresis: float, step_a: float, gain: float) -> float:
    """(4.4a), on the voltage less what the EKF predicts behind R0, which does move during a step."""
    behind_r0_v = cells.ocv_v[j] + hysteresis * cells.hysteresis_v[j] + cells.u1_v[j] + cells.u2_v[j]
    step_v = cells.voltage_v[j] - behind_r0_v - cells.last_ohmic_v[j]
    return max(cells.r0_ohm[j] + gain * (step_v - cells.r0_ohm[j] * step_a), LEAST_R0_OHM)


@inline
def update_capacity(cells: Record, step: Record, learning: Learning, lines: Record) -> None:
    """Count the charge, and compare it with the swing of SOC whenever a rest has lasted long enough."""
    cells.counted_ah += step.charge_ah
    cells.counted_var += step.soc_var * square(learning.nominal_ah)
    if step.rest_s - step.dt_s < learning.rest_s <= step.rest_s:
        _take_rest(cells, learning, lines)


@helper
def _take_rest(cells: Record, learning: Learning, lines: Record) -> None:
    is_lost = cells.counted_var > square(LOST_COUNT * learning.nominal_ah)
    if cells.is_anchored and not is_lost and abs(cells.counted_ah) < LEAST_SWING * learning.nominal_ah:
        return
    for j in range(cells.count):
        soc, variance = _rested_soc(cells, j, learning, lines)
        swing = soc - cells.anchor_soc[j]
        is_valid = min(soc, cells.anchor_soc[j]) >= 0 and not is_lost and swing * cells.counted_ah > 0
        cells.swing[j], cells.swing_var[j] = swing * is_valid, variance + cells.anchor_var[j]
        cells.anchor_soc[j], cells.anchor_var[j] = soc, variance
        # The Gaussian approximation of a quotient holds only while its divisor is well clear of 0.
        if square(cells.swing[j]) < 9 * cells.swing_var[j]:
            cells.swing[j] = 0.0
        cells.measured_ah[j] = cells.counted_ah / swing if cells.swing[j] else 0.0  # (4.13)
    if (
        _are_alike(cells.swing, cells.count, ALIKE_CAPACITY)
        and _are_alike(cells.swing_var, cells.count, ALIKE_CAPACITY)
        and _are_alike(cells.capacity_var, cells.count, ALIKE_CAPACITY)
    ):
        update_capacity_shared(cells, learning)
    else:
        update_capacity_each(cells, learning)
    for j in range(cells.count):
        cells.capacity_ah[j] = clip(cells.capacity_ah[j], 0.1 * learning.nominal_ah, 3 * learning.nominal_ah)
        cells.per_ah[j] = 1 / cells.capacity_ah[j]
    cells.is_anchored, cells.counted_ah, cells.counted_var = True, 0.0, 0.0


@inline
def _rested_soc(cells: Record, j: int, learning: Learning, lines: Record) -> tuple[float, float]:
    """SOC from the cell's last voltage through the curve, with its variance; −1 if that reading is old."""
    if cells.age_s[j] > learning.rest_s / 2:
        return -1.0, 0.0
    return soc_of_voltage(lines, ocv_at(lines, cells.soc[j]) + cells.last_ohmic_v[j], cells.noise_var[j])


@inline
def update_capacity_shared(cells: Record, learning: Learning) -> None:
    """(4.18), with the gain and the compensation of the block's first cell."""
    compensation, gain, variance = _capacity_gain(cells, 0, cells.counted_ah, cells.counted_var, learning)
    for j in range(cells.count):
        cells.capacity_ah[j] += gain * (compensation * cells.measured_ah[j] - cells.capacity_ah[j])
        cells.capacity_var[j] = variance


@inline
def update_capacity_each(cells: Record, learning: Learning) -> None:
    counted_ah, counted_var = cells.counted_ah, cells.counted_var
    for j in range(cells.count):
        compensation, gain, variance = _capacity_gain(cells, j, counted_ah, counted_var, learning)
        change_ah = gain * (compensation * cells.measured_ah[j] - cells.capacity_ah[j])
        cells.capacity_ah[j] += change_ah if cells.swing[j] else 0.0
        cells.capacity_var[j] = variance if cells.swing[j] else cells.capacity_var[j]


@inline
def _capacity_gain(
    cells: Record, j: int, counted_ah: float, counted_var: float, learning: Learning
) -> tuple[float, float, float]:
    """The factor that removes the quotient's bias (4.15), the gain of (4.18b), and the variance (4.18c)."""
    per_swing_squared = 1 / square(cells.swing[j])
    relative_var = cells.swing_var[j] * per_swing_squared
    measured_var = (relative_var * square(counted_ah) + counted_var) * per_swing_squared  # (4.16)
    prior_var = cells.capacity_var[j] + learning.capacity_drift_var
    gain = prior_var / (prior_var + measured_var)
    return 1 - relative_var, gain, (1 - gain) * prior_var


@inline
def _are_alike(values: Record, count: int, factor: float) -> bool:
    unlike = 0
    for j in range(count):
        unlike += (abs(values[j]) * factor <= abs(values[0])) | (abs(values[0]) * factor <= abs(values[j]))
    return unlike == 0
