"""Each reading against the cell's last: impossible values, and jumps that the load does not explain.

A jump is garbage until it lasts, unless its shape shows that it lies in the sense leads.
"""

import math

from packwatch.common.arrays import Bools, Floats
from packwatch.common.jit import helper, inline, summing_helper
from packwatch.screening.leads import find_shifts
from packwatch.screening.screen_state import (
    ERRATIC,
    GAP_S,
    OUT_OF_RANGE,
    SHIFTED,
    WIRE,
    Cells,
    Limits,
    String,
)
from packwatch.screening.typical import typical

GATE_V = 0.03
SWINGS = 1.5
"""How many times the load's swing a cell with a gain of 1 may step."""
CONFIRMATIONS = 3
_MOST_CONFIRMATIONS = 12
_CONFIRMATION_S = 3.0
"""Garbled frames can come in bursts between two true ones."""
_MOST_GAIN = 20.0
_PLAIN_STEP_V = 0.002
"""The least step of the string against which a cell's step says something of its resistance."""
_UNLIKELY_START_V = 0.2
"""A first reading this far beyond a limit must be confirmed as a jump is."""
_OUT_OF_RANGE_S, _OUT_OF_RANGE_READINGS = 45.0, 4
"""The junk of a BMS that is waking lasted up to 19 s in the cars of the field data."""
_UNREST_KEPT, _ERRATIC, _CALM = 0.98, 6.0, 1.0


@inline
def gate_v(s: String, limits: Limits, gain: float) -> float:
    return float(max(GATE_V * limits.scale, 1.5 * s.resolution_v) + SWINGS * gain * s.swing_v)


@inline
def _far_v(s: String, limits: Limits) -> float:
    """A jump of this size counts towards calling a channel erratic. A steady load leaves less to excuse."""
    return float(min(limits.wire_v, limits.wire_clear_v + s.swing_v))


@summing_helper
def count_impossible(volts: Floats, limits: Limits) -> int:
    count = 0
    for c in range(len(volts)):
        count += (volts[c] <= limits.lowest_v) | (volts[c] >= limits.highest_v)
    return count


@summing_helper
def survey(volts: Floats, voltage_v: Floats, allowed_v: float) -> tuple[int, int, int, float, float]:
    """How many cells were read, stayed within the gate, and moved; the sums of the readings and steps."""
    read = usual = moved = 0
    sum_v = travel_v = 0.0
    for c in range(len(volts)):
        read_v = volts[c]  # A load that is made only on some condition would stop vectorisation.
        step_v = abs(read_v - voltage_v[c])
        read += read_v == read_v
        usual += step_v <= allowed_v
        moved += step_v > 1e-6
        sum_v += read_v if read_v == read_v else 0.0
        travel_v += step_v if step_v == step_v else 0.0
    return read, usual, moved, sum_v, travel_v


@inline
def learn_from_steps(s: String, moved: int, travel_v: float) -> None:
    if moved:
        step_v = travel_v / moved
        s.stepped_v = max(s.stepped_v, step_v)
        s.step_squares += step_v**2
        s.resolution_v = min(s.resolution_v, step_v)


@inline
def accept_all(volts: Floats, cells: Cells, read: int, time_s: float) -> None:
    voltage_v, heard_s, travel_v = cells.voltage_v, cells.heard_s, cells.travel_v
    if read == len(volts):  # The same as below, without the masked stores, which are slow.
        for c in range(len(volts)):
            travel_v[c] += abs(volts[c] - voltage_v[c])
            voltage_v[c], heard_s[c] = volts[c], time_s
    else:
        for c in range(len(volts)):
            if volts[c] == volts[c]:
                travel_v[c] += abs(volts[c] - voltage_v[c])
                voltage_v[c], heard_s[c] = volts[c], time_s


