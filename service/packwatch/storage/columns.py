"""The stored figures, and how each is summed up over time.

These names are part of the spool's format and of the schema: changing them takes a new version of both.
"""

from collections.abc import Iterable

PACK = (
    "current_a",
    "voltage_v",
    "temperature_c",
    "soc",
    "soc_mean",
    "soc_sigma",
    "discharge_limiting_cell",
    "charge_limiting_cell",
    "remaining_ah",
    "remaining_wh",
    "soh_capacity",
    "soh_resistance",
    "charge_power_w",
    "discharge_power_w",
    "balance_gain_ah",
    "current_offset_a",
    "bms_soc",
)
ACROSS_CELLS = ("cell_min_v", "cell_max_v", "median_voltage_v", "median_soc")
CURRENT_RANGE = ("current_min_a", "current_max_a")
CELL = ("voltage_v", "voltage_min_v", "voltage_max_v", "soc")
SLOW = (
    "soc_sigma",
    "r0_ohm",
    "r0_sigma_ohm",
    "capacity_ah",
    "capacity_sigma_ah",
    "leak_a",
    "leak_sigma_a",
    "temperature_c",
    "bleed_ah",
)
SLOW_MEDIANS = ("median_r0_ohm", "median_capacity_ah", "median_leak_a", "median_temperature_c")

SOC_STEPS = 10_000
"""A sample holds each cell's SOC as a whole number of these parts."""
EARLIEST_S = 946_684_800.0
LATEST_S = 7_258_118_400.0
"""A time outside the years 2000 to 2199 comes from a clock that was never set."""


def each(template: str, names: Iterable[str]) -> str:
    """An SQL list with the template filled in once for each name."""
    return ", ".join(template.format(name) for name in names)


def summed_up(names: Iterable[str]) -> str:
    """SQL aggregates over rows that each stand for some number of `samples`."""
    return ", ".join(f"{_aggregate(name)} AS {name}" for name in names)


def _aggregate(name: str) -> str:
    if "_min_" in name:
        return f"min({name})"
    if "_max_" in name:
        return f"max({name})"
    if name.endswith("_cell"):
        return f"mode() WITHIN GROUP (ORDER BY {name})"
    return f"sum({name} * samples) / sum(samples) FILTER (WHERE {name} IS NOT NULL)"
