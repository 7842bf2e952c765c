"""Version 1 to 2: what the screen has learned, and the cells that have fallen."""

import numpy as np

from packwatch.common.arrays import Saved

_FALLEN_BIT = 8


def upgrade(old: Saved) -> Saved:
    return {
        "step_resistance_ohm": old["ohm"][0],
        "sign_agreement": old["agreement"][0],
        "current_steps": old["steps"][0],
        "resolution_v": old["resolution_v"][0],
        "is_current_reversed": old["reversed"][0] != 0,
        "mean_square_step_a2": np.float64(0),
        "mean_step_product_av": np.float64(0),
        "miscount": np.float64(0),
        "miscounted_ah": np.float64(0),
        "miscounted_soc": np.float64(0),
        "baseline_v": old["baseline_v"],
        "has_fallen": old["flags"] & _FALLEN_BIT != 0,
    }
