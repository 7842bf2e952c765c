"""Once a window, correct every cell's deviation from the string.

Ordinary cells share one covariance and gain. A cell for which that gain would be wrong carries on
with a copy of its own until the two agree again: one that is far from the string's SOC or
resistance, was read under another load, was missed or replaced, or has just done something unforeseen.

The arrays `lines` and `gains` have an element for each cell, and last the usual or shared one.
"""

import math

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline
from packwatch.estimators.shared_gain import deviation_gain as kalman
from packwatch.estimators.shared_gain.deviation_gain import (
    CURVE_ERROR,
    LAG_ERROR,
    OFFSET,
    POLARISATION,
    R0,
    SOC,
    STATES,
    SWING,
)
from packwatch.estimators.shared_gain.deviation_window import robust_centre, robust_spread
from packwatch.estimators.shared_gain.learned_curve import look_up, slope_at, slope_doubt, soc_reading

# The largest deviations for which the shared gain is right.
_ORDINARY_SOC = 0.02
_ORDINARY_RESISTANCE = 0.2
_ORDINARY_SWING = 0.02
_TANGENT_SOC = 0.01
_PREVIEW_SOC = 0.002
"""A larger correction waits for its window to close, and for the checks that come with that."""
_SURPRISE = 4.0**2
_JUMP_V = 0.01
_CROWD = 5
_CLIMBING_SOC = 0.25
_BEYOND_SOC = 0.05
"""How far past the ends of the curve a cell may seem to be, since the curve may be wrong."""
_BLEED_PER_HOUR = 0.01
_SILENT_DAYS = 900 / kalman.DAY_S

CELL = np.dtype(
    [
        ("x", np.float64, STATES),
        ("rest_v", np.float64),  # the deviation that its SOC and its sensor's offset explain
        ("misfit_v", np.float64),  # how far it has lately been from what was expected
        ("bled_s", np.float64),
        ("silent_days", np.float64),
        ("seen", np.bool_),
        ("apart", np.bool_),  # it has a gain of its own
        ("startled", np.bool_),  # its last slope was a surprise
    ],
    align=True,
)

PACK = np.dtype(
    [
        (name, np.float64)
        for name in (
            "soc",  # of the string, in the middle of the window
            "travelled",  # the counted change of SOC, unless it may all be the sensor's offset
            "blur",  # how far from `soc` the string may really be
            "adrift",  # near 1 if it is lost on a plateau, where a cell that stands out may be at a knee
            "lead",  # how far a load may have put the particles' surfaces from there
            "windows_alike",  # over how many windows a moving string repeats one error
            "recent_load_v",
            "hysteresis_v",
            "least_step_v",  # the spread of the ohmic drop that counts as a change of load
            "scan_error",  # the variance of the string's prediction, where readings rest on it
            "shown",  # the variance of the model's error, as the cells themselves show it
            "noise",  # the variance of one reading
            "roughness",  # how much noisier the levels have been than expected, at least 1
            "live",  # how many cells have been read lately
            "windows",
            "mean_level_v",
            "mean_r0",
            "mean_polarisation",
        )
    ],
    align=True,
)


@inline
def _set_apart(cell: Record, own: Record, shared: Record) -> None:
    if not cell.apart:
        kalman.copy_gain(shared, own)
        cell.apart = True


@inline
def _rest_deviation(cell: Record, curve: Record, soc: float, typical_v: float) -> float:
    rest_v: float = look_up(curve.voltage_v, soc + cell.x[SOC]) - typical_v + cell.x[OFFSET]
    return rest_v


@helper
def _seed(
    pack: Record, step: Record, curve: Record, cell: Record, own: Record, shared: Record, line: Record
) -> None:
    """Start a cell from its voltage, if that is further from the string's than the prior allows.

    No tangent reaches that far, and a wide spread that is there from the start is not the model's error.
    """
    doubt_v = max(_JUMP_V * step.cell_scale, 0.5 * pack.recent_load_v, 3 * math.sqrt(pack.scan_error))
    if abs(line.level_v) > doubt_v and pack.adrift < 0.5:
        way = soc_reading(curve, look_up(curve.voltage_v, pack.soc) + line.level_v) - pack.soc
        if abs(way) > 2 * _ORDINARY_SOC:
            _set_apart(cell, own, shared)
            cell.x[SOC], own.slope_v = way, slope_at(curve, pack.soc + way, _TANGENT_SOC)
            own.covariance[SOC, SOC] += way**2


