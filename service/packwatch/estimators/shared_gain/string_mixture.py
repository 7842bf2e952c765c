"""Several hypotheses about the SOC, where one Gaussian cannot describe it.

A Gaussian sum (Alspach and Sorenson, IEEE Trans. Automatic Control 17, 1972) whose size follows the
curve: a hypothesis splits when the OCV bends within its spread, and two merge when it does not bend
between them. On a sloping curve one is left before long; an LFP plateau keeps a dozen.
"""

import math

from packwatch.cell.model import BRANCHES
from packwatch.common.arrays import Record
from packwatch.common.jit import helper
from packwatch.estimators.shared_gain import string_state as at
from packwatch.estimators.shared_gain.string_hypothesis import BLIND_C, knot_at, look_up, rest_voltage
from packwatch.estimators.shared_gain.string_state import HYPOTHESES, STATES

SEEDS = HYPOTHESES - 3
"""How many hypotheses are laid evenly from empty to full when the SOC is not known."""
NARROW = 0.015
"""A hypothesis with this sigma is never split."""
WIDE = 0.035
"""Hypotheses are not merged into one with more than this sigma, unless one had nearly as much alone."""
SPLIT_BEND, MERGE_BEND = 1.2, 0.8
NEGLIGIBLE = 1e-5
UNSEEN_C = 1.5
"""One sigma of the C-rate that may have polarised the cell while it was not watched."""


@helper
def copy(string: Record, source: int, target: int) -> None:
    string.weight[target] = string.weight[source]
    for i in range(STATES):
        string.mean[target, i] = string.mean[source, i]
        for j in range(STATES):
            string.covariance[target, i, j] = string.covariance[source, i, j]


@helper
def normalise(string: Record) -> None:
    total = 0.0
    for k in range(string.count):
        total += string.weight[k]
    for k in range(string.count):
        string.weight[k] /= total


@helper
def remove(string: Record, k: int) -> None:
    string.count -= 1
    copy(string, string.count, k)


@helper
def merge(string: Record, k: int, other: int) -> None:
    """Replace hypothesis `k` by the Gaussian with the moments of it and a later one."""
    x, p, apart = string.mean[k], string.covariance[k], string.cross
    string.weight[k] += string.weight[other]
    share = string.weight[other] / string.weight[k]
    for i in range(STATES):
        apart[i] = string.mean[other, i] - x[i]
        x[i] += share * apart[i]
    for i in range(STATES):
        for j in range(STATES):
            p[i, j] += share * (
                string.covariance[other, i, j] - p[i, j] + (1 - share) * (apart[i] * apart[j])
            )
    remove(string, other)


@helper
def split(string: Record, k: int) -> None:
    """Replace a hypothesis by three with the same moments, which have half its variance of SOC."""
    x, p, shift = string.mean[k], string.covariance[k], string.cross
    for i in range(STATES):
        shift[i] = p[at.SOC, i] * math.sqrt(1.5 / p[at.SOC, at.SOC])
    for i in range(STATES):
        for j in range(STATES):
            p[i, j] -= shift[i] * shift[j] / 3
    for side in (-1.0, 1.0):
        copy(string, k, string.count)
        string.weight[string.count] /= 6
        for i in range(STATES):
            string.mean[string.count, i] = x[i] + side * shift[i]
        string.count += 1
    string.weight[k] *= 2 / 3


@helper
def bend(cell: Record, soc: float, reach: float) -> float:
    """How far the curve departs from a straight line within `reach` of this SOC, over the model's error."""
    chord_v = (rest_voltage(cell, soc - reach, 0.0) + rest_voltage(cell, soc + reach, 0.0)) / 2
    error_v = math.hypot(look_up(cell, at.CURVE_SIGMA, soc), look_up(cell, at.FINE_SIGMA, soc))
    return abs(chord_v - rest_voltage(cell, soc, 0.0)) / error_v


@helper
def regroup(string: Record, cell: Record) -> None:
    """Drop the hypotheses that have lost, and merge and split the others to suit the curve."""
    normalise(string)
    for k in range(string.count - 1, -1, -1):
        if string.weight[k] < NEGLIGIBLE:
            remove(string, k)
    k = 0
    while k < string.count:
        soc, sigma = string.mean[k, at.SOC], math.sqrt(string.covariance[k, at.SOC, at.SOC])
        if sigma > NARROW and string.count + 2 <= HYPOTHESES and bend(cell, soc, 2 * sigma) > SPLIT_BEND:
            split(string, k)
        else:
            for other in range(k + 1, string.count):
                half = (string.mean[other, at.SOC] - soc) / 2
                if abs(half) < WIDE:
                    wider = max(sigma, math.sqrt(string.covariance[other, at.SOC, at.SOC]))
                    joint = math.sqrt(wider * wider + half * half)
                    close = abs(half) < wider / 2 and joint < NARROW
                    overlap = abs(half) < wider and joint < max(WIDE, 1.15 * wider)
                    if close or (overlap and bend(cell, soc + half, 2 * joint) < MERGE_BEND):
                        merge(string, k, other)
                        break
        k += 1


