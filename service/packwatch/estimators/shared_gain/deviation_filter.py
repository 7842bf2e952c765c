"""How each cell differs from its string: one linear Kalman filter, whose gain all cells share.

Series cells carry one current and are read in one window, so they need the same gain, and a cell costs a few
multiply-adds a window. With z the string's place on its curve and s the slope there, a cell's states x follow

    x[SOC] += x[SWING] * dz - x[LEAK] * days

and each window gives two measurements of them:

    ripple / string's ripple - 1                                  = x[R0]
    soc_gap(level - x[R0] * drop - x[POLARISATION] * polarisation) = x[SOC] + x[CURVE_ERROR]
                                                                    + (x[OFFSET] + x[LAG_ERROR]) / s

The last two states are what the model gets wrong. docs/shared-gain.md has every term, and why.
"""

import math
from typing import Any

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline
from packwatch.estimators.shared_gain.deviation_noise import REFERENCE_SOC
from packwatch.estimators.shared_gain.deviation_state import (
    CURVE_ERROR,
    DAY_S,
    LAG_ERROR,
    LEAK,
    OFFSET,
    POLARISATION,
    R0,
    SOC,
    STATES,
    SWING,
    TRAITS,
    Cells,
)
from packwatch.estimators.shared_gain.order import quantile
from packwatch.estimators.shared_gain.placement import locate, soc_gap, voltage_gap
from packwatch.estimators.shared_gain.rounding import rounding_v
from packwatch.estimators.shared_gain.window import LONGEST_WINDOW_S, WINDOW_S

IDLE_C_RATE = 0.01
"""A smaller current may be nothing but the sensor's offset."""
LEAST_RIPPLE_V = 2e-3
PLAIN_RIPPLE_C = 0.1
"""A current that varies this much moves any cell, even if held values hide R0 from the string filter."""
JUMP_V = 0.01
JUMP_WINDOWS = 5
EPISODE_S = (6 * 3600.0, 6 * 3600.0, 6 * 3600.0, 900.0)
"""For each trait, the time within which windows may share an error, and so count as one witness."""
BLED_LEAK_SIGMA = 0.02
"""The leak, as SOC a day, that a balancer's work on a cell could pass for."""
FORMER_DAYS = 90.0
STRAY_S = 600.0
STRAY_DAYS = 3.0
STRETCH_SOC = 0.1
HABIT_SWINGS = 5.0
_SPREAD_QUANTILE, _SPREAD_SIGMAS = 0.8, 1.28


@helper
def take_window(shared: Record, place: Record, summary: Record, cells: Cells) -> None:
    """Move every cell on to a window whose levels and ripples are in `cells`, and correct it."""
    noise = shared.noise
    summary.load_v = abs(summary.drop_v) + abs(summary.polarisation_v)
    if not summary.has_current:
        summary.load_v = noise.unseen_load_v * place.scale + 2 * summary.ripple_v
    # At a knee the voltage also bends with no change of load, and that says nothing of resistance.
    is_explained = summary.load_ripple_v > 0.3 * summary.ripple_v or summary.ripple_c > PLAIN_RIPPLE_C
    from_load = is_explained or not summary.has_current
    least_ripple_v = max(LEAST_RIPPLE_V * place.scale, 1.5 * rounding_v(shared, place))
    summary.shows_resistance = from_load and summary.ripple_v > least_ripple_v
    shared.recent_load_v = max(
        summary.load_v, shared.recent_load_v * math.exp(-summary.seconds / (2 * noise.lag_s))
    )
    locate(place, summary)
    if shared.slope_v == 0:
        shared.soc, shared.slope_v = place.soc, place.slope_v

    travel = _follow_string(shared, place, summary)
    _predict(shared, place, summary, travel, cells)
    summary.ripple_scatter = 0.0
    if summary.shows_resistance:
        _correct_by_ripple(shared, place, summary, cells)
    _follow_jumps(shared, place, summary, cells)
    _correct_by_level(shared, place, summary, travel, cells)
    _recentre(cells)
    share = min(summary.seconds / DAY_S / min(max(shared.days, 1e-9), FORMER_DAYS), 1.0)
    for cell in range(len(cells.former_soc)):
        cells.former_soc[cell] += share * (cells.x[SOC, cell] - cells.former_soc[cell])
    shared.soc, shared.slope_v = place.soc, place.slope_v


