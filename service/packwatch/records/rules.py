"""The thresholds and timing of one kind of alert."""

from collections.abc import Mapping
from dataclasses import dataclass

from packwatch.records.state import Kind


@dataclass(frozen=True, slots=True, kw_only=True)
class Rule:
    warning: float = 0.0
    """The size of the effect at which it is a warning, in the unit that the table states."""
    critical: float = float("inf")
    sigmas: float = 0.0
    """How many times its own uncertainty the effect must be as well."""
    hysteresis: float = 0.0
    """How far under `warning` the effect must fall for the alert to clear, in the same unit."""
    hold_s: float = 0.0
    """How long the condition must last without a break before the alert is raised."""
    clear_s: float = 0.0
    """How long it must be gone before the alert clears."""
    enabled: bool = True


Rules = Mapping[Kind, Rule]
