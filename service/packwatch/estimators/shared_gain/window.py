"""A window of a few minutes of readings, reduced to two numbers a cell: its level and its ripple.

A BMS holds, rounds and filters its values, and reads blocks of cells at different instants. None of that
changes a cell's mean voltage over minutes, nor how widely its voltage moves about its trend. So these two are
what cells are compared by, and a reading costs three multiply-adds.
"""

import math

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline, summing_helper
from packwatch.estimators.shared_gain.order import quantile

WINDOW_S = 180.0
LONGEST_WINDOW_S = 600.0
"""A window waits this long for enough readings from a slow BMS. A longer step is a gap."""
WINDOW_READINGS = 8
RIPPLE_READINGS = 4
"""The fewest readings that show a ripple about a trend."""
NEAR_V = 0.02
"""In the string's level, a cell counts as no further than this from the median."""

# The rows of `sums`, which has a column for each cell. The last five tell when a cell was read and under what
# overpotential. For rows that have every cell they are kept once, in one more column.
VOLTS, VOLTS_VOLTS, VOLTS_TIME, COUNT, TIME, TIME_TIME, DROP, POLARISATION = range(8)
SUMS = 8

OPEN_SUMS = (
    "elapsed_s",
    "readings",
    "counted",  # the change of SOC by the current
    "uncounted_s",  # time for which the charge is not known
    "rows",  # that have a voltage; the sums below are over those
    "rows_with_current",
    "time_s",
    "time_time",
    "soc",
    "drop_v",
    "polarisation_v",
    "load_load",  # the overpotential, squared
    "load_time",
    "rate",  # the current as a C-rate
    "rate_rate",
    "rate_time",
)
WINDOW = np.dtype([(name, np.float64) for name in OPEN_SUMS], align=True)
"""The string's sums over the open window."""

SUMMARY = np.dtype(
    [
        (name, np.float64)
        for name in (
            "seconds",  # from the middle of the window before to the middle of this one
            "counted",
            "has_current",
            "is_counted",  # whether all the charge since the window before is known
            "readings",  # of an average cell
            "soc",  # the string filter's figures
            "soc_sigma",
            "hysteresis",
            "drop_v",
            "polarisation_v",
            "load_ripple_v",  # the ripple that the current accounts for
            "ripple_c",  # and that of the current itself
            "voltage_v",  # the string's level
            "ripple_v",  # the median cell's
            "load_v",  # the deviation filter adds these: the size of the overpotential, known or not,
            "shows_resistance",  # whether the ripple is one of load,
            "ripple_scatter",  # and the share by which the cells' ripples differ beyond their resistances
        )
    ],
    align=True,
)
"""What the string did in a closed window."""


@summing_helper
def row_total(voltage_v: Floats) -> float:
    """The sum of a row, which is NaN if a cell is missing."""
    total = 0.0
    for cell in range(len(voltage_v)):
        total += voltage_v[cell]
    return total


@inline
def add_row(window: Record, soc: float, drop_v: float, polarisation_v: float, rate_c: float) -> None:
    """`rate_c` is NaN if the current is not known."""
    time_s, load_v, has_current = window.elapsed_s, drop_v + polarisation_v, not math.isnan(rate_c)
    rate_c = rate_c if has_current else 0.0
    window.rows += 1
    window.rows_with_current += has_current
    window.time_s += time_s
    window.time_time += time_s * time_s
    window.soc += soc
    window.drop_v += drop_v
    window.polarisation_v += polarisation_v
    window.load_load += load_v * load_v
    window.load_time += load_v * time_s
    window.rate += rate_c
    window.rate_rate += rate_c * rate_c
    window.rate_time += rate_c * time_s


@inline
def add_reading(sums: Floats, cell: int, time_s: float, voltage_v: float) -> None:
    sums[VOLTS, cell] += voltage_v
    sums[VOLTS_VOLTS, cell] += voltage_v * voltage_v
    sums[VOLTS_TIME, cell] += voltage_v * time_s


@inline
def add_instant(sums: Floats, column: int, time_s: float, drop_v: float, polarisation_v: float) -> None:
    sums[COUNT, column] += 1
    sums[TIME, column] += time_s
    sums[TIME_TIME, column] += time_s * time_s
    sums[DROP, column] += drop_v
    sums[POLARISATION, column] += polarisation_v


@inline
def total(sums: Floats, row: int, cell: int, cells: int) -> float:
    """One of the last five sums, over the cell's own rows and the full ones."""
    summed: float = sums[row, cell] + sums[row, cells]
    return summed


@inline
def _ripple(count: float, x: float, xx: float, xt: float, t: float, tt: float) -> float:
    """The sigma of x about its straight line in t, from their sums."""
    along, spread = xt - x * t / count, tt - t * t / count
    unexplained = xx - x * x / count - along * along / max(spread, 1e-9)
    return math.sqrt(max(unexplained, 0.0) / (count - 2)) if count >= RIPPLE_READINGS else math.nan


@helper
def summarise(
    window: Record, sums: Floats, summary: Record, level_v: Floats, ripple_v: Floats, work: Floats
) -> None:
    """Each cell's level over the median cell's, and its ripple: NaN where it was not read. Empties `sums`."""
    cells, each, read = len(level_v), 1 / window.rows, 0
    summary.counted, summary.soc = window.counted, window.soc * each
    summary.has_current = window.rows_with_current * each > 0.5
    summary.is_counted = window.uncounted_s <= 0.1 * window.elapsed_s
    summary.drop_v, summary.polarisation_v = window.drop_v * each, window.polarisation_v * each
    load_v = window.drop_v + window.polarisation_v
    summary.load_ripple_v = _ripple(
        window.rows, load_v, window.load_load, window.load_time, window.time_s, window.time_time
    )
    summary.ripple_c = _ripple(
        window.rows, window.rate, window.rate_rate, window.rate_time, window.time_s, window.time_time
    )
    for cell in range(cells):
        count, volts = total(sums, COUNT, cell, cells), sums[VOLTS, cell]
        # A cell that was read in some rows only is brought to the mean overpotential of all rows.
        own_load_v = total(sums, DROP, cell, cells) + total(sums, POLARISATION, cell, cells)
        level_v[cell] = (volts - own_load_v) / count + load_v * each if count else math.nan
        time_s, time_time = total(sums, TIME, cell, cells), total(sums, TIME_TIME, cell, cells)
        ripple_v[cell] = _ripple(
            count, volts, sums[VOLTS_VOLTS, cell], sums[VOLTS_TIME, cell], time_s, time_time
        )
        read += count > 0
    summary.readings = window.readings / read
    summary.voltage_v, summary.ripple_v = (
        quantile(level_v, 0.5, work),
        np.fmax(quantile(ripple_v, 0.5, work), 0.0),
    )
    # The median has the noise of the middle cell, which would then seem to swing with the string.
    beside_v = 0.0
    for cell in range(cells):
        level_v[cell] -= summary.voltage_v
        beside_v += 0.0 if math.isnan(level_v[cell]) else min(max(level_v[cell], -NEAR_V), NEAR_V)
    summary.voltage_v += beside_v / read
    for row in range(SUMS):
        for column in range(cells + 1):
            sums[row, column] = 0.0


@inline
def reopen(window: Record) -> None:
    window.elapsed_s = window.readings = window.counted = window.uncounted_s = 0.0
    window.rows = window.rows_with_current = window.time_s = window.time_time = window.soc = 0.0
    window.drop_v = window.polarisation_v = window.load_load = window.load_time = 0.0
    window.rate = window.rate_rate = window.rate_time = 0.0
