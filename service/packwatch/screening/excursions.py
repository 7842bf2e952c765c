"""Each cell against the others and its own last minute: sense wires, balancing, and sudden falls."""

import math

from packwatch.common.jit import helper, inline, summing_helper
from packwatch.screening.outliers import LEARNED_STEPS, signed_ohm
from packwatch.screening.screen_state import BLEEDING, FROZEN, SHORT, WIRE, Cells, Limits, String

COMPARE_EVERY_S = 10.0
_BASELINE_S = 60.0
_SUDDEN_S = 120.0
"""A change across a longer gap in the readings cannot be called sudden."""
_FEWEST_PEERS = 4
_KNEE_V = 60.0
"""The slope of a cell that is running empty, per unit of SOC."""
_BLEED_V = (0.04, 0.3)
_NEIGHBOUR_SHARE = (0.08, 0.6)
"""A bleed current drops volts in the sense wires, which each neighbour shares. A short does not."""


@inline
def follow_load(s: String, dt_s: float) -> None:
    share = dt_s / (dt_s + _BASELINE_S)
    s.sway_a = max(abs(s.current_a - s.slow_a), s.sway_a * (1 - share))
    s.slow_a += share * (s.current_a - s.slow_a)


@inline
def _or_zero(value: float, counts: bool) -> float:
    return value if counts else 0.0


@summing_helper
def _typical(cells: Cells, time_s: float, ohm: float) -> tuple[float, int]:
    """Fill in each cell's level less its baseline. Returns their trimmed mean, and of how many."""
    level, baseline_v, last_v, last_a = cells.excursion_v, cells.baseline_v, cells.last_v, cells.last_a
    last_s, flags = cells.last_s, cells.flags
    for c in range(len(level)):
        fresh = (time_s - last_s[c] < _SUDDEN_S) & (flags[c] & FROZEN == 0)
        value_v = last_v[c] - ohm * last_a[c] - (baseline_v[c] if baseline_v[c] == baseline_v[c] else 0.0)
        level[c] = value_v if fresh else math.nan
    total, count, spread = 0.0, 0, 0.0
    for c in range(len(level)):
        total += _or_zero(level[c], level[c] == level[c])
        count += level[c] == level[c]
    mean = total / count
    for c in range(len(level)):
        spread += _or_zero(abs(level[c] - mean), level[c] == level[c])
    total, kept, reach = 0.0, 0, 1.5 * spread / count + 1e-9
    for c in range(len(level)):
        near = abs(level[c] - mean) <= reach
        total += _or_zero(level[c], near)
        kept += near
    return total / kept, count


@summing_helper
def _centre(cells: Cells, common_v: float, limits: Limits) -> int:
    """Turn levels into excursions. Returns how many cells are flagged, new, silent or far out."""
    excursion_v, baseline_v, flags, notable = cells.excursion_v, cells.baseline_v, cells.flags, 0
    small_v = min(_BLEED_V[0] * limits.scale, limits.short_v)
    for c in range(len(flags)):
        excursion_v[c] -= common_v
        calm = (abs(excursion_v[c]) < small_v) & (abs(baseline_v[c] + excursion_v[c]) < limits.wire_v)
        notable += (not calm) | (flags[c] != 0)
    return notable


@inline
def _wire_between(cells: Cells, c: int, least_v: float) -> bool:
    """Whether cells c and c + 1 lie far to either side of the rest, with their sum as it should be."""
    if c < 0 or c + 1 >= len(cells.flags):
        return False
    one = cells.baseline_v[c] + cells.excursion_v[c]
    other = cells.baseline_v[c + 1] + cells.excursion_v[c + 1]
    return bool(min(abs(one), abs(other)) > least_v and abs(one + other) < 0.3 * abs(one))


@inline
def _is_bleeding(cells: Cells, c: int, scale: float) -> bool:
    dip_v = -cells.excursion_v[c]
    if cells.flags[c] & BLEEDING:
        return bool(cells.jump_v[c] <= 0 and dip_v > _BLEED_V[0] * scale / 2)
    if not (cells.jump_v[c] < 0 and _BLEED_V[0] * scale < dip_v < _BLEED_V[1] * scale):
        return False
    below = abs(cells.excursion_v[max(c - 1, 0)]) / dip_v
    above = abs(cells.excursion_v[min(c + 1, len(cells.flags) - 1)]) / dip_v
    least, most = _NEIGHBOUR_SHARE
    return bool(least < below < most or least < above < most)


