"""The member of a family, and the SOC at every point, that explain a history best.

Gauss-Newton on three kinds of equation: each point's voltage, its response to steps of current, and the
charge counted from one point to the next. The last ties only neighbours, so the SOCs are eliminated by
a tridiagonal solve and the cost is linear in the points. Across a gap that tie is simply loose.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.estimators.learning import family as of
from packwatch.estimators.learning.equations import (
    ANY_SOC,
    FINEST,
    Equations,
    Errors,
    History,
    capacity_prior,
)
from packwatch.estimators.learning.family import Family
from packwatch.estimators.learning.tridiagonal import solve_in_place

_COLD_REACHES = (0.08, 0.04, 0.02, *[FINEST] * 7)
_WARM_REACHES = (0.02, *[FINEST] * 4)
"""The span of SOC over which each pass takes slopes. The first passes see only the curve's outline."""
_SETTLED = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    family: Family
    theta: Floats
    sigma: Floats
    soc: Floats
    scale_sigma: Floats
    """The error of each SOC that comes from that of the parameters, ..."""
    last_soc_sigma: float
    """... and the further error of the last."""
    rested_v: Floats
    """Each point's voltage less its overpotential and hysteresis."""
    miss_v: Floats
    sigma_v: Floats
    log_evidence: float
    """How probable the history is in this family, going by the curve and the capacity."""


class Update(NamedTuple):
    soc: Floats
    theta: Floats
    precision: Floats
    """Of the parameters."""
    soc_root: Floats
    """The diagonal of the Cholesky factor of the SOCs' precision."""
    soc_by_theta: Floats


def solve(family: Family, points: Record, errors: Errors, start: Floats | None = None) -> Solution:
    """`start` is the parameters of an earlier solution, which saves some passes."""
    history = History(family, points, errors)
    theta = history.first_parameters() if start is None else start
    soc, prior_sigma = history.first_soc(theta), np.sqrt(np.diag(family.prior_covariance))
    for number, reach in enumerate(_COLD_REACHES if start is None else _WARM_REACHES):
        level, step, rested_v = history.voltages(theta, soc, reach)
        count, prior = history.counts(theta, soc, guessed=number == 0), capacity_prior(family, theta)
        change = gauss_newton(family, theta, soc, level, count, [step, history.idle(theta), prior])
        # A pass moves no parameter by more than two sigmas, and the last ones are damped so as not to ring.
        too_far = max(1.0, np.abs(change.theta / prior_sigma).max() / 2, abs(change.theta[of.CAPACITY]) / 0.3)
        share = (0.7 if reach == FINEST else 1.0) / too_far
        theta, soc = theta + share * change.theta, np.clip(soc + share * change.soc, -0.3, 1.3)
        theta[of.CAPACITY] = np.clip(theta[of.CAPACITY], -2.3, 2.3)
        if reach == FINEST and max(abs(change.theta[of.CAPACITY]), np.abs(change.soc).mean()) < _SETTLED:
            break
    log_evidence = _log_evidence(history, theta, soc, [level, step, count], change)
    # The narrow side of the prior may hold the capacity back, but must not make it look known.
    change.precision[of.CAPACITY, of.CAPACITY] += family.spread.capacity**-2 - prior.weight[0]
    covariance = np.linalg.inv(change.precision)
    return Solution(
        family=family,
        theta=theta,
        sigma=np.sqrt(np.abs(np.diag(covariance))),
        soc=soc,
        scale_sigma=np.sqrt(np.abs((change.soc_by_theta @ covariance * change.soc_by_theta).sum(axis=1))),
        last_soc_sigma=float(1 / change.soc_root[-1]),
        rested_v=rested_v,
        miss_v=level.miss,
        sigma_v=level.sigma,
        log_evidence=log_evidence,
    )


def _log_evidence(
    history: History, theta: Floats, soc: Floats, equations: list[Equations], last: Update
) -> float:
    """How far the curve and the capacity had to be bent, and by Laplace's method how well they then fit."""
    family, shape = history.family, np.r_[of.DENSITY, of.LIFT]
    prior = capacity_prior(family, theta)
    of_curve = -theta[shape] @ family.prior_precision[np.ix_(shape, shape)] @ theta[shape] / 2
    of_capacity = prior.log_likelihood + np.log(prior.sigma[0])
    log_volume = -np.log(last.soc_root).sum() - np.linalg.slogdet(last.precision)[1] / 2
    beyond_ends = np.log1p((np.maximum(np.abs(soc - 0.5) - 0.5, 0) / 0.01) ** 2).sum()
    of_points = sum(each.log_likelihood for each in equations) + log_volume - beyond_ends
    # A pack that stays at one voltage shows one thing, however often it is read.
    most = history.errors.independent
    independent = min(2 + most * np.abs(history.counted).sum(), most, len(soc))
    return float(of_curve + of_capacity + of_points * independent / len(soc))


def gauss_newton(
    family: Family, theta: Floats, soc: Floats, level: Equations, count: Equations, others: list[Equations]
) -> Update:
    """`others` are the equations that involve no SOC."""
    # The normal equations, with the right-hand side as a last column.
    normal = np.column_stack([family.prior_precision, -family.prior_precision @ theta])
    normal[of.CAPACITY, [of.CAPACITY, -1]] = 0.0  # Its prior is among `others`.
    of_level, of_count = level.whitened(), count.whitened()
    for rows in (of_level, *(each.whitened() for each in others)):
        normal += (rows.T @ rows)[:-1]
    few, tied = count.by_theta.shape[1], count.weight
    counted = np.r_[:few, -1]
    normal[:few, counted] += (of_count.T @ of_count)[:-1]

    # The SOCs' own equations.
    by_soc = np.sqrt(level.weight) * level.by_soc
    diagonal, cross, pull = by_soc**2, by_soc[:, None] * of_level, np.sqrt(tied)[:, None] * of_count
    diagonal[1:] += tied
    diagonal[:-1] += tied
    cross[1:, counted] += pull
    cross[:-1, counted] -= pull
    diagonal[0] += ANY_SOC**-2
    cross[0, -1] += (0.5 - soc[0]) * ANY_SOC**-2
    solved = cross.copy()
    solve_in_place(diagonal, -tied, solved)

    normal -= (cross.T @ solved)[:-1]
    change = np.linalg.solve(normal[:, :-1], normal[:, -1])
    soc_change = solved @ np.r_[-change, 1.0]
    return Update(soc_change, change, normal[:, :-1], np.sqrt(diagonal), solved[:, :-1])
