"""What a monitor publishes: the pack state as served, alerts, and samples for storage.

The TypedDicts are the JSON of the HTTP API, field for field. What is not known is None.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

import numpy as np
from typing_extensions import TypedDict

from packwatch.common.arrays import Floats

Severity = Literal["info", "warning", "critical"]
Status = Literal["ok", "warning", "critical", "unknown"]
Kind = Literal[
    "high_resistance",
    "low_capacity",
    "self_discharge",
    "imbalance",
    "abnormal_voltage",
    "internal_short",
    "under_voltage",
    "over_voltage",
    "over_temperature",
    "cold_charge",
    "sensor_fault",
    "stale",
    "setup",
    "data_loss",
]


class Alert(TypedDict):
    """Something that needs attention, from when it is raised until it clears."""

    id: str
    """Stays the same through escalation, acknowledgement and restarts."""
    pack: str
    kind: Kind
    cells: list[int]
    """Empty when the alert is about the whole pack."""
    modules: list[int]
    """Those that its cells lie in. Empty without `cells_per_module`."""
    severity: Severity
    message: str
    evidence: dict[str, float]
    """The figures behind the message. Names end in their unit."""
    raised_at: str
    updated_at: str
    """When it was last raised, escalated, acknowledged, snoozed or cleared."""
    acknowledged_at: str | None
    cleared_at: str | None
    snoozed_until: str | None
    """Until then nothing is sent about it, unless it gets worse."""


class CellState(TypedDict):
    """One series position."""

    cell: int
    status: Status
    """Its health, whether or not its reading is fresh."""
    stale: bool
    age_s: float | None
    """How long ago `voltage_v` was read."""
    voltage_v: float | None
    """The last valid reading."""
    soc: float | None
    soc_sigma: float | None
    r0_ohm: float | None
    r0_sigma_ohm: float | None
    capacity_ah: float | None
    capacity_sigma_ah: float | None
    leak_a: float | None
    """How much faster than the typical cell it drains itself."""
    leak_sigma_a: float | None
    temperature_c: float | None
    bleed_ah: float | None
    """The charge to take out of this cell in order to balance the pack."""


class ModuleState(TypedDict):
    """`cells_per_module` cells that are replaced together."""

    module: int
    cells: list[int]
    status: Status
    """That of its worst cell."""
    rank: int
    """1 for the weakest."""
    replace_gain_ah: float | None
    """The usable charge that the pack would win if this module had typical cells, at the best SOC."""
    replace_gain_wh: float | None
    balance_gain_ah: float | None
    """The same, if only its cells' SOC were put right."""
    balance_gain_wh: float | None


class WeakCell(TypedDict):
    """A cell's place in the ranking, with its worst trait."""

    cell: int
    kind: Kind
    score: float
    """How far the trait has gone towards its warning, which is at 1."""
    reason: str


class Measured(TypedDict):
    """The widest span of the typical cell's rested voltage that has been counted lately."""

    ah: float
    sigma_ah: float
    from_v: float
    to_v: float
    time: str
    """When the count ended."""


class Learning(TypedDict):
    """How far the cell model has been learned."""

    based_on: str | None
    """The preset or file that decides what has not been seen."""
    chance: float | None
    """The probability that it is the right one of those compared."""
    curve_share: float
    """The share of the voltage curve through which charge has been counted lately."""
    summary: str
    """The same in words, with what to do to learn the rest."""


class PackSummary(TypedDict):
    """A pack without its cells."""

    name: str
    time: str | None
    """That of the newest reading."""
    age_s: float | None
    """How long ago that was."""
    status: Status
    stale: bool
    """No cell has a fresh reading."""
    cell_count: int
    cells_per_module: int | None
    model: str
    estimator: str
    frames_received: int
    """Every frame since the start of this run, used or not."""
    readings_rejected: int
    """Readings dropped as invalid or implausible since the start of this run."""
    current_a: float | None
    """Positive when charging."""
    voltage_v: float | None
    temperature_c: float | None
    """The hottest sensor."""
    net_ah: float | None
    """The measured current, integrated since the start of this run."""
    soc: float | None
    """What can be drawn before the first cell is empty, over that plus what fits before one is full."""
    soc_mean: float | None
    soc_sigma: float | None
    bms_soc: float | None
    """What the BMS itself says, on its own scale. Nothing is estimated from it."""
    discharge_limiting_cell: int | None
    """The cell that will be empty first."""
    charge_limiting_cell: int | None
    """The cell that will be full first."""
    remaining_ah: float | None
    remaining_wh: float | None
    soh_capacity: float | None
    """The smallest cell's capacity over the model's."""
    soh_resistance: float | None
    """The model's resistance over the most resistive cell's; with a preset, the median cell's over it."""
    charge_power_w: float | None
    """What the pack can take for 10 s before a cell reaches its upper voltage limit."""
    discharge_power_w: float | None
    """What the pack can give for 10 s before a cell reaches its lower voltage limit."""
    balance_gain_ah: float | None
    """The usable charge that balancing would win back."""
    current_offset_a: float | None
    """The learned reading of the current sensor at no current."""
    measured: Measured | None
    learning: Learning | None
    """Null if the estimator does not learn."""
    weakest: list[WeakCell]
    """Up to ten cells, weakest first."""
    alerts: list[Alert]
    """The open ones, the most severe first."""


class PackState(PackSummary):
    """A pack with its cells."""

    cells: list[CellState]
    modules: list[ModuleState]
    """Empty without `cells_per_module`."""


PACK_COLUMNS = (
    "current_a",
    "voltage_v",
    "temperature_c",
    "soc",
    "soc_mean",
    "soc_sigma",
    "discharge_limiting_cell",
    "charge_limiting_cell",
    "remaining_ah",
    "remaining_wh",
    "soh_capacity",
    "soh_resistance",
    "charge_power_w",
    "discharge_power_w",
    "balance_gain_ah",
    "current_offset_a",
    "bms_soc",
)
SLOW_CELL_COLUMNS = (
    "soc_sigma",
    "r0_ohm",
    "r0_sigma_ohm",
    "capacity_ah",
    "capacity_sigma_ah",
    "leak_a",
    "leak_sigma_a",
    "temperature_c",
    "bleed_ah",
)


@dataclass(frozen=True, slots=True)
class Samples:
    """A pack's figures at some times, as columns. NaN stands for not known, and for a stale reading."""

    time_s: Floats
    """(times,) Increasing. Unix time when it is to be stored."""
    pack: dict[str, Floats]
    """(times,) for each of `PACK_COLUMNS`."""
    cells: dict[str, Floats]
    """(times, cells) for `voltage_v`, `soc` and each of `SLOW_CELL_COLUMNS`."""

    def __len__(self) -> int:
        return len(self.time_s)

    @classmethod
    def joined(cls, parts: "list[Samples]") -> "Samples":
        pack = {name: np.concatenate([part.pack[name] for part in parts]) for name in parts[0].pack}
        cells = {name: np.concatenate([part.cells[name] for part in parts]) for name in parts[0].cells}
        return cls(np.concatenate([part.time_s for part in parts]), pack, cells)


_EPOCH = datetime.fromtimestamp(0, UTC)
"""Windows has no `fromtimestamp` of earlier times."""


def iso(unix_s: float) -> str:
    """ISO 8601 in UTC, to the millisecond."""
    return (_EPOCH + timedelta(seconds=round(unix_s, 3))).isoformat(timespec="milliseconds")[:-6] + "Z"
