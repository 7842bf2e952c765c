"""The plain plot behind a diagnosis: measured voltages less the median cell's, over load, SOC or time.

It uses no model and no estimate, so it is a check on them.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from typing_extensions import TypedDict

from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.health.figures import row_medians
from packwatch.records.state import Alert, Kind, PackState

Axis = Literal["current_a", "median_voltage_v", "time_s"]
MOST_CELLS = 6
AROUND_A_SHORT_S = 600.0
_BEFORE_S = 7 * 86_400.0
_BINS = 16
_BAND = (5, 95)
_LEAST_IN_BIN = 3
_CYCLED = 0.03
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
        "Lost capacity is a slope at light load: from full to empty, the cell falls further than the rest.",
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
    line_v: list[float | None]
    """The median of those near each `band_x`. A short has none, since it is over in moments."""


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
    """90 % of the sound cells' readings near each `band_x` lie between this and `band_high_v`."""
    band_high_v: list[float]


@dataclass(frozen=True, slots=True)
class Measured:
    """Readings, or their means over short windows, of all cells or of enough to stand for the pack."""

    time_s: Floats
    current_a: Floats
    cells: Ints
    """The number of the cell in each column of `voltage_v`, rising."""
    voltage_v: Floats

    def between(self, start_s: float, end_s: float) -> "Measured":
        rows = (self.time_s >= start_s) & (self.time_s <= end_s)
        return Measured(self.time_s[rows], self.current_a[rows], self.cells, self.voltage_v[rows])


def has_plot(alert: Alert) -> bool:
    return alert["kind"] in _PLOTS and bool(alert["cells"])


def look_back_s(kind: Kind) -> float:
    """How long before an alert its plot begins. With no axis of time, a sound past would blend in."""
    if kind == "internal_short":
        return AROUND_A_SHORT_S
    return math.inf if _PLOTS[kind][0] == "time_s" else _BEFORE_S


def shown_cells(alert: Alert, first: int | None = None) -> list[int]:
    """`first` if it is one of the alert's, then the worst if the alert names it, then the others."""
    leading = [cell for cell in (first, alert["evidence"].get("worst_cell")) if cell in alert["cells"]]
    return list(dict.fromkeys([int(cell or 0) for cell in leading] + alert["cells"]))[:MOST_CELLS]


def flagged_cells(state: PackState) -> list[int]:
    return [cell["cell"] for cell in state["cells"] if cell["status"] in ("warning", "critical")]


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


def evidence(
    alert: Alert,
    measured: Measured,
    most: int | None = None,
    flagged: Collection[int] = (),
    first: int | None = None,
) -> Evidence:
    """With `most`, the rows are chosen here; without, they have been.

    `flagged` cells have alerts of their own. They are left out of the band, in which their faults would hide
    this one, unless they are most of the pack.
    """
    kind = alert["kind"]
    axis, _, caption = _PLOTS[kind]
    others = ~np.isin(measured.cells, alert["cells"])
    sound = others & ~np.isin(measured.cells, list(flagged))
    sound = sound if 2 * sound.sum() >= others.sum() else others
    sound = sound if sound.any() else ~sound
    median_v = row_medians(measured.voltage_v[:, sound])
    x = _abscissa(kind, measured.time_s, measured.current_a, median_v)[1]
    rows = np.flatnonzero(np.isfinite(x + median_v))
    if most:
        rows = choose(kind, measured.time_s, measured.current_a, median_v, most)
    x, deviation_v = x[rows], measured.voltage_v[rows] - median_v[rows, None]
    shown = [cell for cell in shown_cells(alert, first) if cell in measured.cells]
    own_v = deviation_v[:, measured.cells.searchsorted(shown)]
    band_x, low_v, high_v, *lines_v = _binned(x, deviation_v[:, sound], own_v)
    return Evidence(
        axis=axis,
        caption=caption,
        x=x.round(4).tolist(),
        cells=[
            CellPoints(
                cell=cell,
                deviation_v=_listed(points_v),
                line_v=[] if kind == "internal_short" else _listed(line_v),
            )
            for cell, points_v, line_v in zip(shown, own_v.T, lines_v, strict=True)
        ],
        band_x=band_x.round(4).tolist(),
        band_low_v=low_v.round(5).tolist(),
        band_high_v=high_v.round(5).tolist(),
    )


def _abscissa(kind: Kind, time_s: Floats, current_a: Floats, median_v: Floats) -> tuple[Axis, Floats, Bools]:
    """Also which rows can be used. A light load is at least the lightest third of them."""
    axis, at_light_load, _ = _PLOTS[kind]
    x = {"current_a": current_a, "median_voltage_v": median_v, "time_s": time_s}[axis]
    usable, load_a = np.isfinite(x + median_v), np.abs(current_a)
    if at_light_load and np.isfinite(load_a).any():
        usable &= load_a <= max(_LIGHT_SHARE * np.nanmax(load_a), np.nanquantile(load_a, 1 / 3))
    if kind == "self_discharge" and usable.any():
        usable = _fuller_half(time_s, median_v, usable)
    return axis, x, usable


def _fuller_half(time_s: Floats, median_v: Floats, usable: Bools) -> Bools:
    """Lost charge shows as more or fewer mV with the slope of the curve, so like is compared with like.

    That is only for a pack that cycles: the fuller half of one long rest or discharge is just its start.
    """
    low_v, high_v = np.percentile(median_v[usable], (2, 98))
    fuller: Bools = usable & (median_v >= (low_v + high_v) / 2)
    cycles = high_v - low_v > _CYCLED * high_v and np.ptp(time_s[fuller]) > 0.8 * np.ptp(time_s[usable])
    return fuller if cycles else usable


def _binned(x: Floats, sound_v: Floats, own_v: Floats) -> Floats:
    """(3 + own, points) For each bin of `x` its middle, the band's edges and each own cell's median.

    One more point at each end takes the band out to the ends of `x`.
    """
    if not len(x):
        return np.empty((3 + own_v.shape[1], 0))
    bins = np.linspace(x.min(), x.max(), _BINS + 1)[1:-1].searchsorted(x)
    points = []
    for inside in (bins == n for n in np.unique(bins)):
        enough = np.isfinite(own_v[inside]).sum(axis=0) >= _LEAST_IN_BIN
        medians_v = np.where(enough, row_medians(own_v[inside].T), np.nan)
        points.append((np.median(x[inside]), *np.nanpercentile(sound_v[inside], _BAND), *medians_v))
    blank = np.full(own_v.shape[1], np.nan)
    return np.array([(x.min(), *points[0][1:3], *blank), *points, (x.max(), *points[-1][1:3], *blank)]).T


def _listed(volts: Floats) -> list[float | None]:
    return [None if v != v else v for v in volts.round(5).tolist()]
