"""`replay --report`: one HTML file with no scripts and nothing to fetch."""

from importlib.metadata import version
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from packwatch.common.wording import name_cells
from packwatch.records.state import PackState, Samples, iso
from packwatch.replay import plots
from packwatch.replay.run import Replay
from packwatch.replay.trace import Trace
from packwatch.replay.verdict import duration, headline

_MOST_MARKED = 6


class Report:
    def __init__(self, run: Replay) -> None:
        self._run, self._trace = run, Trace(run.settings.cells)

    def add(self, samples: Samples) -> None:
        self._trace.add(samples)

    def render(self, state: PackState) -> str:
        cells = state["cells"]
        unwell = [cell["cell"] for cell in cells if cell["status"] in ("warning", "critical")]
        ranked = [weak["cell"] for weak in state["weakest"] if weak["cell"] in unwell]
        marked = list(dict.fromkeys(ranked + unwell))[:_MOST_MARKED]
        pages = Environment(loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined)
        pages.filters |= {"figure": _figure, "duration": duration}
        judged = any(cell["status"] != "unknown" for cell in cells)
        return pages.get_template("report.html").render(
            state=state,
            tone="unknown" if state["status"] == "ok" and not judged else state["status"],
            headline=headline(state),
            length=duration(self._run.duration_s),
            over_time=plots.over_time(self._trace.columns, marked),
            by_cell=plots.by_cell(cells, marked) if len(cells) > 1 else None,
            quality=self._quality(state),
            version=version("packwatch"),
        )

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
        facts["Current"] = _span(trace["low_a"], trace["high_a"], "A") or "not measured"
        facts["SOC covered"] = _span(100 * trace["usable_soc"], 100 * trace["usable_soc"], "%") or "not known"
        facts["Temperature"] = "not measured" if state["temperature_c"] is None else "measured"
        source = "a preset, not fitted to these cells" if run.model.generic else "fitted"
        return facts | {"Model": f"{state['model']} ({source})", "Estimator": state["estimator"]}


def _span(low: Any, high: Any, unit: str) -> str | None:
    return f"{np.nanmin(low):.1f} to {np.nanmax(high):.1f} {unit}" if np.isfinite(low).any() else None


def _figure(value: float | None, factor: float = 1, decimals: int = 1) -> str:
    return (
        "–" if value is None else f"{round(value * factor, decimals) + 0.0:,.{decimals}f}".replace("-", "−")
    )
