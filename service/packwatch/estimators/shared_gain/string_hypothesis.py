"""One hypothesis about the string: an extended Kalman filter that takes a window of rows at a time.

Within a window the voltage is linear in a few terms that do not depend on the state, so any weighted
sum of its rows is one measurement. Two are used: the mean, and the response to changes of current.

The size of every noise comes from the blend of all hypotheses. One that chose its own would be
rewarded, window after window, for lying where the curve is flat or the overpotential small.
"""

import math

from packwatch.cell.model import BRANCHES, GRID
from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline, summing_helper
from packwatch.common.vectors import add_scaled, scale_by
from packwatch.estimators.shared_gain import string_state as at
from packwatch.estimators.shared_gain.string_state import KNOTS, STATES

SMOOTHING = 0.007
"""The least span of SOC to either side over which a slope is taken."""
OWN_SOC = 0.36
"""How far from the blend's SOC towards its own a hypothesis looks up its resistances. Their change with
SOC is fitted too loosely to be full evidence of it."""
OUTLIER = 9.0
"""The squared innovation, over its variance, beyond which a measurement is given less weight."""
BLIND_C = 0.3
"""One sigma of a current that is not measured, as a C-rate."""
BLIND_DRIFT = 0.2**2 / 3600
"""The variance of SOC that such a current adds in a second."""
CURVE_MEMORY_DAYS = 30.0
IDLE_WINDOWS = 60
"""The windows at rest that make one measurement of the offset. One is taken in each full discharge."""
PAST_LOAD_S = 860.0
"""For how long after a start the load says something about that before it."""


@helper
def look_up(cell: Record, column: int, soc: float) -> float:
    """A column of the model's table, held level beyond empty and full."""
    position = min(max(soc, 0.0), 1.0) * (GRID - 1)
    row = min(int(position), GRID - 2)
    low: float = cell.table[row, column]
    high: float = cell.table[row + 1, column]
    return low + (position - row) * (high - low)


@helper
def rest_voltage(cell: Record, soc: float, hysteresis: float) -> float:
    """The voltage at rest. Beyond empty and full it goes on as it ended."""
    volts = look_up(cell, at.OCV, soc) + hysteresis * look_up(cell, at.HALF_GAP, soc)
    if soc < 0:
        volts += soc * (GRID - 1) * (cell.table[1, at.OCV] - cell.table[0, at.OCV])
    elif soc > 1:
        volts += (soc - 1) * (GRID - 1) * (cell.table[GRID - 1, at.OCV] - cell.table[GRID - 2, at.OCV])
    return volts


@inline
def knot_at(soc: float) -> tuple[int, float]:
    """The knot of the curve's error below this SOC, and the share of the way to the next."""
    position = min(max(soc, 0.0), 1.0) * (KNOTS - 1)
    knot = min(int(position), KNOTS - 2)
    return knot, position - knot


@inline
def counted(x: Floats, terms: Floats) -> float:
    """The change of SOC since the start of the window."""
    change: float = x[at.INVERSE_CAPACITY] * (terms[at.CHARGE] - x[at.OFFSET] * terms[at.HOURS])
    return change


@helper
def _ohm(string: Record, cell: Record, k: int, index: int) -> float:
    """The model's R0 or branch resistance in the middle of the window, at the reference temperature."""
    soc = string.blend[at.SOC] + OWN_SOC * (string.mean[k, at.SOC] - string.blend[at.SOC])
    return look_up(cell, at.OHM + index, soc + string.terms[at.CHARGE] / 2)


@helper
def _transform(string: Record, k: int, state: int, kept: float, other: int, gained: float) -> None:
    """P = F P F' for the F that makes one state `kept` times itself plus `gained` times another."""
    p = string.covariance[k]
    for j in range(STATES):
        p[state, j] = kept * p[state, j] + gained * p[other, j]
    p[state, state] = kept * p[state, state] + gained * p[state, other]
    for j in range(STATES):
        p[j, state] = p[state, j]


