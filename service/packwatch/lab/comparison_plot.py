"""The picture of a comparison: SOC on top, and under it each estimator's error within its own 2 sigma."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from matplotlib.figure import Figure

from packwatch.estimators import ESTIMATORS
from packwatch.lab.comparison import Score, Trial

_MOST_POINTS = 4000


def draw(title: str, trial: Trial, scores: Sequence[Score], file: BinaryIO, image_format: str) -> None:
    rows = slice(None, None, -(-len(trial.reference) // _MOST_POINTS))
    hours, reference = trial.readings.time_s[rows] / 3600, 100 * trial.reference[rows]
    figure = Figure(figsize=(10, 3.5 + 1.1 * len(scores)), layout="constrained")
    top, *panels = figure.subplots(1 + len(scores), sharex=True, height_ratios=[3] + [1] * len(scores))
    top.plot(hours, reference, color="black", linewidth=2, label="true")
    for panel, result in zip(panels, sorted(scores, key=lambda result: result.rmse), strict=True):
        colour = f"C{list(ESTIMATORS).index(result.estimator)}"
        soc, band = 100 * result.soc[rows], 200 * result.soc_sigma[rows]
        top.plot(hours, soc, color=colour, linewidth=1, label=result.estimator)
        panel.axvspan(0, trial.settling_s / 3600, color="0.92")
        panel.fill_between(hours, -band, band, color=colour, alpha=0.2, linewidth=0)
        panel.axhline(0, color="black", linewidth=0.5)
        panel.plot(hours, soc - reference, color=colour, linewidth=1)
        limit = 1.2 * max(100 * result.worst, float(np.nanmedian(band)), 1.0)
        panel.set_ylim(-limit, limit)
        panel.set_title(
            f"{result.estimator}: RMSE {100 * result.rmse:.2f} points", loc="left", fontsize=9, pad=3
        )
    top.set_title(title, parse_math=False)
    top.set(ylabel="SOC, %", xlim=(0, max(hours[-1], 1e-3)))
    top.legend(ncols=4, fontsize=9)
    panels[len(panels) // 2].set_ylabel("error, points")
    panels[-1].set_xlabel("Hours. The band is the estimator's own 2 sigma; the grey part is not scored.")
    figure.savefig(file, format=image_format, dpi=110)
