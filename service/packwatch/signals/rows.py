"""The kernel that pairs each cell reading with its current, and gathers readings into rows.

Rows are opened and closed by samples alone, never by the end of a batch. A sample whose current is not
yet known stops the kernel, which takes up from there when more frames have come.
"""

from typing import Any, NamedTuple

import numpy as np

from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.common.jit import helper, inline, lean_kernel
from packwatch.signals.current import charge_at, current_at, last_before, nearest
from packwatch.signals.latency import PROBE_EVERY_S, observe
from packwatch.signals.table import CURRENT, TICK, Records

_SPAN_S, _UNSETTLED_SPAN_S = 1.0, 0.2
"""The longest row, and the longest while the cells' voltage is still following a change of current."""
_UNSETTLED_TOLERANCES = 10
_EMPTY_ROW_EVERY_S = 1.1
_PASS_ENDS_AFTER_S = 5.0
_HOLD_S, _HOLD_PACK_VOLTAGE_S = 120.0, 30.0

STATE = np.dtype(
    [
        ("has_current", "?"),
        ("is_snapshot", "?"),
        ("tolerance_a", "f8"),
        ("latency_s", "f8"),
        ("arrived", "i8"),  # how much of the current's history came before the next sample
        ("near", "i8"),  # where in that history the last search ended
        ("heard_s", "f8"),  # the newest reading of any kind
        ("closed_s", "f8"),  # the last closed row: its time, and the charge and gaps up to it
        ("closed_ah", "f8"),
        ("closed_gaps", "i8"),
        ("filled", "i8"),  # the open row: how many cells it has, and the current at its first
        ("first_a", "f8"),
        ("sum_a", "f8"),
        ("opened_s", "f8"),
        ("span_s", "f8"),
        ("time_s", "f8"),
        ("charge_ah", "f8"),
        ("gaps", "i8"),
        ("pass_s", "f8"),  # the snapshot being sent: when its first cell was, or would have been
        ("pass_cell", "i8"),
        ("pass_heard_s", "f8"),
        ("cell_every_s", "f8"),
    ],
    align=True,
)


class Rows(NamedTuple):
    """Room for closed rows, in the order of the fields of `Readings`."""

    time_s: Floats
    current_a: Floats
    charge_ah: Floats
    voltage_v: Floats
    temperature_c: Floats
    pack_voltage_v: Floats
    balancing: Bools
    bms_soc: Floats


def new_state(has_current: bool, is_snapshot: bool, tolerance_a: float, latency_s: float) -> Records:
    state = np.zeros(1, STATE)
    state[["has_current", "is_snapshot", "tolerance_a", "latency_s"]] = (
        has_current,
        is_snapshot,
        tolerance_a,
        latency_s,
    )
    state["arrived"] = 1
    state["heard_s"] = state["closed_s"] = state["pass_heard_s"] = -np.inf
    return state


@lean_kernel
def build_rows(
    states: Records,
    samples: Records,
    start: int,
    stop: int,
    history: Records,
    currents: int,
    now_s: float,
    values: Floats,
    value_times_s: Floats,
    probe_of_cell: Ints,
    probes: Records,
    learner: Records,
    rows: Rows,
) -> tuple[int, int]:
    """Use up samples until one has to wait or `rows` is full; returns the next sample and the rows made.

    No frame still to come is older than `now_s`; infinity means that none will come, and closes the open
    row. `values` has a place for each slot: the open row's cells, and then the values that are held.
    """
    state, cells, flags = states[0], len(probe_of_cell), rows.balancing.shape[1]
    made: Any = np.int64(0)  # A plain 0 would have numba compile `_close` once more, for that constant.
    paired_s, reading, current_a = np.nan, history[0], np.nan
    for index in range(start, stop):
        if made + 3 > len(rows.time_s):
            return index, made
        sample = samples[np.uint64(index)]
        slot, sent_s = np.uint64(sample.slot), sample.time_s
        is_cell, is_tick, is_current = slot < np.uint64(cells), sample.slot == TICK, sample.slot == CURRENT
        if is_cell and state.is_snapshot:
            sent_s = _start_of_pass(state, sample.slot, sent_s)
        time_s = sent_s - state.latency_s

        if (
            state.filled
            and not is_cell
            and (_has_lapsed(state, sample.time_s) or _unmasks(sample, values, flags))
        ):
            made = _close(state, values, value_times_s, rows, made)
        is_news = not (is_tick or flags <= sample.slot < 2 * flags)
        is_due = is_news and not state.filled and time_s >= state.closed_s + _EMPTY_ROW_EVERY_S
        if (is_cell or is_due) and time_s != paired_s:
            paired = _pair(state, history, currents, time_s, now_s, is_current)
            if paired < 0:
                return index, made
            reading = history[np.uint64(paired)]
            paired_s, current_a = time_s, current_at(reading, time_s)

        if is_cell:
            if state.filled and not (np.isnan(values[slot]) and _fits(state, time_s, current_a)):
                made = _close(state, values, value_times_s, rows, made)
            if not state.filled:
                _open(state, reading, time_s, current_a)
            if time_s > state.time_s:
                _reach(state, reading, time_s)
            values[slot] = sample.value
            state.filled, state.sum_a = state.filled + 1, state.sum_a + current_a
            if state.is_snapshot:
                _follow_pass(state, sample.slot, sent_s, sample.time_s)
            if state.filled == cells:
                made = _close(state, values, value_times_s, rows, made)
            probe = probe_of_cell[slot]
            if probe >= 0 and sent_s >= probes[probe].time_s + PROBE_EVERY_S:
                state.latency_s = observe(
                    learner[0], probes[probe], history, state.arrived, sent_s, sample.value
                )
        elif not is_tick:
            state.heard_s = max(state.heard_s, sent_s)
            if is_current:
                state.arrived, paired_s = state.arrived + 1, np.nan
            else:
                values[slot], value_times_s[slot] = sample.value, sent_s
            if is_due:
                _open(state, reading, time_s, current_a)
                made = _close(state, values, value_times_s, rows, made)

    if now_s == np.inf:
        if made + 2 > len(rows.time_s):
            return stop, made
        if state.filled:
            made = _close(state, values, value_times_s, rows, made)
        if state.heard_s > state.closed_s:
            newest = history[currents - 1]
            _open(state, newest, state.heard_s, current_at(newest, state.heard_s))
            made = _close(state, values, value_times_s, rows, made)
    return stop, made


