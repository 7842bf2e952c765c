"""The zero-state hysteresis model of Han and Sunwoo, and its fit by linear least squares."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from packwatch.common.arrays import Floats

FIVE_TERM_MARGIN = 0.005
"""The five-term formula is singular at empty and at full, so SOC is kept this far from both."""


def five_terms(soc: Floats) -> Floats:
    """1, 1/z, z, ln z and ln(1 - z) along a new last axis: what K0 to K4 multiply."""
    z = np.clip(soc, FIVE_TERM_MARGIN, 1 - FIVE_TERM_MARGIN)
    return np.stack([np.ones_like(z), 1 / z, z, np.log(z), np.log1p(-z)], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class ZeroStateModel:
    """v = K0 + K1 / z + K2 z + K3 ln z + K4 ln(1 - z) + R i + H sign(i), with i positive when charging."""

    five_term: Floats
    """(5,) K0 to K4, in volts."""
    charge_ohm: float
    discharge_ohm: float
    hysteresis_v: float
    error_v: float
    """The root-mean-square error of the fit."""

    def with_resistance_times(self, factor: float) -> Self:
        return replace(self, charge_ohm=self.charge_ohm * factor, discharge_ohm=self.discharge_ohm * factor)


def fit_zero_state(soc: Floats, current_a: Floats, voltage_v: Floats, weight: Floats) -> ZeroStateModel:
    """Equations (5) and (6) of the paper, on rows that all carry current.

    Rows of one sign cannot tell H from K0, so H is then zero and one resistance serves both ways.
    A resistance or an H that comes out negative is dropped, and the rest fitted again.
    """
    charging = current_a > 0
    both_ways = 0.02 < np.average(charging, weights=weight) < 0.98
    if both_ways:
        loads = np.column_stack([current_a * charging, current_a * ~charging, np.sign(current_a)])
    else:
        loads = np.column_stack([current_a])
    regressors = np.hstack([five_terms(soc), loads])
    root = np.sqrt(weight)
    free = np.ones(regressors.shape[1], dtype=bool)
    while True:
        theta = np.zeros(len(free))
        theta[free] = np.linalg.lstsq(regressors[:, free] * root[:, None], voltage_v * root)[0]
        if (theta[5:] >= 0).all():
            break
        free[5:] &= theta[5:] >= 0
    charge_ohm, discharge_ohm, hysteresis_v = theta[5:] if both_ways else (theta[5], theta[5], 0.0)
    return ZeroStateModel(
        five_term=theta[:5],
        charge_ohm=float(charge_ohm),
        discharge_ohm=float(discharge_ohm),
        hysteresis_v=float(hysteresis_v),
        error_v=float(np.sqrt(np.average((regressors @ theta - voltage_v) ** 2, weights=weight))),
    )
