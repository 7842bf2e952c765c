"""The row loop of `shared-gain`, which joins the string filter to the deviation filter.

Each row gives the string filter the typical cell's voltage, and adds every cell's difference from it
to the window's sums. When the window is full, the curve and the cells are corrected.
"""

import math

import numpy as np

from packwatch.cell.model import BRANCHES
from packwatch.common.arrays import Bools, Floats, Ints, Record
from packwatch.common.jit import helper, inline, lean_kernel
from packwatch.estimators.shared_gain import string_filter
from packwatch.estimators.shared_gain.deviation_filter import (
    correct_by_level,
    correct_by_slope,
    predict,
    preview_soc,
    recentre,
)
from packwatch.estimators.shared_gain.deviation_gain import (
    CURVE_ERROR,
    DAY_S,
    LAG_ERROR,
    LAG_S,
    LEAK,
    POLARISATION,
    R0,
    SOC,
    SWING,
    set_step,
)
from packwatch.estimators.shared_gain.deviation_window import (
    add_load,
    add_reading,
    fit_lines,
    open_means,
    row_total,
)
from packwatch.estimators.shared_gain.learned_curve import (
    IDLE_C_RATE,
    draw_curve,
    learn_curve,
    look_up,
    slope_at,
)

WINDOW_S = 30.0
LONGEST_WINDOW_S = 120.0
"""A window waits this long for a slow scan to come round."""
_LEAST_STEP_C_RATE = 0.02
"""Smaller changes of current, as a C-rate, may be the sensor's noise."""
_LEAD_PER_C = 0.12
"""How far a steady 1C may put the particles' surfaces ahead of their bulk, in SOC."""
_ERROR_SPAN_SOC = 0.04
"""How far a moving string goes for each fresh error in the curve's slope."""
_LOST_SOC_SIGMA = 0.04
_BLIND_C_RATE = 0.3
"""What may be flowing when the current is not known."""

_SUMS = (
    "elapsed_s",
    "blind_s",  # with no current known
    "moved",  # the counted change of SOC
    "readings",
    "rows",  # that have a voltage; the sums below are over those
    "sum_s",
    "sum_moved",
    "rest_v",
    "overpotential_v",
    "load_v",
    "undriven_v",
    "c_rate",
    "scan_error_v",  # of the string's prediction, over the readings that are compared with it
    "scan_square",
)
_KEPT = (
    "age_s",
    "tail_s",  # from the middle of the last window to its end
    "tail_moved",
    "base_v",  # the typical cell's voltage less what the current drives, in the middle of the last window
    "r0_ohm",  # at the end of the last window
)
WINDOW = np.dtype(
    [(name, np.float64) for name in _SUMS + _KEPT] + [("branch_c_rate", np.float64, BRANCHES)], align=True
)

# The first axis of the kernel's output, in the order of `Estimates`.
OUT_SOC, OUT_SOC_SIGMA, OUT_R0, OUT_R0_SIGMA, OUT_AH, OUT_AH_SIGMA, OUT_LEAK, OUT_LEAK_SIGMA = range(8)
OUTPUTS = 8


