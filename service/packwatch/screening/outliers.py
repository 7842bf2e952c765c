"""Each reading against its prediction: garbage, lone current spikes, frozen values, a reversed current.

A cell is predicted from its own last reading and the ohmic step since. The gate around that widens with
all that the load could have done in between, which one odometer adds up for the whole string. The
resistance is learned here, roughly, so that the screen depends on no estimator.
"""

import math

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.jit import helper, inline
from packwatch.screening.screen_state import FROZEN, Cells, Limits, String

GATE_V = 0.03
LEARNED_STEPS = 12
"""How many steps of current it takes before the learned resistance and its sign are believed."""
_OHMIC_MARGIN = 1.5
_RELAXATION_S = 30.0
_STEEP_V = 10.0
"""The slope of the open-circuit voltage that the gate allows for, per unit of SOC."""
_DRIFT_V_PER_S = 1e-3
_UNSEEN_LOAD_V = 0.3
_CONFIRMATIONS = 3
_REPEATS = 6
"""A live reading can land on its old value by chance, as one effect offsets another, but not stay there."""
_SPIKE_V = 0.15
_FROZEN_V = 0.008
_MOST_C = 100.0
_STEP_C = 0.05
"""The smallest step of current, as a C-rate, that says something about resistance."""


@inline
def signed_ohm(s: String) -> float:
    """The step to expect: none at first, and the full one, with its sign, once the steps agree."""
    return float(s.ohm * s.agreement)


@inline
def least_ohm(s: String, limits: Limits) -> float:
    return float(max(s.ohm * abs(s.agreement) if s.steps >= LEARNED_STEPS else 0.0, 0.4 * limits.model_ohm))


@inline
def _survey(
    volts: Floats, cells: Cells, limits: Limits, amps: float, ohm: float, gate: float, frozen_a: float
) -> tuple[int, int]:
    """How many cells were read, and how many of those need a closer look."""
    last_v, last_a, last_odometer_v = cells.last_v, cells.last_a, cells.last_odometer_v
    middle_v, reach_v = (limits.highest_v + limits.lowest_v) / 2, (limits.highest_v - limits.lowest_v) / 2
    read = usual = 0
    for c in range(len(volts)):
        step_v, step_a = volts[c] - last_v[c], amps - last_a[c]
        past_gate_v = abs(step_v - ohm * step_a) - gate + last_odometer_v[c]  # NaN for a first reading.
        past_limit_v = abs(volts[c] - middle_v) - reach_v
        expected = (past_limit_v if past_limit_v > past_gate_v else past_gate_v) < -1e-9
        read += volts[c] == volts[c]
        usual += expected & ((step_v != 0) | (abs(step_a) <= frozen_a))
    return read, read - usual


@inline
def _any_pending(volts: Floats, cells: Cells) -> bool:
    """Whether a cell that was read has a jump or a repeat that is still to be confirmed."""
    pending = False
    for c in range(len(volts)):
        pending |= (volts[c] == volts[c]) & (cells.confirmations[c] + cells.repeats[c] != 0)
    return pending


@inline
def _accept(volts: Floats, cells: Cells, read: int, amps: float, time_s: float, odometer_v: float) -> None:
    """`read` is how many of the row have a value, or 0 if that is not known."""
    last_v, last_a, last_s, last_odometer_v = cells.last_v, cells.last_a, cells.last_s, cells.last_odometer_v
    if read == len(volts):  # The same as below, without the masked stores, which are slow.
        for c in range(len(volts)):
            last_a[c], last_v[c] = amps if volts[c] != last_v[c] else last_a[c], volts[c]
            last_s[c], last_odometer_v[c] = time_s, odometer_v
    else:
        for c in range(len(volts)):
            if volts[c] == volts[c]:
                last_a[c], last_v[c] = amps if volts[c] != last_v[c] else last_a[c], volts[c]
                last_s[c], last_odometer_v[c] = time_s, odometer_v


@inline
def _probe(volts: Floats, cells: Cells, s: String, limits: Limits, amps: float) -> None:
    """Learn the resistance, its sign and the sensor's resolution from one cell a row, in turn."""
    c = int(s.probe)
    for _ in range(len(volts)):
        c = c + 1 if c + 1 < len(volts) else 0
        if volts[c] == volts[c]:
            break
    s.probe = c
    step_v, step_a = volts[c] - cells.last_v[c], amps - cells.last_a[c]
    if not abs(step_v) > 1e-6:
        return
    s.resolution_v = min(s.resolution_v, abs(step_v))
    if abs(step_a) > _STEP_C * limits.capacity_ah and cells.confirmations[c] == 0:
        s.steps += 1
        pace = max(1 / (s.steps + 3), 0.02)
        s.ohm *= 1 + 2 * pace if abs(step_v / step_a) > s.ohm else 1 / (1 + 2 * pace)  # A running median.
        s.agreement += pace * (np.sign(step_v * step_a) - s.agreement)
        cells.gain[c] -= 0.02 * (cells.gain[c] - 1)
        if s.steps >= LEARNED_STEPS:
            s.reversed = s.agreement < (-0.2 if s.reversed else -0.7)


@inline
def _is_spike(volts: Floats, cells: Cells, s: String, limits: Limits, amps: float) -> bool:
    """Whether the current leapt while the cells that were read did not follow."""
    expected_v = least_ohm(s, limits) * abs(amps - s.current_a)
    if s.disputed or not expected_v > _SPIKE_V * limits.scale:
        return False
    moved_v, count = 0.0, 0
    for c in range(len(volts)):
        if abs(volts[c] - cells.last_v[c]) >= 0 and abs(amps - cells.last_a[c]) > abs(amps - s.current_a) / 2:
            moved_v += abs(volts[c] - cells.last_v[c])
            count += 1
    return count > 0 and moved_v < 0.1 * expected_v * count


