"""Version 1 to 2: the standing verdicts, and the pack's resistance by band of SOC and temperature."""

from packwatch.common.arrays import Saved

_KINDS = ("high_resistance", "low_capacity", "self_discharge", "imbalance")


def upgrade(old: Saved) -> Saved:
    return {
        **{f"has_{kind}": old["named"][row] for row, kind in enumerate(_KINDS)},
        **{f"many_have_{kind}": old["grouped"][row] for row, kind in enumerate(_KINDS)},
        "is_judged": old["judged"],
        # Five bands of SOC by eighteen of 5 K, from -30 °C.
        "baseline_assessments": old["baseline_counts"],
        "baseline_resistance_ratio": old["baseline_resistance"],
    }