@summing_helper
def _update(string: Record, k: int, innovation: float, noise: float) -> tuple[float, float]:
    """The Kalman update for `string.jacobian`, which it clears.

    Returns the surprise, which is the squared innovation over its variance, and that variance.
    """
    x, p, h, cross = string.mean[k], string.covariance[k], string.jacobian, string.cross
    for j in range(STATES):
        cross[j] = 0.0
    for i in range(STATES):
        add_scaled(cross, h[i], p[i], STATES)
    variance = noise
    for j in range(STATES):
        variance += h[j] * cross[j]
    surprise = innovation * innovation / variance
    root = 1 / math.sqrt(variance * max(1.0, surprise / OUTLIER))
    for j in range(STATES):
        cross[j] *= root
        x[j] += cross[j] * root * innovation
        h[j] = 0.0
    for i in range(STATES):
        add_scaled(p[i], -cross[i], cross, STATES)
    return surprise, variance


@helper
def add_process_noise(string: Record, cell: Record, k: int) -> None:
    """Add the process noise of the window, and let passing errors fade."""
    x, p, sigmas = string.mean[k], string.covariance[k], cell.sigmas
    seconds, throughput = string.window_s, string.throughput
    days = seconds / 86_400
    p[at.SOC, at.SOC] += sigmas.counting**2 * (throughput + days) + BLIND_DRIFT * string.blind_s
    p[at.OFFSET, at.OFFSET] += (sigmas.offset_c / 10) ** 2 * days
    p[at.INVERSE_CAPACITY, at.INVERSE_CAPACITY] += sigmas.ageing**2 * (throughput + days / 10)
    for j in range(at.SCALE, at.BRANCH_V):
        if p[j, j] < cell.prior[j, j]:
            drift = sigmas.slow_drift if j == at.BRANCH_V - 1 else sigmas.resistance_drift
            p[j, j] += (drift * max(string.blend[j], 0.2)) ** 2 * min(throughput + days, 1.0)
    for branch in range(BRANCHES):
        j = at.BRANCH_V + branch
        p[j, j] += (1 - string.terms[at.BRANCH_KEPT + branch] ** 2) * (sigmas.branch * string.blend[j]) ** 2
    p[at.HYSTERESIS, at.HYSTERESIS] += (1 - string.terms[at.HYSTERESIS_KEPT] ** 2) * sigmas.hysteresis**2

    # Each model error returns towards its prior. Even the lasting ones must, or the same misfit, met in
    # cycle after cycle, would drag the curve and the SOC away together.
    kept = string.cross
    lasting = math.exp(-throughput / sigmas.curve_memory - days / CURVE_MEMORY_DAYS)
    for j in range(STATES):
        kept[j] = lasting if j >= at.GAP_ERROR else 1.0
    kept[at.FINE_ERROR] = math.exp(-throughput / sigmas.fine_span - seconds / sigmas.fine_s)
    kept[at.LOAD_ERROR] = math.exp(-seconds / sigmas.load_s)
    for i in range(STATES):
        x[i] *= kept[i]
        scale_by(p[i], kept[i], kept, STATES)
        if i >= at.FINE_ERROR:  # The prior joins only errors that fade alike.
            add_scaled(p[i], 1 - kept[i] ** 2, cell.prior[i], STATES)


@helper
def _respond(string: Record, cell: Record, k: int, terms: Floats, half_gap_v: float, slope_v: float) -> float:
    """The overpotential for a weighted sum of rows. Sets the Jacobian of all that varies in a window."""
    x, h = string.mean[k], string.jacobian
    h[at.OFFSET] = -slope_v * x[at.INVERSE_CAPACITY] * terms[at.HOURS]
    h[at.INVERSE_CAPACITY] = slope_v * (terms[at.CHARGE] - x[at.OFFSET] * terms[at.HOURS])
    h[at.HYSTERESIS] = half_gap_v * terms[at.HYSTERESIS_KEPT]
    for j in range(1 + BRANCHES):
        h[at.SCALE + j] = _ohm(string, cell, k, j) * terms[at.DRIVE + j]
    for j in range(BRANCHES):
        h[at.BRANCH_V + j] = terms[at.BRANCH_KEPT + j]
    overpotential_v = 0.0
    for j in range(at.SCALE, at.HYSTERESIS):
        overpotential_v += h[j] * x[j]
    return overpotential_v