@helper
def predict(pack: Record, step: Record, curve: Record, cells: Record, gains: Record, lines: Record) -> None:
    """Move every cell on to this window, and settle which of them can share the gain in it."""
    shared, usual = gains[len(cells)], lines[len(cells)]
    # Where the string now seems to have been in the last window.
    before = pack.soc - pack.travelled
    typical_v, slope_v = look_up(curve.voltage_v, before), slope_at(curve, before, _TANGENT_SOC)
    if pack.windows == 0:
        shared.slope_v = slope_v
    drop_leeway_v = 0.25 * abs(usual.drop_v) + math.sqrt(pack.noise)
    # At a knee, even cells close to the string are on slopes of their own.
    bend_v = abs(
        slope_at(curve, pack.soc + _ORDINARY_SOC, _TANGENT_SOC)
        - slope_at(curve, pack.soc - _ORDINARY_SOC, _TANGENT_SOC)
    )
    straight = bend_v < slope_v + curve.mean_slope_v
    live = 0
    for index in range(len(cells)):
        cell, own, line = cells[index], gains[index], lines[index]
        x = cell.x
        kalman.predict_cell(x, step, _rest_deviation(cell, curve, before, typical_v) - cell.rest_v)
        ordinary = (abs(x[SOC]) < _ORDINARY_SOC) & (abs(x[R0]) < _ORDINARY_RESISTANCE) & (cell.bled_s == 0)
        ordinary &= straight
        ordinary &= abs(line.count - usual.count) < 0.25 * usual.count
        ordinary &= abs(line.drop_v - usual.drop_v) < drop_leeway_v
        ordinary &= abs(line.excitation - usual.excitation) < 0.25 * usual.excitation + pack.noise
        if not ordinary:
            _set_apart(cell, own, shared)
        elif cell.apart and kalman.alike(own, shared):
            cell.apart = False
        if cell.apart and cell.seen:
            resistance = max(abs(x[R0]), _ORDINARY_RESISTANCE)
            # Only the string's travel brings a new slope that is evidence, and not the cell's supposed drift.
            kalman.predict_gain(
                own, step, slope_at(curve, before + x[SOC], _TANGENT_SOC), x[SWING], resistance
            )
            # A bleed's current is not known. Its errors add up, so each window gets its share of hours'.
            own.covariance[SOC, SOC] += (2 * _BLEED_PER_HOUR) ** 2 * cell.bled_s / 3600
            own.slope_v = slope_at(curve, pack.soc + x[SOC], _TANGENT_SOC)
        elif line.count > 0 and not cell.seen:
            _seed(pack, step, curve, cell, own, shared, line)
        cell.bled_s = 0.0
        cell.misfit_v *= step.lag_kept
        cell.silent_days = 0.0 if line.count > 0 else cell.silent_days + step.days
        cell.seen |= line.count > 0
        live += cell.seen & (cell.silent_days < _SILENT_DAYS)
    pack.live = live
    kalman.predict_gain(shared, step, slope_v, _ORDINARY_SWING, _ORDINARY_RESISTANCE)


@inline
def _climbing(pack: Record, soc: float) -> float:
    """Near empty, resistance climbs so steeply that an emptier cell may have this share more."""
    nearness = max(1 - (pack.soc + min(soc, 0.0)) / _CLIMBING_SOC, 0.0)
    share: float = nearness * (1 + 10 * abs(soc))
    return share


@inline
def _slope_noise(pack: Record, line: Record, soc: float, resistance: float) -> float:
    """A resistance varies with the size and speed of the steps, and the level is not quite steady."""
    unsteady = line.count * ((0.1 * resistance * pack.recent_load_v) ** 2 + 0.1 * pack.shown)
    noise: float = (pack.noise + pack.scan_error + unsteady) / line.excitation
    noise += (0.2 * resistance) ** 2 + _climbing(pack, soc) ** 2
    return noise


