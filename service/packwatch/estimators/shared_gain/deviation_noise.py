"""What the deviation filter assumes of cells, of the model's errors and of a BMS.

One set serves every chemistry and every pack. It was chosen on the real packs that docs/diagnosis.md
lists, and `python -m tests.bench.tuning` tries it again, leaving one pack out at a time.
"""

from dataclasses import dataclass, replace

REFERENCE_SOC = 5 / 256
"""The gain is designed for a cell that is this far from its string. The model's errors grow in proportion to
that distance, so a cell that is further off needs the same gain, and only has a wider sigma."""


@dataclass(frozen=True, kw_only=True)
class DeviationNoise:
    """Each is one sigma, unless it says otherwise. Volts are those of a 4 V cell."""

    soc: float = 0.03
    """How cells differ before any is read."""
    swing: float = 0.06
    leak_per_day: float = 0.02
    resistance: float = 0.6
    polarisation: float = 0.4
    offset_v: float = 1e-3

    soc_drift: float = 2e-4
    """Process noise, which is how the filter forgets: what a state's random walk gains in a day."""
    swing_drift: float = 1e-3
    leak_drift: float = 1e-4
    resistance_drift: float = 0.02
    offset_drift_v: float = 1e-4
    soc_wear: float = 1e-3
    """The same for one whole charge or discharge."""
    swing_wear: float = 3e-3
    resistance_wear: float = 0.03

    slope: float = 0.15
    """The error of the curve's slope, as a share of the root sum of squares of that slope and
    `slope_floor_v`."""
    slope_floor_v: float = 0.6
    curve_span: float = 0.05
    """The travel of SOC, or else the time, after which that error is another."""
    curve_days: float = 2.0
    knee: float = 0.5
    """On a knee the voltage is that of the particles' surfaces, which relax for hours while balancers work.
    This is the further share of a deviation that is wrong there, and the time after which it is another."""
    knee_s: float = 3600.0
    lag: float = 0.015
    """The share of the recent overpotential by which a cell relaxes otherwise than its string, and how
    fast."""
    lag_s: float = 900.0
    unseen_load_v: float = 0.03
    """The overpotential to allow for where no current is known."""

    reading_v: float = 1e-3
    """The noise of one reading, and what is left of it in the mean of very many."""
    mean_v: float = 2e-4
    skew: float = 0.2
    """The share of the string's ripple by which a reading is off, for being taken at another instant."""
    ripple: float = 0.12
    """The least error of the resistance that one window's ripple gives, since it may hold a single step."""


FITTED = DeviationNoise()
GENERIC = replace(FITTED, slope=0.3)
