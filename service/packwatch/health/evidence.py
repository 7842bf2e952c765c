"""The plain plot behind a diagnosis: measured voltages less the median cell's, over load, SOC or time.

It uses no model and no estimate, so it is a check on them.
"""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np
from typing_extensions import TypedDict

from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.records.state import Alert, Kind

Axis = Literal["current_a", "median_voltage_v", "time_s"]
MOST_CELLS = 6
_BINS = 24
_BAND = (2.5, 97.5)
_LIGHT_SHARE = 0.15
"""Of the heaviest current. Under it, resistance moves a cell's voltage little."""

_PLOTS: dict[Kind, tuple[Axis, bool, str]] = {
    "high_resistance": (
        "current_a",
        False,
        "Extra resistance is a slope: the cell sinks under load and rises on charge.",
    ),
    "low_capacity": (
        "median_voltage_v",
        True,
        "Lost capacity is a slope at light load: the cell falls behind as the pack empties.",
    ),
    "imbalance": (
        "median_voltage_v",
        True,
        "Imbalance is an offset at light load: the cell stays to one side, most where the curve is steep.",
    ),
    "self_discharge": ("time_s", True, "A leak is a drift at light load: the cell sinks as time passes."),
    "abnormal_voltage": ("time_s", False, "The cell leaves the others."),
    "internal_short": ("time_s", False, "A short is a sudden fall that the other cells do not share."),
}


class CellPoints(TypedDict):
    cell: int
    deviation_v: list[float | None]
    """Its voltage less the median cell's, for each `x`."""


class Evidence(TypedDict):
    """Measured voltages of an alert's cells, against those of the others."""

    axis: Axis
    """What `x` is. `time_s` is Unix time."""
    caption: str
    """What the fault looks like in this plot."""
    x: list[float]
    cells: list[CellPoints]
    """Up to six of the alert's."""
    band_x: list[float]
    band_low_v: list[float]
    """95 % of the other cells' readings near each `band_x` lie between this and `band_high_v`."""
    band_high_v: list[float]


@dataclass(frozen=True, slots=True)
class Measured:
    """Readings, or their means over short windows, of all cells or of enough to stand for the pack."""

    time_s: Floats
    current_a: Floats
    cells: Ints
    """The number of the cell in each column of `voltage_v`."""
    voltage_v: Floats


def has_plot(alert: Alert) -> bool:
    return alert["kind"] in _PLOTS and bool(alert["cells"])


def shown_cells(alert: Alert) -> list[int]:
    """The worst first, if the alert names it."""
    worst = [int(alert["evidence"]["worst_cell"])] if "worst_cell" in alert["evidence"] else []
    return list(dict.fromkeys(worst + alert["cells"]))[:MOST_CELLS]


def choose(kind: Kind, time_s: Floats, current_a: Floats, median_v: Floats, most: int) -> Ints:
    """The rows worth plotting: half spread evenly over the rows, and half over the range of the axis."""
    _, x, usable = _abscissa(kind, time_s, current_a, median_v)
    rows = np.flatnonzero(usable)
    if len(rows) <= most:
        return rows
    by_x = rows[np.argsort(x[rows], kind="stable")]
    over_range = x[by_x].searchsorted(np.linspace(x[by_x[0]], x[by_x[-1]], most // 2))
    even = np.linspace(0, len(rows) - 1, most // 2).astype(int)
    return np.union1d(rows[even], by_x[over_range.clip(max=len(rows) - 1)])


def evidence(alert: Alert, measured: Measured, most: int | None = None) -> Evidence:
    """With `most`, the rows are chosen here; without, they have been."""
    axis, _, caption = _PLOTS[alert["kind"]]
    is_named = np.isin(measured.cells, alert["cells"])
    others = ~is_named if not is_named.all() else is_named
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        median_v = np.nanmedian(measured.voltage_v[:, others], axis=1)
    x = _abscissa(alert["kind"], measured.time_s, measured.current_a, median_v)[1]
    rows = np.flatnonzero(np.isfinite(x + median_v))
    if most:
        rows = choose(alert["kind"], measured.time_s, measured.current_a, median_v, most)
    x, deviation_v = x[rows], (measured.voltage_v[rows] - median_v[rows, None]).round(5)
    band_x, low_v, high_v = _band(x, deviation_v[:, others]).round(5).tolist()
    columns = dict(zip(measured.cells.tolist(), deviation_v.T, strict=True))
    return Evidence(
        axis=axis,
        caption=caption,
        x=x.round(4).tolist(),
        cells=[
            CellPoints(cell=cell, deviation_v=[None if v != v else v for v in columns[cell].tolist()])
            for cell in shown_cells(alert)
            if cell in columns
        ],
        band_x=band_x,
        band_low_v=low_v,
        band_high_v=high_v,
    )


def _abscissa(kind: Kind, time_s: Floats, current_a: Floats, median_v: Floats) -> tuple[Axis, Floats, Bools]:
    """Also which rows can be used. A light load is at least the lightest third of them."""
    axis, at_light_load, _ = _PLOTS[kind]
    x = {"current_a": current_a, "median_voltage_v": median_v, "time_s": time_s}[axis]
    usable, load_a = np.isfinite(x + median_v), np.abs(current_a)
    if at_light_load and np.isfinite(load_a).any():
        usable &= load_a <= max(_LIGHT_SHARE * np.nanmax(load_a), np.nanquantile(load_a, 1 / 3))
    return axis, x, usable


def _band(x: Floats, deviation_v: Floats) -> Floats:
    """(3, points) The middle of each bin of `x` with its low and high, and the same at both ends."""
    rows = np.isfinite(deviation_v).any(axis=1)
    x, deviation_v = x[rows], deviation_v[rows]
    if not len(x):
        return np.empty((3, 0))
    bins = np.linspace(x.min(), x.max(), _BINS + 1)[1:-1].searchsorted(x)
    points = [
        (x[bins == n].mean(), *np.nanpercentile(deviation_v[bins == n], _BAND)) for n in np.unique(bins)
    ]
    return np.array([(x.min(), *points[0][1:]), *points, (x.max(), *points[-1][1:])]).T
