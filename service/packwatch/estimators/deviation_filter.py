"""Once a window, correct every cell's deviation from the string.

Ordinary cells share one covariance and gain. A cell for which that gain would be wrong carries on
with a copy of its own until the two agree again: one that is far from the string's SOC or
resistance, was read under another load, was missed or replaced, or has just done something unforeseen.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from packwatch.arrays import Floats
from packwatch.cell.model import CellModel
from packwatch.estimators import deviation_gain as kalman
from packwatch.estimators.deviation_gain import (
    CURVE_ERROR,
    LAG_ERROR,
    LEAK,
    OFFSET,
    POLARISATION,
    R0,
    SOC,
    STATES,
    SWING,
)
from packwatch.estimators.deviation_window import (
    PRODUCT,
    REGRESSORS,
    SQUARE,
    SUM,
    clear_regressors,
    load_of,
    robust_centre,
)
from packwatch.estimators.learned_curve import look_up, new_curve, slope_at, slope_doubt, soc_reading
from packwatch.jit import inline, kernel

# The largest deviations for which the shared gain is right.
_ORDINARY_SOC = 0.02
_ORDINARY_RESISTANCE = 0.2
_ORDINARY_SWING = 0.02
_SURPRISE_SIGMAS = 5.0
_BLEED_PER_DAY = 0.25

CELL = np.dtype(
    [
        ("x", np.float64, STATES),
        ("rest_v", np.float64),  # its expected deviation with no load
        ("bled_s", np.float64),
        ("seen", np.bool_),
        ("apart", np.bool_),  # it has a gain of its own
    ],
    align=True,
)

PACK = np.dtype(
    [
        (name, np.float64)
        for name in (
            "soc",  # of the string, in the middle of the window
            "blur",  # how far from that the cells' surfaces may really be
            "recent_load_v",
            "hysteresis_v",
            "least_step_v",  # the spread of the ohmic drop that counts as a change of load
            "scan_error",  # the variance of the string's prediction, over the readings that rest on it
            "noise",  # the variance of one reading
            "roughness",  # how much noisier the levels have been than expected, at least 1
            "seen",
            "windows",
            "mean_rest_v",
            "mean_r0",
            "mean_polarisation",
        )
    ],
    align=True,
)


class DeviationFilter(NamedTuple):
    """All of the filter's memory. Arrays of one record stand for records."""

    pack: Any
    step: Any
    curve: Any
    cells: Any
    gains: Any
    """One for each cell, and last the shared one."""
    sums: Floats
    regressors: Any
    """Each cell's over incomplete rows, then the average of those, and last all cells' over full rows."""
    innovations: Floats
    weights: Floats


def new_filter(model: CellModel, cells: int) -> DeviationFilter:
    pack, step, gains = np.zeros(1, PACK), np.zeros(1, kalman.STEP), np.zeros(cells + 1, kalman.GAIN)
    step["cell_scale"] = cell_scale = max(model.max_voltage_v / 4.25, 1.0)
    pack["noise"], pack["roughness"] = (2e-3 * cell_scale) ** 2, 1.0
    gains["covariance"] = kalman.prior_covariance(cell_scale)
    sums, regressors = np.zeros((3, cells)), np.zeros(cells + 2, REGRESSORS)
    return DeviationFilter(
        pack, step, new_curve(model), np.zeros(cells, CELL), gains, sums, regressors, *np.zeros((2, cells))
    )


@kernel
def correct_cells(deviations: DeviationFilter) -> None:
    """Take in the window's sums and empty them. `pack`, `step` and `curve` already describe the window."""
    pack, step, curve = deviations.pack[0], deviations.step[0], deviations.curve[0]
    cells, gains, sums, regressors = deviations[3:7]
    innovations, weights = deviations.innovations, deviations.weights
    _measure_noise(pack, sums, regressors)
    _predict(pack, step, cells, gains, regressors)
    _correct_by_slope(pack, cells, gains, sums, regressors, innovations, weights)
    _correct_by_level(pack, step, curve, cells, gains, sums, regressors, innovations, weights)
    _recentre(pack, cells, innovations, weights)
    pack.windows += 1
    sums[:] = 0.0
    for index in range(len(regressors)):
        clear_regressors(regressors[index])


