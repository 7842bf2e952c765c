"""The deviation filter's states as `Deviations`, each with the sigma that is right for that cell.

The shared covariance is that of the reference cell. A cell's own is that, scaled by its distance from the
string, plus the disagreement of its own windows.
"""

import math
from typing import NamedTuple

import numpy as np

from packwatch.common.arrays import Floats, Ints, Record
from packwatch.common.jit import helper
from packwatch.estimators.shared_gain.deviation_filter import soc_scale
from packwatch.estimators.shared_gain.deviation_noise import REFERENCE_SOC
from packwatch.estimators.shared_gain.deviation_state import LEAK, R0, SHARED, SOC, SWING, TRAITS, Cells
from packwatch.records.deviations import Deviation, Deviations

_NEAREST_SOC = 0.007
"""A cell that is nearer its string than this is no better known for it."""
_USUAL_SIGMAS = 1.5
"""How far the string usually goes to either side of its mean SOC."""
_LEAST_SPAN = 0.1
_OVERSHOOT = 0.25
_LOAD_ERROR = 0.5
"""The share of a correction for resistance that may be wrong: a joint can change from one day to the next."""

# What is copied of each cell at an assessment, after its traits and their disagreements.
CORRECTED, FORMER_SOC, IDLE_V, STRAY_V = range(2 * TRAITS, 2 * TRAITS + 4)


class Copies(NamedTuple):
    """The filter's state after some rows."""

    rows: Ints
    shared: Record
    cells: Floats
    """(times, figures, cells), NaN for a cell that has never been read."""

    def between(self, start: int, stop: int) -> "Copies":
        """Those in a run of the rows. Its arrays are views, so that a kernel fills in these."""
        times = slice(*self.rows.searchsorted((start, stop)))
        return Copies(self.rows[times] - start, self.shared[times], self.cells[times])


def blank_copies(rows: Ints, cells: int) -> Copies:
    return Copies(rows, np.empty(len(rows), SHARED), np.empty((len(rows), STRAY_V + 1, cells)))


@helper
def copy_state(shared: Record, cells: Cells, copies: Copies, time: int) -> None:
    copies.shared[time], copy = shared, copies.cells[time]
    for trait in range(TRAITS):
        for cell in range(len(cells.silent_s)):
            copy[trait, cell] = cells.x[trait, cell] if cells.silent_s[cell] < math.inf else math.nan
            copy[TRAITS + trait, cell] = cells.disagreement[trait, cell]
    for cell in range(len(cells.silent_s)):
        unread = 0.0 if cells.silent_s[cell] < math.inf else math.nan
        copy[CORRECTED, cell], copy[FORMER_SOC, cell] = cells.corrected[cell], cells.former_soc[cell]
        copy[IDLE_V, cell], copy[STRAY_V, cell] = (
            cells.idle_v[cell] + unread,
            cells.worst_stray_v[cell] + unread,
        )


def report(copies: Copies) -> Deviations:
    # The figures come first in all of these, and then the times and the cells.
    x, shared = np.ascontiguousarray(copies.cells.transpose(1, 0, 2)), copies.shared[:, None]
    p, noise = shared["covariance"].transpose(2, 3, 0, 1), shared["noise"]
    scale = soc_scale(shared["counted_counted"], shared["counted_soc"], noise["slope"])
    misplaced = (_LOAD_ERROR * x[CORRECTED]) ** 2

    def deviation(state: int, unit: Floats | float, variance: Floats, scaling: Floats | float) -> Deviation:
        variance = variance + x[TRAITS + state]
        sigma = np.sqrt(variance + (scaling * x[state]) ** 2)
        return Deviation(unit * x[state], unit * sigma, unit * np.sqrt(variance))

    def at_distance(state: int, prior: Floats, soc: Floats) -> Floats:
        """What is left of the prior does not shrink for a cell that is near its string."""
        scaled = (soc**2 + misplaced + _NEAREST_SOC**2) / REFERENCE_SOC**2
        variance: Floats = p[state, state] * np.maximum(scaled, p[state, state] / prior**2)
        return variance

    # If it has not shrunk, the cell is as far from its string as it is where it comes nearest.
    usual = x[SOC] + x[SWING] * (shared["habit_soc"] - shared["soc"])
    reach = _USUAL_SIGMAS * np.sqrt(shared["habit_variance"])
    nearest = np.maximum(np.abs(usual) - np.abs(x[SWING]) * reach, 0)
    # A slope that is wrong is so in every cycle, and bends such a gap however many cycles are seen.
    bent = nearest * (shared["slope_error"] / np.maximum(2 * reach, _LEAST_SPAN))
    # If it does not leak, it is where it was: months ago, or three times the evidence's mean age ago.
    lost = x[LEAK] * np.clip(-3 * p[SOC, LEAK] / p[LEAK, LEAK], 0.0, shared["days"])
    earlier = np.minimum(np.maximum(np.abs(usual + lost), np.abs(x[SOC] + lost)), np.abs(x[FORMER_SOC]))
    # A cell that began over the rest may have been bled down to them, and a little beyond.
    leaked = np.minimum(lost, -usual) - _OVERSHOOT * np.maximum(usual + lost, 0)

    scaling = noise["slope"] / 2
    return Deviations(
        soc=deviation(SOC, scale, p[SOC, SOC] + misplaced, scaling),
        resistance=deviation(R0, 1.0, p[R0, R0] + shared["ripple_error"] ** 2, 0.0),
        swing=deviation(
            SWING, 1.0, np.maximum(at_distance(SWING, noise["swing"], nearest), bent**2), scaling
        ),
        leak_per_day=deviation(LEAK, scale, at_distance(LEAK, noise["leak_per_day"], earlier), scaling),
        leaked_soc=scale * leaked,
        rested_v=x[IDLE_V],
        stray_v=x[STRAY_V],
        slope_error=np.minimum(shared["slope_error"], 1.0),
    )
