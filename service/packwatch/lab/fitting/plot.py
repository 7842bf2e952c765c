"""A picture of a fit: the model's curves, then each dynamic test with its error."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from packwatch.cell.model import SOC_GRID, CellModel
from packwatch.lab.fitting.anchoring import Placed
from packwatch.lab.fitting.procedure import Fit

_MEASURED = "0.65"


def draw(fit: Fit, path: Path) -> None:
    heights = [3.6, *[2.3] * len(fit.tests)]
    figure = Figure(figsize=(13, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 3, height_ratios=heights)
    _open_circuit(figure.add_subplot(grid[0, 0]), fit)
    draw_resistances(figure.add_subplot(grid[0, 1]), fit.model)
    _hysteresis_and_error(figure.add_subplot(grid[0, 2]), fit.model)
    for row, placed in enumerate(fit.tests, 1):
        _test(figure.add_subplot(grid[row, :2]), figure.add_subplot(grid[row, 2]), fit.model, placed)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def _open_circuit(axes: Axes, fit: Fit) -> None:
    model = fit.model
    for branch in fit.loop.branches:
        label = "measured" if branch is fit.loop.main else None
        axes.plot(
            1 - branch.depth_ah / model.capacity_ah, branch.voltage_v, color=_MEASURED, lw=3, label=label
        )
    axes.plot(SOC_GRID, model.ocv_v + model.hysteresis_v, lw=1, color="C3", label="model, charge")
    axes.plot(SOC_GRID, model.ocv_v - model.hysteresis_v, lw=1, color="C0", label="model, discharge")
    axes.set(title="Open-circuit voltage", xlabel="SOC", ylabel="V")
    axes.legend()


def draw_resistances(axes: Axes, model: CellModel) -> None:
    labels = ["R0", *(f"τ = {tau_s:.4g} s" for tau_s in model.tau_s)]
    for label, table_ohm in zip(labels, model.resistance_ohm, strict=True):
        if table_ohm.any():
            axes.plot(SOC_GRID, 1e3 * table_ohm, label=label)
    top_ohm = min(1.1 * model.resistance_ohm.max(), 4 * np.median(model.resistance_ohm, axis=1).max())
    axes.set(title="Resistances at 25 °C", xlabel="SOC", ylabel="mΩ", ylim=(0, 1e3 * top_ohm))
    axes.legend()


def _hysteresis_and_error(axes: Axes, model: CellModel) -> None:
    axes.plot(SOC_GRID, 1e3 * model.hysteresis_v, label="hysteresis (half the gap)")
    axes.plot(SOC_GRID, 1e3 * model.error_v, label="error to expect (RMS)")
    top_v = 4 * max(np.median(model.hysteresis_v), np.median(model.error_v))
    axes.set(title="Hysteresis and error", xlabel="SOC", ylabel="mV", ylim=(0, 1e3 * top_v))
    axes.legend()


def _test(voltage: Axes, error: Axes, model: CellModel, placed: Placed) -> None:
    test, error_v = placed.test, placed.error_v(model)
    hours = (test.time_s - test.time_s[0]) / 3600
    voltage.plot(hours, test.voltage_v, color=_MEASURED, lw=1.5, label="measured")
    voltage.plot(hours, test.voltage_v + error_v, lw=0.5, label="model")
    voltage.set_title(test.name, parse_math=False)
    voltage.set(xlabel="hours", ylabel="V")
    voltage.legend(loc="lower left")
    error.plot(placed.soc, 1e3 * error_v, lw=0.4)
    limit_mv = 1.5e3 * np.quantile(np.abs(error_v), 0.98)
    error.set(title="Model less measured", xlabel="SOC", ylabel="mV", xlim=(0, 1), ylim=(-limit_mv, limit_mv))