@inline
def _drop_impossible(volts: Floats, cells: Cells, s: String, limits: Limits) -> None:
    """One that stays while other cells are read is a fault. The rest of a junk row goes with them."""
    for c in range(len(volts)):
        if limits.lowest_v < volts[c] < limits.highest_v:
            s.accepted_s, cells.impossibles[c] = s.time_s, 0
            cells.flags[c] &= ~OUT_OF_RANGE
            if s.junk_rows == 1:
                volts[c] = math.nan
                s.rejected += 1
    for c in range(len(volts)):
        if volts[c] <= limits.lowest_v or volts[c] >= limits.highest_v:
            if cells.impossibles[c] == 0 or s.time_s - s.accepted_s > _OUT_OF_RANGE_S:
                cells.impossibles[c], cells.impossible_s[c] = 0, s.time_s
            cells.impossibles[c] += 1
            lasts = s.time_s - cells.impossible_s[c] >= _OUT_OF_RANGE_S
            if lasts and cells.impossibles[c] >= _OUT_OF_RANGE_READINGS:
                cells.flags[c] |= OUT_OF_RANGE
            cells.impossible_v[c], volts[c] = volts[c], math.nan
            s.rejected += 1


@inline
def _steps(volts: Floats, cells: Cells, s: String, limits: Limits) -> tuple[float, float]:
    """Fill in `step_v`. Returns what the whole string stepped, if the row shows it, and a best guess."""
    for c in range(len(volts)):
        off_v = volts[c] - cells.voltage_v[c] if s.time_s - cells.heard_s[c] < GAP_S else math.nan
        step_v = off_v - cells.off_v[c]
        if abs(step_v) > 1e-6:
            cells.travel_v[c] += abs(step_v)
        if cells.flags[c] & ERRATIC:
            cells.unrest[c] += abs(step_v) > _far_v(s, limits) + s.swing_v
        cells.step_v[c] = off_v if abs(off_v) < abs(step_v) else step_v
    typical_v, mean_v, count = typical(cells.step_v, 3)
    if count < 3:
        return 0.0, s.ohm * (s.current_a - s.slow_a)
    # Shifts in the leads cancel in the mean, and garbage is left out of the typical step.
    common_v = min(max(typical_v, min(mean_v, 0.0)), max(mean_v, 0.0))
    still = 0
    for c in range(len(volts)):
        still += abs(cells.step_v[c]) < abs(common_v) / 4
    if 4 * still >= count:  # A current moves every cell.
        return 0.0, 0.0
    return common_v if 2 * count >= len(volts) else 0.0, common_v


@inline
def _is_mirrored(cells: Cells, c: int) -> bool:
    """Whether a neighbour stepped about as far the other way, as across a bad wire."""
    step_v, mirrored = cells.step_v[c], False
    for n in range(max(c - 1, 0), min(c + 2, len(cells.flags))):
        mirrored |= cells.step_v[n] * step_v < -0.7 * step_v**2
    return mirrored


@inline
def _is_resistance(cells: Cells, c: int, s: String, limits: Limits, common_v: float, string_v: float) -> bool:
    """A cell that steps with the string, only further, has more resistance. Learn it, by least squares."""
    ratio = 0.0 if _is_mirrored(cells, c) else (cells.step_v[c] + common_v) / string_v
    if abs(string_v) > _PLAIN_STEP_V * limits.scale and cells.gain[c] < ratio < _MOST_GAIN:
        cells.gain[c] += (ratio - cells.gain[c]) * string_v**2 / (s.step_squares + string_v**2)
    return bool(0 < abs(cells.off_v[c]) <= gate_v(s, limits, cells.gain[c]))


@inline
def _believe(cells: Cells, c: int, volts: float) -> None:
    cells.voltage_v[c] = volts
    cells.off_v[c] = cells.shift_v[c] = cells.suspect[c] = 0.0
    cells.flags[c] &= ~SHIFTED


@inline
def _start_afresh(cells: Cells, c: int, s: String, limits: Limits, volts: float) -> None:
    margin_v = _UNLIKELY_START_V * limits.scale
    is_likely = limits.min_voltage_v - margin_v < volts < limits.max_voltage_v + margin_v
    suspect = 0.0 if is_likely else cells.suspect[c] + 1
    _believe(cells, c, volts if is_likely else math.nan)
    cells.flags[c] &= ~ERRATIC
    cells.suspect[c], cells.away_s[c] = suspect, cells.away_s[c] if suspect > 1 else s.time_s


