"""Each cell against the others and its own last minute: sense wires, balancing, and sudden falls."""

import math

from packwatch.health.outliers import signed_ohm
from packwatch.health.screen_state import BLEEDING, FROZEN, SHORT, WIRE, Cells, Limits, String
from packwatch.jit import helper, inline

COMPARE_EVERY_S = 5.0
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
def _typical(cells: Cells, s: String) -> tuple[float, int]:
    """Fill in each cell's level less its baseline. Returns their trimmed mean, and of how many."""
    level, ohm = cells.excursion_v, signed_ohm(s)
    total, count = 0.0, 0
    for c in range(len(level)):
        fresh = s.time_s - cells.last_s[c] < _SUDDEN_S and not cells.flags[c] & FROZEN
        baseline_v = cells.baseline_v[c] if cells.baseline_v[c] == cells.baseline_v[c] else 0.0
        level[c] = cells.last_v[c] - ohm * cells.last_a[c] - baseline_v if fresh else math.nan
        total += level[c] if level[c] == level[c] else 0.0
        count += level[c] == level[c]
    mean, spread = total / count, 0.0
    for c in range(len(level)):
        spread += abs(level[c] - mean) if level[c] == level[c] else 0.0
    total, kept, reach = 0.0, 0, 1.5 * spread / count + 1e-9
    for c in range(len(level)):
        near = abs(level[c] - mean) <= reach
        total += level[c] if near else 0.0
        kept += near
    return total / kept, count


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
    explained_v = s.ohm * s.sway_a * cells.gain[c] * (1 if peers else 4)
    if s.common_v + cells.baseline_v[c] < limits.knee_v:
        explained_v += _KNEE_V * limits.scale * max(-s.slow_a, 0) * _BASELINE_S / 3600 / limits.capacity_ah
    # It is no fall if the others rose, nor if a cell that was high, as after a charge, rejoins them.
    below_others = not peers or fall_v - cells.baseline_v[c] > limits.short_v / 2
    return bool(fall_v > limits.short_v + explained_v and own_fall_v > limits.short_v / 2 and below_others)


@helper
def compare_cells(cells: Cells, s: String, limits: Limits, load_known: bool) -> None:
    """Bring the flags up to date. The baseline of a flagged cell stands still."""
    dt_s = s.time_s - s.compared_s
    sudden = dt_s < _SUDDEN_S
    share = dt_s / (dt_s + _BASELINE_S) if sudden else 1.0
    typical_v, count = _typical(cells, s)
    if count == 0:
        return
    peers = count >= _FEWEST_PEERS
    if not sudden or s.common_v != s.common_v:
        s.common_v = typical_v
    common_v = typical_v if peers else s.common_v  # A small pack has only its own past to go by.

    for c in range(len(cells.flags)):
        cells.excursion_v[c] -= common_v
        if cells.baseline_v[c] != cells.baseline_v[c] and cells.excursion_v[c] == cells.excursion_v[c]:
            cells.baseline_v[c], cells.excursion_v[c] = cells.excursion_v[c], 0.0

    for c in range(len(cells.flags)):
        flags, excursion_v = cells.flags[c], cells.excursion_v[c]
        if excursion_v != excursion_v:
            if not flags & ~FROZEN:
                cells.baseline_v[c] = math.nan
            continue
        if flags or abs(excursion_v) + abs(cells.baseline_v[c]) > _BLEED_V[0] * limits.scale:
            wire_v = limits.wire_clear_v if flags & WIRE else limits.wire_v + s.ohm * s.sway_a
            if _wire_between(cells, c - 1, wire_v) or _wire_between(cells, c, wire_v):
                flags = WIRE
            elif flags & WIRE:
                flags, cells.baseline_v[c] = 0, cells.baseline_v[c] + excursion_v
                cells.excursion_v[c] = 0.0
            elif _is_bleeding(cells, c, limits.scale):
                flags = BLEEDING
            elif flags & SHORT or (sudden and (peers or load_known) and not flags & BLEEDING):
                flags = SHORT if _has_fallen(cells, c, s, limits, common_v, peers) else 0
            else:
                flags = 0
            cells.flags[c] = flags
        cells.jump_v[c] = 0.0

    for c in range(len(cells.flags)):
        if not cells.flags[c] and cells.excursion_v[c] == cells.excursion_v[c]:
            cells.baseline_v[c] += share * cells.excursion_v[c]
    if peers:
        s.common_v += share * (common_v - s.common_v)
    s.compared_s = s.time_s
