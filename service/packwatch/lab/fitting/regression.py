"""The linear part of the fit: with the time constants and their like fixed, voltage is linear in the tables.

The unknowns are four resistance tables, a smooth correction to the slow test's curve, and the share of
that test's gap that is hysteresis. Priors keep each table smooth, and level where there is no data.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from packwatch.cell.model import BRANCHES
from packwatch.common.arrays import Floats

RESISTANCE_KNOTS = np.array([0, 0.04, 0.08, 0.12, 0.17, 0.23, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1])
CORRECTION_KNOTS = np.array([0, 0.025, 0.05, 0.075, *np.linspace(0.1, 0.95, 18), 0.98, 1])
HYSTERESIS_KNOTS = np.array([0, 0.1, 0.25, 0.5, 0.75, 0.9, 1])

_RESISTANCES = (1 + BRANCHES) * len(RESISTANCE_KNOTS)
_SPLITS = [_RESISTANCES, _RESISTANCES + len(CORRECTION_KNOTS)]
TYPICAL_SHARES = np.array([1.0, 0.3, 0.4, 0.4])
"""R0 and the branches of an ordinary cell, over the resistance that a current step shows."""


# Standard deviations of the priors. Of each resistance: its mean about the typical share, and the
# change from knot to knot as a share of its size. A slow branch is held more, as it mimics the OCV.
_LEVEL, _STEP = np.array([2.0, 1.0, 0.4, 0.2]), np.array([0.2, 0.2, 0.12, 0.06])
_STIFF_LEVEL, _STIFF_STEP = np.array([2.0, 0.15, 0.08, 0.05]), np.array([0.2, 0.1, 0.03, 0.015])
# Of the correction, as shares of the cell's voltage: its size, its slope and its bend at each knot.
_CORRECTION = (0.03, 1e-3, 3e-4)


@dataclass(frozen=True, eq=False)
class Tables:
    resistance_ohm: Floats
    """(1 + BRANCHES, RESISTANCE_KNOTS)"""
    correction_v: Floats
    hysteresis_share: Floats

    @classmethod
    def from_vector(cls, vector: Floats) -> "Tables":
        resistance_ohm, correction_v, share = np.split(vector, _SPLITS)
        return cls(resistance_ohm.reshape(1 + BRANCHES, -1), correction_v, share)


@dataclass(frozen=True, eq=False)
class Rows:
    """Equations `columns @ unknowns = target`, each divided by its standard deviation."""

    columns: Floats
    target: Floats

    def residual(self, unknowns: Floats) -> Floats:
        return self.columns @ unknowns - self.target


def place_among(knots: Floats, soc: Floats) -> Floats:
    """The fractional index of each SOC."""
    return np.asarray(np.interp(soc, knots, np.arange(len(knots), dtype=float)))


def shares(knots: Floats, soc: Floats) -> Floats:
    """The weight of each knot in a linear interpolation: (SOCs, knots)."""
    return np.asarray(np.maximum(1 - np.abs(place_among(knots, soc)[:, None] - np.arange(len(knots))), 0.0))


def columns(resistances: list[Floats], soc: Floats, signed_gap_v: Floats) -> Floats:
    """All regressors, given those of the resistances and h times the slow test's half gap."""
    hysteresis = shares(HYSTERESIS_KNOTS, soc) * signed_gap_v[:, None]
    return np.hstack([*resistances, shares(CORRECTION_KNOTS, soc), hysteresis])


def priors(step_ohm: float, middle_v: float, gap_measured: bool, stiff: bool, earlier: Tables | None) -> Rows:
    """All are looser near empty, where a cell changes fast. A resistance's size is from an earlier pass."""
    levels, steps = (_STIFF_LEVEL, _STIFF_STEP) if stiff else (_LEVEL, _STEP)
    near_empty = np.interp(RESISTANCE_KNOTS, [0.1, 0.3], [1.0, 0.0])
    blocks = []
    for row, share in enumerate(TYPICAL_SHARES):
        size_ohm = 0.3 * step_ohm + (earlier.resistance_ohm[row] if earlier else share * step_ohm)
        step_sigma = size_ohm * (steps[row] + 0.4 * near_empty)
        level_sigma = levels[row] * step_ohm * (1 + 9 * near_empty) * np.sqrt(len(near_empty))
        blocks.append(
            _level_and_smooth(share * step_ohm, level_sigma, [(step_sigma[1:] + step_sigma[:-1]) / 2])
        )

    knees = np.interp(CORRECTION_KNOTS, [0.05, 0.2, 0.9, 1.0], [5.0, 1.0, 1.0, 5.0])
    size_v, slope_v, bend_v = np.outer(_CORRECTION, knees * middle_v)
    blocks.append(_level_and_smooth(0.0, size_v, [slope_v[1:], bend_v[1:-1]]))

    ones = np.ones(len(HYSTERESIS_KNOTS))
    level, sigma = (0.5, 1.0) if gap_measured else (1.0, 0.1)
    blocks.append(_level_and_smooth(level, sigma * ones, [0.3 * ones[1:]]))
    return Rows(block_diag(*(b.columns for b in blocks)), np.concatenate([b.target for b in blocks]))


def _level_and_smooth(level: float, level_sigma: Floats, difference_sigmas: list[Floats]) -> Rows:
    """Each value is near the level, and its first (then second) differences are near zero."""
    identity = np.eye(len(level_sigma))
    sigmas = enumerate([level_sigma, *difference_sigmas])
    matrix = np.vstack([np.diff(identity, order, axis=0) / sigma[:, None] for order, sigma in sigmas])
    return Rows(matrix, np.pad(level / level_sigma, (0, len(matrix) - len(level_sigma))))


def solve(blocks: list[Rows], step_ohm: float, middle_v: float) -> Floats:
    """Least squares in which R0 is positive, and no branch and no hysteresis is negative."""
    normal = np.sum([block.columns.T @ block.columns for block in blocks], axis=0)
    moment = np.sum([block.columns.T @ block.target for block in blocks], axis=0)
    lowest = np.zeros(len(normal))
    lowest[: len(RESISTANCE_KNOTS)] = 0.5 * step_ohm
    lowest[slice(*_SPLITS)] = -0.2 * middle_v
    scale = np.sqrt(np.diag(normal))
    root = cholesky(normal / np.outer(scale, scale) + 1e-12 * np.eye(len(normal)))
    target = solve_triangular(root, (moment - normal @ lowest) / scale, trans="T")
    return np.asarray(lowest + nnls(root, target, maxiter=50 * len(normal))[0] / scale)
