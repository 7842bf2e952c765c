"""Each cell against the others and its own last minute: a fall that nothing explains may be a short."""

import math

from packwatch.common.jit import helper, inline, summing_helper
from packwatch.screening.jumps import CONFIRMATIONS, SWINGS
from packwatch.screening.leads import review_shifts
from packwatch.screening.screen_state import FROZEN, GAP_S, MEMORY_S, SHORT, Cells, Limits, String
from packwatch.screening.setup import has_learned
from packwatch.screening.typical import typical

COMPARE_EVERY_S = 10.0
_FEWEST_PEERS = 3
_KNEE_V, _SLOPE_V = 60.0, 2.0
"""The most that a cell falls per unit of SOC: while it runs empty, and elsewhere."""
_UNSEEN_LOAD_C = 0.5
_GAIN_FADES_S = 86_400.0


@inline
def _fill_levels(cells: Cells, time_s: float, full_v: float) -> None:
    """Each cell's voltage less its baseline. What a charge builds up over `full_v` may go quickly."""
    level_v, voltage_v, baseline_v = cells.excursion_v, cells.voltage_v, cells.baseline_v
    heard_s, flags = cells.heard_s, cells.flags
    for c in range(len(flags)):
        fresh = (time_s - heard_s[c] < GAP_S) & (flags[c] & FROZEN == 0)
        volts, before_v = voltage_v[c], baseline_v[c]
        volts = (full_v if volts > full_v else volts) - (before_v if before_v == before_v else 0.0)
        level_v[c] = volts if fresh else math.nan


@summing_helper
def _centre(cells: Cells, typical_v: float, limits: Limits) -> int:
    """Turn levels into excursions. Returns how many cells are new, silent, or far out."""
    excursion_v, baseline_v, notable = cells.excursion_v, cells.baseline_v, 0
    for c in range(len(excursion_v)):
        excursion_v[c] -= typical_v
        calm = (excursion_v[c] > -limits.short_v) & (baseline_v[c] + excursion_v[c] > -limits.wire_v)
        notable += not calm
    return notable


@inline
def _explained_v(cells: Cells, c: int, s: String, limits: Limits, peers: bool, load_known: bool) -> float:
    """How far the load can have taken a sound cell from its baseline, by resistance and by discharge."""
    # With no peers, all of the polarisation counts, and a cold cell's is far over any first guess.
    swings = SWINGS if peers else 4.0 if has_learned(s) else 20.0
    rate_c = max(-s.low_a, 0.0) / limits.capacity_ah if load_known else _UNSEEN_LOAD_C
    # Under a heavy load the knee comes early, and with no peers nothing else shows that it has.
    before_v = cells.voltage_v[c] - cells.excursion_v[c] + (0.0 if peers else s.ohm * min(s.slow_a, 0.0))
    slope_v = _KNEE_V if before_v < limits.knee_v else 0.0 if peers else _SLOPE_V
    return float(
        swings * cells.gain[c] * max(s.swing_v, s.moved_v) + limits.scale * slope_v * rate_c * MEMORY_S / 3600
    )


@helper
def _find_falls(cells: Cells, s: String, limits: Limits, peers: bool, load_known: bool) -> None:
    for c in range(len(cells.flags)):
        fall_v = -cells.excursion_v[c]
        if cells.flags[c] & SHORT:
            if fall_v <= limits.short_clear_v:
                cells.flags[c] &= ~SHORT
                cells.falls[c] = 0
        elif fall_v != fall_v:
            cells.baseline_v[c], cells.falls[c] = math.nan, 0
        elif cells.baseline_v[c] != cells.baseline_v[c] or s.time_s - s.compared_s >= GAP_S:
            before_v = cells.baseline_v[c] if cells.baseline_v[c] == cells.baseline_v[c] else 0.0
            cells.baseline_v[c], cells.excursion_v[c], cells.falls[c] = before_v - fall_v, 0.0, 0
        else:
            # It is no fall if a cell that was high rejoins the others.
            is_low = fall_v - cells.baseline_v[c] > limits.short_v / 2 if peers else load_known
            if not (
                is_low and fall_v > limits.short_v + _explained_v(cells, c, s, limits, peers, load_known)
            ):
                cells.falls[c] = 0
            elif cells.heard_s[c] > s.compared_s and cells.suspect[c] == 0:
                cells.falls[c] += 1
                cells.flags[c] |= SHORT * (cells.falls[c] >= CONFIRMATIONS)


@inline
def _follow_string(s: String, typical_v: float, share: float) -> None:
    moved_v = typical_v - s.baseline_v if s.baseline_v == s.baseline_v else 0.0
    s.moved_v, s.baseline_v = max(abs(moved_v), s.moved_v * (1 - share)), typical_v - (1 - share) * moved_v


@helper
def compare_cells(cells: Cells, s: String, limits: Limits, load_known: bool, closely: bool) -> bool:
    """Bring the baselines up to date; that of a fallen cell stands still. Returns whether it looked closely.

    In a pack too small for peers, a baseline is the cell's own past voltage.
    """
    dt_s = s.time_s - s.compared_s
    peers = len(cells.flags) >= _FEWEST_PEERS
    _fill_levels(cells, s.time_s, limits.full_v)
    typical_v, _, count = typical(cells.excursion_v, 3 if closely else 1)
    if peers and count < _FEWEST_PEERS:
        return closely
    share = min(dt_s, GAP_S) / (min(dt_s, GAP_S) + MEMORY_S)
    if peers:
        _follow_string(s, typical_v, share)
    closely |= _centre(cells, typical_v if peers else 0.0, limits) > 0 or dt_s >= GAP_S
    if closely:
        review_shifts(cells, s, limits, typical_v if peers else math.nan)
        _fill_levels(cells, s.time_s, limits.full_v)
        _centre(cells, typical_v if peers else 0.0, limits)
        _find_falls(cells, s, limits, peers, load_known)
    fading = min(dt_s, GAP_S) / _GAIN_FADES_S
    excursion_v, baseline_v, falls, gain = cells.excursion_v, cells.baseline_v, cells.falls, cells.gain
    for c in range(len(falls)):
        step_v = share * excursion_v[c]
        baseline_v[c] += step_v if (falls[c] == 0) & (step_v == step_v) else 0.0
        gain[c] -= fading * (gain[c] - 1)
    s.compared_s = s.time_s
    return closely
