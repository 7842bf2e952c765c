"""What the API asks of the database. Every call answers, or raises StorageUnavailable, within seconds."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import cast

import orjson
from typing_extensions import TypedDict

from packwatch.common.errors import InputError
from packwatch.health.evidence import Measured
from packwatch.records.cycles import DatedCycle
from packwatch.records.notes import Note
from packwatch.records.state import Alert, Kind, PackState, Severity, iso
from packwatch.storage import history, logbook
from packwatch.storage.columns import LATEST_S
from packwatch.storage.database import Database, Row, StorageUnavailable, Transaction
from packwatch.storage.dsn import check_dsn
from packwatch.storage.history import CellHistory, PackHistory
from packwatch.storage.measured import measured
from packwatch.storage.records import EPOCH
from packwatch.storage.schema import require_schema
from packwatch.storage.states import as_json, unpack_state
from packwatch.storage.trends import Trends, Wear, trends

__all__ = ["CONNECTIONS", "AlertFilter", "AlertPage", "Reader", "StorageUnavailable", "open_reader"]

CONNECTIONS = 4
PATIENCE_S = 5.0
_LARGEST = 2**31 - 1
_LATEST = datetime.fromtimestamp(LATEST_S, UTC)


@dataclass(frozen=True)
class AlertFilter:
    """None stands for any."""

    pack: str | None = None
    kind: Kind | None = None
    severity: Severity | None = None
    cell: int | None = None
    open: bool | None = None
    acknowledged: bool | None = None
    since: datetime | None = None
    """Raised at this time or later."""
    until: datetime | None = None


class AlertPage(TypedDict):
    alerts: list[Alert]
    """The newest first."""
    total: int
    """On all pages."""


class Reader:
    def __init__(self, database: Database, ready: Callable[[], Awaitable[None]] | None = None) -> None:
        self._database, self._ready = database, ready or self._check_schema
        self._checked = False
        self._states: dict[int, tuple[datetime, PackState]] = {}

    async def pack_history(self, name: str, start: datetime, end: datetime, points: int) -> PackHistory:
        async with self._transaction() as sql:
            return await history.pack_history(sql, _text(name), _time(start), _time(end), _count(points))

    async def cell_history(
        self, name: str, cell: int, start: datetime, end: datetime, points: int
    ) -> CellHistory:
        async with self._transaction() as sql:
            return await history.cell_history(
                sql, _text(name), _count(cell, 0), _time(start), _time(end), _count(points)
            )

    async def alerts(
        self, filters: AlertFilter | None = None, limit: int = 100, offset: int = 0
    ) -> AlertPage:
        wanted = filters or AlertFilter()
        values = (
            wanted.pack and _text(wanted.pack),
            wanted.kind,
            wanted.severity,
            wanted.cell and _count(wanted.cell, 0),
            wanted.open,
            wanted.acknowledged,
            wanted.since and _time(wanted.since),
            wanted.until and _time(wanted.until),
        )
        page = f"SELECT * {_MATCHING} ORDER BY raised_at DESC, id LIMIT $9 OFFSET $10"
        async with self._transaction() as sql:
            rows = await sql.rows(page, *values, _count(limit, 0), _count(offset, 0))
            total = await sql.value(f"SELECT count(*) {_MATCHING}", *values)
        return {"alerts": [_alert(row) for row in rows], "total": total}

    async def alert(self, alert_id: str) -> Alert | None:
        async with self._transaction() as sql:
            row = await sql.row("SELECT * FROM packwatch.alerts WHERE id = $1", _text(alert_id))
        return None if row is None else _alert(row)

    async def measured(self, alert: Alert, first: int | None = None) -> Measured:
        async with self._transaction() as sql:
            return await measured(sql, alert, first)

    async def trends(self, name: str, cell: int | None, levels: dict[Wear, float]) -> Trends:
        async with self._transaction() as sql:
            return await trends(sql, _text(name), cell, levels)

    async def cycles(self, name: str, start: datetime, end: datetime, limit: int) -> list[DatedCycle]:
        async with self._transaction() as sql:
            return await logbook.cycles(sql, _text(name), _time(start), _time(end), _count(limit))

    async def notes(
        self, name: str, start: datetime, end: datetime, limit: int, cell: int | None
    ) -> list[Note]:
        async with self._transaction() as sql:
            return await logbook.notes(sql, _text(name), _time(start), _time(end), _count(limit), cell)

    async def add_note(self, note: Note) -> None:
        async with self._transaction(read_only=False) as sql:
            pack_id = await sql.value("SELECT id FROM packwatch_data.packs WHERE name = $1", note["pack"])
            await sql.execute(logbook.WRITE["notes"], pack_id, as_json(note))

    async def acknowledge(self, alert_id: str) -> Alert | None:
        """None if there is no such alert. Doing it again changes nothing."""
        async with self._transaction(read_only=False) as sql:
            await sql.execute(_ACKNOWLEDGE, _text(alert_id))
            row = await sql.row("SELECT * FROM packwatch.alerts WHERE id = $1", _text(alert_id))
        return None if row is None else _alert(row)

    async def acknowledged(self, ids: Collection[str]) -> dict[str, str]:
        async with self._transaction() as sql:
            return {row[0]: iso(row[1].timestamp()) for row in await sql.rows(_ACKNOWLEDGED, list(ids))}

    async def site_of(self, pack: str) -> str | None:
        """The site that writes this pack, if one does."""
        async with self._transaction() as sql:
            rows = await sql.rows("SELECT site FROM packwatch_data.packs WHERE name = $1", _text(pack))
        return rows[0][0] if rows else None

    async def states(self) -> list[PackState]:
        """Every pack's newest state, by name. One that has not changed is the same object as last time."""
        known = self._states
        async with self._transaction() as sql:
            rows = await sql.rows(_STATES, list(known), [stored_at for stored_at, _ in known.values()])

        def unpacked() -> dict[int, tuple[datetime, PackState]]:
            return {
                pack_id: known[pack_id] if summary is None else (stored_at, unpack_state(summary, cells))
                for pack_id, stored_at, summary, cells in rows
            }

        self._states = await asyncio.to_thread(unpacked)
        return [state for _, state in self._states.values()]

    async def close(self) -> None:
        self._database.disconnect()

    @asynccontextmanager
    async def _transaction(self, *, read_only: bool = True) -> AsyncIterator[Transaction]:
        await self._ready()
        async with self._database.transaction(PATIENCE_S, read_only=read_only) as sql:
            yield sql

    async def _check_schema(self) -> None:
        """A reader never migrates, so that it can run on a replica or with few rights."""
        if not self._checked:
            try:
                async with self._database.transaction(PATIENCE_S, read_only=True) as sql:
                    await require_schema(sql, self._database)
            except StorageUnavailable:
                raise
            except InputError as error:
                raise StorageUnavailable(str(error)) from None
            self._checked = True


