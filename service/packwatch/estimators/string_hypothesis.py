"""One hypothesis about the string: an extended Kalman filter that takes a window of rows at a time.

Within a window the voltage is linear in a few terms that do not depend on the state, so any weighted
sum of its rows is one measurement. Two are used: the mean, and the response to changes of current.
Sensor offset and model error are states, as in Plett, "Battery Management Systems", vol. 2, ch. 3.
"""

import math

from packwatch.arrays import Floats
from packwatch.cell.model import BRANCHES, GRID
from packwatch.estimators import string_state as at
from packwatch.estimators.string_state import KNOTS, STATES, Record
from packwatch.jit import inline, kernel

SMOOTHING = 0.01
"""The least span of SOC to either side over which a slope is taken."""
OUTLIER = 9.0
"""The squared innovation, over its variance, beyond which a measurement is given less weight."""
BLIND_C = 0.3
"""One sigma of a current that is not measured, as a C-rate."""
BLIND_DRIFT = 0.2**2 / 3600
"""The variance of SOC that such a current adds in a second."""
CURVE_MEMORY_S = 30 * 86_400.0


@inline
def look_up(cell: Record, column: int, soc: float) -> float:
    """A column of the model's table, held level beyond empty and full."""
    position = min(max(soc, 0.0), 1.0) * (GRID - 1)
    row = min(int(position), GRID - 2)
    low: float = cell.table[row, column]
    high: float = cell.table[row + 1, column]
    return low + (position - row) * (high - low)


@inline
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


@inline
def shared(string: Record, k: int, soc: float, own: float) -> float:
    return soc + (1 - own) * (string.blend[at.SOC] - string.mean[k, at.SOC])


@kernel
def combine(
    x: Floats, p: Floats, state: int, kept: float, first: int, of_first: float, second: int, of_second: float
) -> None:
    """P = F P F' for the F that replaces one state by a sum of itself and two others."""
    for j in range(STATES):
        p[state, j] = kept * p[state, j] + of_first * p[first, j] + of_second * p[second, j]
    p[state, state] = kept * p[state, state] + of_first * p[state, first] + of_second * p[state, second]
    for j in range(STATES):
        p[j, state] = p[state, j]


@inline
def fade(x: Floats, p: Floats, state: int, kept: float, variance: float) -> None:
    """A step of a Gauss-Markov process that settles at zero with this variance."""
    x[state] *= kept
    combine(x, p, state, kept, state, 0.0, state, 0.0)
    p[state, state] += (1 - kept * kept) * variance


@kernel
def loosen(string: Record, cell: Record, k: int) -> None:
    """Add the process noise of the window, and let passing errors fade."""
    x, p, doubt = string.mean[k], string.covariance[k], cell.doubt
    seconds, throughput = string.window_s, string.throughput
    days = seconds / 86_400
    p[at.SOC, at.SOC] += doubt.counting**2 * (throughput + days) + BLIND_DRIFT * string.blind_s
    p[at.OFFSET, at.OFFSET] += doubt.offset_drift_c**2 * days
    p[at.INVERSE_CAPACITY, at.INVERSE_CAPACITY] += doubt.ageing**2 * (throughput + 0.1 * days)
    for j in range(at.SCALE, at.BRANCH_V):
        if p[j, j] < cell.prior[j, j]:
            drift = doubt.slow_drift if j == at.BRANCH_V - 1 else doubt.resistance_drift
            p[j, j] += (drift * max(string.blend[j], 0.2)) ** 2 * (throughput + days)
    for branch in range(BRANCHES):
        j = at.BRANCH_V + branch
        renewed = 1 - string.terms[at.BRANCH_KEPT + branch] ** 2
        p[j, j] += renewed * (doubt.branch * string.blend[j]) ** 2
    renewed = 1 - string.terms[at.HYSTERESIS_KEPT] ** 2
    p[at.HYSTERESIS, at.HYSTERESIS] += renewed * doubt.hysteresis**2
    for j in range(at.GAP_ERROR, STATES):
        if p[j, j] < cell.prior[j, j]:
            p[j, j] += cell.prior[j, j] * min(seconds / CURVE_MEMORY_S, 1.0)
    fade(x, p, at.FINE_ERROR, math.exp(-throughput / doubt.fine_span - seconds / doubt.fine_s), 1.0)
    fade(x, p, at.LOAD_ERROR, math.exp(-seconds / doubt.load_s), doubt.load**2)


