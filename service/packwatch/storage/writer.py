"""Everything that a daemon does to the database once it is connected. Each step can safely be repeated."""

import asyncio
import time
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any

import orjson

from packwatch.common.errors import InputError
from packwatch.records.state import PackState
from packwatch.storage import columns, logbook, retention, rollup
from packwatch.storage.columns import each
from packwatch.storage.database import APPLICATION, Database, Rejected
from packwatch.storage.ownership import Owner
from packwatch.storage.records import decode
from packwatch.storage.rollup import Period
from packwatch.storage.schema import migrate
from packwatch.storage.settings import StorageSettings
from packwatch.storage.spool import Record
from packwatch.storage.states import pack_state

QUIET_S = 90
"""A pack that has sent nothing for this long has its last minute and hour rolled up."""
_ROLL_UP_S = 120
"""Long enough to unpack a compressed day of a large pack, which one late sample calls for."""


class Writer:
    def __init__(self, database: Database, owner: Owner, packs: Mapping[str, int]) -> None:
        self._database, self._owner, self._packs = database, owner, packs
        self._timescaledb = False
        self._ids: dict[str, int] = {}
        self._open_minutes: set[Period] = set()
        self._open_hours: set[Period] = set()
        self._filling: dict[int, tuple[datetime, float]] = {}
        """The minute of each pack's last sample, and when that was written."""

    async def connect(self, settings: StorageSettings) -> None:
        self._timescaledb = await migrate(self._database)
        await self._claim(self._packs)
        async with self._database.transaction() as sql:
            await retention.configure(sql, settings)

    async def write_samples(self, records: list[Record]) -> int:
        """Returns how many were new. A sample whose pack and time are stored already changes nothing."""
        decoded = await asyncio.to_thread(lambda: [decode(record) for record in records])
        await self._adopt({rows.pack for rows in decoded})
        samples = [
            (self._ids[rows.pack], moment, *values)
            for rows in decoded
            for moment, values in zip(rows.times, rows.samples, strict=True)
        ]
        slow = {(self._ids[r.pack], moment): row for r in reversed(decoded) for moment, row in r.slow.items()}
        minutes: dict[Period, list[Any] | None] = {}
        async with self._database.transaction() as sql:
            await self._owner.confirm(sql, {rows.pack for rows in decoded})
            added = await sql.for_each(_ADD_SAMPLE, samples)
            for pack_id, moment in added:
                minute = (pack_id, _minute(moment))
                minutes[minute] = slow.get((pack_id, moment)) or minutes.get(minute)
            if opened := [minute for minute, row in minutes.items() if not row]:
                await sql.for_each(_OPEN_MINUTE, opened)
            if updated := [(*minute, *row) for minute, row in minutes.items() if row]:
                await sql.for_each(_SET_SLOW, updated)
        self._open_minutes.update(minutes)
        for rows in decoded:
            self._filling[self._ids[rows.pack]] = (_minute(rows.times[-1]), time.monotonic())
        return len(added)

    async def write_alerts(self, records: list[Record]) -> None:
        """Also the entries of the logbook, which share their spool."""
        entries = [(orjson.loads(record.payload), record.payload.decode()) for record in records]
        packs = [entry["pack"] for entry, _ in entries]
        await self._adopt(set(packs))
        async with self._database.transaction() as sql:
            await self._owner.confirm(sql, set(packs))
            for table, query in ((None, _SET_ALERT), *logbook.WRITE.items()):
                if rows := [(self._ids[e["pack"]], text) for e, text in entries if e.get("table") == table]:
                    await sql.for_each(query, rows)

    async def write_states(self, states: Collection[PackState]) -> None:
        rows = await asyncio.to_thread(lambda: [(self._ids[s["name"]], *pack_state(s)) for s in states])
        async with self._database.transaction() as sql:
            await self._owner.confirm(sql, [state["name"] for state in states])
            await sql.execute("SET LOCAL synchronous_commit = off")  # the next one is seconds away
            await sql.for_each(_SET_STATE, rows)

    async def is_watched(self) -> bool:
        """Whether another program is connected, such as `packwatch serve` or Grafana."""
        async with self._database.transaction(read_only=True) as sql:
            return bool(await sql.value(_WATCHED, APPLICATION))

    async def roll_up(self, *, everything: bool = False) -> None:
        """Close the minutes and hours that are open, except those still filling."""
        since = time.monotonic() - (0 if everything else QUIET_S)
        filling = {(pack_id, minute) for pack_id, (minute, at) in self._filling.items() if at > since}
        while minutes := sorted(self._open_minutes - filling)[: rollup.MINUTES_AT_ONCE]:
            async with self._database.transaction(_ROLL_UP_S) as sql:
                await rollup.close_minutes(sql, minutes)
            self._open_minutes.difference_update(minutes)
            self._open_hours.update(map(_hour, minutes))
        for hour in sorted(self._open_hours - set(map(_hour, filling))):
            async with self._database.transaction(_ROLL_UP_S) as sql:
                await rollup.close_hours(sql, [hour])
            self._open_hours.remove(hour)

    async def expire(self) -> bool:
        """True if there may be more to delete."""
        async with self._database.transaction(120) as sql:
            return await retention.expire_some(sql, self._timescaledb)

    async def failed_jobs(self) -> list[str]:
        if not self._timescaledb:
            return []
        async with self._database.transaction(read_only=True) as sql:
            return await retention.failed_jobs(sql)

    async def _claim(self, packs: Mapping[str, int]) -> None:
        async with self._database.transaction() as sql:
            ids = await self._owner.claim(sql, packs)
            self._open_minutes |= await rollup.open_minutes(sql, ids.values())
            self._open_hours |= await rollup.open_hours(sql, ids.values())
        self._ids |= ids

    async def _adopt(self, names: set[str]) -> None:
        """The spool may hold a pack that has left the configuration, perhaps because its name was taken."""
        for name in names - self._ids.keys():
            try:
                await self._claim({name: 0})
            except InputError:
                raise Rejected(f"the pack name {name!r} belongs to another site") from None