@inline
def _turn_odometer(s: String, limits: Limits, time_s: float, amps: float, charge_ah: float) -> float:
    """Allow for this row's load, and return the current to use: the last known one if it has none."""
    dt_s = time_s - s.time_s if s.time_s == s.time_s else 0.0
    known = amps == amps and charge_ah == charge_ah
    amps = amps if amps == amps else s.current_a
    relaxed_a = (amps - s.relaxing_a) * dt_s / (dt_s + _RELAXATION_S)
    load_v = _STEEP_V * abs(charge_ah) / limits.capacity_ah if known else _UNSEEN_LOAD_V
    s.odometer_v += s.ohm * (_OHMIC_MARGIN * abs(amps - s.current_a) + 3 * abs(relaxed_a))
    s.odometer_v += limits.scale * (load_v + _DRIFT_V_PER_S * dt_s)
    s.relaxing_a += relaxed_a
    s.time_s, s.current_a = time_s, amps
    return amps


@helper
def _look_closer(
    volts: Floats, cells: Cells, s: String, limits: Limits, amps: float, frozen_a: float
) -> None:
    """Blank the readings that nothing confirms, note lasting jumps, and flag values that stand still."""
    ohm, gate_v = signed_ohm(s), GATE_V * limits.scale
    leaning = 0
    for c in range(len(volts)):
        miss_v = volts[c] - cells.last_v[c] - ohm * (amps - cells.last_a[c])
        if abs(miss_v) > gate_v + s.odometer_v - cells.last_odometer_v[c]:
            leaning += 1 if miss_v > 0 else -1
    together = abs(leaning) >= max(6, 0.6 * len(volts))  # Garbage does not move most of a pack one way.

    for c in range(len(volts)):
        v, step_v, step_a = volts[c], volts[c] - cells.last_v[c], amps - cells.last_a[c]
        if v != v:
            continue
        if not limits.lowest_v < v < limits.highest_v:
            volts[c] = math.nan
            s.rejected += 1
            continue
        if step_v != 0:
            cells.flags[c] &= ~FROZEN
            cells.repeats[c] = 0
        elif abs(step_a) > frozen_a or cells.repeats[c]:
            cells.repeats[c] += 1
            cells.flags[c] |= FROZEN * (cells.repeats[c] >= _REPEATS)
        miss_v = step_v - ohm * step_a
        allowed_v = gate_v + cells.gain[c] * (s.odometer_v - cells.last_odometer_v[c])
        if together or step_v == 0 or not abs(miss_v) > allowed_v:
            cells.confirmations[c] = 0
            continue
        ohmic = miss_v * ohm * step_a > 0 and abs(miss_v) < 20 * abs(ohm * step_a)
        if ohmic:  # Perhaps a bad joint, which the estimator must get to see.
            cells.gain[c] = min(1.5 * cells.gain[c], 20)
        agrees = cells.confirmations[c] > 0 and abs(
            v - ohm * amps - cells.pending_v[c]
        ) < gate_v + 0.25 * abs(miss_v)
        cells.confirmations[c] = cells.confirmations[c] + 1 if agrees else 1
        cells.pending_v[c] = v - ohm * amps
        if cells.confirmations[c] < _CONFIRMATIONS:
            volts[c] = math.nan
            s.rejected += 1
        else:
            cells.confirmations[c], cells.jump_v[c] = 0, 0.0 if ohmic else miss_v
    pending = 0
    for c in range(len(volts)):
        pending += cells.confirmations[c] + cells.repeats[c] != 0
    s.pending = pending


@inline
def screen_row(
    volts: Floats, cells: Cells, s: String, limits: Limits, time_s: float, amps: float, charge_ah: float,
) -> tuple[float, float, bool]:  # fmt: skip
    """Screen one row in place. Returns its current and charge, and whether anything was unusual."""
    if abs(amps) > _MOST_C * limits.capacity_ah:
        amps, charge_ah = math.nan, math.nan
        s.rejected += 1
    if _is_spike(volts, cells, s, limits, amps):
        steady_ah = s.current_a * (time_s - s.time_s) / 3600
        s.disputed, s.disputed_ah = amps - s.current_a, charge_ah - steady_ah
        amps, charge_ah = s.current_a, steady_ah
    elif s.disputed:
        if (amps - s.current_a) / s.disputed > 0.5:  # The voltages only lagged.
            charge_ah += s.disputed_ah
        else:
            s.rejected += 1
        s.disputed = 0

    known_a = _turn_odometer(s, limits, time_s, amps, charge_ah)
    frozen_a = (_FROZEN_V * limits.scale + 2 * s.resolution_v) / least_ohm(s, limits)
    if len(volts) == 1 and known_a > 0 and volts[0] > limits.full_v:
        frozen_a = math.inf  # A charger does hold a lone cell's voltage still.
    gate_v = GATE_V * limits.scale + s.odometer_v
    read, unusual = _survey(volts, cells, limits, known_a, signed_ohm(s), gate_v, frozen_a)
    if read == 0:
        return amps, charge_ah, False
    _probe(volts, cells, s, limits, known_a)
    if odd := unusual > 0 or (s.pending > 0 and _any_pending(volts, cells)):
        _look_closer(volts, cells, s, limits, known_a, frozen_a)
    _accept(volts, cells, 0 if odd else read, known_a, time_s, s.odometer_v)
    return amps, charge_ah, odd
