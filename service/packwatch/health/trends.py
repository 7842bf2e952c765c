"""When a cell that is getting worse will reach the critical level."""

import numpy as np

from packwatch.common.arrays import Floats

WINDOW_DAYS = 60
_LEAST_DAYS = 14
_CLEAR = 4.0
"""How many times its own scatter the effect must have risen."""
_LEAST_RISE = 0.05
"""As a share of the critical level."""
_FURTHEST_DAYS = 1825
SPREAD = 3.0
"""Wear speeds up and slows down far more than a fit's error admits, so the range is this factor each way.
tests/bench/trends.py measures how often it holds."""


def days_to_reach(level: float, day: Floats, effect: Floats) -> tuple[float, float] | None:
    """The fewest and most days after the last `day`, or None unless the effect is clearly rising to `level`.

    The line is Theil and Sen's, which one odd day does not move.
    """
    recent = np.isfinite(effect) & (day > day.max(initial=0) - WINDOW_DAYS)
    day, effect = day[recent] - day.max(initial=0), effect[recent]
    if len(day) < _LEAST_DAYS:
        return None
    early, late = np.triu_indices(len(day), 1)
    slope = np.median((effect[late] - effect[early]) / (day[late] - day[early]))
    now = np.median(effect - slope * day)
    scatter = 1.4826 * np.median(np.abs(effect - slope * day - now))
    if slope * np.ptp(day) <= max(_CLEAR * scatter, _LEAST_RISE * level) or max(now, effect[-1]) >= level:
        return None
    days = float((level - now) / slope)
    return (days / SPREAD, days * SPREAD) if days <= _FURTHEST_DAYS else None
