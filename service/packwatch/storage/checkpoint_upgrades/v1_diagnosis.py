"""Version 1 to 2: the standing verdicts, and the pack's resistance by band of SOC and temperature."""

import numpy as np

from packwatch.common.arrays import Saved

_KINDS = ("high_resistance", "low_capacity", "self_discharge", "imbalance")


def upgrade(old: Saved) -> Saved:
    """A named cell's group is its own number, or 0 where many were one alert. The others have -1."""
    numbers = np.arange(1, len(old["judged"]) + 1)
    groups = np.where(old["named"], np.where(old["grouped"][:, None], 0, numbers), -1)
    return {
        **{f"{kind}_group": groups[row] for row, kind in enumerate(_KINDS)},
        "abnormal_voltage_group": np.full(len(numbers), -1),
        "is_examined": old["judged"],
        # The baseline was kept by band of SOC, so one in two bands or more shows a cycle.
        "was_loaded": np.array(old["judged"].any()),
        "was_cycled": np.array(old["baseline_counts"].any(axis=1).sum() > 1),
        # Five bands of SOC by eighteen of 5 K, from -30 °C.
        "baseline_assessments": old["baseline_counts"],
        "baseline_resistance_ratio": old["baseline_resistance"],
    }
