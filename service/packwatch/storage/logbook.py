"""Cycles and notes. A daemon's go through the spool of alerts, as entries that name their table."""

from datetime import datetime
from typing import Any, Literal, cast

from packwatch.records.cycles import FIGURES, DatedCycle
from packwatch.records.notes import Note
from packwatch.records.state import iso
from packwatch.storage.columns import each
from packwatch.storage.database import Row, Transaction

Table = Literal["cycles", "notes"]
_CYCLE = ("kind", *FIGURES)

# $1 is the pack's id and $2 the entry. A cycle is written again as it grows.
WRITE: dict[Table, str] = {
    "cycles": f"""
        INSERT INTO packwatch_data.cycles AS stored (pack_id, start_at, end_at, {each("{}", _CYCLE)})
        SELECT $1, (entry ->> 'start')::timestamptz, (entry ->> 'end')::timestamptz, {each("{}", _CYCLE)}
        FROM (SELECT $2::text::jsonb) AS _ (entry), jsonb_populate_record(NULL::packwatch_data.cycles, entry)
        ON CONFLICT (pack_id, start_at) DO UPDATE SET {each("{0} = excluded.{0}", ("end_at", *_CYCLE))}
        WHERE excluded.end_at >= stored.end_at
    """,
    "notes": """
        INSERT INTO packwatch_data.notes (pack_id, id, time, kind, cells, text)
        SELECT $1, id, time, kind, cells, text
        FROM jsonb_populate_record(NULL::packwatch_data.notes, $2::text::jsonb)
        ON CONFLICT DO NOTHING
    """,
}


async def cycles(sql: Transaction, pack: str, start: datetime, end: datetime, limit: int) -> list[DatedCycle]:
    """Those that began in the period, the newest first."""
    return [cast(DatedCycle, _dated(row)) for row in await sql.rows(_CYCLES, pack, start, end, limit)]


async def notes(
    sql: Transaction, pack: str, start: datetime, end: datetime, limit: int, cell: int | None = None
) -> list[Note]:
    """The newest first. A cell's include those about the whole pack."""
    return [cast(Note, _dated(row)) for row in await sql.rows(_NOTES, pack, start, end, limit, cell)]


async def replaced_at(sql: Transaction, pack: str, cells: list[int], before: datetime) -> datetime | None:
    """When one of these cells was last replaced."""
    moment: datetime | None = await sql.value(_REPLACED, pack, cells, before)
    return moment


def _dated(row: Row) -> dict[str, Any]:
    return {name: iso(v.timestamp()) if isinstance(v, datetime) else v for name, v in row.items()}


_CYCLES = f"""
SELECT kind, start_at AS start, end_at AS "end", {each("{}", FIGURES)} FROM packwatch.cycles
WHERE pack = $1 AND start_at BETWEEN $2 AND $3 ORDER BY start_at DESC LIMIT $4
"""
_NOTES = """
SELECT id, pack, time, kind, cells, text FROM packwatch.notes
WHERE pack = $1 AND time BETWEEN $2 AND $3 AND ($5::integer IS NULL OR cells = '{}' OR $5 = ANY(cells))
ORDER BY time DESC, id LIMIT $4
"""
_REPLACED = """
SELECT max(time) FROM packwatch.notes WHERE pack = $1 AND kind = 'replacement' AND cells && $2 AND time < $3
"""
