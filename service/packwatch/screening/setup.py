"""The string's voltage against its current, in means over half a minute: is the pack set up right?

Means are proof against ripple, held values and skew. Every test here leaves room for a wrong preset
and for a cold or aged pack.
"""

import math

from packwatch.common.jit import helper, inline
from packwatch.screening.screen_state import (
    CAPACITY_TOO_LARGE,
    CAPACITY_TOO_SMALL,
    UNSEEN_CHARGER,
    UNSEEN_LOAD,
    Limits,
    String,
)

WINDOW_S = 30.0
_STEP_C, _STEP_V = 0.005, 0.005
_FEWEST_STEPS, _FEWEST_FOR_SIGN = 16, 12
_MOST_RESISTANCE = 100.0
"""In times the model's. A cold, aged cell reaches about 30."""
_CURVE_ERROR = 0.015
"""How far a rested cell may be from the preset's curve, as a share of its voltage."""
_LEAST_SOC_CHANGE, _LEAST_UNSEEN_FALL = 0.3, 0.15
"""The second is enough on a sensor that has shown charges and never a discharge."""
_SOUND_COUNT = (0.25, 2.5)
"""The counted change of SOC, over that which the voltage shows."""
_SMOOTHING_S, _RELAXATION_S, _ANCHORED_S, _IDLE_S = 300.0, 600.0, 2 * 86_400.0, 1800.0
_MOST_CAPACITIES, _OFFSET_C, _LEAST_EFFICIENCY = 1.5, 0.01, 0.85
_NO_CURRENT_A, _ONE_WAY = 0.5, 0.02
_OVERLOAD_S = 60.0


@inline
def has_learned(s: String) -> bool:
    return bool(s.steps >= _FEWEST_STEPS and abs(s.agreement) > 0.5)


@inline
def least_ohm(s: String, limits: Limits) -> float:
    return float(0.5 * s.ohm if has_learned(s) else 0.4 * limits.model_ohm)


@inline
def _sign(value: float) -> int:
    return int(value > 0) - int(value < 0)


@inline
def _steps_disagree(s: String) -> bool:
    """By more than chance, and by more than voltages that merely come a window late would."""
    return bool(-s.agreement > max(0.45, 3 / math.sqrt(s.steps + 3), s.late_agreement))


@inline
def _learn_from_step(s: String, limits: Limits, step_v: float, step_a: float) -> None:
    """Voltage steps with the current, in any cell. The steps are second differences, so no trend counts."""
    before_a, s.step_a = s.step_a, step_a
    if not (abs(step_a) > _STEP_C * limits.capacity_ah or abs(step_v) > _STEP_V * limits.scale):
        return
    if not abs(step_a) > 1e-6 or step_v != step_v:
        return
    s.steps += 1
    pace = max(1 / (s.steps + 3), 0.02)
    s.agreement += pace * (_sign(step_v * step_a) - s.agreement)
    s.late_agreement += pace * (_sign(step_v * before_a) - s.late_agreement)
    s.sum_aa += pace * (step_a * step_a - s.sum_aa)
    s.sum_av += pace * (step_a * step_v - s.sum_av)
    if abs(s.agreement) > 0.5:
        s.ohm = abs(s.sum_av) / s.sum_aa
    if s.steps >= _FEWEST_STEPS and s.agreement > 0.2:
        s.reversed = False
    elif s.steps >= _FEWEST_FOR_SIGN and _steps_disagree(s):
        s.reversed = True


@inline
def _soc_at(limits: Limits, volts: float) -> float:
    low, high = 0, len(limits.ocv_v) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if limits.ocv_v[middle] < volts else (low, middle)
    return low / (len(limits.ocv_v) - 1)


@inline
def _is_one_way(this_way_a: float, other_way_a: float) -> bool:
    return this_way_a > _NO_CURRENT_A and other_way_a < _ONE_WAY * this_way_a


@inline
def _anchor(s: String) -> None:
    s.anchored_s, s.high_soc, s.low_soc = s.time_s, -math.inf, math.inf


@inline
def _judge_count(s: String, limits: Limits, soc_change: float, counted_ah: float) -> None:
    """The voltage shows that SOC has changed by at least this much. Was that charge counted?"""
    share, fell = counted_ah / limits.capacity_ah / soc_change, soc_change < 0
    unseen = UNSEEN_LOAD if fell else UNSEEN_CHARGER
    this_way_a, other_way_a = (s.most_out_a, s.most_in_a) if fell else (s.most_in_a, s.most_out_a)
    if share > _SOUND_COUNT[0]:
        if share < _SOUND_COUNT[1] and (s.miscount == unseen or s.miscount >= CAPACITY_TOO_LARGE):
            s.miscount = s.surplus_ah = s.deficit_ah = 0
        s.reversed = s.reversed != 0 and s.agreement < -0.1
    elif share < -_SOUND_COUNT[0] and s.agreement <= 0:
        s.reversed = True
    elif not s.miscount:
        # With too large a capacity the count is small but sound, and the steps show too much resistance.
        is_mistyped = this_way_a > max(0.1 * other_way_a, _NO_CURRENT_A) and share > 0
        is_mistyped &= not has_learned(s) or s.ohm > 4 * limits.model_ohm
        s.miscount = CAPACITY_TOO_LARGE if is_mistyped else unseen
        s.counted_ah, s.soc_change = counted_ah, soc_change
    _anchor(s)


