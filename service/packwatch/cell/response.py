"""The model's voltage under a given current. A row's current flows in the interval that ends there."""

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats, Ints
from packwatch.common.jit import kernel


@kernel
def lagged(progress: Floats, target: Floats, start: float) -> Floats:
    """A first-order lag, which closes 1 - exp(-progress) of its distance to the target in each row."""
    result = np.empty(len(target))
    value = start
    for row in range(len(target)):
        value += (1.0 - np.exp(-progress[row])) * (target[row] - value)
        result[row] = value
    return result


@kernel
def lagged_by_knot(progress: Floats, target: Floats, place: Floats, knots: int, rows: Ints) -> Floats:
    """`lagged` for each knot's share of the target, at the chosen rising rows: (rows, knots).

    `place` is each row's fractional index among the knots, and the shares are those of linear
    interpolation. So the result times a table of resistances is an RC branch's voltage.
    """
    result = np.empty((len(rows), knots))
    values = np.zeros(knots)
    taken = 0
    for row in range(rows[-1] + 1):
        kept = np.exp(-progress[row])
        for knot in range(knots):
            # Without the cut, idle knots decay into subnormal numbers, which are very slow.
            values[knot] = kept * values[knot] if abs(values[knot]) > 1e-30 else 0.0
        below = min(int(place[row]), knots - 2)
        above = place[row] - below
        values[below] += (1.0 - kept) * target[row] * (1.0 - above)
        values[below + 1] += (1.0 - kept) * target[row] * above
        if row == rows[taken]:
            for knot in range(knots):
                result[taken, knot] = values[knot]
            taken += 1
    return result


def hysteresis_state(moved: Floats, rate: float, start: float) -> Floats:
    """h after each row, given the SOC that each row moved."""
    return lagged(rate * np.abs(moved), np.sign(moved), start)


def terminal_voltage(
    model: CellModel, time_s: Floats, current_a: Floats, soc: Floats, temperature_c: Floats, start_h: float
) -> Floats:
    """The voltage of a cell that starts at rest and follows this SOC."""
    step_s = np.diff(time_s, prepend=time_s[0])
    h = hysteresis_state(current_a * step_s / (3600 * model.capacity_ah), model.hysteresis_rate, start_h)
    ohmic_v, *settled_v = model.resistance_at(soc, temperature_c) * current_a
    branches_v = sum(lagged(step_s / tau, v, 0.0) for tau, v in zip(model.tau_s, settled_v, strict=True))
    return np.asarray(model.open_circuit_at(soc, h) + ohmic_v + branches_v)
