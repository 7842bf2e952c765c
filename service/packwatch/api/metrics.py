"""The state of packs and of the process in Prometheus's terms: base units, and no series for the unknown."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, get_args

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from packwatch.api.backend import Counters
from packwatch.records.state import PackState, Severity, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_HOUR_S = 3600

# Field: the metric's name, its help, and the factor to its unit.
_Table = Mapping[str, tuple[str, str, float]]
_PACK: _Table = {
    "stale": ("stale", "1 if no cell has a fresh reading.", 1),
    "current_a": ("current_amperes", "Current, positive when charging.", 1),
    "voltage_v": ("voltage_volts", "Voltage of the pack.", 1),
    "temperature_c": ("temperature_celsius", "The hottest sensor.", 1),
    "soc": ("soc_ratio", "Usable state of charge.", 1),
    "soc_mean": ("soc_mean_ratio", "Mean state of charge of the cells.", 1),
    "bms_soc": ("bms_soc_ratio", "State of charge as the BMS states it.", 1),
    "soc_sigma": ("soc_sigma_ratio", "Standard deviation of the state of charge estimate.", 1),
    "remaining_ah": ("remaining_coulombs", "Charge that can be drawn before a cell is empty.", _HOUR_S),
    "remaining_wh": ("remaining_joules", "Energy that can be drawn before a cell is empty.", _HOUR_S),
    "soh_capacity": ("soh_capacity_ratio", "The smallest cell's capacity over the model's.", 1),
    "soh_resistance": ("soh_resistance_ratio", "The reference resistance over the highest cell's.", 1),
    "charge_power_w": ("charge_power_watts", "Power that the pack can take for 10 s.", 1),
    "discharge_power_w": ("discharge_power_watts", "Power that the pack can give for 10 s.", 1),
    "balance_gain_ah": ("balance_gain_coulombs", "Usable charge that balancing would win back.", _HOUR_S),
    "current_offset_a": ("current_offset_amperes", "Learned offset of the current sensor.", 1),
}
_NAN_UNTIL_MEASURED = ("soh_capacity", "soh_resistance")
"""Dashboards count on these series from the start. Any other figure is left out while it is not known."""
_CELL: _Table = {
    "voltage_v": ("voltage_volts", "Voltage of the cell, while its reading is fresh.", 1),
    "soc": ("soc_ratio", "State of charge.", 1),
    "r0_ohm": ("resistance_ohms", "Series resistance.", 1),
    "capacity_ah": ("capacity_coulombs", "Capacity.", _HOUR_S),
    "leak_a": ("leak_amperes", "Self-discharge beyond the typical cell's.", 1),
    "temperature_c": ("temperature_celsius", "Temperature of the cell's sensor.", 1),
}

_Series = Iterable[tuple[Sequence[str], float | None]]


def _family(name: str, text: str, labels: Sequence[str], series: _Series) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"packwatch_{name}", text, labels=labels)
    for values, figure in series:
        if figure is not None:
            family.add_metric(values, figure)
    return family


def _scaled(state: Mapping[str, Any], field: str, factor: float) -> float | None:
    return None if state.get(field) is None else float(state[field] * factor)


def _packs(states: Sequence[PackState]) -> Iterator[Metric]:
    for field, (name, text, factor) in _PACK.items():
        series = [([s["name"]], _scaled(s, field, factor)) for s in states]
        if field in _NAN_UNTIL_MEASURED:
            series = [(labels, math.nan if figure is None else figure) for labels, figure in series]
        yield _family(f"pack_{name}", text, ["pack"], series)
    yield _family(
        "pack_last_reading_timestamp_seconds",
        "Time of the newest reading.",
        ["pack"],
        [([s["name"]], datetime.fromisoformat(s["time"]).timestamp()) for s in states if s["time"]],
    )
    yield _family(
        "pack_cells",
        "Cells by their health.",
        ["pack", "status"],
        [
            ([s["name"], status], sum(cell["status"] == status for cell in s["cells"]))
            for s in states
            for status in get_args(Status)
        ],
    )
    stale = [([s["name"]], sum(cell["stale"] for cell in s["cells"])) for s in states]
    yield _family("pack_stale_cells", "Cells without a fresh reading.", ["pack"], stale)
    frames = [([s["name"]], s["frames_received"]) for s in states]
    yield _family("frames_received_total", "Frames received, used or not.", ["pack"], frames)
    rejected = [([s["name"]], s["readings_rejected"]) for s in states]
    yield _family(
        "readings_rejected_total", "Readings dropped as invalid or implausible.", ["pack"], rejected
    )


def _alerts(states: Sequence[PackState]) -> Iterator[Metric]:
    alerts = [alert for state in states for alert in state["alerts"]]
    totals = Counter({(state["name"], severity): 0 for state in states for severity in get_args(Severity)})
    totals.update((alert["pack"], alert["severity"]) for alert in alerts)
    yield _family("pack_open_alerts", "Open alerts.", ["pack", "severity"], totals.items())
    each = Counter(
        (a["pack"], str(a["cells"][0]) if len(a["cells"]) == 1 else "", a["kind"], a["severity"])
        for a in alerts
    )
    text = "Open alerts by kind. Those about exactly one cell carry its number."
    yield _family("alert_open", text, ["pack", "cell", "kind", "severity"], each.items())


def _cells(states: Sequence[PackState]) -> Iterator[Metric]:
    cells = [([state["name"], str(cell["cell"])], cell) for state in states for cell in state["cells"]]
    for field, (name, text, factor) in _CELL.items():
        series = (
            (labels, _scaled(cell, field, factor))
            for labels, cell in cells
            if not (field == "voltage_v" and cell["stale"])
        )
        yield _family(f"cell_{name}", text, ["pack", "cell"], series)


def _inputs(counters: Counters) -> Iterator[Metric]:
    packs = counters.packs.items()
    for field, name, text in (
        ("bus_up", "bus_up", "1 if the bus is open and delivers frames."),
        ("bus_reopens", "bus_reopens_total", "Times that the bus was opened again."),
        ("frames_queued", "frames_queued", "Frames that wait to be decoded."),
        ("frames_lost", "frames_lost_total", "Frames that came garbled, or found a buffer full."),
        ("lag_s", "lag_seconds", "From the arrival of a frame until its state was published."),
    ):
        yield _family(name, text, ["pack"], [([pack], getattr(figures, field)) for pack, figures in packs])
    reasons = [
        ([pack, why], n) for pack, figures in packs for why, n in figures.counts.items() if why != "frames"
    ]
    yield _family("decoder_events_total", "What the decoder skipped or dropped.", ["pack", "reason"], reasons)


def _process(counters: Counters, ready: bool, streams: int) -> Iterator[Metric]:
    for name, text, figure in (
        ("ready", "1 if /readyz names no problem.", ready),
        ("streams", "WebSocket clients.", streams),
        ("database_up", "1 if the database answers.", counters.database_up),
        ("samples_queued", "Samples in memory that wait to be stored.", counters.samples_queued),
        ("samples_written_total", "Samples stored.", counters.samples_written),
        ("samples_lost_total", "Samples that could be neither stored nor spooled.", counters.samples_lost),
        ("spool_bytes", "Samples and alerts on disk that wait for the database.", counters.spool_bytes),
        ("task_restarts_total", "Tasks that failed and were started again.", counters.task_restarts),
        ("notifications_pending", "Notifications not yet delivered.", counters.notifications_pending),
    ):
        yield _family(name, text, [], [([], figure)])
    yield from PROCESS_COLLECTOR.collect()


@dataclass(frozen=True)
class _Collected:
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


def exposition(
    states: Sequence[PackState], counters: Counters, ready: bool, streams: int, cells: bool
) -> bytes:
    families = [*_process(counters, ready, streams), *_inputs(counters), *_packs(states), *_alerts(states)]
    if cells:
        families += _cells(states)
    return generate_latest(_Collected([family for family in families if family.samples]))