@inline
def _judge(cells: Cells, c: int, s: String, limits: Limits, volts: float) -> None:
    """A reading is where the cell was, or as far off as its leads put it before, or else suspect."""
    off_v, shift_v = volts - cells.voltage_v[c], cells.shift_v[c]
    allowed_v = gate_v(s, limits, cells.gain[c])
    was_far = cells.suspect[c] > 0 and abs(cells.off_v[c]) > _far_v(s, limits)
    still_wired = cells.flags[c] & WIRE and abs(off_v - shift_v) < abs(off_v)
    # Of an erratic channel's readings, those nearest to the other cells are believed.
    is_better = cells.flags[c] & ERRATIC and abs(volts - s.mean_v) < abs(cells.voltage_v[c] - s.mean_v)
    if is_better or (abs(off_v) <= allowed_v and not still_wired):
        cells.unrest[c] += was_far
        _believe(cells, c, volts)
    elif shift_v and abs(off_v - shift_v) <= allowed_v:
        cells.voltage_v[c] = volts - shift_v
    else:
        if cells.off_v[c] == 0:
            cells.away_s[c] = s.time_s
        if off_v * cells.off_v[c] < 0:
            cells.unrest[c] += was_far
            cells.suspect[c] = 0
        cells.suspect[c] += 1
        cells.off_v[c], cells.shift_v[c] = off_v, 0.0
        cells.flags[c] &= ~SHIFTED


@inline
def _confirm(volts: Floats, cells: Cells, c: int, s: String, limits: Limits) -> None:
    """A channel that has often jumped needs more readings in a row to be believed.

    A failing cell can leap about under the others, but only a failing sensor over them.
    """
    needed = min(CONFIRMATIONS + 2 * math.floor(cells.unrest[c] + 0.5), _MOST_CONFIRMATIONS)
    lasts = cells.suspect[c] >= needed and s.time_s - cells.away_s[c] >= _CONFIRMATION_S
    rose = cells.off_v[c] > 0
    if lasts and not (rose and cells.flags[c] & ERRATIC):
        cells.unrest[c] += abs(cells.off_v[c]) > _far_v(s, limits)
        cells.falls[c] = max(cells.falls[c], 0 if rose else CONFIRMATIONS - 1)
        _believe(cells, c, volts[c])
    elif cells.suspect[c]:
        leaps_on = cells.suspect[c] > 1 and abs(cells.step_v[c]) > _far_v(s, limits) + s.swing_v
        cells.unrest[c] += rose and leaps_on
        volts[c] = math.nan
        s.rejected += 1
    cells.unrest[c] *= _UNREST_KEPT
    if cells.unrest[c] > _ERRATIC:
        cells.flags[c] |= ERRATIC
    elif cells.unrest[c] < _CALM:
        cells.flags[c] &= ~ERRATIC


@helper
def look_closer(volts: Floats, bled: Bools, cells: Cells, s: String, limits: Limits) -> None:
    """Bring the belief about each cell up to date, and blank the readings that are rejected."""
    _drop_impossible(volts, cells, s, limits)
    common_v, string_v = _steps(volts, cells, s, limits)
    s.swing_v = max(s.swing_v, abs(common_v))
    moved, travel_v = 0, 0.0
    for c in range(len(volts)):
        if cells.step_v[c] == cells.step_v[c]:
            cells.voltage_v[c] += common_v
            was_clean = cells.off_v[c] == 0
            _judge(cells, c, s, limits, volts[c])
            if was_clean and cells.off_v[c] == 0 and abs(cells.step_v[c]) > 1e-6:
                moved, travel_v = moved + 1, travel_v + abs(cells.step_v[c]) / cells.gain[c]
            cells.step_v[c] -= common_v
        elif volts[c] == volts[c]:
            _start_afresh(cells, c, s, limits, volts[c])
    find_shifts(bled, cells, s, limits)
    learn_from_steps(s, moved, travel_v)
    for c in range(len(volts)):
        if volts[c] == volts[c]:
            cells.heard_s[c] = s.time_s
            if cells.suspect[c] == 1 and _is_resistance(cells, c, s, limits, common_v, string_v):
                _believe(cells, c, volts[c])
            _confirm(volts, cells, c, s, limits)