@inline
def _follow_string(shared: Record, place: Record, summary: Record) -> float:
    """Keep account of where the string goes. Returns how far it has travelled since the last window."""
    moved = place.soc - shared.soc
    counted = summary.is_counted and summary.seconds <= 2 * LONGEST_WINDOW_S
    travel: float = abs(summary.counted) if counted else abs(moved)
    if counted and travel <= IDLE_C_RATE * summary.seconds / 3600:
        travel = 0.0

    # The charge that a stretch of the curve really holds puts the deviations on a true scale.
    if not counted or abs(shared.stretch_counted) > STRETCH_SOC:
        kept = math.exp(-abs(shared.stretch_counted) / HABIT_SWINGS)
        shared.counted_counted = kept * shared.counted_counted + shared.stretch_counted**2
        shared.counted_soc = kept * shared.counted_soc + shared.stretch_counted * shared.stretch_soc
        shared.stretch_counted = shared.stretch_soc = 0.0
    if counted and travel > 0:
        shared.stretch_counted += summary.counted
        shared.stretch_soc += moved

    weight = max(travel, 1e-4)
    shared.habit_weight = shared.habit_weight * math.exp(-weight / HABIT_SWINGS) + weight
    share = weight / shared.habit_weight
    shared.habit_soc += share * (place.soc - shared.habit_soc)
    shared.habit_variance += share * ((place.soc - shared.habit_soc) ** 2 - shared.habit_variance)
    shared.days += summary.seconds / DAY_S
    return travel


@inline
def _curve_variance(shared: Record, place: Record) -> float:
    """The error of the reference cell's gap of SOC, for a wrong slope, a knee and unequal hysteresis."""
    noise, slope_v = shared.noise, place.slope_v
    slope_variance = place.slope_variance + noise.slope**2 * (
        slope_v**2 + (noise.slope_floor_v * place.scale) ** 2
    )
    relative = slope_variance / slope_v**2 + (noise.knee * place.knee) ** 2
    variance: float = REFERENCE_SOC**2 * relative + (0.05 * place.hysteresis_v / slope_v) ** 2
    return variance


@helper
def _predict(shared: Record, place: Record, summary: Record, travel: float, cells: Cells) -> None:
    """x = F x and P = F P F' + Q."""
    noise, p, x = shared.noise, shared.covariance, cells.x
    seconds, days, moved = summary.seconds, summary.seconds / DAY_S, place.soc - shared.soc
    # At rest the curve's error stands still, so that a leak shows however wrong the curve is.
    renewed = (
        travel / noise.curve_span + days / noise.curve_days + abs(math.log(place.slope_v / shared.slope_v))
    )
    curve_kept = math.exp(-renewed - place.knee * min(seconds, LONGEST_WINDOW_S) / noise.knee_s)
    lag_kept = math.exp(-seconds / noise.lag_s)
    for cell in range(x.shape[1]):
        x[SOC, cell] += moved * x[SWING, cell] - days * x[LEAK, cell]
        x[CURVE_ERROR, cell] *= curve_kept
        x[LAG_ERROR, cell] *= lag_kept
    for trait in range(TRAITS):
        kept = math.exp(-seconds / EPISODE_S[trait])
        for cell in range(x.shape[1]):
            cells.pull[trait, cell] *= kept
    for other in range(STATES):
        p[SOC, other] += moved * p[SWING, other] - days * p[LEAK, other]
        p[CURVE_ERROR, other] *= curve_kept
        p[LAG_ERROR, other] *= lag_kept
    for one in range(STATES):
        p[one, SOC] += moved * p[one, SWING] - days * p[one, LEAK]
        p[one, CURVE_ERROR] *= curve_kept
        p[one, LAG_ERROR] *= lag_kept

    p[SOC, SOC] += noise.soc_drift**2 * days + noise.soc_wear**2 * travel
    p[SWING, SWING] += noise.swing_drift**2 * days + noise.swing_wear**2 * travel
    p[LEAK, LEAK] += noise.leak_drift**2 * days
    p[R0, R0] += noise.resistance_drift**2 * days + noise.resistance_wear**2 * travel
    p[POLARISATION, POLARISATION] += noise.resistance_drift**2 * days + 3 * noise.resistance_wear**2 * travel
    p[OFFSET, OFFSET] += (noise.offset_drift_v * place.scale) ** 2 * days
    # Each of the model's errors is topped up with fresh noise to the variance that this window calls for.
    curve_left, lag_left = shared.curve_variance * curve_kept**2, shared.lag_variance * lag_kept**2
    rounding = rounding_v(shared, place) ** 2
    lag_variance = (noise.lag * shared.recent_load_v) ** 2 + (1e-4 * place.scale) ** 2 + rounding
    shared.curve_variance = max(curve_left, _curve_variance(shared, place) + rounding / place.slope_v**2)
    shared.lag_variance = max(lag_left, lag_variance)
    p[CURVE_ERROR, CURVE_ERROR] += shared.curve_variance - curve_left
    p[LAG_ERROR, LAG_ERROR] += shared.lag_variance - lag_left


