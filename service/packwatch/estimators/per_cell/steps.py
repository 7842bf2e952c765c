"""What follows from the current alone, worked out once a row for all cells of a string."""

import math
from typing import NamedTuple

import numpy as np

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import inline, lean_kernel

UNKNOWN_SOC_VAR = 0.3**2
REFRESH_S = 20.0
# Decays end here, before they reach the subnormal numbers, which some processors are very slow at.
NEGLIGIBLE = 1e-30
# While no current is measured, it is taken to be this large, and to keep its direction this long.
UNSEEN_C_RATE = 0.5
UNSEEN_STEADY_S = 600.0
# The least current that is thought to have polarised the cells before they were first seen.
UNSETTLED_C_RATE = 0.2

STEP = np.dtype(
    [
        ("time_s", "f8"),
        ("dt_s", "f8"),
        ("current_a", "f8"),  # 0 if not known
        ("has_current", "f8"),
        ("mean_current_a", "f8"),  # over the step; it drives the RC branches
        ("charge_ah", "f8"),  # as stored by the cells, so after the efficiency
        ("soc_change", "f8"),  # at the model's capacity
        ("soc_var", "f8"),  # what the step adds to the variance of SOC
        ("unseen_s", "f8"),  # how long the charge has not been known
        ("fast_decay", "f8"),
        ("slow_decay", "f8"),
        ("hysteresis", "f8"),  # from -1 on the discharge branch to 1 on the charge branch
        ("hysteresis_sigma", "f8"),  # how far that may be off, because its start was not seen
        ("unsettled_a", "f8"),  # likewise for the RC branches, as the current that would cause it
        ("lagged_current_a", "f8"),  # through the slow branch
        ("rest_s", "f8"),
        ("refreshed_s", "f8"),  # since the slow tables were looked up; 0 asks for it now
    ],
    align=True,
)


class Plant(NamedTuple):
    """The constants that turn a row into a step."""

    capacity_ah: float
    charge_efficiency: float
    discharge_efficiency: float
    hysteresis_rate: float
    """Infinite for a hysteresis that follows the sign of the current at once."""
    fast_tau_s: float
    slow_tau_s: float
    soc_var_per_s: float
    rest_a: float


def first_step() -> np.ndarray:
    """What stands for the step before the first row."""
    step = np.zeros(1, STEP)
    step["time_s"], step["hysteresis_sigma"] = np.nan, 1.0
    return step


@lean_kernel
def fill_steps(steps: Record, plant: Plant, time_s: Floats, current_a: Floats, charge_ah: Floats) -> None:
    """Fill in a step for each row, after `steps[0]`, which is the last step of the batch before."""
    for row in range(len(time_s)):
        before, step = steps[row], steps[row + 1]
        is_first = math.isnan(before.time_s)
        step.time_s = time_s[row]
        step.dt_s = 0.0 if is_first else max(time_s[row] - before.time_s, 0.0)
        step.has_current = math.isfinite(current_a[row])
        step.current_a = current_a[row] if step.has_current else 0.0
        step.fast_decay = math.exp(-step.dt_s / plant.fast_tau_s)
        step.slow_decay = math.exp(-step.dt_s / plant.slow_tau_s)
        step.soc_var = plant.soc_var_per_s * step.dt_s
        step.refreshed_s = (before.refreshed_s + step.dt_s) * (before.refreshed_s + step.dt_s < REFRESH_S)

        is_rest = abs(step.current_a) <= plant.rest_a
        unsettled_a = max(abs(step.current_a), UNSETTLED_C_RATE * plant.capacity_ah)
        if math.isfinite(charge_ah[row]):
            _count(step, before, plant, charge_ah[row])
            if is_rest and abs(step.mean_current_a) <= plant.rest_a:
                step.rest_s = before.rest_s + step.dt_s
        else:
            _lose_count(step, before, plant, unsettled_a)
        if is_first:  # A load that is found has been there a while: halfway is the best guess.
            step.slow_decay, step.mean_current_a, step.unsettled_a = 0.0, step.current_a / 2, unsettled_a
        step.mean_current_a += NEGLIGIBLE
        lag_a = before.lagged_current_a - step.mean_current_a
        step.lagged_current_a = step.mean_current_a + step.slow_decay * lag_a
        if math.isinf(plant.hysteresis_rate):
            step.hysteresis = before.hysteresis if is_rest else math.copysign(1.0, step.current_a)
            step.hysteresis_sigma = step.hysteresis == 0


@inline
def _count(step: Record, before: Record, plant: Plant, charge_ah: float) -> None:
    step.mean_current_a = 3600 * charge_ah / step.dt_s if step.dt_s > 0 else step.current_a
    step.charge_ah = charge_ah * (plant.charge_efficiency if charge_ah > 0 else plant.discharge_efficiency)
    step.soc_change = step.charge_ah / plant.capacity_ah
    kept = math.exp(-plant.hysteresis_rate * abs(step.soc_change))
    step.hysteresis = kept * before.hysteresis + math.copysign(1 - kept, charge_ah)
    step.hysteresis_sigma = _or_nothing(kept * before.hysteresis_sigma)
    step.unsettled_a = _or_nothing(step.slow_decay * before.unsettled_a)


@inline
def _lose_count(step: Record, before: Record, plant: Plant, unsettled_a: float) -> None:
    step.unseen_s = before.unseen_s + step.dt_s
    steady_s = min(before.unseen_s + step.dt_s / 2, UNSEEN_STEADY_S)
    step.soc_var += 2 * (UNSEEN_C_RATE / 3600) ** 2 * steady_s * step.dt_s
    kept = math.exp(-plant.hysteresis_rate * UNSEEN_C_RATE * step.dt_s / 3600)
    step.hysteresis = _or_nothing(kept * before.hysteresis)
    step.hysteresis_sigma = 1 - kept * (1 - before.hysteresis_sigma)
    step.unsettled_a = unsettled_a + step.slow_decay * (before.unsettled_a - unsettled_a)


@inline
def _or_nothing(value: float) -> float:
    return value if abs(value) > NEGLIGIBLE else 0.0
