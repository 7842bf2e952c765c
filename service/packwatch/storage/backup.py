"""A backup that needs no PostgreSQL tools, and goes from either kind of database to either.

It is JSON Lines: a header with the format's version and the packs; then `{"table", "pack", "rows"}`
for a piece of a table at a time; and last `{"end": rows in all}`.
"""

from collections.abc import AsyncGenerator, Iterable, Iterator
from typing import Any

import orjson

from packwatch.common.errors import InputError
from packwatch.storage import rollup
from packwatch.storage.database import Database, Transaction
from packwatch.storage.ownership import clash
from packwatch.storage.schema import migrate, migrations, require_schema

FORMAT = "packwatch backup"
VERSION = 1
# In the order of restoring: `_REOPEN` relies on samples coming before their minutes.
_TABLES = (
    "alerts",
    "cycles",
    "notes",
    "states",
    "open_minutes",
    "samples",
    "pack_minutes",
    "cell_minutes",
    "pack_hours",
    "cell_hours",
    "hours",
)
_BEGUN_ANEW = {"pack_id", "stored_at", "has_samples", "has_minutes"}
"""Retention counts from the restore."""
_PATIENCE_S = 300


class Damaged(ValueError):
    """The message says what is wrong with the lines, without knowing their file."""


async def backup_lines(database: Database) -> AsyncGenerator[bytes, None]:
    """The database as it is at one instant, while daemons go on writing."""
    total = 0
    async with database.transaction(_PATIENCE_S, read_only=True) as sql:
        schema = await require_schema(sql, database)
        packs = await sql.rows("SELECT id, name, cells, site, host FROM packwatch_data.packs ORDER BY name")
        listed = [{key: pack[key] for key in ("name", "cells", "site", "host")} for pack in packs]
        yield _line({"format": FORMAT, "version": VERSION, "schema": schema, "packs": listed})
        await sql.execute("SET LOCAL timezone = 'UTC'")
        for pack in packs:
            for table in _TABLES:
                rows = (
                    f"SELECT to_json(t)::text FROM packwatch_data.{table} AS t WHERE pack_id = {pack['id']:d}"
                )
                await sql.execute(f"DECLARE piece NO SCROLL CURSOR FOR {rows}")
                wide = table in ("samples", "open_minutes")
                fetch = f"FETCH {max(200_000 // (pack['cells'] + 40), 1) if wide else 5000} FROM piece"
                while piece := await sql.rows(fetch):
                    total += len(piece)
                    encoded = [orjson.Fragment(row[0]) for row in piece]
                    yield _line({"table": table, "pack": pack["name"], "rows": encoded})
                await sql.execute("CLOSE piece")
    yield _line({"end": total})


def read_header(lines: Iterator[bytes]) -> dict[str, Any]:
    header = _parse(next(lines, b""))
    if header.get("format") != FORMAT:
        raise Damaged("it is not a packwatch backup")
    if header["version"] > VERSION or header["schema"] > migrations()[-1].number:
        raise InputError("the backup was made by a newer packwatch. Upgrade this one.")
    return header


async def restore(database: Database, header: dict[str, Any], lines: Iterable[bytes], *, shared: bool) -> int:
    """Add what the database does not have yet, and return the rows read. It can be run again if cut short."""
    await migrate(database)
    async with database.transaction() as sql:
        ids = {pack["name"]: await _add_pack(sql, pack, shared) for pack in header["packs"]}
        known = {table: {row[0] for row in await sql.rows(_COLUMNS, table)} for table in _TABLES}
    total = 0
    for line in lines:
        piece = _parse(line)
        if piece.get("end") == total:
            await _roll_up(database, list(ids.values()))
            return total
        if piece.get("table") not in known or piece.get("pack") not in ids or not piece.get("rows"):
            raise Damaged("it is damaged")
        names = sorted(known[piece["table"]].intersection(piece["rows"][0]) - _BEGUN_ANEW)
        async with database.transaction(_PATIENCE_S) as sql:
            await sql.execute(_insert(piece["table"], names), ids[piece["pack"]], line.decode())
        total += len(piece["rows"])
    raise Damaged("it is cut short")


async def _add_pack(sql: Transaction, pack: dict[str, Any], shared: bool) -> int:
    pack_id, site, host = await sql.row(_ADD_PACK, pack["name"], pack["cells"], pack["site"], pack["host"])
    if shared and site not in (None, pack["site"]):
        raise clash(pack["name"], host)
    return int(pack_id)


async def _roll_up(database: Database, pack_ids: list[int]) -> None:
    """Join up the minute and the hour in which the backup meets what was there already."""
    for find, close in ((rollup.open_minutes, rollup.close_minutes), (rollup.open_hours, rollup.close_hours)):
        async with database.transaction() as sql:
            periods = sorted(await find(sql, pack_ids))
        for first in range(0, len(periods), rollup.MINUTES_AT_ONCE):
            async with database.transaction(_PATIENCE_S) as sql:
                await close(sql, periods[first : first + rollup.MINUTES_AT_ONCE])


def _insert(table: str, names: list[str]) -> str:
    on_conflict = "(pack_id, time) DO UPDATE SET open = true" if table == "hours" else "DO NOTHING"
    insert = f"""
        INSERT INTO packwatch_data.{table} (pack_id, {", ".join(names)})
        SELECT $1, {", ".join(names)}
        FROM json_populate_recordset(NULL::packwatch_data.{table}, $2::text::json -> 'rows')
        ON CONFLICT {on_conflict}
    """
    return _REOPEN.format(insert) if table == "samples" else insert


def _line(value: object) -> bytes:
    return orjson.dumps(value, option=orjson.OPT_APPEND_NEWLINE)


def _parse(line: bytes) -> dict[str, Any]:
    try:
        value = orjson.loads(line)
    except orjson.JSONDecodeError:
        return {}
    return value if isinstance(value, dict) else {}


_COLUMNS = """
SELECT column_name FROM information_schema.columns WHERE table_schema = 'packwatch_data' AND table_name = $1
"""
_ADD_PACK = """
INSERT INTO packwatch_data.packs AS stored (name, cells, site, host) VALUES ($1, $2, $3, $4)
ON CONFLICT (name) DO UPDATE SET cells = stored.cells RETURNING id, site, host
"""
_REOPEN = """
WITH added AS ({} RETURNING date_bin('1 minute', time, timestamptz 'epoch') AS time)
INSERT INTO packwatch_data.open_minutes (pack_id, time)
SELECT pack_id, time FROM packwatch_data.pack_minutes WHERE pack_id = $1 AND time IN (SELECT time FROM added)
ON CONFLICT DO NOTHING
"""
