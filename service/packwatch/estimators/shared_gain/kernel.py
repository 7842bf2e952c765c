"""The row loop of `shared-gain`, which joins the string filter to the deviation filter.

Each row gives the string filter the typical cell's voltage, and adds every reading to the window's sums. When
the window is full, the cells are corrected.
"""

import math
from typing import NamedTuple

import numpy as np

from packwatch.common.arrays import Bools, Floats, Ints, Record
from packwatch.common.jit import helper, inline, lean_kernel
from packwatch.estimators.shared_gain import string_filter, window
from packwatch.estimators.shared_gain.deviation_filter import soc_scale, take_window
from packwatch.estimators.shared_gain.deviation_noise import REFERENCE_SOC
from packwatch.estimators.shared_gain.deviation_report import Copies, copy_state
from packwatch.estimators.shared_gain.deviation_state import DAY_S, LEAK, POLARISATION, R0, SOC, SWING, Cells
from packwatch.estimators.shared_gain.order import quantile
from packwatch.estimators.shared_gain.rounding import follow_rounding
from packwatch.estimators.shared_gain.window import LONGEST_WINDOW_S, WINDOW_READINGS, WINDOW_S

_SILENT_S = 900.0
"""No window waits for a cell that has been silent for this long."""
_PREVIEW_SOC = 0.002
"""A larger correction waits for its window to close."""

JOIN = np.dtype(
    [
        (name, np.float64)
        for name in (
            "watched_s",  # the length of all windows so far
            "since_s",  # from the middle of the last window to the start of the open one
            "closed_soc",  # the string's SOC in the middle of the last window
            "live",  # how many cells have been read lately
            "mean_idle_v",  # the means over the cells of what sets them apart from the median cell
            "mean_r0",
            "mean_polarisation",
        )
    ],
    align=True,
)


class State(NamedTuple):
    """An array of one record stands for that record."""

    string: Record
    model: Record
    join: Record
    window: Record
    summary: Record
    place: Record
    shared: Record
    sums: Floats
    cells: Cells


class Rows(NamedTuple):
    step_s: Floats
    current_a: Floats
    charge_ah: Floats
    temperature_c: Floats
    voltage_v: Floats
    balancing: Bools


# The first axis of the kernel's output, in the order of `Estimates`.
OUT_SOC, OUT_SOC_SIGMA, OUT_R0, OUT_R0_SIGMA, OUT_AH, OUT_AH_SIGMA, OUT_LEAK, OUT_LEAK_SIGMA = range(8)
OUTPUTS = 8


class Outputs(NamedTuple):
    """The estimates after some rows. The kernel writes those from `first` on."""

    rows: Ints
    first: int
    cells: Floats
    """(OUTPUTS, times, cells)"""
    offset_a: Floats


@lean_kernel
def run_rows(state: State, rows: Rows, rated_ah: float, out: Outputs, copies: Copies) -> None:
    """Take in every row. After some, write the estimates or copy the deviation filter."""
    string, join, open_window, sums = state.string[0], state.join[0], state.window[0], state.sums
    count, kept, copied = rows.voltage_v.shape[1], 0, 0
    for row in range(len(rows.step_s)):
        step_s, current_a, volts = rows.step_s[row], rows.current_a[row], rows.voltage_v[row]
        if open_window.rows > 0 and open_window.elapsed_s + step_s > LONGEST_WINDOW_S:
            _close(state)
        typical_v, read = _typical(state, volts, current_a)
        string_filter.step(
            string, state.model[0], step_s, current_a, rows.charge_ah[row], typical_v, rows.temperature_c[row]
        )
        if string.started:
            # A window starts with its first reading, and what came before is a gap between two.
            if open_window.rows > 0:
                open_window.elapsed_s += step_s
            else:
                join.since_s += step_s
            open_window.counted += string.soc_step * max(string.capacity_ah / rated_ah, 1.0)
            open_window.uncounted_s += step_s if math.isnan(rows.charge_ah[row]) else 0.0
        for cell in range(rows.balancing.shape[1]):
            if rows.balancing[row, cell]:
                state.cells.bled[cell] = 1.0

        if read:
            time_s, drop_v, polarisation_v = (
                open_window.elapsed_s,
                string.r0_ohm * string.current_a,
                string.polarisation_v,
            )
            window.add_row(open_window, string.soc, drop_v, polarisation_v, current_a / rated_ah)
            open_window.readings += read
            if read == count:
                window.add_instant(sums, count, time_s, drop_v, polarisation_v)
                for cell in range(count):
                    window.add_reading(sums, cell, time_s, volts[cell])
            else:
                for cell in range(count):
                    if not math.isnan(volts[cell]):
                        window.add_instant(sums, cell, time_s, drop_v, polarisation_v)
                        window.add_reading(sums, cell, time_s, volts[cell])
            if open_window.rows == 1:
                follow_rounding(state.shared[0], state.place[0], volts)
            if _is_full(join, open_window, count):
                _close(state)

        while kept < len(out.rows) and out.rows[kept] == row:
            _write(state, out, kept)
            kept += 1
        if copied < len(copies.rows) and copies.rows[copied] == row:
            copy_state(state.shared[0], state.cells, copies, copied)
            copied += 1


