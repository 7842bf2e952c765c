"""Jumps that lie in the sense leads and not in the cells: bad wires, and the currents of balancers.

Two neighbours share a wire, so what it adds to one reading it takes from the other. Such a shift is
measured when it appears and taken out of the readings that follow, so the limits still see each cell.
"""

from packwatch.common.arrays import Bools
from packwatch.common.jit import helper, inline
from packwatch.screening.screen_state import DIP, SHARED_LEADS, SHIFTED, WIRE, Cells, Limits, String

_LEAST_DIP_V, _MOST_DIP_V = 0.05, 0.35
"""What a balancer's current drops in the leads."""
_SWINGS = 4.0
_NEIGHBOUR_SHARE = (0.08, 0.6)
_DIP_S = 150.0
"""For how long a dip is put down to a balancer with no other sign of one."""


@inline
def _shift(cells: Cells, c: int, why: int) -> None:
    cells.shift_v[c], cells.suspect[c] = cells.off_v[c], 0
    cells.flags[c] = cells.flags[c] & ~SHIFTED | why


@inline
def _is_plain(size_v: float, s: String, limits: Limits) -> bool:
    """Under a changing load, skew between modules makes small shapes of every kind."""
    return bool(size_v > max(_LEAST_DIP_V * limits.scale, _SWINGS * s.swing_v))


@inline
def _shift_if_cancelling(cells: Cells, start: int, stop: int, s: String, limits: Limits) -> None:
    """A group of cells that are off. The wire at the end of a string has no cell to cancel it."""
    up_v = down_v = most_v = falls = 0.0
    for c in range(start, stop):
        up_v, down_v = up_v + max(cells.off_v[c], 0.0), down_v + max(-cells.off_v[c], 0.0)
        most_v, falls = max(most_v, abs(cells.off_v[c])), falls + cells.falls[c]
    if falls or not (
        min(up_v, down_v) > 0 and abs(up_v - down_v) < max(limits.short_v, 0.15 * (up_v + down_v))
    ):
        return
    is_pair = stop - start == 2 and min(up_v, down_v) > max(limits.wire_v, 0.7 * most_v)
    may_be_balancer = cells.voltage_v[start] > limits.balanced_v
    is_wire = (is_pair and not may_be_balancer) or most_v > max(_MOST_DIP_V * limits.scale, limits.wire_v)
    # Garbage can have any shape once.
    if cells.away_s[start] < s.time_s if is_wire else _is_plain(most_v, s, limits):
        for c in range(start, stop):
            if cells.off_v[c]:
                _shift(cells, c, WIRE if is_wire else SHARED_LEADS)


@inline
def _is_echoed(cells: Cells, c: int, s: String) -> bool:
    """Whether a neighbour stepped by a plain part of this cell's step, as it does not beside a short."""
    least, most = _NEIGHBOUR_SHARE
    dip_v, echoed = -cells.off_v[c], False
    for n in range(max(c - 1, 0), min(c + 2, len(cells.flags))):
        echoed |= max(least * dip_v, 2 * s.swing_v) < abs(cells.step_v[n]) < most * dip_v
    return echoed


@inline
def _is_mapped(bled: Bools, c: int) -> bool:
    mapped = False
    for n in range(max(c - 1, 0), min(c + 2, len(bled))):
        mapped |= bled[n]
    return mapped


@inline
def _may_be_bled(cells: Cells, c: int, limits: Limits) -> bool:
    """A reading that had jumped over the limit is more likely coming back than being bled."""
    had_jumped = cells.voltage_v[c] >= limits.max_voltage_v and cells.unrest[c] > 0.5
    return bool(cells.voltage_v[c] > limits.balanced_v and not had_jumped and len(cells.flags) > 1)