@inline
def _follow_soc(s: String, limits: Limits, dt_s: float) -> None:
    """Bound the SOC by the voltage, and judge the count each time that it has surely moved far."""
    s.smooth_v += (s.mean_v - s.smooth_v) * dt_s / (dt_s + _SMOOTHING_S)
    s.peak_a = max(abs(s.mean_a), s.peak_a * _RELAXATION_S / (dt_s + _RELAXATION_S))
    ohm = s.ohm if has_learned(s) else max(s.ohm, 8 * limits.model_ohm)
    margin_v = _CURVE_ERROR * s.smooth_v + 3 * ohm * s.peak_a
    least, most = _soc_at(limits, s.smooth_v - margin_v), _soc_at(limits, s.smooth_v + margin_v)
    s.since_high_ah += s.window_ah
    s.since_low_ah += s.window_ah
    if s.time_s - s.anchored_s > _ANCHORED_S:
        _anchor(s)
    if least >= s.high_soc:
        s.high_soc, s.since_high_ah = least, 0.0
    if most <= s.low_soc:
        s.low_soc, s.since_low_ah = most, 0.0
    only_charges = _is_one_way(s.most_in_a, s.most_out_a)
    if s.high_soc - most > (_LEAST_UNSEEN_FALL if only_charges else _LEAST_SOC_CHANGE):
        _judge_count(s, limits, most - s.high_soc, s.since_high_ah)
    elif least - s.low_soc > _LEAST_SOC_CHANGE:
        _judge_count(s, limits, least - s.low_soc, s.since_low_ah)


@inline
def _follow_count(s: String, limits: Limits, dt_s: float) -> None:
    """No pack takes or gives much more than its capacity, beyond losses and the sensor's offset."""
    kept_ah = s.window_ah * (_LEAST_EFFICIENCY if s.window_ah > 0 else 1.0)
    offset_ah = _OFFSET_C * limits.capacity_ah * dt_s / 3600
    if _is_one_way(s.most_in_a, s.most_out_a):  # A drain that such a sensor misses is the fault itself.
        offset_ah = min(offset_ah, abs(kept_ah))
    s.surplus_ah = max(s.surplus_ah + kept_ah - offset_ah, 0.0)
    s.deficit_ah = max(s.deficit_ah - s.window_ah - offset_ah, 0.0)
    is_idle = abs(s.mean_a) < 0.1 * max(s.most_in_a, s.most_out_a)
    s.idle_s = s.idle_s + dt_s * is_idle if s.surplus_ah + s.deficit_ah else 0.0
    if not s.miscount and max(s.surplus_ah, s.deficit_ah) > _MOST_CAPACITIES * limits.capacity_ah:
        filled = s.surplus_ah > s.deficit_ah
        one_way = min(s.most_in_a, s.most_out_a) < 0.1 * max(s.most_in_a, s.most_out_a) and s.idle_s > _IDLE_S
        s.miscount = (UNSEEN_LOAD if filled else UNSEEN_CHARGER) if one_way else CAPACITY_TOO_SMALL
        s.counted_ah, s.soc_change = s.surplus_ah if filled else -s.deficit_ah, math.nan


@helper
def close_window(s: String, limits: Limits, after_gap: bool) -> None:
    mean_v, mean_a = s.sum_v / s.readings, s.sum_a / s.readings
    rise_v, rise_a = math.nan if after_gap else mean_v - s.mean_v, mean_a - s.mean_a
    # At the ends of the curve the voltage answers to charge, or to gassing, more than to resistance.
    if (
        limits.ocv_v[0] < mean_v < 1.02 * limits.full_v
        and not s.all_frozen
        and s.miscount != CAPACITY_TOO_SMALL
    ):
        _learn_from_step(s, limits, rise_v - s.rise_v, rise_a - s.rise_a)
    s.mean_v, s.mean_a, s.rise_v, s.rise_a = mean_v, mean_a, rise_v, rise_a

    if after_gap or s.all_frozen or s.smooth_v != s.smooth_v:
        s.smooth_v, s.surplus_ah, s.deficit_ah = mean_v, 0.0, 0.0
        _anchor(s)
    if mean_a == mean_a and s.window_ah == s.window_ah:
        s.most_in_a, s.most_out_a = max(s.most_in_a, mean_a), max(s.most_out_a, -mean_a)
        _follow_count(s, limits, s.time_s - s.window_s)
        _follow_soc(s, limits, s.time_s - s.window_s)
    if math.isnan(mean_a + s.window_ah) or not limits.min_voltage_v < mean_v < 1.02 * limits.max_voltage_v:
        _anchor(s)
    if s.overload_s > _OVERLOAD_S and not s.miscount:
        s.miscount, s.counted_ah, s.soc_change = CAPACITY_TOO_SMALL, math.nan, math.nan
    elif has_learned(s) and abs(s.agreement) > 0.7 and s.ohm > _MOST_RESISTANCE * limits.model_ohm:
        s.miscount, s.counted_ah, s.soc_change = CAPACITY_TOO_LARGE, math.nan, math.nan