def open_reader(dsn: str) -> Reader:
    """Connects when first asked something."""
    check_dsn(dsn)
    return Reader(Database(dsn, connections=CONNECTIONS, application="packwatch serve"))


def _alert(row: Row) -> Alert:
    fields = {
        name: iso(value.timestamp()) if isinstance(value, datetime) else value for name, value in row.items()
    }
    return cast(
        Alert, {"modules": [], "snoozed_until": None, **fields, "evidence": orjson.loads(fields["evidence"])}
    )


def _text(text: str) -> str:
    """What a client asks for is brought into the range of PostgreSQL's types, here and below."""
    return text.encode(errors="replace").decode().replace("\0", "\ufffd")


def _count(number: int, least: int = 1) -> int:
    return min(max(number, least), _LARGEST)


def _time(moment: datetime) -> datetime:
    return min(max(moment, EPOCH), _LATEST).astimezone(UTC)


_MATCHING = """
FROM packwatch.alerts
WHERE ($1::text IS NULL OR pack = $1) AND ($2::text IS NULL OR kind = $2)
  AND ($3::text IS NULL OR severity = $3) AND ($4::integer IS NULL OR $4 = ANY(cells))
  AND ($5::boolean IS NULL OR (cleared_at IS NULL) = $5)
  AND ($6::boolean IS NULL OR (acknowledged_at IS NOT NULL) = $6)
  AND ($7::timestamptz IS NULL OR raised_at >= $7) AND ($8::timestamptz IS NULL OR raised_at <= $8)
"""
_ACKNOWLEDGE = """
UPDATE packwatch_data.alerts SET acknowledged_at = now(), updated_at = now()
WHERE id = $1 AND acknowledged_at IS NULL
"""
_ACKNOWLEDGED = """
SELECT id, acknowledged_at FROM packwatch_data.alerts WHERE id = ANY($1) AND acknowledged_at IS NOT NULL
"""
_STATES = """
SELECT id, states.stored_at,
       CASE WHEN seen.pack_id IS NULL THEN summary END, CASE WHEN seen.pack_id IS NULL THEN states.cells END
FROM packwatch_data.packs JOIN packwatch_data.states ON pack_id = id
LEFT JOIN unnest($1::integer[], $2::timestamptz[]) AS seen (pack_id, stored_at)
    ON (seen.pack_id, seen.stored_at) = (id, states.stored_at)
ORDER BY name
"""
