"""The cell model in the form that kernels use: tables on one even grid of SOC."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from packwatch.cell.arrhenius import REFERENCE_C as REFERENCE_C
from packwatch.cell.arrhenius import arrhenius_factor
from packwatch.cell.zero_state import ZeroStateModel, fit_zero_state
from packwatch.common.arrays import Floats

GRID = 257
SOC_GRID = np.linspace(0.0, 1.0, GRID)
BRANCHES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class CellModel:
    """One series position: a cell, a parallel group or a 12 V block.

    With the current i positive when charging, z the SOC and Q the capacity:

        v = ocv(z) + h * hysteresis(z) + R0(z, T) * i + u1 + u2 + u3
        dz/dt = efficiency * i / (3600 Q)
        du_k/dt = (R_k(z, T) * i - u_k) / tau_k
        dh/dz = hysteresis_rate * (1 - sign(i) * h), so that h stays in -1..1
        R(z, T) = R(z) * exp(activation * (1 / T - 1 / 298.15 K))
    """

    name: str
    chemistry: str
    capacity_ah: float
    min_voltage_v: float
    max_voltage_v: float
    ocv_v: Floats
    """(GRID,) Midway between the charge and discharge branches. Strictly increasing."""
    hysteresis_v: Floats
    """(GRID,) Half the gap between the branches. Never negative."""
    hysteresis_rate: float
    resistance_ohm: Floats
    """(1 + BRANCHES, GRID) R0 and then each RC branch, at `REFERENCE_C`. An unused branch is all zero."""
    tau_s: Floats
    """(BRANCHES,) Positive and increasing."""
    activation_k: Floats
    """(1 + BRANCHES,) Activation energy over the gas constant, for each resistance."""
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    error_v: Floats
    """(GRID,) The root-mean-square voltage error of the fit."""
    generic: bool
    """A preset, which was not fitted to the user's cell: its curve and resistances may be far off."""
    fitted_zero_state: ZeroStateModel | None = None
    """Present where the model came from measurements. See `zero_state`."""
    description: str = ""
    credit: str = ""

    def resistance_at(self, soc: Floats | float, temperature_c: Floats | float = REFERENCE_C) -> Floats:
        """R0 and the branches' resistances along the first axis, then the shape of the arguments."""
        tables = zip(self.resistance_ohm, self.activation_k, strict=True)
        return np.array(
            [np.interp(soc, SOC_GRID, table) * arrhenius_factor(k, temperature_c) for table, k in tables]
        )

    def open_circuit_at(self, soc: Floats | float, h: Floats | float = 0.0) -> Floats:
        """The rested voltage. `h` is -1 on the discharge branch and +1 on the charge branch."""
        return np.asarray(
            np.interp(soc, SOC_GRID, self.ocv_v) + h * np.interp(soc, SOC_GRID, self.hysteresis_v)
        )

    def scaled_to(self, capacity_ah: float) -> Self:
        """The same cell with more or less electrode: resistance falls as capacity grows."""
        factor = self.capacity_ah / capacity_ah
        return replace(
            self,
            capacity_ah=capacity_ah,
            resistance_ohm=self.resistance_ohm * factor,
            fitted_zero_state=self.fitted_zero_state and self.fitted_zero_state.with_resistance_times(factor),
        )

    def zero_state(self) -> ZeroStateModel:
        """The zero-state hysteresis model: as fitted, or else from this model's voltage under steady load."""
        if self.fitted_zero_state:
            return self.fitted_zero_state
        inner = slice(3, -3)
        current_a = self.capacity_ah * np.array([[-0.5], [-0.1], [0.1], [0.5]])
        voltage_v = (
            self.ocv_v + np.sign(current_a) * self.hysteresis_v + current_a * self.resistance_ohm.sum(axis=0)
        )
        columns = np.broadcast_arrays(SOC_GRID[inner], current_a, voltage_v[:, inner])
        soc, current_a, voltage_v = (column.ravel() for column in columns)
        return fit_zero_state(soc, current_a, voltage_v, np.ones(len(soc)))


def volts_scale(model: CellModel) -> float:
    """What thresholds in volts are multiplied by: 1 for a cell, and about 3 for a 12 V block."""
    return max(1.0, float(model.ocv_v[GRID // 2]) / 4)
