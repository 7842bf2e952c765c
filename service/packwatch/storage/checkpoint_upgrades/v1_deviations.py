"""Version 1 to 2: how each cell of `shared-gain` differs from its string, and the learned voltage curve."""

import numpy as np

from packwatch.common.arrays import Saved

_SOC, _SWING, _LEAK, _R0 = range(4)
"""Columns of `cells_x`. A cell's SOC moves by 1 + swing times the string's."""
_KNOTS = 34


def upgrade(old: Saved) -> Saved:
    return _cells(old) | _curve(old)


def _cells(old: Saved) -> Saved:
    """A cell that was not set apart had the last covariance, which was shared."""
    variances = np.diagonal(old["gains_covariance"], axis1=1, axis2=2).T
    variance = np.where(old["cells_apart"], variances[:, :-1], variances[:, -1:])
    x = np.where(old["cells_seen"], old["cells_x"].T, np.nan)
    capacity_ratio = 1 / (1 + x[_SWING])
    return {
        "cells/soc_deviation": x[_SOC],
        "cells/soc_deviation_variance": variance[_SOC],
        "cells/resistance_ratio": 1 + x[_R0],
        "cells/resistance_ratio_variance": variance[_R0],
        "cells/capacity_ratio": capacity_ratio,
        "cells/capacity_ratio_variance": variance[_SWING] * capacity_ratio**4,
        "cells/leak_per_day": x[_LEAK],
        "cells/leak_per_day_variance": variance[_LEAK],
    }


def _curve(old: Saved) -> Saved:
    """The model's curve with the slope corrected at each knot, and at least a fifth of the model's."""
    model_v = old["curve_ocv_v"][0]
    soc, knots = np.linspace(0, 1, len(model_v)), np.linspace(0, 1, _KNOTS)
    correction_v = np.interp((soc[1:] + soc[:-1]) / 2, knots, old["curve_state"][0, :_KNOTS]) * np.diff(soc)
    rises_v = np.maximum(np.diff(model_v) + correction_v, 0.2 * np.diff(model_v))
    return {
        "curve/soc": soc,
        "curve/ocv_v": model_v[0] + np.r_[0.0, rises_v.cumsum()],
        "curve/slope_soc": knots,
        "curve/slope_v_variance": np.diagonal(old["curve_covariance"][0])[:_KNOTS],
    }
