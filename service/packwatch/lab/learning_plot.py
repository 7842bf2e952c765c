"""A picture of a learned model: its curve against the preset and the data, and its resistances."""

from typing import BinaryIO

import numpy as np
from matplotlib.figure import Figure

from packwatch.cell.model import SOC_GRID
from packwatch.common.arrays import Record
from packwatch.estimators.learning.knowledge import BANDS, Knowledge
from packwatch.estimators.learning.smoother import Solution
from packwatch.lab.fitting.plot import draw_resistances


def draw(known: Knowledge, solution: Solution, points: Record, file: BinaryIO, form: str) -> None:
    model, start = known.model, solution.family.model
    figure = Figure(figsize=(13, 6), layout="constrained")
    axes = figure.subplot_mosaic([["curve", "ohm"], ["curve", "miss"]], width_ratios=[1.6, 1])
    curve = axes["curve"]
    for number, band in enumerate(np.flatnonzero(~known.seen)):
        label = None if number else "not seen"
        curve.axvspan(band / BANDS, (band + 1) / BANDS, color="0.93", lw=0, label=label)
    curve.plot(solution.soc, points["voltage_v"], ".", ms=3, color="0.72", label="as read")
    curve.plot(solution.soc, solution.rested_v, ".", ms=4, color="C0", label="less the load's share")
    curve.plot(SOC_GRID, start.ocv_v, ":", color="k", label="started from")
    curve.plot(SOC_GRID, model.ocv_v, color="C3", lw=1.3, label="learned")
    low_v, high_v = min(model.ocv_v[8], start.ocv_v[8]), model.ocv_v[-1]
    curve.set(xlabel="SOC", ylabel="V", xlim=(-0.02, 1.02), ylim=(low_v, high_v + 0.1 * (high_v - low_v)))
    title = f"From {start.name}: {model.capacity_ah:.4g} Ah, sigma {known.capacity_sigma_ah:.2g}"
    curve.set_title(title, parse_math=False)
    curve.legend(loc="lower right")
    draw_resistances(axes["ohm"], model)
    limit_mv = max(2e3 * np.quantile(np.abs(solution.miss_v), 0.95), 1.0)
    axes["miss"].plot(solution.soc, -1e3 * solution.miss_v, ".", ms=3)
    axes["miss"].set(title="Model less measured", xlabel="SOC", ylabel="mV", ylim=(-limit_mv, limit_mv))
    for each in figure.axes:
        each.grid(alpha=0.3)
    figure.savefig(file, format=form, dpi=110)
