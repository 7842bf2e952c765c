"""Several hypotheses about the SOC, where one Gaussian cannot describe it.

A Gaussian sum (Alspach and Sorenson, IEEE Trans. Automatic Control 17, 1972) whose size follows the
curve: a hypothesis splits when the OCV bends within its spread, and two merge when it does not bend
between them. On a sloping curve one is left within minutes; an LFP plateau keeps a dozen.
"""

import math

from packwatch.cell.model import BRANCHES
from packwatch.estimators import string_state as at
from packwatch.estimators.string_hypothesis import look_up, rest_voltage
from packwatch.estimators.string_state import HYPOTHESES, STATES, Record
from packwatch.jit import inline, kernel

SEEDS = HYPOTHESES - 3
"""How many hypotheses are laid evenly from empty to full when the SOC is not known."""
NARROW = 0.02
"""A hypothesis with this sigma is never split."""
WIDE = 0.06
"""Hypotheses are not merged into one with more than this sigma."""
NEGLIGIBLE = 1e-5


@kernel
def copy(string: Record, source: int, target: int) -> None:
    string.weight[target] = string.weight[source]
    for i in range(STATES):
        string.mean[target, i] = string.mean[source, i]
        for j in range(STATES):
            string.covariance[target, i, j] = string.covariance[source, i, j]


@inline
def remove(string: Record, k: int) -> None:
    string.count -= 1
    copy(string, string.count, k)


@kernel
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


@kernel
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


@kernel
def bend(cell: Record, soc: float, reach: float) -> float:
    """How far the curve departs from a straight line within `reach` of this SOC, over the model's error."""
    chord_v = (rest_voltage(cell, soc - reach, 0.0) + rest_voltage(cell, soc + reach, 0.0)) / 2
    error_v = math.hypot(look_up(cell, at.CURVE_SIGMA, soc), look_up(cell, at.FINE_SIGMA, soc))
    return abs(chord_v - rest_voltage(cell, soc, 0.0)) / error_v


@kernel
def regroup(string: Record, cell: Record) -> None:
    """Drop the hypotheses that have lost, and merge and split the others to suit the curve."""
    for k in range(string.count - 1, -1, -1):
        if string.weight[k] < cell.doubt.negligible:
            remove(string, k)
    k = 0
    while k < string.count:
        soc, sigma = string.mean[k, at.SOC], math.sqrt(string.covariance[k, at.SOC, at.SOC])
        if sigma > cell.doubt.narrow and string.count + 2 <= HYPOTHESES and bend(cell, soc, 2 * sigma) > cell.doubt.split:
            split(string, k)
        else:
            for other in range(k + 1, string.count):
                half = (string.mean[other, at.SOC] - soc) / 2
                if abs(half) < cell.doubt.wide:
                    wider = max(sigma, math.sqrt(string.covariance[other, at.SOC, at.SOC]))
                    joint = math.sqrt(wider * wider + half * half)
                    close = abs(half) < wider / 2 and joint < cell.doubt.narrow
                    if close or (
                        abs(half) < wider and joint < cell.doubt.wide and bend(cell, soc + half, 2 * joint) < cell.doubt.join
                    ):
                        merge(string, k, other)
                        break
        k += 1


@inline
def forget(string: Record, k: int, state: int, mean: float, sigma: float) -> None:
    for j in range(STATES):
        string.covariance[k, state, j] = string.covariance[k, j, state] = 0.0
    string.covariance[k, state, state] = sigma * sigma
    string.mean[k, state] = mean


@kernel
def scatter(string: Record, cell: Record, chance: float, reach: float) -> None:
    """Allow, with this chance, that the SOC is not where it was thought to be but within `reach` of it."""
    while string.count > 1:
        merge(string, 0, string.count - 1)
    soc = string.mean[0, at.SOC]
    copy(string, 0, 1)
    for branch in range(BRANCHES):
        ohm = look_up(cell, at.OHM + 1 + branch, 0.5) * string.warmth[1 + branch]
        ohm *= string.mean[1, at.SCALE + 1 + branch]
        # A slow branch holds the mean current of a long time, which cannot have been high.
        rate_c = cell.doubt.branch_start_c / math.sqrt(1 + cell.tau_s[branch] / 3600)
        forget(string, 1, at.BRANCH_V + branch, 0.0, ohm * rate_c * cell.capacity_ah)
    forget(string, 1, at.HYSTERESIS, 0.0, 0.7)
    forget(string, 1, at.FINE_ERROR, 0.0, 1.0)
    forget(string, 1, at.LOAD_ERROR, 0.0, cell.doubt.load)
    forget(string, 1, at.SOC, 0.0, 0.5 / (SEEDS - 1))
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
