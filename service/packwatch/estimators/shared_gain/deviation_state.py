"""What the deviation filter knows: of each cell, and in one record that all cells share."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.estimators.shared_gain.deviation_noise import DeviationNoise

SOC, SWING, LEAK, R0, POLARISATION, OFFSET, CURVE_ERROR, LAG_ERROR = range(8)
STATES = 8
TRAITS = 4
"""The first states, which cells are judged by."""
DAY_S = 86_400.0


class Cells(NamedTuple):
    """The last axis of each array runs over the cells."""

    x: Floats
    """(STATES, cells)"""
    disagreement: Floats
    """(TRAITS, cells) The variance of each trait that the cell's own windows show, by how far they pull it to
    and fro: a running form of Newey and West's sandwich estimator (Econometrica 55, 1987)."""
    pull: Floats
    """(TRAITS, cells) The sum of those pulls in the present episode."""
    corrected: Floats
    """How much SOC the correction for its resistance was worth, in the windows that its SOC rests on."""
    former_soc: Floats
    """Its gap of SOC, as a mean over the last months."""
    stray_v: Floats
    """How far it has lately been from all that explains it."""
    worst_stray_v: Floats
    """The peak of that, which fades over days."""
    idle_v: Floats
    """Its last level, less what its resistance explains."""
    silent_s: Floats
    """For how long the others have been read and it has not. Infinite until it is first read."""
    elsewhere: Floats
    """For how many windows in a row it has been plainly not where it was expected."""
    bled: Floats
    """1 if it was bled in the open window."""
    level_v: Floats
    ripple_v: Floats
    innovation: Floats
    work: Floats


SHARED = np.dtype(
    [
        ("covariance", np.float64, (STATES, STATES)),
        ("sensitivity", np.float64, STATES),  # H
        ("cross", np.float64, STATES),  # P H'
        ("noise", [(field.name, np.float64) for field in fields(DeviationNoise)]),
        *(
            (name, np.float64)
            for name in (
                "days",  # since the first window
                "soc",  # the place and slope of the last window
                "slope_v",
                "recent_load_v",
                "resolution_v",  # the step in which the BMS rounds, or 0 while that is not known
                "first_cell_v",  # the first cell's reading at the start of the last window
                "curve_variance",  # what each of the model's errors would have if nothing had been read
                "lag_variance",
                "slope_error",  # the relative sigma of the slope, in the windows that the SOCs rest on
                "ripple_error",  # likewise for resistance, which a knee sets wrong alike in all its windows
                "soc_gain",  # the last window's, in SOC a volt
                "habit_weight",  # the mean and variance of the string's place, over its last few cycles
                "habit_soc",
                "habit_variance",
                "stretch_counted",  # the counted and the curve's change of SOC in the present stretch
                "stretch_soc",
                "counted_counted",  # and their sums of products over the stretches before it
                "counted_soc",
            )
        ),
    ],
    align=True,
)
