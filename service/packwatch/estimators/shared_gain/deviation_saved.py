"""The cells' deviations and the learned curve in a checkpoint. A cell that was never read is NaN."""

import numpy as np

from packwatch.cell.model import GRID, SOC_GRID
from packwatch.common.arrays import Record, Saved, by_attribute
from packwatch.estimators.shared_gain.deviation_gain import LEAK, R0, SOC, SWING
from packwatch.estimators.shared_gain.learned_curve import KNOTS, draw_curve, look_up, slope_at

_KNOT_SOC = np.linspace(0, 1, KNOTS)


def save_cells(cells: Record, gains: Record) -> Saved:
    variances = np.diagonal(gains["covariance"], axis1=1, axis2=2).T
    variance = np.where(cells["apart"], variances[:, :-1], variances[:, -1:])
    x = np.where(cells["seen"], cells["x"].T, np.nan)
    ratio = 1 / (1 + x[SWING])
    quantities = {
        "soc_deviation": (x[SOC], variance[SOC]),
        "resistance_ratio": (1 + x[R0], variance[R0]),
        "capacity_ratio": (ratio, variance[SWING] * ratio**4),
        "leak_per_day": (x[LEAK], variance[LEAK]),
    }
    return {
        f"cells/{name}{suffix}": values
        for name, pair in quantities.items()
        for suffix, values in zip(("", "_variance"), pair, strict=True)
    }


def restore_cells(cells: Record, gains: Record, curve: Record, soc: float, saved: Saved) -> None:
    """Resume new cells, for a string at `soc`. Their other states start from the prior."""
    seen = cells["seen"] = np.isfinite(saved["cells/soc_deviation"])
    cells["apart"] = True
    if not seen.any():
        return
    ratio = saved["cells/capacity_ratio"]
    for state, values, variance in (
        (SOC, saved["cells/soc_deviation"], saved["cells/soc_deviation_variance"]),
        (R0, saved["cells/resistance_ratio"] - 1, saved["cells/resistance_ratio_variance"]),
        (SWING, 1 / ratio - 1, saved["cells/capacity_ratio_variance"] / ratio**4),
        (LEAK, saved["cells/leak_per_day"], saved["cells/leak_per_day_variance"]),
    ):
        cells["x"][seen, state] = values[seen]
        gains["covariance"][np.flatnonzero(seen), state, state] = variance[seen]
        gains["covariance"][-1, state, state] = np.median(variance[seen])
    drawn, own_soc = by_attribute(curve), soc + cells["x"][:, SOC]
    cells["rest_v"] = [look_up(drawn.voltage_v, z) - look_up(drawn.voltage_v, soc) for z in own_soc]
    gains["slope_v"] = [slope_at(drawn, z, 0.01) for z in (*own_soc, soc)]


def save_curve(curve: Record) -> Saved:
    midway = curve.copy()
    draw_curve(by_attribute(midway), 0.0)
    return {
        "curve/soc": SOC_GRID.copy(),
        "curve/ocv_v": midway["voltage_v"],
        "curve/slope_soc": _KNOT_SOC.copy(),
        "curve/slope_v_variance": np.diagonal(midway["covariance"])[:KNOTS],
    }


def restore_curve(curve: Record, hysteresis: float, saved: Saved) -> None:
    """Resume a new curve, with the corrections of slope that come nearest to the saved one."""
    if "curve/ocv_v" in saved:
        learned_v = np.interp(SOC_GRID, saved["curve/soc"], saved["curve/ocv_v"])
        middles = (SOC_GRID[1:] + SOC_GRID[:-1]) / 2
        shares = np.column_stack([np.interp(middles, _KNOT_SOC, knot) for knot in np.eye(KNOTS)])
        curve["state"][:KNOTS] = np.linalg.lstsq(shares, np.diff(learned_v - curve["ocv_v"]) * (GRID - 1))[0]
        variance = np.interp(_KNOT_SOC, saved["curve/slope_soc"], saved["curve/slope_v_variance"])
        shrunk = np.sqrt(variance / curve["prior_variance"][:KNOTS])
        curve["covariance"][:KNOTS, :KNOTS] *= np.outer(shrunk, shrunk)
    draw_curve(by_attribute(curve), hysteresis)