@kernel
def _measure_noise(pack: Any, sums: Floats, regressors: Any) -> None:
    """Pool what the cells' lines leave unexplained, and average the loads that they were read under."""
    full, average = regressors[-1], regressors[-2]
    unexplained = freedom = read = 0.0
    for index in range(sums.shape[1]):
        own = regressors[index]
        count, drop_v, _, excitation, _ = load_of(full, own)
        if count > 0:
            read += 1
            average.count += own.count
            average.drop += own.drop
            average.drop_drop += own.drop_drop
            average.polarisation += own.polarisation
            average.drop_polarisation += own.drop_polarisation
        if count > 2:
            along = sums[PRODUCT, index] - drop_v * sums[SUM, index]
            unexplained += max(
                sums[SQUARE, index] - sums[SUM, index] ** 2 / count - along**2 / excitation, 0.0
            )
            freedom += count - 2
    each = 1 / max(read, 1.0)
    average.count *= each
    average.drop *= each
    average.drop_drop *= each
    average.polarisation *= each
    average.drop_polarisation *= each
    pack.noise = max((unexplained + 20 * pack.noise) / (freedom + 20), 1e-8)


@inline
def _set_apart(cell: Any, own: Any, shared: Any) -> None:
    if not cell.apart:
        kalman.copy_gain(shared, own)
        cell.apart = True


@kernel
def _predict(pack: Any, step: Any, cells: Any, gains: Any, regressors: Any) -> None:
    """Move every cell on to this window, and settle which of them can share the gain in it."""
    shared, full = gains[-1], regressors[-1]
    usual_count, usual_drop_v, _, usual_excitation, _ = load_of(full, regressors[-2])
    noise_v = math.sqrt(pack.noise)
    pack.seen = 0
    for index in range(len(cells)):
        cell, own = cells[index], gains[index]
        x = cell.x
        kalman.predict_cell(x, step)
        ordinary = abs(x[SOC]) < _ORDINARY_SOC and abs(x[R0]) < _ORDINARY_RESISTANCE and cell.bled_s == 0
        count = full.count
        if regressors[-2].count > 0:
            count, drop_v, _, excitation, _ = load_of(full, regressors[index])
            ordinary &= abs(count - usual_count) < 0.25 * usual_count
            ordinary &= abs(drop_v - usual_drop_v) < 0.25 * abs(usual_drop_v) + noise_v
            ordinary &= abs(excitation - usual_excitation) < 0.25 * usual_excitation + pack.noise
        if not ordinary:
            _set_apart(cell, own, shared)
        elif cell.apart and kalman.alike(own, shared):
            cell.apart = False
        if cell.apart and cell.seen:
            kalman.predict_gain(own, step, x[SWING], max(abs(x[R0]), _ORDINARY_RESISTANCE))
            # A bleed's current is not known. Its errors add up, so each window gets an hour's share.
            own.covariance[SOC, SOC] += _BLEED_PER_DAY**2 * cell.bled_s / kalman.DAY_S / 24
        cell.bled_s = 0.0
        cell.seen |= count > 0
        pack.seen += cell.seen
    kalman.predict_gain(shared, step, _ORDINARY_SWING, _ORDINARY_RESISTANCE)


@inline
def _common_part(pack: Any, innovations: Floats, weights: Floats, read: float) -> float:
    """What the cells' innovations have in common, which is the string's error and none of theirs."""
    return robust_centre(innovations, weights) if 2 * read > pack.seen else 0.0


@inline
def _slope_noise(pack: Any, excitation: float, resistance: float) -> float:
    """A resistance is not one number: it varies with the size and speed of the current's steps."""
    return (pack.noise + pack.scan_error) / excitation + (0.1 * resistance) ** 2  # type: ignore[no-any-return]