@inline
def _typical(state: State, volts: Floats, current_a: float) -> tuple[float, int]:
    """The mean of the cells that were read, each less what is expected of it; and how many they are."""
    string, join, cells = state.string[0], state.join[0], state.cells
    drop_v = 0.0 if math.isnan(current_a) else string.r0_ohm * (current_a - string.offset_a)
    total_v, read = window.row_total(volts), len(volts)
    if math.isnan(total_v):
        total_v, read = 0.0, 0
        for cell in range(len(volts)):
            if not math.isnan(volts[cell]):
                load_v = cells.x[R0, cell] * drop_v + cells.x[POLARISATION, cell] * string.polarisation_v
                total_v += volts[cell] - cells.idle_v[cell] - load_v
                read += 1
    else:
        total_v -= read * (
            join.mean_idle_v + join.mean_r0 * drop_v + join.mean_polarisation * string.polarisation_v
        )
    if join.live == 0:
        return quantile(volts, 0.5, cells.work), read
    return total_v / read if read else math.nan, read


@inline
def _is_full(join: Record, open_window: Record, count: int) -> bool:
    """Windows start short, so that the first scan shows at once."""
    each = open_window.readings / (join.live or count)
    if join.watched_s < WINDOW_S:
        return bool(each >= 1 and open_window.elapsed_s >= join.watched_s)
    return bool(each >= WINDOW_READINGS and open_window.elapsed_s >= WINDOW_S)


@helper
def _close(state: State) -> None:
    """Correct the cells by the window, and open the next."""
    string, join, closing, summary, cells = (
        state.string[0],
        state.join[0],
        state.window[0],
        state.summary[0],
        state.cells,
    )
    count, middle_s = len(cells.level_v), closing.time_s / closing.rows
    window.summarise(closing, state.sums, summary, cells.level_v, cells.ripple_v, cells.work)
    summary.seconds, summary.soc_sigma, summary.hysteresis = (
        join.since_s + middle_s,
        string.soc_sigma,
        string.hysteresis,
    )
    if count > 1:
        take_window(state.shared[0], state.place[0], summary, cells)
    else:
        cells.silent_s[0] = 0.0
    join.watched_s += max(closing.elapsed_s, 1.0)
    join.since_s, join.closed_soc = closing.elapsed_s - middle_s, summary.soc
    window.reopen(closing)
    join.live = join.mean_idle_v = join.mean_r0 = join.mean_polarisation = 0.0
    for cell in range(count):
        join.live += cells.silent_s[cell] < _SILENT_S
        join.mean_idle_v += cells.idle_v[cell] / count
        join.mean_r0 += cells.x[R0, cell] / count
        join.mean_polarisation += cells.x[POLARISATION, cell] / count


@lean_kernel
def write_latest(state: State, out: Outputs, copies: Copies) -> None:
    for time in range(len(out.rows)):
        _write(state, out, time)
    for time in range(len(copies.rows)):
        copy_state(state.shared[0], state.cells, copies, time)


