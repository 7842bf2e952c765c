"""A charge or a discharge, as a row of the table of cycles."""

from typing import Literal, cast

from typing_extensions import TypedDict

from packwatch.records.state import iso


class CycleFigures(TypedDict):
    kind: Literal["charge", "discharge"]
    ah: float
    """Net, and positive for a charge."""
    wh: float | None
    coulombic_efficiency: float | None
    """Ah out over Ah in, since the last row that ended in the same state. Null if this closes no cycle."""
    energy_efficiency: float | None
    min_voltage_v: float | None
    """Of any cell, while the current flowed."""
    max_voltage_v: float | None
    min_temperature_c: float | None
    max_temperature_c: float | None
    limiting_cell: int | None
    """The highest cell at the end of a charge, or the lowest at the end of a discharge."""


class Cycle(CycleFigures):
    """In the time of the readings."""

    start_s: float
    end_s: float


class DatedCycle(CycleFigures):
    """A charge or a discharge. The newest may still be going on."""

    start: str
    end: str


FIGURES = tuple(CycleFigures.__annotations__)[1:]
COLUMNS = ("kind", "start_s", "end_s", *FIGURES)


def dated(row: Cycle, start_unix_s: float, end_unix_s: float) -> DatedCycle:
    figures = {name: row.get(name) for name in CycleFigures.__annotations__}
    return cast(DatedCycle, figures | {"start": iso(start_unix_s), "end": iso(end_unix_s)})
