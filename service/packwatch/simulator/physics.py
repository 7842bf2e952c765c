"""The simulated cells, and the battery management that keeps them within their voltage limits."""

import math

import numpy as np

from packwatch.cell.model import BRANCHES, GRID
from packwatch.common.arrays import Bools, Floats
from packwatch.common.jit import inline, kernel

# The rows of the array of cells.
SOC, CAPACITY_AH, LEAK_A, LOST_AH, CONTACT_OHM, SCALE, HYSTERESIS, BRANCH_V = range(8)
ROWS = BRANCH_V + BRANCHES
# The columns of the table against SOC.
OCV, HALF_GAP, OHM = range(3)

MOST_LOST = 0.25
"""The share of its capacity that a leak can take from a cell before the balancer keeps up with it."""


@inline
def _look_up(table: Floats, column: int, soc: float) -> float:
    position = min(max(soc, 0.0), 1.0) * (GRID - 1)
    row = min(int(position), GRID - 2)
    value: float = table[row, column] + (position - row) * (table[row + 1, column] - table[row, column])
    return value


@kernel
def simulate(
    cells: Floats,
    table: Floats,
    kept: Floats,
    warmth: Floats,
    hysteresis_rate: float,
    limits_v: tuple[float, float],
    step_s: float,
    until_soc: float,
    direction: float,
    balancer: tuple[float, float, float],
    bled: Bools,
    current_a: Floats,
    voltage_v: Floats,
    soc: Floats,
) -> int:
    """Run until the demand in `current_a` ends or the usable SOC passes `until_soc`; returns the rows.

    The demand is cut back in place to what keeps every cell within its limits. `kept` is what is left
    of each branch's voltage after one step, and `warmth` is each row's factor on all resistances.
    `balancer` is its current, the SOC from which it works, and how far over the lowest cell it bleeds.
    `bled` says when a cell may be bled, and is cut back in place to when it was.
    """
    bleed_a, from_soc, above_v = balancer
    count, hours = cells.shape[1], step_s / 3600
    idle_v, ohm, branch_ohm = np.empty(count), np.empty(count), np.empty((BRANCHES, count))
    for row in range(len(current_a)):
        least_a, most_a, stored_ah, room_ah = -math.inf, math.inf, math.inf, math.inf
        for n in range(count):
            z, scale = cells[SOC, n], cells[SCALE, n] * warmth[row]
            idle_v[n] = _look_up(table, OCV, z) + cells[HYSTERESIS, n] * _look_up(table, HALF_GAP, z)
            ohm[n] = step_ohm = scale * _look_up(table, OHM, z) + cells[CONTACT_OHM, n]
            for k in range(BRANCHES):
                branch_ohm[k, n] = (1 - kept[k]) * scale * _look_up(table, OHM + 1 + k, z)
                step_ohm += branch_ohm[k, n]
                idle_v[n] += kept[k] * cells[BRANCH_V + k, n]
            least_a = max(least_a, (limits_v[0] - idle_v[n]) / step_ohm)
            most_a = min(most_a, (limits_v[1] - idle_v[n]) / step_ohm)
            stored_ah = min(stored_ah, z * cells[CAPACITY_AH, n])
            room_ah = min(room_ah, (1 - z) * cells[CAPACITY_AH, n])
        if direction * (stored_ah / (stored_ah + room_ah) - until_soc) >= 0:
            return row
        # No step may use more than a third of what is left, so the current tapers at either end.
        least_a, most_a = max(least_a, -stored_ah / hours / 3), min(most_a, room_ah / hours / 3)
        amps = current_a[row] = min(max(current_a[row], min(least_a, 0.0)), max(most_a, 0.0))
        highest_unbled_v = idle_v.min() + above_v if bleed_a and amps >= 0 else math.inf
        for n in range(count):
            bled[row, n] &= idle_v[n] > highest_unbled_v and cells[SOC, n] > from_soc
            leak_ah = cells[LEAK_A, n] * hours
            if cells[LOST_AH, n] > MOST_LOST * cells[CAPACITY_AH, n] or cells[SOC, n] <= 0:
                leak_ah = 0.0
            cells[LOST_AH, n] += leak_ah
            change = ((amps - bleed_a * bled[row, n]) * hours - leak_ah) / cells[CAPACITY_AH, n]
            z = soc[row, n] = cells[SOC, n] = cells[SOC, n] + change
            moved = min(hysteresis_rate * abs(change), 1.0)
            cells[HYSTERESIS, n] += moved * (math.copysign(1.0, change) - cells[HYSTERESIS, n])
            volts = _look_up(table, OCV, z) + cells[HYSTERESIS, n] * _look_up(table, HALF_GAP, z)
            for k in range(BRANCHES):
                cells[BRANCH_V + k, n] = kept[k] * cells[BRANCH_V + k, n] + branch_ohm[k, n] * amps
                volts += cells[BRANCH_V + k, n]
            voltage_v[row, n] = volts + ohm[n] * amps
    return len(current_a)
