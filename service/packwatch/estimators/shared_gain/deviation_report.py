"""The deviation filter's states as `Deviations`, each with the sigma that is right for that cell.

The shared covariance is that of the reference cell. A cell's own is that, scaled by its distance from the
string, plus the disagreement of its own windows.
"""

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.estimators.shared_gain.deviation_filter import LEAK, R0, SOC, SWING, Cells, soc_scale
from packwatch.estimators.shared_gain.deviation_noise import REFERENCE_SOC
from packwatch.records.deviations import Deviation, Deviations

_NEAREST_SOC = 0.007
"""A cell that is nearer its string than this is no better known for it."""
_USUAL_SIGMAS = 1.5
"""How far the string usually goes to either side of its mean SOC."""
_LEAST_SPAN = 0.1
_OVERSHOOT = 0.25
_LOAD_ERROR = 0.5
"""The share of a correction for resistance that may be wrong: a joint can change from one day to the next."""


def report(shared: Record, cells: Cells) -> Deviations:
    """`shared` is an element of a record array."""
    x = np.where(np.isinf(cells.silent_s), np.nan, cells.x)
    p, shown, scale = shared.covariance, cells.disagreement, soc_scale(shared)
    misplaced = _LOAD_ERROR * cells.corrected

    def deviation(state: int, unit: float, variance: Floats, scaling: float) -> Deviation:
        noise = np.sqrt(variance + shown[state])
        return Deviation(unit * x[state], unit * np.hypot(noise, scaling * x[state]), unit * noise)

    def at_distance(state: int, prior: float, soc: Floats) -> Floats:
        """What is left of the prior does not shrink for a cell that is near its string."""
        scaled = (soc**2 + misplaced**2 + _NEAREST_SOC**2) / REFERENCE_SOC**2
        variance: Floats = p[state, state] * np.maximum(scaled, p[state, state] / prior**2)
        return variance

    # If it has not shrunk, the cell is as far from its string as it is where it comes nearest.
    usual = x[SOC] + x[SWING] * (shared.habit_soc - shared.soc)
    reach = _USUAL_SIGMAS * np.sqrt(shared.habit_variance)
    nearest = np.maximum(np.abs(usual) - np.abs(x[SWING]) * reach, 0)
    # A slope that is wrong is so in every cycle, and bends such a gap however many cycles are seen.
    bent = nearest * shared.slope_error / max(2 * reach, _LEAST_SPAN)
    # If it does not leak, it is where it was: months ago, or three times the evidence's mean age ago.
    lost = x[LEAK] * min(shared.days, max(-3 * p[SOC, LEAK] / p[LEAK, LEAK], 0.0))
    earlier = np.minimum(np.maximum(np.abs(usual + lost), np.abs(x[SOC] + lost)), np.abs(cells.former_soc))
    # A cell that began over the rest may have been bled down to them, and a little beyond.
    leaked = np.minimum(lost, -usual) - _OVERSHOOT * np.maximum(usual + lost, 0)

    scaling = shared.noise.slope / 2
    return Deviations(
        soc=deviation(SOC, scale, p[SOC, SOC] + misplaced**2, scaling),
        resistance=deviation(R0, 1.0, np.full(len(lost), p[R0, R0] + shared.ripple_error**2), 0.0),
        swing=deviation(
            SWING, 1.0, np.maximum(at_distance(SWING, shared.noise.swing, nearest), bent**2), scaling
        ),
        leak_per_day=deviation(LEAK, scale, at_distance(LEAK, shared.noise.leak_per_day, earlier), scaling),
        leaked_soc=scale * leaked,
        stray_v=np.where(np.isinf(cells.silent_s), np.nan, cells.worst_stray_v),
        slope_error=min(float(shared.slope_error), 1.0),
    )