@helper
def _correct_by_ripple(shared: Record, place: Record, summary: Record, cells: Cells) -> None:
    """A cell with more resistance moves further when the string moves, whenever it is read."""
    for cell in range(len(cells.innovation)):
        cells.innovation[cell] = cells.ripple_v[cell] / summary.ripple_v - 1 - cells.x[R0, cell]
    for state in range(STATES):
        shared.sensitivity[state] = state == R0
    noise = shared.noise
    noisy = ((noise.reading_v * place.scale) ** 2 + rounding_v(shared, place) ** 2) / summary.ripple_v**2
    variance = noise.ripple**2 + noisy**2 + noisy / summary.readings + (noise.knee * place.knee) ** 2
    before = shared.covariance[R0, R0]
    summary.ripple_scatter = _correct(shared, cells, variance, 2.0)[1]
    share = 1 - shared.covariance[R0, R0] / before
    shared.ripple_error += share * (noise.knee * place.knee - shared.ripple_error)


@inline
def _load_v(x: Floats, cell: int, summary: Record) -> float:
    """The part of a cell's level that its resistance explains."""
    volts: float = x[R0, cell] * summary.drop_v + x[POLARISATION, cell] * summary.polarisation_v
    return volts


@helper
def _follow_jumps(shared: Record, place: Record, summary: Record, cells: Cells) -> None:
    """Pass over the level of a cell that is plainly not where it was expected, since no gain could follow it.

    If that lasts, something was done to the cell, and it starts again from where it is. A joint that was
    mended is the first explanation, and then the SOC. A cell that has not been read before starts at once.
    """
    x, starting = cells.x, shared.days * DAY_S < WINDOW_S
    jump_v = JUMP_V * place.scale + 3 * rounding_v(shared, place)
    error = math.sqrt(_curve_variance(shared, place))
    for cell in range(x.shape[1]):
        level_v, load_v = cells.level_v[cell], _load_v(x, cell, summary)
        if math.isnan(level_v):
            continue
        misfit = soc_gap(place, level_v - load_v) - x[SOC, cell]
        misfit_v = level_v - load_v - voltage_gap(place, x[SOC, cell])
        is_new = starting or math.isinf(cells.silent_s[cell])
        plain_v = jump_v + (5.0 if is_new else 2.0) * summary.load_v + summary.ripple_v
        distance = min(abs(x[SOC, cell]), abs(x[SOC, cell] + misfit))
        sigmas = abs(misfit) / (error * max(distance / REFERENCE_SOC, 1.0))
        mended = not summary.shows_resistance and abs(load_v) > 2 * jump_v and misfit_v / load_v < -0.3
        is_plain = sigmas > 2 if mended else sigmas > 4 and abs(misfit_v) > plain_v + 2 * abs(load_v)
        is_late = is_new and not starting
        if not (is_plain or is_late) or place.knee >= 0.5:
            cells.elsewhere[cell] = 0
        elif not is_new and cells.elsewhere[cell] + 1 < JUMP_WINDOWS:
            cells.elsewhere[cell] += 1
        else:
            if not (is_new or mended):  # It may have lost capacity, which takes a high gain to learn.
                shared.covariance[SWING, SWING] = max(
                    shared.covariance[SWING, SWING], shared.noise.swing**2 / 4
                )
            left = max(1 + misfit_v / load_v, 0.0) if mended else 1.0
            x[R0, cell], x[POLARISATION, cell] = left * x[R0, cell], left * x[POLARISATION, cell]
            x[SOC, cell], x[CURVE_ERROR, cell] = soc_gap(place, level_v - left * load_v), 0.0
            cells.corrected[cell], cells.elsewhere[cell] = abs(left * load_v) / place.slope_v, 0
            cells.stray_v[cell] = cells.worst_stray_v[cell] = min(
                cells.stray_v[cell], abs(level_v - left * load_v)
            )