@inline
def _has_fallen(cells: Cells, c: int, s: String, limits: Limits, common_v: float, peers: bool) -> bool:
    fall_v = -cells.excursion_v[c]
    if cells.flags[c] & SHORT:
        return bool(fall_v > limits.short_clear_v)
    own_fall_v = fall_v + s.common_v - common_v
    # With no peers, all of the polarisation counts, and a cold cell's is far over any first guess.
    explained_v = s.ohm * s.sway_a * cells.gain[c] * (1 if peers else 4 if s.steps >= LEARNED_STEPS else 20)
    before_v = s.common_v + cells.baseline_v[c]
    if not peers:  # What a charge has built up above the open-circuit voltage goes quickly.
        explained_v += max(before_v - limits.full_v, 0.0)
    # Under a heavy load the knee comes early, and with no peers nothing else shows that it has.
    if before_v + (0.0 if peers else s.ohm * min(s.slow_a, 0.0)) < limits.knee_v:
        explained_v += _KNEE_V * limits.scale * max(-s.slow_a, 0) * _BASELINE_S / 3600 / limits.capacity_ah
    # It is no fall if the others rose, nor if a cell that was high, as after a charge, rejoins them.
    below_others = not peers or fall_v - cells.baseline_v[c] > limits.short_v / 2
    return bool(fall_v > limits.short_v + explained_v and own_fall_v > limits.short_v / 2 and below_others)


@helper
def _classify(cells: Cells, s: String, limits: Limits, common_v: float, peers: bool, can_fall: bool) -> None:
    for c in range(len(cells.flags)):
        if cells.baseline_v[c] != cells.baseline_v[c] and cells.excursion_v[c] == cells.excursion_v[c]:
            cells.baseline_v[c], cells.excursion_v[c] = cells.excursion_v[c], 0.0
    for c in range(len(cells.flags)):
        flags, excursion_v = cells.flags[c], cells.excursion_v[c]
        if excursion_v != excursion_v:
            if not flags & ~FROZEN:
                cells.baseline_v[c] = math.nan
            continue
        wire_v = limits.wire_clear_v if flags & WIRE else limits.wire_v + s.ohm * s.sway_a
        if _wire_between(cells, c - 1, wire_v) or _wire_between(cells, c, wire_v):
            cells.flags[c] = WIRE
        elif flags & WIRE:
            cells.flags[c], cells.excursion_v[c] = 0, 0.0
            cells.baseline_v[c] += excursion_v
        elif _is_bleeding(cells, c, limits.scale):
            cells.flags[c] = BLEEDING
        else:
            watched = flags & SHORT or (can_fall and not flags & BLEEDING)
            cells.flags[c] = SHORT if watched and _has_fallen(cells, c, s, limits, common_v, peers) else 0


@helper
def compare_cells(cells: Cells, s: String, limits: Limits, load_known: bool) -> None:
    """Bring the flags up to date. The baseline of a flagged cell stands still."""
    dt_s = s.time_s - s.compared_s
    sudden = dt_s < _SUDDEN_S
    share = dt_s / (dt_s + _BASELINE_S) if sudden else 1.0
    typical_v, count = _typical(cells, s.time_s, signed_ohm(s))
    if count == 0:
        return
    peers = count >= _FEWEST_PEERS
    if not sudden or s.common_v != s.common_v:
        s.common_v = typical_v
    common_v = typical_v if peers else s.common_v  # A small pack has only its own past to go by.

    if _centre(cells, common_v, limits):
        _classify(cells, s, limits, common_v, peers, sudden and (peers or load_known))
    excursion_v, baseline_v, flags = cells.excursion_v, cells.baseline_v, cells.flags
    for c in range(len(flags)):
        baseline_v[c] += (
            share * excursion_v[c] if (flags[c] == 0) & (excursion_v[c] == excursion_v[c]) else 0.0
        )
        cells.jump_v[c] = 0.0
    if peers:
        s.common_v += share * (common_v - s.common_v)
    s.compared_s = s.time_s
