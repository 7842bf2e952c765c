"""A monitor's present state, as the document that is served."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from packwatch.alerts.book import SEVERITY_RANK
from packwatch.common.arrays import Floats
from packwatch.health.modules import module_states
from packwatch.health.observations import Observations
from packwatch.pipeline import learned
from packwatch.pipeline.monitor import Monitor
from packwatch.records.readings import Readings
from packwatch.records.state import Alert, CellState, PackState, Status, iso

if TYPE_CHECKING:
    from packwatch.signals.decoder import Decoder

_STATUSES: tuple[Status, ...] = ("ok", "warning", "critical", "unknown")
_UNKNOWN = 3
_NOT_HEALTH = ("stale", "setup", "data_loss", "sensor_fault")
_DECIMALS = {"voltage_v": 4, "age_s": 1, "soc": 4, "soc_mean": 4, "temperature_c": 1, "current_a": 3}
_DIGITS = {"r0_ohm": 4, "capacity_ah": 4}
"""Significant digits of the cells' other figures, of which those not named get 2."""


@dataclass(frozen=True, slots=True)
class Intake:
    """What the input knows and the monitor does not."""

    net_ah: float | None
    frames_received: int = 0
    readings_rejected: int = 0
    pending: Readings | None = None
    """Decoded, but still gathering into a row. They are shown at once, and estimated a moment later."""

    @classmethod
    def of(cls, decoder: "Decoder", pending: Readings | None = None) -> Self:
        counts = decoder.counts
        rejected = sum(count for name, count in counts.items() if name.startswith("rejected_"))
        return cls(decoder.net_ah, counts["frames"], rejected, pending)


def snapshot(monitor: Monitor, intake: Intake, now_s: float | None = None) -> PackState:
    """The state at `now_s` in pack time, or else at the newest reading."""
    sample, watched, settings = monitor.latest(), monitor.watch.cells, monitor.settings
    figures = {name: float(column[0]) for name, column in sample.pack.items()}
    voltage_v, read_s, stale_s = watched.voltage_v.copy(), watched.read_s.copy(), watched.stale_s.copy()
    newest_s = float(sample.time_s[0])
    if pending := intake.pending:
        rows, cells = np.nonzero(monitor.screen.would_pass(pending))
        voltage_v[cells], read_s[cells] = pending.voltage_v[rows, cells], pending.time_s[rows]
        stale_s[cells] = np.inf
        newest_s = float(pending.time_s[-1])
        if np.isfinite(pending.current_a[-1]):
            figures["current_a"] = float(pending.current_a[-1])
    now_s = newest_s if now_s is None else float(np.fmax(now_s, newest_s))
    stale = np.isnan(voltage_v) | (stale_s < now_s)
    if monitor.last is None or np.isnan(monitor.last.pack_voltage_v[0]):
        figures["voltage_v"] = np.nan if stale.any() else float(voltage_v.sum())
    columns = {"age_s": now_s - read_s} | {name: column[0] for name, column in sample.cells.items()}
    columns["voltage_v"] = voltage_v
    if stale.all() and not now_s - newest_s < monitor.watch.patience_s:
        figures |= dict.fromkeys(("current_a", "voltage_v", "temperature_c", "bms_soc"), np.nan)
        columns["temperature_c"] = np.full(settings.cells, np.nan)

    alerts, learner = monitor.alerts.open(), monitor.estimator.learner
    statuses = _statuses(monitor, alerts)
    worst = max((SEVERITY_RANK[alert["severity"]] for alert in alerts), default=0)
    cell_values = {
        "cell": range(1, settings.cells + 1),
        "status": [_STATUSES[status] for status in statuses.tolist()],
        "stale": stale.tolist(),
        **{name: _listed(_rounded(name, column)) for name, column in columns.items()},
    }
    state: dict[str, Any] = {
        "name": settings.name,
        "time": None if np.isnan(newest_s) else iso(monitor.wall(newest_s)),
        "age_s": None if np.isnan(newest_s) else round(monitor.wall(now_s) - monitor.wall(newest_s), 2) + 0.0,
        "status": _STATUSES[worst if worst or (not stale.all() and 0 in statuses) else _UNKNOWN],
        "stale": bool(stale.all()),
        "cell_count": settings.cells,
        "cells_per_module": settings.cells_per_module,
        "model": monitor.given.name,
        "estimator": settings.estimator,
        "frames_received": intake.frames_received,
        "readings_rejected": intake.readings_rejected + monitor.screen.rejected,
        "net_ah": None
        if intake.net_ah is None or np.isnan(intake.net_ah)
        else round(intake.net_ah - monitor.screen.discarded_ah, 6),
        **{name: _figure(name, value) for name, value in figures.items()},
        "measured": learner and learned.measured(learner, float(sample.time_s[0]), monitor.wall),
        "learning": learner and learned.learning(learner),
        "weakest": monitor.diagnosis.ranking(
            Observations.latest(
                monitor.estimator, sample.cells["temperature_c"][0], monitor.exposure.loaded_s < np.inf
            )
        ),
        "alerts": alerts,
        "cells": [
            cast(CellState, dict(zip(cell_values, values, strict=True)))
            for values in zip(*cell_values.values(), strict=True)
        ],
    }
    state["modules"] = module_states(
        settings.cells_per_module,
        monitor.model,
        [cell["status"] for cell in state["cells"]],
        state["weakest"],
        columns["soc"],
        columns["capacity_ah"],
        monitor.included,
    )
    return cast(PackState, state)


def _statuses(monitor: Monitor, alerts: list[Alert]) -> np.typing.NDArray[np.int64]:
    """The worst alert about each cell's health. With none, a cell is ok once there is evidence of that."""
    ranks = np.zeros(monitor.settings.cells, np.int64)
    unjudged = ~monitor.diagnosis.healthy
    for alert in alerts:
        cells = np.array(alert["cells"], np.int64) - 1
        if alert["kind"] == "sensor_fault":
            unjudged[cells] = True
        elif alert["kind"] not in _NOT_HEALTH:
            ranks[cells] = np.maximum(ranks[cells], SEVERITY_RANK[alert["severity"]])
    return np.where((ranks == 0) & unjudged, _UNKNOWN, ranks)


def _rounded(name: str, values: Floats) -> Floats:
    """Digits that mean nothing would double the size of each state that is streamed."""
    if name in _DECIMALS:
        return values.round(_DECIMALS[name])
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.maximum(np.abs(values), 1e-9)))
        scale = 10.0 ** np.maximum(_DIGITS.get(name, 2) - 1 - exponent, 0)
        rounded: Floats = np.rint(values * scale) / scale
    return rounded


def _listed(values: Floats) -> list[float | None]:
    known = np.isfinite(values)
    listed: list[float | None] = (values if known.all() else np.where(known, values, None)).tolist()  # type: ignore[call-overload]
    return listed


def _figure(name: str, value: float) -> float | None:
    if not np.isfinite(value):
        return None
    if name.endswith("_cell"):
        return int(value)
    return round(value, _DECIMALS[name]) if name in _DECIMALS else float(f"{value:.5g}")