@kernel
def update(string: Record, k: int, innovation: float, noise: float) -> tuple[float, float]:
    """The Kalman update for `string.jacobian`. Returns the squared innovation over its variance, and that."""
    x, p, h, cross = string.mean[k], string.covariance[k], string.jacobian, string.cross
    for j in range(STATES):
        cross[j] = 0.0
    for i in range(STATES):
        weight = h[i]
        if weight != 0:
            for j in range(STATES):
                cross[j] += weight * p[i, j]
    variance = noise
    for j in range(STATES):
        variance += h[j] * cross[j]
    surprise = innovation * innovation / variance
    root = 1 / math.sqrt(variance * max(1.0, surprise / OUTLIER))
    for j in range(STATES):
        cross[j] *= root
        x[j] += cross[j] * root * innovation
    for i in range(STATES):
        weight = cross[i]
        for j in range(STATES):
            p[i, j] -= weight * cross[j]
    return surprise, variance


@kernel
def respond(string: Record, cell: Record, k: int, terms: Floats, soc: float, slope_v: float) -> float:
    """The overpotential for a weighted sum of rows. Sets the Jacobian of all that varies in a window."""
    x, h = string.mean[k], string.jacobian
    for j in range(STATES):
        h[j] = 0.0
    h[at.OFFSET] = -slope_v * x[at.INVERSE_CAPACITY] * terms[at.HOURS]
    h[at.INVERSE_CAPACITY] = slope_v * (terms[at.CHARGE] - x[at.OFFSET] * terms[at.HOURS])
    h[at.HYSTERESIS] = look_up(cell, at.HALF_GAP, soc) * terms[at.HYSTERESIS_KEPT]
    for j in range(1 + BRANCHES):
        h[at.SCALE + j] = look_up(cell, at.OHM + j, shared(string, k, soc, cell.doubt.own)) * terms[at.DRIVE + j]
    for j in range(BRANCHES):
        h[at.BRANCH_V + j] = terms[at.BRANCH_KEPT + j]
    overpotential_v = 0.0
    for j in range(at.SCALE, at.HYSTERESIS):
        overpotential_v += h[j] * x[j]
    return overpotential_v


@kernel
def correct(string: Record, cell: Record, k: int, spread_a: float) -> tuple[float, float]:
    """Take in the window's voltages. Returns the log-likelihood of their mean, and the surprise at it."""
    x, p, h, doubt = string.mean[k], string.covariance[k], string.jacobian, cell.doubt
    level, contrast, rows = string.level, string.contrast, string.sums[at.ONE]

    # The curve is linearised over the spread of the SOC, and its bend there counts as noise.
    soc = x[at.SOC] + counted(x, level)
    hysteresis = x[at.HYSTERESIS] * level[at.HYSTERESIS_KEPT] + level[at.HYSTERESIS_DRIVEN]
    reach = max(math.sqrt(3 * p[at.SOC, at.SOC]), doubt.smoothing)
    below_v = rest_voltage(cell, soc - reach, hysteresis)
    rest_v = rest_voltage(cell, soc, hysteresis)
    above_v = rest_voltage(cell, soc + reach, hysteresis)
    slope_v = max(above_v - below_v, 0.0) / (2 * reach)
    bend_v = (above_v + below_v - 2 * rest_v) / 2 * 3 * p[at.SOC, at.SOC] / reach**2

    overpotential_v = respond(string, cell, k, level, soc, slope_v)
    curve_v, fine_v = look_up(cell, at.CURVE_SIGMA, soc), look_up(cell, at.FINE_SIGMA, shared(string, k, soc, 0.0))
    knot, share = knot_at(soc)
    h[at.SOC] = slope_v
    h[at.FINE_ERROR] = fine_v
    h[at.LOAD_ERROR] = string.load_v
    h[at.GAP_ERROR] = hysteresis * look_up(cell, at.HALF_GAP, soc)
    h[at.LEVEL_ERROR] = string.level_v
    h[at.CURVE + knot] = curve_v * (1 - share)
    h[at.CURVE + knot + 1] = curve_v * share
    error_v = 0.0
    for j in range(at.FINE_ERROR, STATES):
        error_v += h[j] * x[j]
    noise = (doubt.noise * fine_v) ** 2 + (doubt.noise_load * string.load_v) ** 2 + (doubt.bend * bend_v) ** 2
    if string.blind_rows > 0:
        noise += (BLIND_C * cell.capacity_ah * string.blend_ohm.sum()) ** 2
    surprise, variance = update(string, k, level[at.VOLTAGE] - rest_v - overpotential_v - error_v, noise)

    if spread_a > 0:
        overpotential_v = respond(string, cell, k, contrast, soc, slope_v)
        hysteresis = x[at.HYSTERESIS] * contrast[at.HYSTERESIS_KEPT] + contrast[at.HYSTERESIS_DRIVEN]
        rest_v = slope_v * counted(x, contrast) + hysteresis * look_up(cell, at.HALF_GAP, soc)
        noise = (doubt.noise * fine_v) ** 2 / rows + (doubt.noise_step * string.step_v) ** 2
        update(string, k, contrast[at.VOLTAGE] - rest_v - overpotential_v, noise)

    x[at.SOC] = min(max(x[at.SOC], -0.1), 1.05)
    x[at.INVERSE_CAPACITY] = min(max(x[at.INVERSE_CAPACITY], 0.2), 5.0)
    x[at.HYSTERESIS] = min(max(x[at.HYSTERESIS], -1.5), 1.5)
    for j in range(at.SCALE, at.BRANCH_V):
        x[j] = max(x[j], 0.02)
    # Student's t, so that one wild window does not end a hypothesis.
    return -0.5 * (doubt.occam * math.log(variance) + (OUTLIER + 1) * math.log1p(surprise / OUTLIER)), surprise