@lean_kernel
def run_rows(
    strings: Record,
    models: Record,
    windows: Record,
    packs: Record,
    steps: Record,
    curves: Record,
    cells: Record,
    gains: Record,
    lines: Record,
    sums: Floats,
    work: Floats,
    present: Ints,
    step_s: Floats,
    current_a: Floats,
    charge_ah: Floats,
    temperature_c: Floats,
    voltage_v: Floats,
    balancing: Bools,
    keep: Ints,
    out: Floats,
    offset_a: Floats,
) -> None:
    """Take in every row, and write the estimates after the rows `keep`.

    Arrays of one record stand for records. `work` and `present` are scratch space.
    """
    string, model, window, pack, step, curve = (
        strings[0],
        models[0],
        windows[0],
        packs[0],
        steps[0],
        curves[0],
    )
    count, kept = len(cells), 0
    for row in range(len(step_s)):
        if window.rows > 0 and window.elapsed_s + step_s[row] > LONGEST_WINDOW_S:
            _close(string, window, pack, step, curve, cells, gains, lines, sums, work)

        # The typical cell is the mean of those read, each less the deviation expected of it.
        amps = 0.0 if math.isnan(current_a[row]) else current_a[row] - string.offset_a
        drop_v, polarisation_v = string.r0_ohm * amps, string.polarisation_v
        total_v, read = row_total(voltage_v, row), count
        if math.isnan(total_v):
            total_v, read = 0.0, 0
            for index in range(count):
                if not math.isnan(voltage_v[row, index]):
                    x = cells[index].x
                    expected_v = cells[index].rest_v + x[CURVE_ERROR] + x[LAG_ERROR]
                    expected_v += x[R0] * drop_v + x[POLARISATION] * polarisation_v
                    total_v += voltage_v[row, index] - expected_v
                    present[read] = index
                    read += 1
            typical_v = total_v / read if read else math.nan
        else:
            typical_v = total_v / count - pack.mean_level_v
            typical_v -= pack.mean_r0 * drop_v + pack.mean_polarisation * polarisation_v
        string_filter.step(
            string, model, step_s[row], current_a[row], charge_ah[row], typical_v, temperature_c[row]
        )
        if string.started:
            _pass_time(string, window, step_s[row], charge_ah[row])
        for index in range(balancing.shape[1]):
            if balancing[row, index]:
                cells[index].bled_s += step_s[row]

        if read:
            drop_v, polarisation_v = string.r0_ohm * string.current_a, string.polarisation_v
            _add_row(string, window, typical_v, read)
            if read == count:
                add_load(sums, count, drop_v, polarisation_v)
                for index in range(count):
                    add_reading(sums, index, voltage_v[row, index] - typical_v, drop_v)
            else:
                if 2 * read <= (pack.live or count):
                    typical_v = _predict_typical(string, window, typical_v, read)
                for place in range(read):
                    index = present[place]
                    add_load(sums, index, drop_v, polarisation_v)
                    add_reading(sums, index, voltage_v[row, index] - typical_v, drop_v)
            # Windows start short, so that the first scan shows at once.
            if window.elapsed_s >= min(WINDOW_S, window.age_s) and window.readings >= (pack.live or count):
                _close(string, window, pack, step, curve, cells, gains, lines, sums, work)

        while kept < len(keep) and keep[kept] == row:
            _write(string, window, cells, gains, sums, out, kept)
            offset_a[kept] = string.offset_a if string.started else math.nan
            kept += 1


@inline
def _pass_time(string: Record, window: Record, step_s: float, charge_ah: float) -> None:
    window.elapsed_s += step_s
    window.moved += string.soc_step
    if math.isnan(charge_ah):
        window.blind_s += step_s


@inline
def _driven_v(string: Record) -> float:
    """The overpotential as the current alone predicts it, with no correction by the voltage."""
    driven_v: float = string.r0_ohm * string.current_a
    for branch in range(BRANCHES):
        driven_v += string.branch_ohm[branch] * string.branch_a[branch]
    return driven_v


@inline
def _add_row(string: Record, window: Record, typical_v: float, read: int) -> None:
    drop_v = string.r0_ohm * string.current_a
    window.readings += read
    window.rows += 1
    window.sum_s += window.elapsed_s
    window.sum_moved += window.moved
    window.rest_v += typical_v - drop_v - string.polarisation_v
    window.overpotential_v += drop_v + string.polarisation_v
    window.undriven_v += typical_v - _driven_v(string)
    window.load_v += abs(drop_v) + abs(string.polarisation_v)
    per_ah = 1 / string.capacity_ah
    window.c_rate += string.current_a * per_ah
    for branch in range(BRANCHES):
        window.branch_c_rate[branch] += string.branch_a[branch] * per_ah


