"""Finding a cell model by preset name or by path."""

from pathlib import Path

import numpy as np

from packwatch.cell.model import GRID, SOC_GRID, CellModel

_CURVES = {
    "nmc": (
        [0, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1],
        [3.0, 3.36, 3.45, 3.58, 3.67, 3.85, 4.06, 4.19],
        2.5,
        4.25,
    ),
    "nca": (
        [0, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1],
        [2.8, 3.28, 3.35, 3.56, 3.69, 3.88, 4.07, 4.19],
        2.5,
        4.25,
    ),
    "lfp": ([0, 0.05, 0.1, 0.3, 0.6, 0.75, 0.97, 1], [2.5, 3.08, 3.2, 3.28, 3.3, 3.33, 3.35, 3.55], 2.0, 3.7),
}


def load_model(model: str | Path, capacity_ah: float | None = None) -> CellModel:
    """A preset scaled to the capacity."""
    soc, volts, low, high = _CURVES[str(model)]
    capacity_ah = capacity_ah or 1.0
    return CellModel(
        name=str(model),
        chemistry=str(model),
        capacity_ah=capacity_ah,
        min_voltage_v=low,
        max_voltage_v=high,
        ocv_v=np.interp(SOC_GRID, soc, volts),
        hysteresis_v=np.full(GRID, 0.015 if model == "lfp" else 0.004),
        hysteresis_rate=20.0,
        resistance_ohm=np.outer([0.06, 0.02, 0.02, 0.02], np.ones(GRID)) / capacity_ah,
        tau_s=np.array([5.0, 40.0, 400.0]),
        activation_k=np.full(4, 2500.0),
        error_v=np.full(GRID, 0.01),
        generic=True,
    )
