"""Each row's current: whether to believe it, and how far the load can have moved the cells lately."""

import math

from packwatch.common.arrays import Floats
from packwatch.common.jit import inline
from packwatch.screening.screen_state import GAP_S, MEMORY_S, Cells, Limits, String
from packwatch.screening.setup import least_ohm

_MOST_C = 100.0
_KNOWN_LOADS = 1.5
"""In times the largest mean over a window."""
_SPIKE_V = 0.15
_GAIN_MEMORY_S = 600.0


@inline
def _is_spike(volts: Floats, cells: Cells, s: String, limits: Limits, amps: float) -> bool:
    """Whether the current leapt while the cells that were read did not follow."""
    expected_v = least_ohm(s, limits) * abs(amps - s.current_a)
    if s.spike_a or not expected_v > _SPIKE_V * limits.scale:
        return False
    moved_v, count = 0.0, 0
    for c in range(len(volts)):
        step_v = abs(volts[c] - cells.voltage_v[c])
        if step_v >= 0 and s.time_s - cells.heard_s[c] < GAP_S:
            moved_v, count = moved_v + step_v, count + 1
    return count > 0 and moved_v < 0.1 * expected_v * count


@inline
def believed_current(
    volts: Floats, cells: Cells, s: String, limits: Limits, dt_s: float, amps: float, charge_ah: float
) -> tuple[float, float]:
    """The row's current and charge.

    A current that comes with junk voltages is junk too, so a short spell is bridged with the current before
    it. In a long one, only a current of a size that the pack is known to carry is believed.
    """
    steady_ah = s.current_a * dt_s / 3600 if charge_ah == charge_ah else math.nan
    overloaded = abs(amps) > _MOST_C * limits.capacity_ah
    s.overload_s = s.overload_s + min(dt_s, 10.0) if overloaded else 0.0
    if overloaded or (s.junk_rows and amps == amps):
        s.rejected += overloaded
        if s.junk_rows and s.time_s - s.before_junk_s < GAP_S:
            return s.current_a, steady_ah
        if overloaded or not -_KNOWN_LOADS * s.most_out_a <= amps <= _KNOWN_LOADS * s.most_in_a:
            return math.nan, math.nan
        return amps, charge_ah
    if s.all_frozen and amps == s.current_a:
        return math.nan, math.nan
    if _is_spike(volts, cells, s, limits, amps):
        s.spike_a, s.spike_ah = amps - s.current_a, charge_ah - steady_ah
        return s.current_a, steady_ah
    if s.spike_a:
        if (amps - s.current_a) / s.spike_a > 0.5:  # The voltages only lagged.
            charge_ah += s.spike_ah if s.spike_ah == s.spike_ah else 0.0
        else:
            s.rejected += 1
        s.spike_a = 0
    return amps, charge_ah


@inline
def follow_load(s: String, dt_s: float, amps: float) -> None:
    """The swing is the larger of what the current's recent range explains and what the cells have shown.

    The second covers a pack with no current, and values that are held or read at another instant.
    """
    share = dt_s / (dt_s + MEMORY_S)
    before_a = s.current_a
    s.current_a = amps = amps if amps == amps else before_a
    s.high_a = max(amps, s.high_a + share * (before_a - s.high_a))
    s.low_a = min(amps, s.low_a + share * (before_a - s.low_a))
    s.slow_a += share * (before_a - s.slow_a)
    s.stepped_v *= 1 - share
    s.step_squares *= _GAIN_MEMORY_S / (dt_s + _GAIN_MEMORY_S)
    s.swing_v = max(s.ohm * (s.high_a - s.low_a), s.stepped_v)