@helper
def correct_by_slope(pack: Record, cells: Record, gains: Record, lines: Record, work: Floats) -> None:
    """What the cells' innovations have in common is the string's error and none of theirs."""
    shared, usual, innovations, weights = gains[len(cells)], lines[len(cells)], work[0], work[1]
    # Changes as small as the current sensor's noise would pull every slope towards zero.
    if usual.excitation <= usual.count * pack.least_step_v**2:
        return
    kalman.expect_slope(shared, usual.follows, _slope_noise(pack, usual, 0.0, _ORDINARY_RESISTANCE))
    read = 0
    for index in range(len(cells)):
        x, line = cells[index].x, lines[index]
        innovations[index] = line.slope - x[R0] - line.follows * x[POLARISATION]
        weights[index] = line.excitation if line.count > 1 else 0.0
        read += line.count > 1
    common = robust_centre(innovations, weights) if 2 * read > pack.live else 0.0
    for index in range(len(cells)):
        cell, own, line, innovation = cells[index], gains[index], lines[index], innovations[index] - common
        if line.count < 2:
            continue
        if not cell.apart and innovation**2 < _SURPRISE * shared.variance:
            kalman.correct_cell(cell.x, shared, innovation)
            cell.startled = False
            continue
        _set_apart(cell, own, shared)
        noise = _slope_noise(pack, line, cell.x[SOC], max(abs(cell.x[R0]), _ORDINARY_RESISTANCE))
        kalman.expect_slope(own, line.follows, noise)
        # One surprise is passed over. A second says that the resistance has changed.
        again, cell.startled = cell.startled, innovation**2 > _SURPRISE * own.variance
        if cell.startled and again:
            own.covariance[R0, R0] += innovation**2
            kalman.expect_slope(own, line.follows, noise)
        if again or not cell.startled:
            kalman.correct_cell(cell.x, own, innovation)
            kalman.correct_gain(own)
    kalman.correct_gain(shared)


@helper
def _level_noise(
    gain: Record,
    pack: Record,
    step: Record,
    curve: Record,
    line: Record,
    soc: float,
    polarisation: float,
    misfit_v: float,
    shown: float,
    jumped: bool,
) -> float:
    """Allow for the model's errors in a cell of those deviations. The odder it is, the more they matter.

    `shown` is the least variance of the curve's error that the readings allow.
    Errors that last go into the covariance, and the variance of the rest is returned. On the move the
    curve's features come a little early or late, and a filter that read their fine detail would
    conclude that all cells are alike. As white noise of the same worth, that error leaves only the
    broad shape to be believed.
    """
    reach = max(math.sqrt(soc**2 + min(gain.covariance[SOC, SOC], 0.05**2)), 0.75 * _ORDINARY_SOC)
    middle = pack.soc + soc / 2
    curve_doubt = slope_doubt(curve, middle, reach / 2, pack.blur, 0.0) * reach**2
    curve_doubt += (0.05 * pack.hysteresis_v) ** 2
    if pack.travelled == 0 and pack.windows > 0 and not jumped:
        # At rest it must not grow with a supposed leak, or it would excuse that leak's missing voltage.
        curve_doubt = min(curve_doubt, gain.curve_doubt / max(step.curve_kept**2, 1e-9))
    lag_v = pack.recent_load_v * (
        0.015 + 0.2 * abs(polarisation) + 0.3 * abs(soc) + 0.2 * _climbing(pack, soc)
    )
    lag_doubt = lag_v**2 + misfit_v**2 + (1.5e-4 * step.cell_scale) ** 2
    kalman.renew_errors(gain, max(curve_doubt, shown), lag_doubt)
    moving = max(slope_doubt(curve, middle, reach / 2, pack.blur, pack.lead) * reach**2, shown)
    sensing = (pack.noise + pack.scan_error) / line.count + (0.01 * line.drop_v) ** 2
    noise: float = pack.windows_alike * moving + pack.roughness * sensing
    return noise