@kernel
def _correct_by_slope(
    pack: Any, cells: Any, gains: Any, sums: Floats, regressors: Any, innovations: Floats, weights: Floats
) -> None:
    shared, full = gains[-1], regressors[-1]
    count, _, _, excitation, follows = load_of(full, regressors[-2])
    # Changes as small as the current sensor's noise would pull every slope towards zero.
    if excitation <= count * pack.least_step_v**2:
        return
    kalman.expect_slope(shared, follows, _slope_noise(pack, excitation, _ORDINARY_RESISTANCE))
    read = 0
    for index in range(len(cells)):
        x = cells[index].x
        count, drop_v, _, excitation, follows = load_of(full, regressors[index])
        slope = (sums[PRODUCT, index] - drop_v * sums[SUM, index]) / excitation
        innovations[index] = slope - x[R0] - follows * x[POLARISATION]
        weights[index] = excitation if count > 1 else 0.0
        read += count > 1
    common = _common_part(pack, innovations, weights, read)
    for index in range(len(cells)):
        cell, own, innovation = cells[index], gains[index], innovations[index] - common
        if weights[index] == 0:
            continue
        if not cell.apart and innovation**2 < _SURPRISE_SIGMAS**2 * shared.variance:
            kalman.correct_cell(cell.x, shared, innovation)
            continue
        _set_apart(cell, own, shared)
        _, _, _, excitation, follows = load_of(full, regressors[index])
        noise = _slope_noise(pack, excitation, max(abs(cell.x[R0]), _ORDINARY_RESISTANCE))
        kalman.expect_slope(own, follows, noise)
        if innovation**2 > _SURPRISE_SIGMAS**2 * own.variance:
            own.covariance[R0, R0] += innovation**2
            kalman.expect_slope(own, follows, noise)
        kalman.correct_cell(cell.x, own, innovation)
        kalman.correct_gain(own)
    kalman.correct_gain(shared)


@kernel
def _linearise(gain: Any, pack: Any, step: Any, curve: Any, soc: float, polarisation: float) -> None:
    """The slope and the doubts for a cell of those deviations. The odder it is, the more they matter."""
    gain.soc_slope_v = slope_at(curve, pack.soc + soc, 0.01)
    doubt_v = slope_doubt(curve, pack.soc + soc / 2, pack.blur) * max(abs(soc), 0.75 * _ORDINARY_SOC)
    gain.curve_doubt_v = math.sqrt(doubt_v**2 + (0.05 * pack.hysteresis_v) ** 2)
    lag_v = pack.recent_load_v * (0.02 + 0.2 * abs(polarisation) + 0.5 * abs(soc))
    gain.lag_doubt_v = math.sqrt(lag_v**2 + (1.5e-4 * step.cell_scale) ** 2)


@inline
def _level_noise(pack: Any, count: float, drop_v: float) -> float:
    return pack.roughness * ((pack.noise + pack.scan_error) / count + (0.01 * drop_v) ** 2)  # type: ignore[no-any-return]


@inline
def _rest_deviation(x: Any, curve: Any, soc: float, typical_v: float) -> float:
    return look_up(curve.voltage_v, soc + x[SOC]) - typical_v + x[OFFSET]  # type: ignore[no-any-return]


