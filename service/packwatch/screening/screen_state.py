"""What the screen's kernel remembers. Thresholds in volts are times `scale`, which is 1 for one cell."""

from typing import Any, NamedTuple

import numpy as np

from packwatch.cell.model import SOC_GRID, CellModel, volts_scale
from packwatch.common.arrays import Bytes, Floats, aligned_zeros
from packwatch.records.rules import Rules

# The bits of `Cells.flags`. The first five are faults; the others say why a reading has a `shift_v`.
FROZEN, WIRE, ERRATIC, SHORT, OUT_OF_RANGE, SHARED_LEADS, DIP = 1, 2, 4, 8, 16, 32, 64
FAULTS = FROZEN | WIRE | ERRATIC | SHORT | OUT_OF_RANGE
SHIFTED = WIRE | SHARED_LEADS | DIP

# The values of `String.miscount`: why the counted charge and the voltage disagree.
UNSEEN_LOAD, UNSEEN_CHARGER, CAPACITY_TOO_LARGE, CAPACITY_TOO_SMALL = 1, 2, 3, 4

GAP_S = 150.0
"""A reading older than this says nothing about the next."""
MEMORY_S = 60.0
"""The time constant of the load's swing and of each cell's baseline."""


class Cells(NamedTuple):
    """One value a cell in each array."""

    voltage_v: Floats
    """What the cell is believed to be at."""
    heard_s: Floats
    """When it last gave a possible reading."""
    off_v: Floats
    """How far that reading was from `voltage_v`: 0 unless it was suspect or shifted."""
    shift_v: Floats
    """What its sense leads add to its readings."""
    away_s: Floats
    """When its readings left `voltage_v`."""
    suspect: Floats
    """How many readings in a row have jumped to one side."""
    unrest: Floats
    """How many of about its last 50 readings were large jumps."""
    gain: Floats
    """How many times as far as the string it may step, from 1 up."""
    step_v: Floats
    """How far this row's reading is from its last, or from `voltage_v` if that is nearer."""
    impossible_v: Floats
    impossible_s: Floats
    impossibles: Floats
    """Its latest reading that no cell can give, when those began, and how many came in a row."""
    baseline_v: Floats
    """Where it has lately sat against the others."""
    excursion_v: Floats
    """How far it is from there now."""
    falls: Floats
    """How many readings in a row have shown a fall."""
    travel_v: Floats
    """How far its reading has moved in this window."""
    still_a: Floats
    still_v: Floats
    still_ah: Floats
    """The string's current and voltage when its reading came to a stand, and the charge since."""
    overdue: Floats
    """For how many windows it has stood still although it should have moved."""
    flags: Bytes


STRING = np.dtype(
    [
        (name, np.float64)
        for name in (
            # The newest row.
            "time_s",
            "current_a",  # The last that was known.
            "accepted_s",  # When a cell last gave a possible reading.
            "unsettled",  # Whether some cell needs a closer look at every row.
            "changed",  # Whether the findings have.
            "compared_s",
            "marked",  # Whether a reading of this batch is to be kept from the estimator.
            "amended",  # Whether one differs from what its cell is believed to be at.
            "rejected",
            "discarded_ah",
            "junk_rows",  # How many rows running were mostly impossible, and the time of the one before.
            "before_junk_s",
            "overload_s",  # For how long the current has been impossibly large.
            "spike_a",  # A leap of the current that awaits confirmation, and its charge.
            "spike_ah",
            # The load lately.
            "high_a",
            "low_a",
            "slow_a",
            "stepped_v",  # The peak of the cells' mean step.
            "swing_v",  # How far the load can have moved a typical cell.
            "baseline_v",  # Where the typical cell has lately been, and the peak of its distance from there.
            "moved_v",
            "step_squares",  # The sum of the string's squared steps: the evidence behind each gain.
            # What is learned of the string and its BMS.
            "ohm",
            "resolution_v",
            "hold_windows",
            "steps",
            "agreement",  # +1 if the voltage always steps with the current, and -1 if always against.
            "late_agreement",  # Likewise with the step of the current before.
            "step_a",
            "sum_aa",
            "sum_av",
            # The open window's sums, and the means of the two before it.
            "window_s",
            "readings",
            "sum_v",
            "sum_a",
            "window_ah",
            "mean_v",
            "mean_a",
            "rise_v",
            "rise_a",
            # Counted charge against voltage.
            "all_frozen",
            "smooth_v",
            "peak_a",
            "most_in_a",
            "most_out_a",
            "anchored_s",
            "high_soc",  # The SOC that the pack has surely been over, and the charge since.
            "since_high_ah",
            "low_soc",
            "since_low_ah",
            "surplus_ah",
            "deficit_ah",
            "idle_s",
            "reversed",
            "miscount",
            "counted_ah",  # The evidence for the miscount.
            "soc_change",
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
    ocv_v: Floats
    lowest_v: float
    highest_v: float
    """No working cell reads outside these two."""
    min_voltage_v: float
    max_voltage_v: float
    knee_v: float
    full_v: float
    """Under the one and over the other, sound cells can move quickly against each other."""
    balanced_v: float
    """From here up, a balancer may be at work."""
    short_v: float
    short_clear_v: float
    wire_v: float
    wire_clear_v: float


def limits_of(model: CellModel, rules: Rules) -> Limits:
    scale, short, wire = volts_scale(model), rules["internal_short"], rules["sensor_fault"]
    knee_v, balanced_v, full_v = np.interp([0.25, 0.7, 0.97], SOC_GRID, model.ocv_v).tolist()
    return Limits(
        scale=scale,
        capacity_ah=float(model.capacity_ah),
        model_ohm=float(model.resistance_at(0.5)[0]),
        ocv_v=np.array(model.ocv_v, np.float64),
        lowest_v=0.1 * scale,
        highest_v=1.35 * float(model.max_voltage_v),
        min_voltage_v=float(model.min_voltage_v),
        max_voltage_v=float(model.max_voltage_v),
        knee_v=knee_v,
        full_v=full_v,
        balanced_v=balanced_v,
        short_v=scale * short.warning,
        short_clear_v=scale * (short.warning - short.hysteresis),
        wire_v=scale * wire.warning,
        wire_clear_v=scale * (wire.warning - wire.hysteresis),
    )


def new_string(limits: Limits) -> String:
    """An array of one record."""
    string = np.zeros(1, STRING)
    string["ohm"] = 2 * limits.model_ohm
    string["resolution_v"] = 0.035 * limits.scale
    for name in ("time_s", "window_s", "mean_v", "rise_v", "smooth_v", "baseline_v"):
        string[name] = np.nan
    string["compared_s"] = string["accepted_s"] = -np.inf
    return string


def new_cells(count: int) -> Cells:
    kinds = (np.uint8 if name == "flags" else np.float64 for name in Cells._fields)
    cells = Cells._make(aligned_zeros((count,), kind) for kind in kinds)
    reset_cells(cells, slice(None))
    return cells


def reset_cells(cells: Cells, which: int | slice) -> None:
    for values in cells:
        values[which] = 0
    cells.voltage_v[which] = cells.baseline_v[which] = cells.still_v[which] = np.nan
    cells.heard_s[which] = -np.inf
    cells.gain[which] = 1