@inline
def _pair(state: Any, history: Records, currents: int, time_s: float, now_s: float, is_current: bool) -> int:
    """The reading of the current that stands for a time, or -1 if one still to come may be nearer."""
    if not state.has_current:
        return 0
    # Among readings with one time stamp, the order of arrival tells which came before.
    known = state.arrived + is_current
    if state.latency_s < 0:
        if now_s <= time_s:
            return -1
        known = currents
    state.near = last_before(history, known, time_s, state.near)
    return nearest(history, currents, state.near, time_s, now_s)


@inline
def _fits(state: Any, time_s: float, current_a: float) -> bool:
    if np.isnan(current_a):
        is_alike = np.isnan(state.first_a)
    else:
        is_alike = abs(current_a - state.first_a) <= state.tolerance_a
    return bool(is_alike and time_s - state.opened_s <= state.span_s)


@inline
def _has_lapsed(state: Any, sent_s: float) -> bool:
    if state.is_snapshot:
        return bool(sent_s - state.pass_heard_s > _PASS_ENDS_AFTER_S)
    return bool(sent_s - state.latency_s - state.opened_s > _SPAN_S)


@inline
def _unmasks(sample: Any, values: Floats, flags: int) -> bool:
    """Whether a balancing flag is going off for a cell that the open row read while it was on."""
    if not flags <= sample.slot < 2 * flags:
        return False
    return bool(values[sample.slot] > 0 and not sample.value > 0 and np.isfinite(values[sample.slot - flags]))


@inline
def _open(state: Any, reading: Any, time_s: float, current_a: float) -> None:
    is_unsettled = abs(current_a - reading.fast_a) > _UNSETTLED_TOLERANCES * state.tolerance_a
    state.opened_s, state.first_a, state.sum_a = time_s, current_a, 0.0
    state.span_s = 0.0 if state.is_snapshot else _UNSETTLED_SPAN_S if is_unsettled else _SPAN_S
    _reach(state, reading, time_s)


@inline
def _reach(state: Any, reading: Any, time_s: float) -> None:
    """Move the end of the open row up to a time."""
    state.time_s, state.charge_ah, state.gaps = time_s, charge_at(reading, time_s), reading.gaps


@inline
def _start_of_pass(state: Any, cell: int, sent_s: float) -> float:
    """A snapshot is sent in rising order. If its first frames were lost, the pace tells when it began."""
    if cell > state.pass_cell and sent_s - state.pass_heard_s <= _PASS_ENDS_AFTER_S:
        return float(state.pass_s)
    return float(max(sent_s - cell * state.cell_every_s, state.pass_heard_s))


@inline
def _follow_pass(state: Any, cell: int, pass_s: float, sent_s: float) -> None:
    if sent_s > state.pass_heard_s and cell > 0:  # the first cell of a later frame
        state.cell_every_s = (sent_s - pass_s) / cell
    state.pass_s, state.pass_cell, state.pass_heard_s = pass_s, cell, sent_s


@helper
def _close(state: Any, values: Floats, value_times_s: Floats, rows: Rows, row: int) -> int:
    """Write the open row, which may have no cells, and return the number of the next."""
    if state.time_s >= state.closed_s:
        if state.closed_s == -np.inf:
            state.closed_ah, state.closed_gaps = state.charge_ah, state.gaps
        rows.charge_ah[row] = state.charge_ah - state.closed_ah if state.gaps == state.closed_gaps else np.nan
        state.closed_s, state.closed_ah, state.closed_gaps = state.time_s, state.charge_ah, state.gaps
    else:  # The latency has grown, or a reply took its time: that stretch is already counted.
        rows.charge_ah[row] = 0.0 if state.has_current else np.nan
    rows.time_s[row] = state.closed_s
    rows.current_a[row] = state.sum_a / state.filled if state.filled else state.first_a
    state.filled = 0

    cells, flags, sensors = rows.voltage_v.shape[1], rows.balancing.shape[1], rows.temperature_c.shape[1]
    for cell in range(cells):
        rows.voltage_v[row, cell], values[cell] = values[cell], np.nan
    oldest_s = state.closed_s - _HOLD_S
    for k in range(flags):
        rows.balancing[row, k] = (values[cells + k] > 0) & (value_times_s[cells + k] >= oldest_s)
    for k in range(sensors):
        slot = cells + flags + k
        rows.temperature_c[row, k] = values[slot] if value_times_s[slot] >= oldest_s else np.nan
    is_fresh = value_times_s[-2] >= state.closed_s - _HOLD_PACK_VOLTAGE_S
    rows.pack_voltage_v[row] = values[-2] if is_fresh else np.nan
    rows.bms_soc[row] = values[-1] if value_times_s[-1] >= oldest_s else np.nan
    return row + 1
