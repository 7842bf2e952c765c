"""Stored history as CSV, read a window at a time, so that memory and locks do not grow with the range."""

from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from packwatch.common.errors import InputError, suggest
from packwatch.common.wording import csv_text
from packwatch.records.cycles import FIGURES
from packwatch.records.state import iso
from packwatch.storage import columns, logbook
from packwatch.storage.columns import each
from packwatch.storage.database import Database
from packwatch.storage.records import EPOCH
from packwatch.storage.schema import require_schema

Rows = Literal["cells", "pack", "alerts", "cycles", "notes"]
Every = Literal["sample", "minute", "hour"]

_LINES_AT_ONCE = 50_000
_TICK = timedelta(microseconds=1)
_ALERT_TIMES = ("raised_at", "acknowledged_at", "cleared_at")
_LOGBOOK_COLUMNS = {"cycles": ("kind", "start", "end", *FIGURES), "notes": ("time", "kind", "cells", "text")}
_TIME = """to_char(time AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')"""


@dataclass(frozen=True)
class Selection:
    rows: Rows = "cells"
    every: Every = "sample"
    packs: Sequence[str] = ()
    """Empty for all, as are the cells."""
    cells: Sequence[int] = ()
    start: datetime = EPOCH
    end: datetime = datetime.fromtimestamp(columns.LATEST_S, UTC)  # noqa: RUF009 (immutable)


@dataclass(frozen=True)
class _Pack:
    id: int
    name: str
    cells: int


