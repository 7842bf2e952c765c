"""`replay --report`: one HTML file with no scripts and nothing to fetch."""

from datetime import datetime
from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from packwatch.common.wording import name_cells
from packwatch.health.evidence import evidence, flagged_cells, has_plot, look_back_s
from packwatch.health.modules import place_of
from packwatch.records.state import Alert, PackState, Samples, iso
from packwatch.replay import plots
from packwatch.replay.close_ups import CloseUps
from packwatch.replay.run import Replay
from packwatch.replay.trace import Trace
from packwatch.replay.verdict import duration, headline
from packwatch.replay.windows import Windows

_MOST_MARKED = 6
_MOST_PLOTS, _MOST_POINTS = 8, 600
_MOST_CYCLES = 200


class Report:
    def __init__(self, run: Replay) -> None:
        self._run, self._trace = run, Trace(run.settings.cells)
        self._windows = Windows(run.settings.cells)
        self._close_ups = CloseUps(run.settings.cells, self._shorts)
        run.observers += self._windows.feed, self._close_ups.feed

    def add(self, samples: Samples) -> None:
        self._trace.add(samples)

    def render(self, state: PackState) -> str:
        cells = state["cells"]
        unwell = flagged_cells(state)
        ranked = [weak["cell"] for weak in state["weakest"] if weak["cell"] in unwell]
        marked = list(dict.fromkeys(ranked + unwell))[:_MOST_MARKED]
        pages = Environment(loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined)
        pages.filters |= {"figure": _figure, "duration": duration, "cells": name_cells, "amount": _amount}
        judged = any(cell["status"] != "unknown" for cell in cells)
        return pages.get_template("report.html").render(
            state=state,
            tone="unknown" if state["status"] == "ok" and not judged else state["status"],
            headline=headline(state),
            length=duration(self._run.duration_s),
            over_time=[plots.over_time(self._trace.columns, marked, narrow) for narrow in (False, True)],
            by_cell=plots.by_cell(cells, marked) if len(cells) > 1 else None,
            evidence=self._evidence(state["alerts"], unwell) if len(cells) > 1 else {},
            modules=sorted(state["modules"], key=lambda module: module["rank"]),
            places={cell["cell"]: place_of(cell["cell"], state["cells_per_module"]) for cell in cells},
            cycles=self._run.cycles(),
            most_cycles=_MOST_CYCLES,
            quality=self._quality(state),
            version=version("packwatch"),
        )

    def _shorts(self) -> dict[str, float]:
        """When each was raised, in the time of the readings."""
        run = self._run
        shorts = [key for key, alert in run.alerts.items() if alert["kind"] == "internal_short"]
        return {key: (run.first_s or 0.0) + run.raised_s[key] for key in shorts[:_MOST_PLOTS]}

    def _evidence(self, alerts: list[Alert], flagged: list[int]) -> dict[str, tuple[str, str]]:
        """A plot and its caption, by the alert's id. The open alerts have the first claim."""
        plotted = sorted(filter(has_plot, alerts), key=lambda alert: alert["cleared_at"] is not None)
        whole, close_ups, first_s = (
            self._windows.measured(),
            self._close_ups.measured(),
            self._run.first_s or 0.0,
        )
        drawn = {}
        for alert in plotted[:_MOST_PLOTS]:
            key, raised_s, end_s = alert["id"], first_s + self._run.raised_s[alert["id"]], np.inf
            if alert["cleared_at"]:
                end_s = datetime.fromisoformat(alert["cleared_at"]).timestamp() - self._run.unix_time(0.0)
            if key in close_ups:
                measured, origin = close_ups[key], (raised_s, "the alert")
            else:
                measured = whole.between(raised_s - look_back_s(alert["kind"]), end_s)
                origin = first_s, "the start"
            if (found := evidence(alert, measured, _MOST_POINTS, flagged))["x"]:
                drawn[key] = plots.of_evidence(found, *origin), found["caption"]
        return drawn

    def _quality(self, state: PackState) -> dict[str, Any]:
        run, trace = self._run, self._trace.columns
        unread = [cell["cell"] for cell in state["cells"] if cell["voltage_v"] is None]
        intervals_s = run.monitor.watch.cells.interval_s
        facts: dict[str, Any] = {
            "Files": ", ".join(path.name for path in run.paths),
            "Start": iso(run.unix_time(run.first_s or 0.0)) if run.dated else "not in the data",
            "Cells never read": name_cells(unread) if unread else "none",
            "Readings rejected": f"{state['readings_rejected']:,}",
        }
        if np.isfinite(intervals_s).any():
            facts["A cell is read every"] = f"{np.nanmedian(intervals_s):.3g} s"
        if run.decoder:
            counts = {
                name.replace("_", " ").capitalize(): f"{n:,}" for name, n in run.decoder.counts.items() if n
            }
            facts |= counts | {"Damaged lines": f"{run.damaged_frames:,}"}
        else:
            facts["Rows"] = f"{run.rows:,}"
        facts["Current"] = _span(self._windows.low_a, self._windows.high_a, "A", 2) or "not measured"
        facts["SOC covered"] = _span(100 * trace["usable_soc"], 100 * trace["usable_soc"], "%") or "not known"
        facts["Temperature"] = "not measured" if state["temperature_c"] is None else "measured"
        source = "a preset, not fitted to these cells" if run.model.generic else "fitted"
        return facts | {"Model": f"{state['model']} ({source})", "Estimator": state["estimator"]}


def _span(low: Any, high: Any, unit: str, decimals: int = 1) -> str | None:
    return (
        f"{_figure(np.nanmin(low), 1, decimals)} to {_figure(np.nanmax(high), 1, decimals)} {unit}"
        if np.isfinite(low).any()
        else None
    )


def _amount(value: float | None, unit: str, factor: float = 1, decimals: int = 1) -> str:
    return "–" if value is None else f"{_figure(value, factor, decimals)}\N{NO-BREAK SPACE}{unit}"


def _figure(value: float | None, factor: float = 1, decimals: int = 1) -> str:
    return (
        "–" if value is None else f"{round(value * factor, decimals) + 0.0:,.{decimals}f}".replace("-", "−")
    )