@helper
def correct(string: Record, cell: Record, k: int) -> tuple[float, float]:
    """Take in the window's voltages. Returns the log-likelihood of their mean, and the surprise at it."""
    x, h, sigmas = string.mean[k], string.jacobian, cell.sigmas
    level, contrast = string.level, string.contrast

    # The curve is linearised over the spread of the SOC.
    soc = x[at.SOC] + counted(x, level)
    hysteresis = x[at.HYSTERESIS] * level[at.HYSTERESIS_KEPT] + level[at.HYSTERESIS_DRIVEN]
    reach = max(math.sqrt(3 * string.covariance[k, at.SOC, at.SOC]), SMOOTHING)
    rise_v = rest_voltage(cell, soc + reach, hysteresis) - rest_voltage(cell, soc - reach, hysteresis)
    slope_v, half_gap_v = max(rise_v, 0.0) / (2 * reach), look_up(cell, at.HALF_GAP, soc)

    predicted_v = rest_voltage(cell, soc, hysteresis) + _respond(string, cell, k, level, half_gap_v, slope_v)
    fine_v = look_up(cell, at.FINE_SIGMA, string.blend[at.SOC] + level[at.CHARGE])
    curve_v = look_up(cell, at.CURVE_SIGMA, soc)
    knot, share = knot_at(soc)
    h[at.SOC] = slope_v
    h[at.FINE_ERROR] = fine_v
    h[at.LOAD_ERROR] = sigmas.load * string.load_v
    h[at.GAP_ERROR] = hysteresis * half_gap_v
    h[at.CURVE + knot] = curve_v * (1 - share)
    h[at.CURVE + knot + 1] = curve_v * share
    for j in range(at.FINE_ERROR, STATES):
        predicted_v += h[j] * x[j]
    noise = (sigmas.noise * fine_v) ** 2
    blind_v = string.unseen * BLIND_C * cell.capacity_ah * string.blend_ohm[0]
    surprise, variance = _update(string, k, level[at.VOLTAGE] - predicted_v, noise + blind_v**2)

    if contrast[at.DRIVE] > 0:
        hysteresis = x[at.HYSTERESIS] * contrast[at.HYSTERESIS_KEPT] + contrast[at.HYSTERESIS_DRIVEN]
        predicted_v = slope_v * counted(x, contrast) + hysteresis * half_gap_v
        predicted_v += _respond(string, cell, k, contrast, half_gap_v, slope_v)
        noise = noise / string.sums[at.ONE] + (sigmas.noise_step * string.step_v) ** 2
        _update(string, k, contrast[at.VOLTAGE] - predicted_v, noise)

    # A small and steady reading is probably the sensor's offset, and less surely so the larger it is.
    if not math.isnan(string.idle_c):
        h[at.OFFSET] = 1.0
        noise = IDLE_WINDOWS * (sigmas.standby_c**2 + (0.3 * string.idle_c) ** 2)
        _update(string, k, string.idle_c - x[at.OFFSET], noise)

    # Student's t, so that one wild window does not end a hypothesis.
    return -0.5 * (math.log(variance) + (OUTLIER + 1) * math.log1p(surprise / OUTLIER)), surprise