def _minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0)


def _hour(minute: Period) -> Period:
    return minute[0], minute[1].replace(minute=0)


def _insert(table: str, *names: str) -> str:
    names = ("pack_id", "time", *names)
    values = ", ".join(f"${number}" for number, _ in enumerate(names, 1))
    return f"INSERT INTO packwatch_data.{table} ({', '.join(names)}) VALUES ({values})"


_ADD_SAMPLE = f"""
{_insert("samples", *columns.PACK, *columns.ACROSS_CELLS, "cell_voltage_v", "cell_soc_e4")}
ON CONFLICT DO NOTHING RETURNING pack_id, time
"""
_OPEN_MINUTE = f"{_insert('open_minutes')} ON CONFLICT DO NOTHING"
_SLOW = (*columns.SLOW_MEDIANS, *columns.SLOW)
_SET_SLOW = f"""
{_insert("open_minutes", *_SLOW)}
ON CONFLICT (pack_id, time) DO UPDATE SET {each("{0} = excluded.{0}", _SLOW)}
"""
# An acknowledgement made through `packwatch serve` stands, unless the alert has changed its severity.
_SET_ALERT = """
INSERT INTO packwatch_data.alerts AS stored
    (id, pack_id, kind, cells, severity, message, evidence, raised_at, updated_at, acknowledged_at,
     cleared_at, modules, snoozed_until)
SELECT id, $1, kind, cells, severity, message, evidence, raised_at, updated_at, acknowledged_at, cleared_at,
       coalesce(modules, '{}'), snoozed_until
FROM jsonb_populate_record(NULL::packwatch_data.alerts, $2::text::jsonb)
ON CONFLICT (id) DO UPDATE
SET kind = excluded.kind, cells = excluded.cells, severity = excluded.severity, message = excluded.message,
    evidence = excluded.evidence, updated_at = excluded.updated_at, cleared_at = excluded.cleared_at,
    modules = excluded.modules, snoozed_until = excluded.snoozed_until,
    acknowledged_at = coalesce(
        excluded.acknowledged_at,
        CASE WHEN excluded.severity = stored.severity THEN stored.acknowledged_at END
    ),
    stored_at = now()
WHERE stored.pack_id = excluded.pack_id
"""
_WATCHED = """
SELECT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'client backend' AND application_name <> $1)
"""
_SET_STATE = """
INSERT INTO packwatch_data.states (pack_id, stored_at, summary, cells) VALUES ($1, now(), $2::text::jsonb, $3)
ON CONFLICT (pack_id) DO UPDATE SET stored_at = now(), summary = excluded.summary, cells = excluded.cells
"""
