"""The report's figures, as SVG."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from packwatch.common.arrays import Floats
from packwatch.health.evidence import Evidence
from packwatch.records.state import CellState

_INK, _PALE = "#44505c", "#c9d1d9"
_MARKED = ("#d55e00", "#0072b2", "#cc79a7", "#009e73", "#e69f00", "#56b4e9")
"""Okabe and Ito's colours, which stay apart with any kind of colour blindness."""
_WIDE_IN, _NARROW_IN = 9.0, 4.4
"""A narrow figure can be read on a phone, and two fit side by side on a desktop."""
_STYLE: Any = {
    "svg.fonttype": "none",
    "font.family": "sans-serif",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#eceff2",
    "lines.linewidth": 1.1,
    "legend.frameon": False,
}


def over_time(trace: Mapping[str, Floats], marked: Sequence[int], narrow: bool) -> str:
    """Current, voltage and SOC, with the marked cells drawn against the rest."""
    elapsed_s = trace["time_s"] - trace["time_s"][0]
    unit, unit_s = _time_unit(elapsed_s[-1])
    time = elapsed_s / unit_s
    several = trace["soc"].shape[1] > 1
    with rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        figure = Figure((_NARROW_IN if narrow else _WIDE_IN, 7.5 if several else 5.6), layout="constrained")
        current, voltage, soc, *apart = figure.subplots(3 + several, sharex=True)
        current.fill_between(time, trace["low_a"], trace["high_a"], color=_INK, linewidth=0.9)
        current.set_title("Current, A (positive charges)")
        voltage.fill_between(time, trace["low_v"], trace["high_v"], color=_PALE)
        voltage.plot(time, np.nanmedian(trace["voltage_v"], axis=1), color=_INK, linewidth=0.8)
        voltage.set_title("Cell voltage, V" + " (median, and lowest to highest)" * several)
        usable, reach = 100 * trace["usable_soc"], 200 * trace["usable_soc_sigma"]
        soc.fill_between(time, (usable - reach).clip(0, 100), (usable + reach).clip(0, 100), color=_PALE)
        soc.plot(time, usable, color=_INK)
        soc.plot(time, 100 * trace["bms_soc"], color=_INK, linestyle=":")
        stated = "; dotted is the BMS's own" * bool(np.isfinite(trace["bms_soc"]).any())
        soc.set_title(f"Usable SOC, % (with 2 sigma{stated})")
        for axes in apart:
            lead = 100 * (trace["soc"] - np.nanmedian(trace["soc"], axis=1, keepdims=True))
            rest = np.delete(lead, np.array(marked, int) - 1, axis=1)
            if rest.size:
                axes.fill_between(time, np.nanmin(rest, 1), np.nanmax(rest, 1), color=_PALE, label="others")
            for cell, colour in zip(marked, _MARKED, strict=False):
                axes.plot(time, lead[:, cell - 1], color=colour, label=f"cell {cell}")
            axes.set_title("SOC against the median cell, points")
            figure.legend(loc="outside lower center", ncols=4 if narrow else len(_MARKED) + 1)
        figure.axes[-1].set_xlabel(f"{unit} from the start")
        return _svg(figure)


def by_cell(cells: Sequence[CellState], marked: Sequence[int]) -> dict[str, str]:
    """Each cell's final figures along the string, by title, for those that are estimated."""
    panels = {
        "SOC, %": ("soc", "soc_sigma", 100),
        "Resistance, mΩ": ("r0_ohm", "r0_sigma_ohm", 1000),
        "Capacity, Ah": ("capacity_ah", "capacity_sigma_ah", 1),
        "Leak beyond the typical cell's, mA": ("leak_a", "leak_sigma_a", 1000),
    }
    numbers = np.arange(1, len(cells) + 1)
    drawn = {}
    for title, (key, sigma, factor) in panels.items():
        values, sigmas = (factor * np.array([cell.get(k) for cell in cells], float) for k in (key, sigma))
        if not np.isfinite(values).any():
            continue
        with rc_context(_STYLE):
            figure = Figure((_NARROW_IN, 2.4), layout="constrained")
            axes = figure.subplots()
            axes.vlines(numbers, values - 2 * sigmas, values + 2 * sigmas, color=_PALE, linewidth=1)
            axes.plot(numbers, values, ".", color=_INK, markersize=4)
            for cell, colour in zip(marked, _MARKED, strict=False):
                axes.plot(cell, values[cell - 1], "D", color=colour, markersize=5)
                if cell - 1 not in marked:  # The numbers of neighbours would overlap.
                    axes.annotate(
                        str(cell), (cell, values[cell - 1]), (-4, 3), textcoords="offset points", ha="right"
                    )
            axes.set(title=title, xlabel="cell")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            drawn[title] = _svg(figure)
    return drawn


def of_evidence(evidence: Evidence, origin_s: float, origin: str = "the start") -> str:
    """An alert's cells as points and their medians as lines, over the band of the sound ones."""
    x, band_x = np.array(evidence["x"]), np.array(evidence["band_x"])
    if evidence["axis"] == "time_s":
        unit, unit_s = _time_unit(np.abs(x - origin_s).max())
        x, band_x, label = (x - origin_s) / unit_s, (band_x - origin_s) / unit_s, f"{unit} from {origin}"
    elif evidence["axis"] == "current_a":
        label = "current, A (positive charges)"
    else:
        label = "the median cell's voltage, V (empty to full)"
    with rc_context(_STYLE):
        figure = Figure((_NARROW_IN, 3.2), layout="constrained")
        axes = figure.subplots()
        low_mv, high_mv = 1e3 * np.array([evidence["band_low_v"], evidence["band_high_v"]])
        axes.fill_between(band_x, low_mv, high_mv, color=_PALE, label="90 % of sound cells")
        for place, (points, colour) in enumerate(zip(evidence["cells"], _MARKED, strict=False)):
            deviation_mv, line_mv = (1e3 * np.array(points[key], float) for key in ("deviation_v", "line_v"))
            known = np.flatnonzero(np.isfinite(line_mv))
            alpha = 1 if len(known) < 2 else 0.15 if place else 0.4
            axes.plot(
                x,
                deviation_mv,
                ".",
                color=colour,
                markersize=4,
                markeredgewidth=0,
                alpha=alpha,
                zorder=2 - place / 10,
            )
            axes.plot(
                band_x[known],
                line_mv[known],
                color=colour,
                linewidth=1.1 if place else 2,
                zorder=3 - place / 10,
                label=f"cell {points['cell']}",
            )
        axes.set(title="Measured voltage less the median cell's, mV", xlabel=label)
        figure.legend(loc="outside lower center", ncols=4, handlelength=1.2, columnspacing=1)
        return _svg(figure)


def _time_unit(length_s: float) -> tuple[str, int]:
    return ("days", 86_400) if length_s > 432_000 else ("hours", 3600) if length_s > 7200 else ("minutes", 60)


def _svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return text.getvalue()[text.getvalue().index("<svg") :]
