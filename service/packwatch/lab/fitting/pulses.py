"""What can be read straight from current steps, relaxations and HPPC pulses, with no optimiser."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from packwatch.cell.arrhenius import coldness
from packwatch.common.arrays import Floats
from packwatch.lab.fitting.labtest import LabTest, runs

LONGEST_STEP_S = 15.0
"""Over a longer interval, a step's voltage is no longer mostly ohmic."""
JUMP_S = 0.5
"""Whatever is faster than this counts as ohmic, as it does to a monitor."""
FAST_RECOVERY_S = 60.0


def step_resistance(test: LabTest) -> float | None:
    """The median of Δv / Δi over large steps of current: equation (3.1) of Klintberg's thesis."""
    step_a, step_v = np.diff(test.current_a), np.diff(test.voltage_v)
    large = (np.abs(step_a) > 0.3 * test.working_a) & (test.step_s[1:] <= LONGEST_STEP_S)
    return float(np.median(step_v[large] / step_a[large])) if large.any() else None


def relaxation_time(test: LabTest) -> float | None:
    """The slow time constant: the median time for 63 % of a long rest's recovery after its first minute."""
    times_s = []
    for first, last in runs(test.resting):
        settled = np.searchsorted(test.time_s, test.time_s[first] + FAST_RECOVERY_S)
        if first > 0 and last in test.rest_ends and last - settled >= 5:
            rest = slice(settled, last + 1)
            times_s.append(_time_to_63_percent(test.time_s[rest], test.voltage_v[rest]))
    known_s = [time_s for time_s in times_s if time_s]
    return float(np.median(known_s)) if known_s else None


def _time_to_63_percent(time_s: Floats, voltage_v: Floats) -> float | None:
    recovery_v = voltage_v[-1] - voltage_v[0]
    if abs(recovery_v) < 5e-4 * voltage_v[0]:
        return None
    share = np.maximum.accumulate((voltage_v - voltage_v[0]) / recovery_v)
    return float(np.interp(1 - np.exp(-1), share, time_s) - time_s[0])


@dataclass(frozen=True)
class Pulse:
    """The Thevenin model that one pulse shows."""

    soc: float
    temperature_c: float
    current_a: float
    ocv_v: float
    r0_ohm: float
    rp_ohm: float
    tau_s: float

    @property
    def cp_f(self) -> float:
        return self.tau_s / self.rp_ohm


def find_pulses(test: LabTest, soc: Floats) -> list[Pulse]:
    """Each steady pulse of 2 to 60 s between rests."""
    time_s = test.time_s
    pulses = []
    for (rest_from, before), (after, rest_to) in pairwise(runs(test.resting)):
        loaded_a = test.current_a[before + 1 : after]
        current_a = float(np.median(loaded_a))
        length_s = time_s[after - 1] - time_s[before]
        rested_s = min(time_s[before] - time_s[rest_from], time_s[rest_to] - time_s[after - 1])
        steady = np.mean(np.abs(loaded_a - current_a) < 0.05 * abs(current_a)) > 0.9
        is_pulse = 2 <= length_s <= 60 and rested_s >= 3 * length_s and len(loaded_a) >= 3 and steady
        if is_pulse and (circuit := _circuit(test, before, after - 1, rest_to, current_a)):
            state = (soc[before], test.temperature_c[before], current_a, test.voltage_v[before])
            pulses.append(Pulse(*map(float, (*state, *circuit))))
    return pulses


def _circuit(
    test: LabTest, before: int, end: int, rest_to: int, current_a: float
) -> tuple[float, ...] | None:
    """R0, Rp and tau, from the rows just before a pulse, at its end and at the end of the rest.

    R0 is the mean of the jumps at both edges, equation (7) of Appiah et al., less what the branch
    adds while a jump is read. The time constant comes from the recovery over four pulse lengths.
    """
    time_s, volts = test.time_s, test.voltage_v
    length_s = time_s[end] - time_s[before]
    on, off = np.searchsorted(time_s, time_s[[before, end]] + JUMP_S)
    recovery = slice(off, min(rest_to + 1, np.searchsorted(time_s, time_s[off] + 4 * length_s)))
    if not (tau_s := _time_to_63_percent(time_s[recovery], volts[recovery])):
        return None
    spans_s = np.array([time_s[on] - time_s[before], time_s[off] - time_s[end], length_s])
    by_on, by_off, by_end = -np.expm1(-spans_s / tau_s)
    in_jumps = (by_on + by_end * by_off) / 2
    jump_ohm = (volts[on] - volts[before] + volts[end] - volts[off]) / (2 * current_a)
    built_up_ohm = (volts[end] - volts[before]) / current_a - jump_ohm
    if by_end - in_jumps < 0.1:
        return None
    rp_ohm = built_up_ohm / (by_end - in_jumps)
    r0_ohm = jump_ohm - in_jumps * rp_ohm
    return (r0_ohm, rp_ohm, tau_s) if min(r0_ohm, rp_ohm) > 0 else None


def pulse_table(test: LabTest, soc: Floats, capacity_ah: float) -> list[Pulse]:
    """From full to empty, the pulse nearest to a 1C discharge of each set at one SOC."""
    sets: list[list[Pulse]] = []
    for pulse in sorted(find_pulses(test, soc), key=lambda pulse: -pulse.soc):
        if not sets or sets[-1][0].soc - pulse.soc > 0.04:
            sets.append([])
        sets[-1].append(pulse)
    return [min(alike, key=lambda pulse: abs(pulse.current_a + capacity_ah)) for alike in sets]


def pulse_activation(pulses: list[Pulse], resistance_ohm: Floats) -> float:
    """The slope of ln R against 1 / T, beside a parabola in SOC."""
    soc, temperature_c = np.array([(pulse.soc, pulse.temperature_c) for pulse in pulses]).T
    regressors = np.column_stack([1e3 * coldness(temperature_c), np.vander(soc, 3)])
    return 1e3 * float(np.linalg.lstsq(regressors, np.log(resistance_ohm))[0][0])
