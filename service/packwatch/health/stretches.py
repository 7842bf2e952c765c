"""The kernel that cuts a current into charges and discharges, at the turning points of the counted charge."""

import math

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, lean_kernel

STRETCH = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("start_s", "end_s", "ah", "wh", "min_v", "max_v", "min_c", "max_c"),
            *("end_a", "end_low_v", "end_high_v", "end_low_cell", "end_high_cell", "gaps"),
        )
    ]
)
"""Rows in which current flowed. It is empty while `start_s` is NaN. `gaps` counts those before it."""
RUN, TAIL, ROW = range(3)
"""The stretch up to the furthest that the charge has gone, the stretch since then, and the newest row."""


@lean_kernel
def cut(
    time_s: Floats,
    charge_ah: Floats,
    voltage_v: Floats,
    temperature_c: Floats,
    rest_a: float,
    rest_s: float,
    turn_ah: float,
    held_v: Floats,
    parts: Record,
    ended: Record,
) -> int:
    """Go on from `parts` and `held_v`. Puts the stretches that end into `ended`, and returns their number."""
    run, tail, row, count = parts[RUN], parts[TAIL], parts[ROW], 0
    for index in range(len(time_s)):
        for cell in range(len(held_v)):
            volts = voltage_v[index, cell]
            held_v[cell] = held_v[cell] if math.isnan(volts) else volts
        row.start_s, row.end_s, row.ah = row.end_s, time_s[index], charge_ah[index]
        step_s, is_gap = row.end_s - row.start_s, math.isnan(row.ah)
        flows = step_s > 0 and abs(row.ah) * 3600 > rest_a * step_s
        flowed_s = run.end_s if math.isnan(tail.start_s) else tail.end_s
        if not math.isnan(run.start_s) and (is_gap or (not flows and row.end_s - flowed_s >= rest_s)):
            if abs(run.ah) >= turn_ah:
                ended[count] = parts[RUN]
                count += 1
            run.start_s = tail.start_s = np.nan
        row.gaps += is_gap
        if not flows:
            continue
        row.end_a = row.ah * 3600 / step_s
        _measure(row, held_v, temperature_c[index])
        _extend(tail, row)
        if math.isnan(run.start_s) or tail.ah * run.ah > 0:
            _extend(run, tail)
            tail.start_s = np.nan
        elif abs(tail.ah) >= min(turn_ah, abs(run.ah)):
            if abs(run.ah) >= turn_ah:
                ended[count] = parts[RUN]
                count += 1
            run.start_s = np.nan
            _extend(run, tail)
            tail.start_s = np.nan
    return count


@helper
def _measure(row: Record, held_v: Floats, temperature_c: Floats) -> None:
    """A cell that has not been read adds the energy of an average one."""
    low_v, high_v, total_v, read, lowest, highest = np.inf, -np.inf, 0.0, 0.0, np.nan, np.nan
    for cell in range(len(held_v)):
        volts = held_v[cell]
        if volts < low_v:
            low_v, lowest = volts, cell + 1.0
        if volts > high_v:
            high_v, highest = volts, cell + 1.0
        if not math.isnan(volts):
            total_v, read = total_v + volts, read + 1
    row.wh = row.ah * total_v * len(held_v) / read
    row.min_v, row.max_v, row.end_low_v, row.end_high_v = low_v, high_v, low_v, high_v
    row.end_low_cell, row.end_high_cell = lowest, highest
    row.min_c, row.max_c = np.inf, -np.inf
    for degrees in temperature_c:
        if not math.isnan(degrees):
            row.min_c, row.max_c = min(row.min_c, degrees), max(row.max_c, degrees)


@helper
def _extend(stretch: Record, later: Record) -> None:
    if math.isnan(stretch.start_s):
        stretch.start_s, stretch.gaps, stretch.ah, stretch.wh = later.start_s, later.gaps, 0.0, 0.0
        stretch.min_v, stretch.max_v, stretch.min_c, stretch.max_c = np.inf, -np.inf, np.inf, -np.inf
    stretch.ah += later.ah
    stretch.wh += 0.0 if math.isnan(later.wh) else later.wh
    stretch.min_v, stretch.max_v = min(stretch.min_v, later.min_v), max(stretch.max_v, later.max_v)
    stretch.min_c, stretch.max_c = min(stretch.min_c, later.min_c), max(stretch.max_c, later.max_c)
    stretch.end_s, stretch.end_a = later.end_s, later.end_a
    stretch.end_low_v, stretch.end_low_cell = later.end_low_v, later.end_low_cell
    stretch.end_high_v, stretch.end_high_cell = later.end_high_v, later.end_high_cell