@inline
def _predict_typical(string: Record, window: Record, typical_v: float, read: int) -> float:
    """A few cells cannot stand for the string, so its model does, and its error counts as their noise.

    The string filter's own prediction will not do, since it has already followed these very cells.
    """
    predicted_v: float = string.voltage_v
    if window.r0_ohm > 0:
        predicted_v = window.base_v + string.slope_v * (window.tail_moved + window.moved) + _driven_v(string)
    error_v = typical_v - predicted_v
    window.scan_error_v += read * error_v
    window.scan_square += read * error_v**2
    return predicted_v


@helper
def _close(
    string: Record,
    window: Record,
    pack: Record,
    step: Record,
    curve: Record,
    cells: Record,
    gains: Record,
    lines: Record,
    sums: Floats,
    work: Floats,
) -> None:
    """Correct the curve and the cells by the window, and open the next."""
    _describe(string, window, pack, step, curve)
    pack.noise = fit_lines(sums, lines, pack.noise)
    predict(pack, step, curve, cells, gains, lines)
    correct_by_slope(pack, cells, gains, lines, work)
    correct_by_level(pack, step, curve, cells, gains, lines, work)
    recentre(pack, gains[len(cells)].slope_v, cells, work)


@helper
def _describe(string: Record, window: Record, pack: Record, step: Record, curve: Record) -> None:
    """What the string did up to the middle of the window, and how far its model is to be trusted there."""
    each = 1 / window.rows
    middle_s, middle_moved = window.sum_s * each, window.sum_moved * each
    seconds, moved = window.tail_s + middle_s, window.tail_moved + middle_moved
    soc = string.soc - (window.moved - middle_moved)
    first, blind = pack.windows == 0, window.blind_s > 0.1 * window.elapsed_s
    shifted = 0.0 if first else soc - pack.soc
    unseen = min(_BLIND_C_RATE * window.blind_s / 3600, 0.3) ** 2
    rescaled = 0.0 if first else string.r0_ohm / window.r0_ohm - 1
    c_rate = max(abs(window.c_rate), abs(window.branch_c_rate[BRANCHES - 1])) * each
    counted = shifted if blind else moved
    pack.travelled = counted if blind or c_rate > IDLE_C_RATE else 0.0
    # A correction of the string's SOC moves no cell, though a little of it may be an unmeasured drain.
    gone = abs(pack.travelled) + 0.1 * abs(shifted - pack.travelled)
    set_step(step, 0.0 if first else seconds, counted, gone, unseen, rescaled)

    curve.load[0], curve.load[-1] = window.c_rate * each, string.hysteresis
    for branch in range(BRANCHES):
        curve.load[1 + branch] = window.branch_c_rate[branch] * each
        window.branch_c_rate[branch] = 0.0
    pack.hysteresis_v = look_up(curve.hysteresis_v, soc)
    rest_v = window.rest_v * each - string.hysteresis * pack.hysteresis_v
    learn_curve(curve, soc, moved, first or blind, rest_v, window.overpotential_v * each)
    draw_curve(curve, string.hysteresis)

    load_v = window.load_v * each
    if blind:
        # The whole of a cell's own overpotential is then an error, not a small share of it.
        load_v += 10 * _BLIND_C_RATE * string.capacity_ah * string.r0_ohm
    pack.recent_load_v += (load_v - pack.recent_load_v) * (
        1.0 if load_v > pack.recent_load_v else 1 - math.exp(-seconds / (2 * LAG_S))
    )
    pack.soc, pack.blur = soc, 0.01 + min(string.soc_sigma, 0.2)
    flat = 1 / (1 + (2 * slope_at(curve, soc, 0.01) / curve.mean_slope_v) ** 2)
    pack.adrift = flat * min(string.soc_sigma / _LOST_SOC_SIGMA, 1.0)
    pack.lead = min(_LEAD_PER_C * abs(curve.load[BRANCHES]), 0.08)
    moving, stride = 1 - 1 / (1 + (c_rate / IDLE_C_RATE) ** 4), max(c_rate * seconds / 3600, 1e-5)
    pack.windows_alike = 0.0 if first else moving * _ERROR_SPAN_SOC / stride
    pack.least_step_v = _LEAST_STEP_C_RATE * string.capacity_ah * string.r0_ohm
    scan_error = window.scan_square / window.readings
    if 2 * window.readings > pack.live:
        scan_error -= (window.scan_error_v / window.readings) ** 2
    pack.scan_error = max(2 * scan_error, 0.7 * pack.scan_error)

    window.age_s += window.elapsed_s
    window.tail_s, window.tail_moved = window.elapsed_s - middle_s, window.moved - middle_moved
    window.r0_ohm, window.base_v = string.r0_ohm, window.undriven_v * each
    window.elapsed_s = window.blind_s = window.moved = window.readings = window.rows = 0.0
    window.sum_s = window.sum_moved = window.rest_v = window.overpotential_v = window.load_v = 0.0
    window.c_rate = window.undriven_v = window.scan_error_v = window.scan_square = 0.0