async def csv_pieces(database: Database, selection: Selection) -> AsyncIterator[str]:
    """The header line, and then some lines at a time: pack by pack, oldest first."""
    packs = await _packs(database, selection)
    if selection.rows == "alerts":
        yield f"pack,id,kind,severity,cells,{','.join(_ALERT_TIMES)},message\n"
        for pack in packs:
            if lines := await _alerts(database, pack, selection):
                yield lines
        return
    if selection.rows in _LOGBOOK_COLUMNS:
        yield f"pack,{','.join(_LOGBOOK_COLUMNS[selection.rows])}\n"
        for pack in packs:
            if lines := await _logbook(database, pack, selection):
                yield lines
        return
    source = _source(selection)
    async with database.transaction(read_only=True) as sql:
        names = list((await sql.row(_COLUMNS_OF.format(source), "", EPOCH, EPOCH)).keys())[2:]
    yield f"pack,time,{','.join(names)}\n"
    line = ", ',', ".join(("$4::text", _TIME, *names))
    order = "time, cell" if selection.rows == "cells" else "time"
    query = f"SELECT string_agg(concat({line}, E'\\n'), '' ORDER BY {order}) FROM ({source}) AS source"
    for pack in packs:
        lines_a_time = (len(selection.cells) or pack.cells or 1) if selection.rows == "cells" else 1
        times, start = max(_LINES_AT_ONCE // lines_a_time, 1), selection.start
        while True:
            async with database.transaction(120, read_only=True) as sql:
                last = await sql.value(_WINDOW_END[selection.every], pack.id, start, selection.end, times)
                if last is None:
                    break
                lines = await sql.value(query, pack.name, start, last, csv_text(pack.name))
            if lines:
                yield lines
            start = last + _TICK


async def _packs(database: Database, selection: Selection) -> list[_Pack]:
    async with database.transaction(read_only=True) as sql:
        await require_schema(sql, database)
        rows = await sql.rows("SELECT id, name, cells FROM packwatch_data.packs ORDER BY name")
    stored = {row["name"]: _Pack(*row) for row in rows}
    for name in selection.packs:
        if name not in stored:
            raise InputError(f"{database.name} has no pack {name!r}. {suggest(name, stored)}")
    return [stored[name] for name in dict.fromkeys(selection.packs or stored)]


def _source(selection: Selection) -> str:
    """The rows of the pack named $1 from $2 to $3, with `pack` and `time` as their first columns."""
    in_window = "pack = $1 AND time BETWEEN $2 AND $3"
    if selection.rows == "pack":
        return f"SELECT * FROM packwatch.pack_{selection.every}s WHERE {in_window}"
    numbers = ", ".join(f"{cell:d}" for cell in selection.cells)
    cells = f"ARRAY[{numbers}]" if numbers else f"ARRAY(SELECT generate_series(1, ({_MOST_CELLS})))"
    if selection.every != "sample":
        return f"SELECT * FROM packwatch.cell_{selection.every}s WHERE {in_window} AND cell = ANY({cells})"
    minutes = "pack = $1 AND time > $2::timestamptz - interval '1 minute' AND time <= $3"
    return f"""
        SELECT pack, time, cell, current_a, cell_voltage_v[cell] AS voltage_v,
               (cell_soc_e4[cell]::float8 / {columns.SOC_STEPS})::real AS soc, {each("{}", columns.SLOW)}
        FROM (
            SELECT name AS pack, time, date_bin('1 minute', time, timestamptz 'epoch') AS minute, current_a,
                   cell_voltage_v, cell_soc_e4, unnest({cells}) AS cell
            FROM packwatch_data.samples JOIN packwatch_data.packs ON id = pack_id
            WHERE name = $1 AND time BETWEEN $2 AND $3
        ) AS fast
        LEFT JOIN (
            SELECT DISTINCT ON (time, cell) time AS minute, cell, {each("{}", columns.SLOW)}
            FROM (
                SELECT 1 AS age, name AS pack, time, generate_series(1, cardinality(r0_ohm)) AS cell,
                       {each("unnest({0}) AS {0}", columns.SLOW)}
                FROM packwatch_data.open_minutes JOIN packwatch_data.packs ON id = pack_id
                UNION ALL
                SELECT 2, pack, time, cell, {each("{}", columns.SLOW)} FROM packwatch.cell_minutes
            ) AS slow
            WHERE {minutes} AND cell = ANY({cells}) ORDER BY time, cell, age
        ) AS slow USING (minute, cell)
        WHERE cell <= cardinality(cell_voltage_v)
    """


async def _alerts(database: Database, pack: _Pack, selection: Selection) -> str:
    async with database.transaction(120, read_only=True) as sql:
        alerts = await sql.rows(_ALERTS, pack.name, selection.start, selection.end, list(selection.cells))
    lines = []
    for alert in alerts:
        times = [iso(alert[name].timestamp()) if alert[name] else "" for name in _ALERT_TIMES]
        cells = " ".join(map(str, alert["cells"]))
        fields = (pack.name, alert["id"], alert["kind"], alert["severity"], cells, *times, alert["message"])
        lines.append(",".join(map(csv_text, fields)) + "\n")
    return "".join(lines)


async def _logbook(database: Database, pack: _Pack, selection: Selection) -> str:
    read = logbook.cycles if selection.rows == "cycles" else logbook.notes
    async with database.transaction(120, read_only=True) as sql:
        rows: Sequence[Mapping[str, Any]] = await read(
            sql, pack.name, selection.start, selection.end, 2**31 - 1
        )
    lines = []
    for row in reversed(rows):
        if not selection.cells or set(selection.cells) & set(row.get("cells", [row.get("limiting_cell")])):
            fields = (pack.name, *(row[name] for name in _LOGBOOK_COLUMNS[selection.rows]))
            lines.append(",".join(map(_field, fields)) + "\n")
    return "".join(lines)


def _field(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    return csv_text(value) if isinstance(value, str) else "" if value is None else str(value)


_COLUMNS_OF = "SELECT source.* FROM (SELECT) AS one LEFT JOIN ({}) AS source ON false"
_WINDOW_END = {
    every: f"""
        SELECT max(time) FROM (
            SELECT time FROM packwatch_data.{table} WHERE pack_id = $1 AND time BETWEEN $2 AND $3
            ORDER BY time LIMIT $4
        ) AS times
    """
    for every, table in {"sample": "samples", "minute": "pack_minutes", "hour": "pack_hours"}.items()
}
# Naming the cells lets the primary key find the rows. A pack may once have had more than it has now.
_MOST_CELLS = """
SELECT greatest(max(packs.cells), max(hours.cells), max(cardinality(r0_ohm)))
FROM packwatch_data.packs
LEFT JOIN packwatch_data.hours
    ON hours.pack_id = id AND hours.time > $2::timestamptz - interval '1 hour' AND hours.time <= $3
LEFT JOIN packwatch_data.open_minutes AS open ON open.pack_id = id
WHERE name = $1
"""
_ALERTS = """
SELECT * FROM packwatch.alerts
WHERE pack = $1 AND raised_at BETWEEN $2 AND $3 AND (cardinality($4::integer[]) = 0 OR cells && $4)
ORDER BY raised_at, id
"""