@helper
def reset_state(string: Record, k: int, state: int, mean: float, sigma: float) -> None:
    for j in range(STATES):
        string.covariance[k, state, j] = string.covariance[k, j, state] = 0.0
    string.covariance[k, state, state] = sigma * sigma
    string.mean[k, state] = mean


@helper
def scatter(string: Record, cell: Record, chance: float, reach: float) -> None:
    """Allow, with this chance, that the SOC is not where it was thought to be but within `reach` of it."""
    while string.count > 1:
        merge(string, 0, string.count - 1)
    soc = string.mean[0, at.SOC]
    copy(string, 0, 1)
    for branch in range(BRANCHES):
        ohm = look_up(cell, at.OHM + 1 + branch, 0.5) * string.arrhenius[1 + branch]
        ohm *= string.mean[1, at.SCALE + 1 + branch]
        # A slow branch holds the mean current of a long time, which cannot have been high.
        rate_c = UNSEEN_C / math.sqrt(1 + cell.tau_s[branch] / 3600)
        reset_state(string, 1, at.BRANCH_V + branch, 0.0, ohm * rate_c * cell.capacity_ah)
    reset_state(string, 1, at.HYSTERESIS, 0.0, 0.7)
    reset_state(string, 1, at.FINE_ERROR, 0.0, 1.0)
    reset_state(string, 1, at.LOAD_ERROR, 0.0, 1.0)
    reset_state(string, 1, at.SOC, 0.0, 0.5 / (SEEDS - 1))
    total = 0.0
    for k in range(1, SEEDS + 1):
        copy(string, 1, k)
        string.mean[k, at.SOC] = (k - 1) / (SEEDS - 1)
        string.weight[k] = (1 + ((string.mean[k, at.SOC] - soc) / reach) ** 2 / 4) ** -2.5
        total += string.weight[k]
    for k in range(1, SEEDS + 1):
        string.weight[k] *= chance / total
    string.weight[0] = 1 - chance
    string.count = SEEDS + 1
    string.age_s = string.first_rest_s = string.net = string.gross = 0.0
    for branch in range(BRANCHES):
        string.branch_a[branch] = 0.0


@helper
def _variance(string: Record, state: int) -> float:
    variance = 0.0
    for k in range(string.count):
        apart = string.mean[k, state] - string.blend[state]
        variance += string.weight[k] * (string.covariance[k, state, state] + apart * apart)
    return variance


@helper
def blend(string: Record, cell: Record) -> None:
    """The mean of the hypotheses, and the figures that change only when they do."""
    x = string.blend
    normalise(string)
    for j in range(STATES):
        x[j] = 0.0
    for k in range(string.count):
        for j in range(STATES):
            x[j] += string.weight[k] * string.mean[k, j]
    soc = min(max(x[at.SOC], 0.0), 1.0)

    steady_ohm = 0.0
    for j in range(1 + BRANCHES):
        string.blend_ohm[j] = look_up(cell, at.OHM + j, soc) * x[at.SCALE + j]
        steady_ohm += string.blend_ohm[j] * string.arrhenius[j]
    string.blend_half_gap_v = look_up(cell, at.HALF_GAP, soc) * (1 + x[at.GAP_ERROR])
    knot, share = knot_at(soc)
    curve = (1 - share) * x[at.CURVE + knot] + share * x[at.CURVE + knot + 1]
    string.model_error_v = look_up(cell, at.CURVE_SIGMA, soc) * curve
    string.model_error_v += look_up(cell, at.FINE_SIGMA, soc) * x[at.FINE_ERROR]
    low, high = max(soc - 0.01, 0.0), min(soc + 0.01, 1.0)
    string.slope_v = (look_up(cell, at.OCV, high) - look_up(cell, at.OCV, low)) / (high - low)

    # A current that is not measured may be steady, and then no number of readings reveals its drop.
    hidden = min(string.unseen * BLIND_C * cell.capacity_ah * steady_ohm / max(string.slope_v, 1e-9), 0.3)
    string.soc_sigma = min(math.sqrt(_variance(string, at.SOC) + cell.sigmas.floor**2 + hidden**2), 0.5)
    string.r0_sigma_ohm = (
        math.sqrt(_variance(string, at.SCALE)) * look_up(cell, at.OHM, soc) * string.arrhenius[0]
    )
    string.offset_a = cell.capacity_ah * x[at.OFFSET]
    string.offset_sigma_a = cell.capacity_ah * math.sqrt(_variance(string, at.OFFSET))
