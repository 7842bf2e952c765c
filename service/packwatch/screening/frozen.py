"""A reading is frozen if it stands still, for longer than the BMS holds values, when it must have moved.

It must have moved if the current, the charge or the other cells have, by more than its rounding hides.
"""

import math

from packwatch.common.jit import helper, inline
from packwatch.screening.screen_state import FROZEN, Cells, Limits, String
from packwatch.screening.setup import least_ohm

_LEAST_MOVE_V, _LEAST_PEER_MOVE_V = 0.008, 0.05
_LEAST_SOC, _PLATEAU_V = 0.1, 0.025
"""A change of SOC that moves any cell, and the slope of the flattest curve per unit of SOC."""
_FLOAT_C = 0.02
_FEWEST_WINDOWS, _LONGEST_HOLD_WINDOWS = 3, 20


@inline
def _should_have_moved(cells: Cells, c: int, s: String, limits: Limits) -> bool:
    # A charger does hold the voltage still, while its current tapers off.
    if -_FLOAT_C * limits.capacity_ah < s.mean_a < 0.9 * cells.still_a[c] and cells.still_a[c] > 0:
        return False
    if abs(s.mean_a) > _FLOAT_C * limits.capacity_ah:
        cells.still_ah[c] += s.window_ah
    hidden_v = 2 * s.resolution_v
    by_current = (
        least_ohm(s, limits) * abs(s.mean_a - cells.still_a[c]) > _LEAST_MOVE_V * limits.scale + hidden_v
    )
    by_charge = abs(cells.still_ah[c]) / limits.capacity_ah > _LEAST_SOC + s.resolution_v / _PLATEAU_V
    off_knees = (
        limits.knee_v < min(s.mean_v, cells.still_v[c]) and max(s.mean_v, cells.still_v[c]) < limits.full_v
    )
    by_peers = off_knees and abs(s.mean_v - cells.still_v[c]) > _LEAST_PEER_MOVE_V * limits.scale + hidden_v
    return bool(by_current or by_charge or by_peers)


@helper
def find_frozen(cells: Cells, s: String, limits: Limits, after_gap: bool) -> bool:
    """Call when a window has closed. Returns whether a flag changed."""
    heard = frozen = 0
    changed = False
    s.hold_windows *= 0.999
    for c in range(len(cells.flags)):
        if cells.heard_s[c] <= s.window_s:
            continue
        before = cells.flags[c]
        if cells.travel_v[c] > 1e-6:
            if cells.overdue[c] < _LONGEST_HOLD_WINDOWS:
                s.hold_windows = max(s.hold_windows, cells.overdue[c])
            cells.still_v[c], cells.overdue[c], cells.travel_v[c] = math.nan, 0, 0.0
            cells.flags[c] &= ~FROZEN
        elif after_gap or cells.still_v[c] != cells.still_v[c]:
            cells.still_v[c], cells.still_a[c], cells.still_ah[c] = s.mean_v, s.mean_a, 0.0
        elif _should_have_moved(cells, c, s, limits):
            cells.overdue[c] += 1
            cells.flags[c] |= FROZEN * (cells.overdue[c] >= _FEWEST_WINDOWS + 2 * s.hold_windows)
        heard, frozen = heard + 1, frozen + (cells.flags[c] & FROZEN != 0)
        changed |= cells.flags[c] != before
    s.all_frozen = frozen == heard > 0
    return changed