@kernel
def _correct_by_level(
    pack: Any,
    step: Any,
    curve: Any,
    cells: Any,
    gains: Any,
    sums: Floats,
    regressors: Any,
    innovations: Floats,
    weights: Floats,
) -> None:
    shared, full = gains[-1], regressors[-1]
    typical_v = look_up(curve.voltage_v, pack.soc)
    count, drop_v, polarisation_v, _, _ = load_of(full, regressors[-2])
    _linearise(shared, pack, step, curve, 0.0, 0.0)
    kalman.expect_level(shared, drop_v, polarisation_v, _level_noise(pack, count, drop_v))
    read = 0
    for index in range(len(cells)):
        cell, gain = cells[index], shared
        x = cell.x
        if cell.apart:
            gain = gains[index]
            _linearise(gain, pack, step, curve, x[SOC], x[POLARISATION])
        count, drop_v, polarisation_v, _, _ = load_of(full, regressors[index])
        expected_v = _rest_deviation(x, curve, pack.soc, typical_v) + x[R0] * drop_v
        expected_v += x[POLARISATION] * polarisation_v
        expected_v += x[CURVE_ERROR] * gain.curve_doubt_v + x[LAG_ERROR] * gain.lag_doubt_v
        innovations[index], weights[index] = sums[SUM, index] / max(count, 1.0) - expected_v, count
        read += count > 0
    common_v = _common_part(pack, innovations, weights, read)

    surprise = rest_v = r0 = polarisation = 0.0
    for index in range(len(cells)):
        cell, innovation_v = cells[index], innovations[index] - common_v
        x = cell.x
        if weights[index] > 0:
            foreseen = innovation_v**2 / shared.variance
            jump = abs(shared.cross[SOC] * innovation_v) > _ORDINARY_SOC * shared.variance
            if cell.apart or jump or foreseen > _SURPRISE_SIGMAS**2:
                _set_apart(cell, gains[index], shared)
                load = load_of(full, regressors[index])
                foreseen = _correct_apart(pack, step, curve, cell, gains[index], load, innovation_v)
            else:
                kalman.correct_cell(x, shared, innovation_v)
            surprise += min(foreseen, 4.0)
        cell.rest_v = _rest_deviation(x, curve, pack.soc, typical_v)
        rest_v, r0, polarisation = rest_v + cell.rest_v, r0 + x[R0], polarisation + x[POLARISATION]
    kalman.correct_gain(shared)
    pack.roughness = min(max(pack.roughness * (0.75 + 0.25 * surprise / max(read, 1)), 1.0), 1e4)
    each = 1 / len(cells)
    pack.mean_rest_v, pack.mean_r0, pack.mean_polarisation = rest_v * each, r0 * each, polarisation * each


@kernel
def _correct_apart(
    pack: Any, step: Any, curve: Any, cell: Any, gain: Any, load: tuple[float, ...], innovation_v: float
) -> float:
    """Correct a cell by its own gain. Returns the squared innovation over its expected variance."""
    x = cell.x
    count, drop_v, polarisation_v, _, _ = load
    noise = _level_noise(pack, count, drop_v)
    _linearise(gain, pack, step, curve, x[SOC], x[POLARISATION])
    kalman.expect_level(gain, drop_v, polarisation_v, noise)
    foreseen: float = innovation_v**2 / gain.variance
    surprised = foreseen > _SURPRISE_SIGMAS**2
    if surprised or abs(gain.cross[SOC] * innovation_v) > _ORDINARY_SOC * gain.variance:
        # Over a long way the tangent misleads: take the chord to the SOC that would explain the voltage.
        soc = pack.soc + x[SOC]
        way = soc_reading(curve, look_up(curve.voltage_v, soc) + innovation_v) - soc
        way = math.copysign(max(abs(way), 1e-3), innovation_v)
        _linearise(gain, pack, step, curve, x[SOC] + way, x[POLARISATION])
        gain.soc_slope_v = slope_at(curve, soc + way / 2, abs(way) / 2)
        if surprised:
            # A jump is no evidence of a leak or a small capacity, though it casts doubt on both.
            gain.covariance[SOC, SOC] += way**2
            gain.covariance[OFFSET, OFFSET] += min(innovation_v**2, (1e-3 * step.cell_scale) ** 2)
            gain.covariance[SWING, SWING] += min(way**2, _ORDINARY_SWING**2)
            gain.covariance[LEAK, LEAK] += 0.05**2
        kalman.expect_level(gain, drop_v, polarisation_v, noise)
    kalman.correct_cell(x, gain, innovation_v)
    kalman.correct_gain(gain)
    x[SOC] = min(max(x[SOC], -1.0), 1.0)
    x[SWING] = max(x[SWING], -0.8)
    return foreseen


@kernel
def _recentre(pack: Any, cells: Any, values: Floats, weights: Floats) -> None:
    """Keep the typical cell in the middle, one state a window: no reading says where that is."""
    state = int(pack.windows) % STATES
    for index in range(len(cells)):
        values[index], weights[index] = cells[index].x[state], cells[index].seen
    centre = robust_centre(values, weights)
    for index in range(len(cells)):
        cells[index].x[state] -= centre * weights[index]