@helper
def advance(string: Record, cell: Record, k: int) -> None:
    """Move the state to the end of the window, and keep it to what a cell can be."""
    x, terms = string.mean[k], string.terms
    for j in range(at.SCALE, at.BRANCH_V):
        x[j] = min(max(x[j], 0.02), 100.0)
    for branch in range(BRANCHES):
        state, scale, kept = at.BRANCH_V + branch, at.SCALE + 1 + branch, terms[at.BRANCH_KEPT + branch]
        driven_v = _ohm(string, cell, k, 1 + branch) * terms[at.DRIVE + 1 + branch]
        x[state] = kept * x[state] + driven_v * x[scale]
        _transform(string, k, state, kept, scale, driven_v)
    kept = terms[at.HYSTERESIS_KEPT]
    x[at.HYSTERESIS] = min(max(kept * x[at.HYSTERESIS] + terms[at.HYSTERESIS_DRIVEN], -1.5), 1.5)
    _transform(string, k, at.HYSTERESIS, kept, at.HYSTERESIS, 0.0)
    inverse = x[at.INVERSE_CAPACITY] = min(max(x[at.INVERSE_CAPACITY], 0.2), 5.0)
    x[at.OFFSET] = min(max(x[at.OFFSET], -3 * cell.sigmas.offset_c), 3 * cell.sigmas.offset_c)
    change = counted(x, terms)
    x[at.SOC] = min(max(x[at.SOC] + change, -0.1), 1.05)
    # No sigma can be greater than the whole range, however long the step.
    _transform(string, k, at.SOC, 1.0, at.INVERSE_CAPACITY, min(max(change / inverse, -1.0), 1.0))
    _transform(string, k, at.SOC, 1.0, at.OFFSET, -inverse * min(terms[at.HOURS], 24.0))


@helper
def infer_past_load(string: Record, cell: Record, k: int) -> float:
    """Suppose that the load before the first reading was like that since. Returns the log-likelihood.

    Polarisation and hysteresis left by an unseen past look just like an error of SOC, and last for
    many minutes. A pack that is joined under load has most likely been under that load for a while,
    though a discharge cannot have begun above full, nor a charge below empty. The supposition is one
    measurement, spread over the windows of `PAST_LOAD_S`.
    """
    x, h, sigmas = string.mean[k], string.jacobian, cell.sigmas
    windows = PAST_LOAD_S / string.window_s
    loaded = math.exp(-string.first_rest_s / 60)
    mean_c, busy_c = string.net * 3600 / string.age_s, string.gross * 3600 / string.age_s
    travelled = min(max(1 - x[at.SOC] if mean_c < 0 else x[at.SOC], 0.0), 1.0)
    longest_s = 3600 * travelled / max(abs(mean_c), 1e-9)
    log_likelihood = 0.0
    for branch in range(1, BRANCHES):
        state, scale, tau_s = at.BRANCH_V + branch, at.SCALE + 1 + branch, cell.tau_s[branch]
        ohm = _ohm(string, cell, k, 1 + branch) * string.arrhenius[1 + branch]
        kept = math.exp(-string.age_s / tau_s)
        if ohm > 0 and kept > 0.2:
            left_c = mean_c * max(kept - math.exp(-longest_s / tau_s), 0.0)
            h[state], h[scale] = 1.0, -ohm * (string.branch_a[branch] + loaded * left_c * cell.capacity_ah)
            variance_c = (
                sigmas.past_c**2 + (sigmas.past_share * busy_c) ** 2 + loaded * (1 - loaded) * left_c**2
            )
            noise = (ohm * cell.capacity_ah) ** 2 * variance_c * windows
            log_likelihood -= min(_update(string, k, -h[scale] * x[scale] - x[state], noise)[0], OUTLIER) / 2
    if busy_c > 0.02 and loaded > 0.3:
        left = math.exp(-cell.hysteresis_rate * busy_c * longest_s / 3600)
        expected = (1 - left) * mean_c / busy_c - math.copysign(left, mean_c)
        h[at.HYSTERESIS] = 1.0
        noise = (sigmas.past_hysteresis**2 + (1 - loaded) / 4) * windows
        log_likelihood -= min(_update(string, k, expected - x[at.HYSTERESIS], noise)[0], OUTLIER) / 2
    return log_likelihood