@helper
def _correct_by_level(shared: Record, place: Record, summary: Record, travel: float, cells: Cells) -> None:
    x, noise, per_volt, h = cells.x, shared.noise, 1 / place.slope_v, shared.sensitivity
    curve_variance, watched_s = _curve_variance(shared, place), min(summary.seconds, LONGEST_WINDOW_S)
    stray_share, peak_kept = 1 - math.exp(-watched_s / STRAY_S), math.exp(-watched_s / (STRAY_DAYS * DAY_S))
    for cell in range(x.shape[1]):
        cells.innovation[cell] = math.nan
        if math.isnan(cells.level_v[cell]):
            continue
        idle_v = cells.idle_v[cell] = cells.level_v[cell] - _load_v(x, cell, summary)
        misfit = soc_gap(place, idle_v) - x[SOC, cell]
        if not cells.elsewhere[cell]:
            cells.innovation[cell] = (
                misfit - x[CURVE_ERROR, cell] - (x[OFFSET, cell] + x[LAG_ERROR, cell]) * per_volt
            )
        # Without a current nothing explains a level. With one, a knee explains any.
        unexplained = max(abs(misfit) - abs(x[SOC, cell]) / 2, 0.0)
        stray_v = unexplained * place.slope_v * (1 - place.knee) if summary.has_current else math.inf
        cells.stray_v[cell] += stray_share * (min(stray_v, abs(idle_v)) - cells.stray_v[cell])
        cells.worst_stray_v[cell] = max(peak_kept * cells.worst_stray_v[cell], cells.stray_v[cell])

    h[SOC], h[SWING], h[LEAK], h[CURVE_ERROR], h[OFFSET], h[LAG_ERROR] = (
        1.0,
        0.0,
        0.0,
        1.0,
        per_volt,
        per_volt,
    )
    h[R0], h[POLARISATION] = summary.drop_v * per_volt, summary.polarisation_v * per_volt
    # Cells that are read at other instants differ in their levels by as many volts as in their ripples.
    skew_variance = max(noise.skew**2 / summary.readings, summary.ripple_scatter**2) * summary.ripple_v**2
    reading_variance = (noise.mean_v**2 + noise.reading_v**2 / summary.readings) * place.scale**2
    variance = (reading_variance + skew_variance) * per_volt**2
    # On the move the curve's features come early or late, and only its broad shape is to be believed.
    variance += curve_variance * min(travel / 0.01, 1.0)
    before = shared.covariance[SOC, SOC]
    shared.soc_gain = _correct(shared, cells, variance, 1.0)[0] * per_volt

    share = 1 - shared.covariance[SOC, SOC] / before
    shared.slope_error += share * (math.sqrt(curve_variance) / REFERENCE_SOC - shared.slope_error)
    for cell in range(x.shape[1]):
        if not math.isnan(cells.level_v[cell]):
            corrected_v = abs(cells.level_v[cell] - cells.idle_v[cell])
            if not summary.has_current:
                corrected_v = abs(x[R0, cell]) * summary.load_v
            cells.corrected[cell] += share * (corrected_v * per_volt - cells.corrected[cell])
            cells.silent_s[cell] = 0.0
        else:
            cells.silent_s[cell] += min(summary.seconds, LONGEST_WINDOW_S)
        cells.disagreement[LEAK, cell] = max(
            cells.disagreement[LEAK, cell], cells.bled[cell] * BLED_LEAK_SIGMA**2
        )
        cells.bled[cell] = 0.0


