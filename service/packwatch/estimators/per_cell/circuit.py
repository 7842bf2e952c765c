"""The cell model, reduced to the small circuit that a paper's method assumes."""

from dataclasses import dataclass

import numpy as np

from packwatch.cell.model import GRID, CellModel
from packwatch.common.arrays import Floats

LINE = np.dtype([("intercept_v", "f8"), ("slope_v", "f8")], align=True)
POINT = np.dtype(
    [("resistance_ohm", "f8", 3), ("activation_k", "f8", 3), ("hysteresis_v", "f8"), ("error_v", "f8")],
    align=True,
)
# A preset's curve belongs to another cell: about 15 mV away from the user's, at 3.7 V.
_PRESET_ERROR = 0.004


@dataclass(frozen=True, eq=False, kw_only=True)
class Circuit:
    """An open-circuit voltage with hysteresis, and three resistances, as tables on the model's grid."""

    ocv_v: Floats
    hysteresis_v: Floats
    hysteresis_rate: float
    error_v: Floats
    resistance_ohm: Floats
    """(3, GRID) R0, the fast branch and the slow branch, at the reference temperature."""
    activation_k: Floats
    """(3, GRID)"""
    tau_s: tuple[float, float]
    """Of the fast and the slow branch."""

    def lines(self) -> np.ndarray:
        """The curve as the straight line of each interval, which is all that a look-up has to fetch."""
        lines = np.zeros(GRID - 1, LINE)
        lines["slope_v"] = np.diff(self.ocv_v) * (GRID - 1)
        lines["intercept_v"] = self.ocv_v[:-1] - lines["slope_v"] * np.arange(GRID - 1) / (GRID - 1)
        return lines

    def points(self) -> np.ndarray:
        """All else, as one cache line for each point of the grid."""
        points = np.zeros(GRID, POINT)
        points["resistance_ohm"], points["activation_k"] = self.resistance_ohm.T, self.activation_k.T
        points["hysteresis_v"], points["error_v"] = self.hysteresis_v, self.error_v
        return points


def reduce(model: CellModel, branches: int) -> Circuit:
    """The circuit with one or two RC branches that is nearest to the model.

    Neighbouring branches are merged, keeping their total resistance, so that the voltage under a steady
    current is unchanged. A lone branch is the slow one, and the fast one is then zero.
    """
    used = [k for k in (1, 2, 3) if model.resistance_ohm[k].any()] or [1]
    fast, slow = ([], used) if branches == 1 else (used[:1], used[1:])
    if branches == 2 and len(used) == 3 and model.tau_s[1] ** 2 < model.tau_s[0] * model.tau_s[2]:
        fast, slow = used[:2], used[2:]
    groups = ([0], fast, slow)
    resistance_ohm = np.array([model.resistance_ohm[group].sum(axis=0) for group in groups])
    shares = [_shares(model.resistance_ohm[group]) for group in groups]
    log_tau = np.log(np.r_[1.0, model.tau_s])
    fast_s, slow_s = (
        float(np.exp(log_tau[groups[k] or used[-1:]] @ (shares[k].mean(axis=1) if groups[k] else [1.0])))
        for k in (1, 2)
    )
    return Circuit(
        ocv_v=model.ocv_v,
        hysteresis_v=model.hysteresis_v,
        hysteresis_rate=float(model.hysteresis_rate),
        error_v=np.maximum(model.error_v, _PRESET_ERROR * model.generic * model.ocv_v.mean()),
        resistance_ohm=resistance_ohm,
        activation_k=np.array([model.activation_k[g] @ s for g, s in zip(groups, shares, strict=True)]),
        tau_s=(fast_s, slow_s),
    )


def _shares(resistance_ohm: Floats) -> Floats:
    some = resistance_ohm + 1e-12
    shares: Floats = some / some.sum(axis=0)
    return shares