@helper
def correct_by_level(
    pack: Record, step: Record, curve: Record, cells: Record, gains: Record, lines: Record, work: Floats
) -> None:
    shared, usual, innovations, weights = gains[len(cells)], lines[len(cells)], work[0], work[1]
    typical_v, shared.slope_v = look_up(curve.voltage_v, pack.soc), slope_at(curve, pack.soc, _TANGENT_SOC)
    errors_v = work[2]
    read = 0
    for index in range(len(cells)):
        cell, line = cells[index], lines[index]
        x = cell.x
        cell.rest_v = _rest_deviation(cell, curve, pack.soc, typical_v)
        expected_v = cell.rest_v + x[CURVE_ERROR] + x[LAG_ERROR]
        expected_v += x[R0] * line.drop_v + x[POLARISATION] * line.polarisation_v
        innovations[index], weights[index] = line.level_v - expected_v, line.count
        errors_v[index] = x[CURVE_ERROR]
        read += line.count > 0
    common_v = robust_centre(innovations, weights) if 2 * read > pack.live else 0.0

    # When most cells stray at once, as at a knee that the model has elsewhere, the model is at fault.
    crowd = read >= _CROWD
    pack.shown = crowd * (1.2 * robust_spread(errors_v, weights, 0.0)) ** 2
    strayed = crowd * robust_spread(innovations, weights, common_v) ** 2
    for _ in range(2):
        noise = _level_noise(shared, pack, step, curve, usual, 0.0, 0.0, 0.0, pack.shown, jumped=False)
        kalman.expect_level(shared, shared.slope_v, usual.drop_v, usual.polarisation_v, noise)
        if strayed < 4 * shared.variance:
            break
        pack.shown = shared.curve_doubt + 10 * strayed

    surprise, leap_v = 0.0, _leap(shared)
    # `rest_v` follows the tangent that the gain assumes. `predict` puts the rest down to the curve's error.
    rest_gain = (shared.slope_v * shared.cross[SOC] + shared.cross[OFFSET]) / shared.variance
    for index in range(len(cells)):
        cell, line, innovation_v = cells[index], lines[index], innovations[index] - common_v
        if line.count == 0:
            continue
        if cell.apart or abs(innovation_v) > leap_v or errors_v[index] ** 2 > 4 * shared.curve_doubt:
            _set_apart(cell, gains[index], shared)
            surprise += min(_correct_apart(pack, step, curve, cell, gains[index], line, innovation_v), 4.0)
            cell.rest_v = _rest_deviation(cell, curve, pack.soc, typical_v)
        else:
            kalman.correct_cell(cell.x, shared, innovation_v)
            cell.rest_v += rest_gain * innovation_v
            surprise += min(innovation_v**2 / shared.variance, 4.0)
    kalman.correct_gain(shared)
    pack.roughness = min(max(pack.roughness * (0.75 + 0.25 * surprise / max(read, 1)), 1.0), 1e4)


@inline
def _leap(gain: Record) -> float:
    """The innovation that would be a surprise, or would move the SOC too far for a tangent."""
    far_v = _ORDINARY_SOC * gain.variance / max(abs(gain.cross[SOC]), 1e-30)
    leap_v: float = min(math.sqrt(_SURPRISE * gain.variance), far_v)
    return leap_v


