"""The screen's loop over rows. A row in which nothing jumps takes two vectorised passes."""

import math

from packwatch.common.arrays import Bools, Bytes, Floats
from packwatch.common.jit import helper, inline, lean_kernel
from packwatch.screening import jumps
from packwatch.screening.falls import COMPARE_EVERY_S, compare_cells
from packwatch.screening.frozen import find_frozen
from packwatch.screening.leads import is_balanced
from packwatch.screening.load import believed_current, follow_load
from packwatch.screening.screen_state import ERRATIC, FAULTS, FROZEN, GAP_S, SHIFTED, Cells, Limits, String
from packwatch.screening.setup import WINDOW_S, close_window

# The bits of a reading's mark.
UNTRUSTED, BALANCED = 1, 2


@inline
def _copy(source: Floats, target: Floats) -> bool:
    for c in range(len(source)):
        target[c] = source[c]
    return True


@inline
def _is_beside_unlikely_start(cells: Cells, c: int) -> bool:
    """Until that neighbour is confirmed, nothing shows whether the wire between the two is at fault."""
    beside = False
    for n in range(max(c - 1, 0), min(c + 2, len(cells.flags))):
        beside |= cells.suspect[n] > 0 and cells.voltage_v[n] != cells.voltage_v[n]
    return beside


@helper
def _take_stock(
    read_v: Floats, volts: Floats, marks: Bytes, cells: Cells, s: String, reported: Bytes
) -> tuple[int, float]:
    """After a closer look: put the belief in place of each reading, mark it, and note what is unsettled.

    Returns the count and the sum of the readings of the settled cells.
    """
    s.unsettled, count, sum_v = False, 0, 0.0
    for c in range(len(volts)):
        flags = cells.flags[c]
        if volts[c] == volts[c]:
            volts[c] = cells.voltage_v[c]
        if read_v[c] == read_v[c] and volts[c] != read_v[c]:
            s.amended = True
        if flags & (FROZEN | ERRATIC | SHIFTED) or _is_beside_unlikely_start(cells, c):
            marks[c], s.marked = UNTRUSTED | BALANCED * is_balanced(cells, c), True
        if (
            flags & ~FROZEN
            or cells.suspect[c]
            or cells.falls[c]
            or cells.impossibles[c]
            or cells.unrest[c] > 0.5
        ):
            s.unsettled = True
        elif volts[c] == volts[c]:
            count, sum_v = count + 1, sum_v + volts[c]
        s.unsettled = s.unsettled != 0 or flags != 0
        if flags & FAULTS != reported[c]:
            reported[c], s.changed = flags & FAULTS, True
    return count, sum_v


@inline
def _add_to_window(cells: Cells, s: String, limits: Limits, dt_s: float, charge_ah: float) -> None:
    is_gap = not dt_s < GAP_S and charge_ah != charge_ah
    if s.window_s != s.window_s or is_gap:
        s.window_s, s.mean_v = s.time_s, math.nan
        s.readings = s.sum_v = s.sum_a = s.window_ah = 0.0
    else:
        s.window_ah += charge_ah
    if s.readings and s.time_s - s.window_s >= WINDOW_S:
        before, after_gap = (s.reversed, s.miscount), s.mean_v != s.mean_v
        close_window(s, limits, after_gap)
        s.unsettled = find_frozen(cells, s, limits, after_gap) or s.unsettled != 0
        s.changed = s.changed != 0 or before != (s.reversed, s.miscount)
        s.window_s = s.time_s
        s.readings = s.sum_v = s.sum_a = s.window_ah = 0.0


@lean_kernel
def screen_rows(
    time_s: Floats, amps: Floats, charge_ah: Floats, read_v: Floats, bled: Bools, start: int,
    looked: Bools, volts: Floats, marks: Bytes, cells: Cells, string: String, limits: Limits, reported: Bytes,
) -> tuple[int, bool]:  # fmt: skip
    """Screen rows through the first that changes a finding. Returns where it stopped, and why.

    The current and charge are mended in place. `volts` and `marks` are written only in the rows that are
    `looked` at closely, so that sound rows are never copied.
    """
    s = string[0]
    for row in range(start, len(time_s)):
        row_v, read_ah = read_v[row], charge_ah[row]
        dt_s = time_s[row] - s.time_s if s.time_s == s.time_s else 0.0
        s.time_s = time_s[row]

        # The gate leaves out this row's own current, which may yet prove to be junk.
        allowed_v = jumps.gate_v(s, limits, 1.0)
        read, usual, moved, sum_v, travel_v = jumps.survey(row_v, cells.voltage_v, allowed_v)
        closely = read > 0 and (usual < read or s.unsettled != 0 or dt_s >= GAP_S)
        if read:
            is_junk = closely and 2 * jumps.count_impossible(row_v, limits) >= read
            s.junk_rows = s.junk_rows + 1 if is_junk else 0
            if s.junk_rows == 1:
                s.before_junk_s = s.time_s - dt_s if dt_s > 0 else -math.inf
        amps[row], charge_ah[row] = believed_current(row_v, cells, s, limits, dt_s, amps[row], read_ah)
        if read_ah == read_ah:
            s.discarded_ah += read_ah - (charge_ah[row] if charge_ah[row] == charge_ah[row] else 0.0)
        follow_load(s, dt_s, amps[row])
        if closely and not s.unsettled and dt_s < GAP_S:
            allowed_v = jumps.gate_v(s, limits, 1.0)
            read, usual, moved, sum_v, travel_v = jumps.survey(row_v, cells.voltage_v, allowed_v)
            closely = usual < read

        if closely:
            looked[row] = _copy(row_v, volts[row])
            jumps.look_closer(volts[row], bled[row], cells, s, limits)
        elif read:
            jumps.accept_all(row_v, cells, read, s.time_s)
            jumps.learn_from_steps(s, moved, travel_v)
            s.accepted_s = s.time_s
        if closely or (read and s.time_s - s.compared_s >= COMPARE_EVERY_S):
            closely = compare_cells(cells, s, limits, amps[row] == amps[row], closely)
        if closely:
            looked[row] = looked[row] or _copy(row_v, volts[row])
            usual, sum_v = _take_stock(row_v, volts[row], marks[row], cells, s, reported)

        if usual:
            s.readings, s.sum_v, s.sum_a = s.readings + usual, s.sum_v + sum_v, s.sum_a + usual * amps[row]
        _add_to_window(cells, s, limits, dt_s, charge_ah[row])
        if s.changed:
            s.changed = False
            return row + 1, True
    return len(time_s), False
