"""The deviation filter in a checkpoint. A cell that was never read is NaN.

Gaps of SOC are on the scale of the model's curve. The open window, a few minutes at most, is not kept,
nor the resolution of the BMS, which the first readings show.
"""

import numpy as np

from packwatch.common.arrays import Saved
from packwatch.estimators.shared_gain import deviation_state as at
from packwatch.estimators.shared_gain.kernel import State

_STATES = {
    "soc_deviation": at.SOC,
    "swing": at.SWING,
    "leak_per_day": at.LEAK,
    "r0_excess": at.R0,
    "polarisation_excess": at.POLARISATION,
    "offset_v": at.OFFSET,
    "curve_error_soc": at.CURVE_ERROR,
    "lag_error_v": at.LAG_ERROR,
}
_CELLS = {
    "idle_v": "idle_v",
    "former_soc_deviation": "former_soc",
    "load_correction_soc": "corrected",
    "stray_v": "worst_stray_v",
}
_SHARED = {
    "watched_days": "days",
    "place_soc": "soc",
    "slope_v": "slope_v",
    "curve_error_soc_variance": "curve_variance",
    "lag_error_v_variance": "lag_variance",
    "slope_error": "slope_error",
    "r0_knee_error": "ripple_error",
    "usual_soc": "habit_soc",
    "usual_soc_variance": "habit_variance",
    "usual_soc_travel": "habit_weight",
    "counted_soc_squared": "counted_counted",
    "counted_times_curve_soc": "counted_soc",
}


def save_deviations(state: State) -> Saved:
    cells, shared, join, order = state.cells, state.shared[0], state.join[0], list(_STATES.values())
    each = {name: cells.x[row] for name, row in _STATES.items()}
    each |= {
        f"{name}_own_variance": cells.disagreement[row] for name, row in _STATES.items() if row < at.TRAITS
    }
    each |= {name: getattr(cells, field) for name, field in _CELLS.items()}
    common = {name: shared[field] for name, field in _SHARED.items()} | {
        "states": list(_STATES),
        "covariance": shared["covariance"][np.ix_(order, order)],
        "string_soc": join["closed_soc"],
        "age_s": join["since_s"] + state.window[0]["elapsed_s"],
    }
    unread = np.isinf(cells.silent_s)
    return {f"cells/{name}": np.where(unread, np.nan, values) for name, values in each.items()} | {
        f"deviations/{name}": np.array(values) for name, values in common.items()
    }


def restore_deviations(state: State, saved: Saved) -> None:
    """Resume a new filter. A state or a quantity that was not saved keeps its prior."""
    cells, shared, join = state.cells, state.shared[0], state.join[0]
    read = np.isfinite(saved["cells/soc_deviation"])
    cells.silent_s[read] = 0.0

    def each(name: str) -> np.ndarray:
        return np.nan_to_num(saved.get(f"cells/{name}", np.zeros(1)))

    for name, row in _STATES.items():
        cells.x[row] = each(name)
        if row < at.TRAITS:
            cells.disagreement[row] = each(f"{name}_own_variance")
    for name, field in _CELLS.items():
        getattr(cells, field)[:] = each(name)
    known = {name: column for column, name in enumerate(saved["deviations/states"]) if name in _STATES}
    source, target = list(known.values()), [_STATES[name] for name in known]
    shared["covariance"][np.ix_(target, target)] = saved["deviations/covariance"][np.ix_(source, source)]
    for name, field in _SHARED.items():
        shared[field] = saved.get(f"deviations/{name}", shared[field])
    join["closed_soc"], join["since_s"] = saved["deviations/string_soc"], saved["deviations/age_s"]
    join["live"], join["watched_s"] = read.sum(), shared["days"] * at.DAY_S
    join["mean_idle_v"] = cells.idle_v.mean()
    join["mean_r0"], join["mean_polarisation"] = cells.x[[at.R0, at.POLARISATION]].mean(axis=1)
