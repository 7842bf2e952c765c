"""What the screen's two kernels remember. Volts are per `scale`, which is 1 for a lithium cell."""

from typing import Any, NamedTuple

import numpy as np

from packwatch.common.arrays import Bytes, Floats, aligned_zeros

FROZEN, WIRE, BLEEDING, SHORT = 1, 2, 4, 8
"""The bits of `Cells.flags`."""


class Cells(NamedTuple):
    """One value a cell in each array."""

    last_v: Floats
    """The last accepted reading."""
    last_a: Floats
    """The current at which that value first appeared."""
    last_s: Floats
    last_odometer_v: Floats
    gain: Floats
    """How many times the typical resistance the cell may have, from 1 up."""
    pending_v: Floats
    """A reading that was rejected and awaits confirmation, less its ohmic part."""
    confirmations: Floats
    """How many readings in a row have agreed with that one."""
    repeats: Floats
    """How many readings in a row have stood still although the current had moved."""
    jump_v: Floats
    """A confirmed jump that has not been classified yet."""
    baseline_v: Floats
    """Where the cell has lately sat against the others."""
    excursion_v: Floats
    """How far it is from there now."""
    flags: Bytes


STRING = np.dtype(
    [
        (name, np.float64)
        for name in (
            "time_s",
            "current_a",
            "relaxing_a",  # The current, smoothed as the polarisation follows it.
            "slow_a",  # And as the baselines do.
            "sway_a",  # The recent peak of the current's distance from that.
            "odometer_v",  # All the change in voltage that the load could account for, added up.
            "ohm",  # The typical step in voltage over the step in current.
            "agreement",  # +1 if those steps always have one sign, and -1 if never.
            "steps",
            "resolution_v",
            "probe",
            "disputed_ah",  # The charge of a current spike, owed if the next row confirms it.
            "disputed",
            "pending",  # How many cells have a pending jump or repeats, at the most.
            "rejected",
            "reversed",
            "compared_s",
            "common_v",
        )
    ]
)
String = Any
"""A record of `STRING`."""


class Limits(NamedTuple):
    """The constants of one pack."""

    scale: float
    capacity_ah: float
    model_ohm: float
    lowest_v: float
    highest_v: float
    knee_v: float
    full_v: float
    short_v: float
    short_clear_v: float
    wire_v: float
    wire_clear_v: float


def new_cells(count: int) -> Cells:
    kinds = (np.uint8 if name == "flags" else np.float64 for name in Cells._fields)
    cells = Cells._make(aligned_zeros((count,), kind) for kind in kinds)
    reset_cells(cells, slice(None))
    return cells


def reset_cells(cells: Cells, which: int | slice) -> None:
    for values in cells:
        values[which] = 0
    cells.last_v[which] = cells.baseline_v[which] = np.nan
    cells.gain[which] = 1
