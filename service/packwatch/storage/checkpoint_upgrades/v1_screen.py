"""Version 1 to 2: what the screen has learned, and the cells that it has flagged."""

from packwatch.common.arrays import Saved

_FLAG_BITS = {"has_wire_fault": 2, "is_bleeding": 4, "has_fallen": 8}


def upgrade(old: Saved) -> Saved:
    return {
        "step_resistance_ohm": old["ohm"][0],
        "sign_agreement": old["agreement"][0],
        "current_steps": old["steps"][0],
        "resolution_v": old["resolution_v"][0],
        "is_current_reversed": old["reversed"][0] != 0,
        "baseline_v": old["baseline_v"],
        **{name: old["flags"] & bit != 0 for name, bit in _FLAG_BITS.items()},
    }