@helper
def _correct(shared: Record, cells: Cells, variance: float, caution: float) -> tuple[float, float]:
    """The Kalman update for `shared.sensitivity` and each cell's innovation.

    Returns the gain of the SOC, and the scatter of the innovations over the pack.

    `variance` is the least noise. Where the innovations scatter over the pack by more than the filter
    expects, `caution` times the excess is added. What they have in common is the string's, and no cell's.
    """
    p, cross, innovation = shared.covariance, shared.cross, cells.innovation
    expected = 0.0
    for one in range(STATES):
        cross[one] = 0.0
        for other in range(STATES):
            cross[one] += p[one, other] * shared.sensitivity[other]
        expected += cross[one] * shared.sensitivity[one]
    common = quantile(innovation, 0.5, cells.work)
    for cell in range(len(innovation)):
        innovation[cell] -= common
        cells.work[cell] = abs(innovation[cell])
    scatter = quantile(cells.work, _SPREAD_QUANTILE, cells.work) / _SPREAD_SIGMAS
    variance += caution * max(scatter**2 - expected, 0.0)
    total = expected + variance

    for trait in range(TRAITS):
        gain, learned = cross[trait] / total, cross[trait] ** 2 / total
        kept = 1 - learned / p[trait, trait]
        pull, disagreement = cells.pull[trait], cells.disagreement[trait]
        for cell in range(len(innovation)):
            read = innovation[cell] == innovation[cell]
            step = gain * innovation[cell] * variance / total if read else 0.0
            before = kept * pull[cell]
            pull[cell] = before + step
            # A cell that was not read has not learned what the shared covariance has.
            shown = max(kept * kept * disagreement[cell] + step * (step + 2 * before), 0.0)
            disagreement[cell] = (
                shown if read else disagreement[cell] + learned * (cells.silent_s[cell] < math.inf)
            )
    for one in range(STATES):
        gain, state = cross[one] / total, cells.x[one]
        for cell in range(len(innovation)):
            state[cell] += gain * innovation[cell] if innovation[cell] == innovation[cell] else 0.0
        for other in range(STATES):
            p[one, other] -= gain * cross[other]
    return cross[SOC] / total, scatter


@inline
def _recentre(cells: Cells) -> None:
    """The typical cell is the median one. No reading says where that is, so it is kept there."""
    for state in range(OFFSET):
        x = cells.x[state]
        for cell in range(len(x)):
            cells.innovation[cell] = x[cell] if cells.silent_s[cell] < math.inf else math.nan
        centre = quantile(cells.innovation, 0.5, cells.work)
        for cell in range(len(x)):
            x[cell] -= centre if cells.silent_s[cell] < math.inf else 0.0


@inline
def soc_scale(counted_counted: Any, counted_soc: Any, slope_error: Any) -> Any:
    """The true SOC in a unit of the model's curve, which for a wrong preset may be far from 1.

    It takes numbers or arrays.
    """
    prior = (STRETCH_SOC * 0.3**2 / slope_error**2) ** 2
    scale = (counted_counted + prior) / np.maximum(counted_soc + prior, 1e-9)
    return np.minimum(np.maximum(scale, 0.4), 2.5)