@inline
def _suppose(string: Record, k: int, state: int, other: int, factor: float, noise: float) -> float:
    """Take it as measured that one state is `factor` times another, or just `factor` if that is -1. Returns its log-likelihood."""
    for j in range(STATES):
        string.jacobian[j] = 0.0
    string.jacobian[state] = 1.0
    value = factor
    if other >= 0:
        string.jacobian[other] = -factor
        value *= string.mean[k, other]
    return -0.5 * min(update(string, k, value - string.mean[k, state], noise)[0], OUTLIER)


@kernel
def recall(string: Record, cell: Record, k: int) -> float:
    """Suppose that the load before the first reading was like that since. Returns the log-likelihood.

    Polarisation and hysteresis left by an unseen past look just like an error of SOC, and last for
    many minutes. A pack that is joined under load has most likely been under that load for a while.
    """
    x, doubt = string.mean[k], cell.doubt
    windows = doubt.past_s / string.window_s
    likeness = doubt.past * math.exp(-string.first_rest_s / 60)
    mean_c, busy_c = string.net * 3600 / string.age_s, string.gross * 3600 / string.age_s
    log_likelihood = 0.0
    for branch in range(1, BRANCHES):
        ohm = look_up(cell, at.OHM + 1 + branch, shared(string, k, x[at.SOC], doubt.own)) * string.warmth[1 + branch]
        kept = math.exp(-string.age_s / cell.tau_s[branch])
        if ohm > 0 and kept > 0.2:
            amps = string.branch_a[branch] + kept * likeness * mean_c * cell.capacity_ah
            sigma_v = ohm * cell.capacity_ah * math.hypot(doubt.past_c, doubt.past_share * busy_c)
            log_likelihood += _suppose(string, k, at.BRANCH_V + branch, at.SCALE + 1 + branch, ohm * amps, sigma_v**2 * windows)
    if busy_c > 0.02 and likeness > 0.3:
        kept = math.exp(-cell.hysteresis_rate * string.gross)
        settled = (1 - kept + kept * likeness / doubt.past) * mean_c / busy_c
        # A discharge began at full at the furthest, so the cell may not have left the other branch yet.
        travelled = min(max(1 - x[at.SOC] if mean_c < 0 else x[at.SOC], 0.0), 1.0)
        left = math.exp(-cell.hysteresis_rate * travelled * busy_c / max(abs(mean_c), 1e-9))
        settled += left * (-math.copysign(1.0, mean_c) - settled)
        log_likelihood += _suppose(string, k, at.HYSTERESIS, -1, settled, doubt.past_hysteresis**2 * windows)
    return log_likelihood


@kernel
def advance(string: Record, cell: Record, k: int) -> None:
    """Move the state to the end of the window."""
    x, p, terms = string.mean[k], string.covariance[k], string.terms
    change = counted(x, terms)
    for branch in range(BRANCHES):
        state, scale, kept = at.BRANCH_V + branch, at.SCALE + 1 + branch, terms[at.BRANCH_KEPT + branch]
        driven_v = look_up(cell, at.OHM + 1 + branch, shared(string, k, x[at.SOC] + change / 2, cell.doubt.own)) * terms[at.DRIVE + 1 + branch]
        x[state] = kept * x[state] + driven_v * x[scale]
        combine(x, p, state, kept, scale, driven_v, scale, 0.0)
    kept = terms[at.HYSTERESIS_KEPT]
    x[at.HYSTERESIS] = kept * x[at.HYSTERESIS] + terms[at.HYSTERESIS_DRIVEN]
    combine(x, p, at.HYSTERESIS, kept, at.SOC, 0.0, at.SOC, 0.0)
    x[at.SOC] += change
    inverse = x[at.INVERSE_CAPACITY]
    combine(x, p, at.SOC, 1.0, at.INVERSE_CAPACITY, change / inverse, at.OFFSET, -inverse * terms[at.HOURS])