@inline
def _open_idle_v(state: State, cell: int) -> float:
    """A cell's mean voltage in the open window less its overpotential, or NaN."""
    sums, x, count = state.sums, state.cells.x, state.cells.x.shape[1]
    volts: float = sums[window.VOLTS, cell] - (1 + x[R0, cell]) * window.total(sums, window.DROP, cell, count)
    volts -= (1 + x[POLARISATION, cell]) * window.total(sums, window.POLARISATION, cell, count)
    readings = window.total(sums, window.COUNT, cell, count)
    return volts / readings if readings else math.nan


@helper
def _write(state: State, outputs: Outputs, kept: int) -> None:
    """Each cell's figures are the string's with its deviations, moved on since the last window.

    The SOC also gets a share of what the open window promises, so that a reading shows at once.
    """
    string, join, shared, cells = state.string[0], state.join[0], state.shared[0], state.cells
    x, p, shown, count = cells.x, shared.covariance, cells.disagreement, cells.x.shape[1]
    out, time = outputs.cells, outputs.first + kept
    outputs.offset_a[time] = string.offset_a if string.started else math.nan
    common_v = read = 0.0
    for cell in range(count):
        news_v = cells.work[cell] = _open_idle_v(state, cell) - cells.idle_v[cell]
        common_v += news_v if news_v == news_v else 0.0
        read += news_v == news_v
    preview = shared.soc_gain * min((state.window[0].elapsed_s + 1) / WINDOW_S, 1.0)
    scale = soc_scale(shared.counted_counted, shared.counted_soc, shared.noise.slope)
    moved = string.soc - join.closed_soc
    days = (join.since_s + state.window[0].elapsed_s) / DAY_S
    own = 1 - 1 / count  # A lone cell is its string.
    r0_ohm, r0_sigma_ohm = string_filter.ohmic_resistance(string, state.model[0])
    for cell in range(count):
        news_v = cells.work[cell] - common_v / read
        if math.isinf(cells.silent_s[cell]) and math.isnan(news_v):
            for figure in range(OUTPUTS):
                out[figure, time, cell] = math.nan
            continue
        change = 0.0 if math.isnan(news_v) else preview * news_v
        gap = scale * (x[SOC, cell] - x[LEAK, cell] * days) + x[SWING, cell] * moved
        gap += change / (1 + abs(change) / _PREVIEW_SOC)
        odd = max((x[SOC, cell] / REFERENCE_SOC) ** 2, 1.0)
        gap_variance = scale**2 * (odd * p[SOC, SOC] + shown[SOC, cell] + (cells.corrected[cell] / 2) ** 2)
        out[OUT_SOC, time, cell] = min(max(string.soc + gap, 0.0), 1.0)
        # Nothing between 0 and 1 can have a sigma over a half.
        out[OUT_SOC_SIGMA, time, cell] = min(math.sqrt(string.soc_sigma**2 + own * gap_variance), 0.5)

        ratio = max(1 + x[R0, cell], 0.02)
        out[OUT_R0, time, cell] = r0_ohm * ratio
        out[OUT_R0_SIGMA, time, cell] = math.sqrt(
            (r0_sigma_ohm * ratio) ** 2 + own * r0_ohm**2 * (p[R0, R0] + shown[R0, cell])
        )

        share = 1 / max(1 + x[SWING, cell], 0.7)
        capacity_ah = out[OUT_AH, time, cell] = string.capacity_ah * share
        swing_variance = p[SWING, SWING] + shown[SWING, cell] + (shared.noise.slope * x[SWING, cell] / 2) ** 2
        out[OUT_AH_SIGMA, time, cell] = share * math.sqrt(
            string.capacity_sigma_ah**2 + own * capacity_ah**2 * swing_variance
        )

        leak_a = scale * capacity_ah / 24 if count > 1 else math.nan
        out[OUT_LEAK, time, cell] = leak_a * x[LEAK, cell]
        out[OUT_LEAK_SIGMA, time, cell] = leak_a * math.sqrt(
            p[LEAK, LEAK] + shown[LEAK, cell] + (shared.noise.slope * x[LEAK, cell] / 2) ** 2
        )