@helper
def find_shifts(bled: Bools, cells: Cells, s: String, limits: Limits) -> None:
    """Turn the suspect readings that have the shape of a lead's fault or current into shifts."""
    count, start, stop, suspects = len(cells.flags), 0, 0, 0.0
    for c in range(count + 2):
        if c < count and cells.off_v[c]:
            start, stop, suspects = start if start < stop else c, c + 1, suspects + cells.suspect[c]
        elif c > stop:  # A group may have a cell in it on which two shifts cancel.
            if suspects:
                _shift_if_cancelling(cells, start, stop, s, limits)
            start, suspects = stop, 0.0
    for c in range(count):
        dip_v = -cells.off_v[c]
        if cells.suspect[c] and 0 < abs(dip_v) < _MOST_DIP_V * limits.scale:
            if _is_mapped(bled, c):
                _shift(cells, c, SHARED_LEADS)
            elif _is_plain(dip_v, s, limits) and cells.falls[c] == 0:
                if _is_echoed(cells, c, s):
                    _shift(cells, c, SHARED_LEADS)
                elif _may_be_bled(cells, c, limits):
                    _shift(cells, c, DIP)


@inline
def _move_to_shift(cells: Cells, c: int, volts: float) -> None:
    cells.voltage_v[c] -= volts
    cells.off_v[c] += volts
    cells.shift_v[c] += volts


@helper
def review_shifts(cells: Cells, s: String, limits: Limits, typical_v: float) -> None:
    """Find the wires that went bad slowly or unseen, and end the shifts that no longer look like one.

    Sound cells lie far apart at either knee of the curve, so only what lies between the knees counts.
    """
    voltage_v, flags = cells.voltage_v, cells.flags
    for c in range(len(flags) - 1):
        high, low = (c, c + 1) if voltage_v[c] > voltage_v[c + 1] else (c + 1, c)
        over_v = voltage_v[high] - max(typical_v, limits.knee_v)
        under_v = min(typical_v, limits.full_v) - voltage_v[low]
        is_lasting = s.time_s - max(cells.away_s[high], cells.away_s[low]) > _DIP_S
        one_v, other_v = cells.shift_v[c], cells.shift_v[c + 1]
        if (
            is_lasting
            and min(abs(one_v), abs(other_v)) > limits.wire_v
            and abs(one_v + other_v) < 0.3 * abs(one_v)
        ):
            _shift(cells, c, WIRE)
            _shift(cells, c + 1, WIRE)
        wired = flags[high] & flags[low] & WIRE
        least_v = (limits.wire_clear_v if wired else limits.wire_v) + s.swing_v
        cancel = wired or abs(over_v - under_v) < 0.3 * over_v
        if over_v > least_v and under_v > least_v and cancel and not cells.suspect[c] + cells.suspect[c + 1]:
            _move_to_shift(cells, high, min(over_v, under_v))
            _move_to_shift(cells, low, -min(over_v, under_v))
            flags[high], flags[low] = flags[high] & ~SHIFTED | WIRE, flags[low] & ~SHIFTED | WIRE
    for c in range(len(flags)):
        shift_v, apart_v = cells.shift_v[c], voltage_v[c] - typical_v
        if flags[c] & WIRE:
            is_over = abs(shift_v) < limits.wire_clear_v
        else:  # A lasting shift that takes a reading towards the others is the end of one that was missed.
            is_unproven = flags[c] & DIP or abs(apart_v + shift_v) < abs(apart_v)
            is_over = shift_v != 0 and is_unproven and s.time_s - cells.away_s[c] > _DIP_S
        if is_over:
            _move_to_shift(cells, c, -shift_v)
            flags[c] &= ~SHIFTED


@inline
def is_balanced(cells: Cells, c: int) -> bool:
    """Whether the balancer works on this cell, which is then shifted more than its neighbours."""
    size_v = abs(cells.shift_v[c])
    beside_v = max(abs(cells.shift_v[max(c - 1, 0)]), abs(cells.shift_v[min(c + 1, len(cells.flags) - 1)]))
    return bool(cells.flags[c] & DIP or (cells.flags[c] & SHARED_LEADS and size_v >= beside_v))
