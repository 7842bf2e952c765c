"""Every alert's thresholds, debounce and hysteresis, in one table."""

from collections.abc import Mapping
from dataclasses import fields, replace

from packwatch.common.errors import InputError, suggest
from packwatch.records.rules import Rule, Rules

DEFAULTS: Rules = {
    # Resistance over the typical cell's, as a share of it.
    "high_resistance": Rule(warning=0.2, critical=1.0, sigmas=4, hysteresis=0.05, hold_s=600, clear_s=3600),
    # Capacity under the typical cell's, as a share of it.
    "low_capacity": Rule(warning=0.06, critical=0.2, sigmas=4, hysteresis=0.015, hold_s=300, clear_s=3600),
    # Leak beyond the typical cell's, as a share of the capacity per day.
    "self_discharge": Rule(
        warning=0.0007, critical=0.05, sigmas=4, hysteresis=0.0003, hold_s=600, clear_s=3600
    ),
    # SOC away from the typical cell's, where capacity does not explain it.
    "imbalance": Rule(warning=0.035, critical=0.2, sigmas=4, hysteresis=0.01, hold_s=600, clear_s=3600),
    # Volts from the typical cell for which no cause is known, per 4 V of cell.
    "abnormal_voltage": Rule(warning=0.07, critical=0.3, sigmas=4, hysteresis=0.03, hold_s=600, clear_s=3600),
    # A sudden fall against the other cells that the current does not explain, in volts per 4 V of cell.
    "internal_short": Rule(warning=0.15, critical=0.15, hysteresis=0.075, hold_s=3, clear_s=600),
    # Volts beyond the model's limit, per 4 V of cell.
    "under_voltage": Rule(warning=0.0, critical=0.2, hysteresis=0.05, hold_s=2, clear_s=60),
    "over_voltage": Rule(warning=0.0, critical=0.05, hysteresis=0.03, hold_s=2, clear_s=60),
    # Degrees Celsius.
    "over_temperature": Rule(warning=55, critical=65, hysteresis=3, hold_s=5, clear_s=60),
    # Degrees under freezing while lithium cells are charged. The hold outlasts regenerative braking.
    "cold_charge": Rule(warning=0, critical=15, hysteresis=2, hold_s=120, clear_s=600),
    # Opposite jumps of two neighbours, in volts per 4 V of cell. The timing is that of all bad sensors.
    "sensor_fault": Rule(warning=0.15, hysteresis=0.075, hold_s=3, clear_s=600),
    # Seconds without a reading, at the least: a slow or lossy scan is given longer.
    "stale": Rule(warning=5, hold_s=0, clear_s=10),
    "setup": Rule(hold_s=30, clear_s=600),
    "data_loss": Rule(clear_s=600),
}


def with_overrides(overrides: Mapping[str, Mapping[str, float | bool]]) -> Rules:
    """The default table with the changes from `[packs.alerts]`."""
    rules = dict(DEFAULTS)
    names = [field.name for field in fields(Rule)]
    for kind, changes in overrides.items():
        if kind not in rules:
            raise InputError(f"alerts.{kind} is not a kind of alert. {suggest(kind, rules)}")
        for key, value in changes.items():
            if key not in names:
                raise InputError(f"alerts.{kind}.{key} is not a setting. {suggest(key, names)}")
            if isinstance(value, bool) != (key == "enabled"):
                wanted = "true or false" if key == "enabled" else "a number"
                raise InputError(f"alerts.{kind}.{key} is {value}. Give {wanted}.")
            if value != value or (value < 0 and key not in ("warning", "critical")):
                raise InputError(f"alerts.{kind}.{key} is {value}. Give a number that is 0 or more.")
        rule = rules[kind] = replace(rules[kind], **changes)  # type: ignore[arg-type]
        if rule.critical < rule.warning:
            if "critical" in changes:
                raise InputError(f"alerts.{kind}.critical is under its warning, {rule.warning:g}. Set both.")
            rules[kind] = replace(rule, critical=rule.warning)
    return rules