@lean_kernel
def write_latest(
    strings: Record, windows: Record, cells: Record, gains: Record, sums: Floats, out: Floats
) -> None:
    _write(strings[0], windows[0], cells, gains, sums, out, out.shape[1] - 1)


@helper
def _write(
    string: Record, window: Record, cells: Record, gains: Record, sums: Floats, out: Floats, time: int
) -> None:
    """Each cell's figures are the string's with its deviations, moved on since the last window.

    The SOC also gets a share of what the open window promises, so that a reading shows at once.
    """
    filled = min(window.elapsed_s / WINDOW_S, 1.0)
    moved, days = window.tail_moved + window.moved, (window.tail_s + window.elapsed_s) / DAY_S
    own_share = 1 - 1 / len(cells)  # a lone cell is its string
    leak_a = string.capacity_ah / 24 if len(cells) > 1 else math.nan
    for index in range(len(cells)):
        cell = cells[index]
        count, level_v, drop_v, polarisation_v = open_means(sums, index, len(cells))
        if not (cell.seen or count > 0):
            for figure in range(OUTPUTS):
                out[figure, time, index] = math.nan
            continue
        gain = gains[index if cell.apart else len(cells)]
        x, variance = cell.x, gain.covariance
        soc = string.soc + x[SOC] + x[SWING] * moved - x[LEAK] * days
        if cell.seen and count > 0 and gain.variance > 0:
            soc += own_share * filled * preview_soc(cell, gain, level_v, drop_v, polarisation_v)
        ratio, share = max(1 + x[R0], 0.02), 1 / (1 + x[SWING])
        out[OUT_SOC, time, index] = min(max(soc, 0.0), 1.0)
        soc_sigma = math.sqrt(string.soc_sigma**2 + own_share * variance[SOC, SOC])
        out[OUT_SOC_SIGMA, time, index] = min(soc_sigma, 0.5)  # Nothing between 0 and 1 can have more.
        out[OUT_R0, time, index] = string.r0_ohm * ratio
        out[OUT_R0_SIGMA, time, index] = math.sqrt(
            (string.r0_sigma_ohm * ratio) ** 2 + own_share * string.r0_ohm**2 * variance[R0, R0]
        )
        out[OUT_AH, time, index] = string.capacity_ah * share
        out[OUT_AH_SIGMA, time, index] = share * math.sqrt(
            string.capacity_sigma_ah**2
            + own_share * (string.capacity_ah * share) ** 2 * variance[SWING, SWING]
        )
        out[OUT_LEAK, time, index] = leak_a * share * x[LEAK]
        out[OUT_LEAK_SIGMA, time, index] = leak_a * share * math.sqrt(variance[LEAK, LEAK])