@helper
def _correct_apart(
    pack: Record, step: Record, curve: Record, cell: Record, gain: Record, line: Record, innovation_v: float
) -> float:
    """Correct a cell by its own gain. Returns the squared innovation over its expected variance."""
    x = cell.x
    soc = pack.soc + x[SOC]
    slope_v = slope_at(curve, soc, _TANGENT_SOC)
    kalman.revise_slope(gain, slope_v)
    apart_v = innovation_v + cell.rest_v - x[OFFSET] + x[CURVE_ERROR]
    shown = pack.shown + (x[CURVE_ERROR] / 2) ** 2 + (pack.adrift * apart_v) ** 2
    noise = _level_noise(
        gain, pack, step, curve, line, x[SOC], x[POLARISATION], cell.misfit_v, shown, jumped=False
    )
    kalman.expect_level(gain, slope_v, line.drop_v, line.polarisation_v, noise)
    surprise: float = innovation_v**2 / gain.variance
    if abs(innovation_v) > _leap(gain):
        way = soc_reading(curve, look_up(curve.voltage_v, soc) + innovation_v) - soc
        way, ahead = math.copysign(max(abs(way), 1e-3), innovation_v), x[SOC]
        if abs(innovation_v) > max(
            _JUMP_V * step.cell_scale, 0.5 * pack.recent_load_v, 3 * math.sqrt(pack.shown)
        ):
            # Its SOC is elsewhere, and over a long way the chord is a better guide than the tangent.
            gain.covariance[SOC, SOC] += ((4 - 3 * pack.adrift) * way) ** 2
            slope_v, ahead = slope_at(curve, soc + way / 2, abs(way) / 2), ahead + way
        elif surprise > _SURPRISE:
            cell.misfit_v = max(cell.misfit_v, 2 * abs(innovation_v))
            gain.covariance[SOC, SOC] += min(way**2, 0.005**2)
        if surprise > _SURPRISE:
            kalman.reopen(gain)
        noise = _level_noise(
            gain,
            pack,
            step,
            curve,
            line,
            ahead,
            x[POLARISATION],
            cell.misfit_v,
            shown,
            jumped=ahead != x[SOC],
        )
        kalman.expect_level(gain, slope_v, line.drop_v, line.polarisation_v, noise)
    kalman.correct_cell(x, gain, innovation_v)
    kalman.correct_gain(gain)
    # A new tangent is no new evidence, so where the old one leaves the curve is the curve's error.
    gain.slope_v, along_v = slope_v, look_up(curve.voltage_v, soc) + slope_v * (pack.soc + x[SOC] - soc)
    x[SOC] = min(max(x[SOC], -_BEYOND_SOC - pack.soc), 1 + _BEYOND_SOC - pack.soc)
    x[SWING] = max(x[SWING], -0.8)
    x[CURVE_ERROR] += along_v - look_up(curve.voltage_v, pack.soc + x[SOC])
    return surprise


@inline
def preview_soc(cell: Record, gain: Record, level_v: float, drop_v: float, polarisation_v: float) -> float:
    """About how far a window with that level would move the cell's SOC. It changes nothing."""
    x, with_soc = cell.x, gain.covariance[SOC]
    expected_v = cell.rest_v + x[CURVE_ERROR] + x[LAG_ERROR]
    expected_v += x[R0] * drop_v + x[POLARISATION] * polarisation_v
    cross = with_soc[SOC] * gain.slope_v + with_soc[OFFSET] + with_soc[CURVE_ERROR] + with_soc[LAG_ERROR]
    cross += with_soc[R0] * drop_v + with_soc[POLARISATION] * polarisation_v
    # The last window's variance is too small if the cell has gone unread since.
    change: float = cross * (level_v - expected_v) / (gain.variance + abs(cross * gain.slope_v))
    return min(max(change, -_PREVIEW_SOC), _PREVIEW_SOC)


@helper
def recentre(pack: Record, slope_v: float, cells: Record, work: Floats) -> None:
    """Keep the typical cell in the middle, one state a window: no reading says where that is."""
    state, values, weights = int(pack.windows) % STATES, work[0], work[1]
    for index in range(len(cells)):
        cell = cells[index]
        values[index], weights[index] = cell.x[state], cell.seen & (cell.silent_days < _SILENT_DAYS)
    centre = robust_centre(values, weights)
    centre_v = centre * (slope_v if state == SOC else state == OFFSET)
    level_v = r0 = polarisation = 0.0
    for index in range(len(cells)):
        cell = cells[index]
        x = cell.x
        x[state] -= centre * cell.seen
        cell.rest_v -= centre_v * cell.seen
        level_v += cell.rest_v + x[CURVE_ERROR] + x[LAG_ERROR]
        r0, polarisation = r0 + x[R0], polarisation + x[POLARISATION]
    each = 1 / len(cells)
    pack.mean_level_v, pack.mean_r0, pack.mean_polarisation = level_v * each, r0 * each, polarisation * each
    pack.windows += 1
