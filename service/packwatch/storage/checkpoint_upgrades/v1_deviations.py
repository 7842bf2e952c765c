"""Version 1 to 2: how each cell of `shared-gain` differs from its string, and the learned voltage curve."""

import numpy as np

from packwatch.common.arrays import Saved

_STATES = ("soc_deviation", "swing", "leak_per_day", "r0_excess", "polarisation_excess", "offset_v")
"""The first columns of `cells_x`. A cell's SOC moves by 1 + swing times the string's."""
_WINDOW = ("age_s", "tail_s", "elapsed_s", "tail_moved", "moved")
_NOT_YET_KNOWN = (
    "place_soc",
    "slope_v",
    "curve_error_soc_variance",
    "lag_error_v_variance",
    "r0_knee_error",
    "usual_soc_variance",
    "usual_soc_travel",
    "counted_soc_squared",
    "counted_times_curve_soc",
)
_KNOTS = 34


def upgrade(old: Saved) -> Saved:
    return _cells(old) | _curve(old)


def _cells(old: Saved) -> Saved:
    """A cell could have a covariance of its own. What that exceeds the median by stays its own."""
    variances = np.diagonal(old["gains_covariance"], axis1=1, axis2=2).T
    variance = np.where(old["cells_apart"], variances[:, :-1], variances[:, -1:])
    shared = np.median(variance, axis=1)
    unread = np.where(old["cells_seen"], 0.0, np.nan)
    each = dict(zip(_STATES, old["cells_x"].T, strict=False))
    each |= {
        f"{name}_own_variance": np.maximum(variance[k] - shared[k], 0) for k, name in enumerate(_STATES[:4])
    }
    each |= {"idle_v": old["cells_rest_v"], "former_soc_deviation": each["soc_deviation"]}
    each |= dict.fromkeys(("curve_error_soc", "lag_error_v", "load_correction_soc", "stray_v"), np.zeros(1))
    window, soc = {name: old[f"window_{name}"][0] for name in _WINDOW}, old["string_soc"][0]
    common = {
        "states": _STATES,
        "covariance": np.diag(shared[: len(_STATES)]),
        "string_soc": soc - window["tail_moved"] - window["moved"],
        "age_s": window["tail_s"] + window["elapsed_s"],
        "watched_days": window["age_s"] / 86_400,
        "usual_soc": soc,
        "slope_error": 1.0,
    } | dict.fromkeys(_NOT_YET_KNOWN, 0.0)
    return {f"cells/{name}": values + unread for name, values in each.items()} | {
        f"deviations/{name}": np.array(values) for name, values in common.items()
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
