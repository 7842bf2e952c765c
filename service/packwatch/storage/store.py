"""What the daemon sees of storage: calls that never wait, and two tasks behind them.

One task moves what was added into the spool. The other moves the spool into the database, and is the
only one that a slow, hung or absent database can hold up.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from packwatch.common.errors import InputError
from packwatch.records.state import Alert, PackState, Samples
from packwatch.storage.database import Database, Rejected, StorageUnavailable
from packwatch.storage.location import EmbeddedServer
from packwatch.storage.logbook import Table
from packwatch.storage.ownership import Owner, site_of
from packwatch.storage.reader import CONNECTIONS, Reader
from packwatch.storage.records import Encoder
from packwatch.storage.settings import StorageSettings
from packwatch.storage.spool import Record, Spool
from packwatch.storage.states import as_json
from packwatch.storage.writer import Writer

log = logging.getLogger(__name__)

SAVE_EVERY_S = 0.25
STATE_EVERY_S = 2.0
UPKEEP_EVERY_S = 60.0
LATE_S = 10.0
"""How far behind the database may be before that is a problem."""
DRAIN_PATIENCE_S = 30.0
FLUSH_S = 4.0
_ALERT_SPOOL_BYTES = 20_000_000
_REMIND_S = 600


@dataclass(frozen=True)
class StorageHealth:
    """The counts of samples are since the start of this run."""

    connected: bool
    problems: list[str]
    queued_samples: int
    spooled_bytes: int
    written_samples: int
    duplicate_samples: int
    """Sent again after a restart, or with the time of an earlier one. The first is kept."""
    lost_samples: int
    """Dropped at the spool's limit, damaged, refused, or stamped by a clock that was not set."""
    lost_alerts: int
    """Changes of alerts, lost in the same ways."""
    lost_databases: int
    """How often the embedded database was deleted under the daemon."""


class Store:
    def __init__(self, settings: StorageSettings, data_dir: Path, packs: Mapping[str, int]) -> None:
        self._settings, self._data_dir, self._packs = settings, data_dir, dict(packs)
        self._server = None if settings.dsn else EmbeddedServer(data_dir)
        self._database = self._database_with(1)
        self.reader = Reader(self._database_with(CONNECTIONS), ready=self._ready_to_read)
        self._samples = Spool(data_dir / "spool" / "samples", round(settings.spool_limit_mb * 1e6))
        self._alerts = Spool(data_dir / "spool" / "alerts", _ALERT_SPOOL_BYTES)
        self._encoders = {name: Encoder(name) for name in packs}
        self._states: dict[str, PackState] = {}
        self._owner = Owner(None)
        self._writer: Writer | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._failure: StorageUnavailable | InputError | None = None
        self._failed_jobs: list[str] = []
        self._clock_unset = self._closed = False
        self._written = self._duplicates = self._undated = self._most_lost = 0
        self._wake = asyncio.Event()
        self._caught_up_s = self._progress_s = time.monotonic()
        self._states_due_s = self._unwatched_due_s = self._upkeep_due_s = -math.inf
        self._logged_s: dict[str, float] = {}

    async def start(self) -> None:
        """Begin to connect, and wait only long enough to hear of a refusal from a server that is up."""
        try:
            await asyncio.to_thread(self._open_folder)
            self._connecting = asyncio.create_task(self._connect())
            await asyncio.wait([self._connecting], timeout=0.1 if self._server else 1.5)
            if isinstance(self._failure, InputError):
                raise self._failure
        except BaseException:
            await self.close()
            raise

    async def run(self) -> None:
        """Until cancelled. If it fails it can be called again, and has lost nothing."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_saving())
            tasks.create_task(self._keep_writing())

    def add_samples(self, pack: str, samples: Samples) -> None:
        records = self._encoders[pack].encode(samples)
        self._samples.put(records)
        undated = len(samples) - sum(record.samples for record in records)
        self._undated += undated
        self._clock_unset = undated > 0

    def add_alert(self, alert: Alert) -> None:
        self._alerts.put([Record(1, as_json(alert).encode())])

    def add_entry(self, table: Table, pack: str, row: Mapping[str, object]) -> None:
        self._alerts.put([Record(1, as_json({**row, "table": table, "pack": pack}).encode())])

    def set_state(self, state: PackState) -> None:
        self._states[state["name"]] = state

    def health(self) -> StorageHealth:
        waiting, problems = self._samples.waiting, list(self._failed_jobs)
        late_s = time.monotonic() - self._caught_up_s
        if self._failure:
            problems.append(str(self._failure))
        elif self._writer is None:
            problems.append(f"{self._database.name} is not ready yet")
        elif late_s > LATE_S + self._settings.write_every_s:
            problems.append(f"{self._database.name} is {late_s:.0f} s behind, with {waiting} samples waiting")
        if failure := self._disk_failure():
            problems.append(failure)
        if self._clock_unset:
            problems.append("samples are not stored, because the clock is not set")
        self._most_lost = max(self._most_lost, self._samples.lost + self._undated)
        return StorageHealth(
            connected=self._writer is not None,
            problems=problems,
            queued_samples=waiting,
            spooled_bytes=self._samples.waiting_bytes + self._alerts.waiting_bytes,
            written_samples=self._written,
            duplicate_samples=self._duplicates,
            lost_samples=self._most_lost,
            lost_alerts=max(self._alerts.lost, 0),
            lost_databases=self._server.cluster.deletions if self._server else 0,
        )

    async def acknowledged_elsewhere(self, ids: Collection[str]) -> dict[str, str]:
        """When each of these alerts was acknowledged in the database. Empty while it cannot be asked."""
        if ids and self._writer is not None and not self._alerts.waiting:
            with suppress(StorageUnavailable):
                acknowledged = await self.reader.acknowledged(ids)
                if not self._alerts.waiting:  # or the answer may be from before an escalation
                    return acknowledged
        return {}

    async def owns(self, pack: str) -> bool:
        """Whether the database has this pack down as this site's. An embedded one has no sites."""
        return await self.reader.site_of(pack) == self._owner.site

    async def drain(self) -> None:
        """Wait until all that was added is in the database. Needs `run`."""
        began_s = time.monotonic()
        while self._caught_up_s <= began_s or self._samples.waiting or self._alerts.waiting:
            if isinstance(self._failure, InputError):
                raise self._failure
            if self._failure and time.monotonic() - max(self._progress_s, began_s) > DRAIN_PATIENCE_S:
                if self._stuck_in_memory():
                    raise InputError(f"{self._failure}, and packwatch {self._disk_failure()}.")
                raise InputError(
                    f"{self._failure}. {self._samples.waiting} samples wait in {self._samples.folder}, "
                    "and are written by the next run with this data folder."
                )
            if self._writer is not None:
                self._wake.set()
            await asyncio.sleep(0.01)

    async def close(self) -> None:
        """Write what the database takes in a few seconds. The rest stays in the spool for the next run."""
        if self._closed:
            return
        self._closed = True
        try:
            await self._save()
            with suppress(TimeoutError, StorageUnavailable, InputError):
                async with asyncio.timeout(FLUSH_S):
                    if self._connecting and (self._samples.waiting or self._alerts.waiting):
                        await self._connecting
                    if writer := self._writer:
                        self._states_due_s = self._unwatched_due_s = -math.inf
                        await self._write_waiting(writer)
                        await writer.roll_up(everything=True)
        finally:
            if self._connecting:
                self._connecting.cancel()
                await asyncio.wait([self._connecting])
            self._writer = None
            await asyncio.to_thread(self._samples.close)
            await asyncio.to_thread(self._alerts.close)
            self._database.disconnect()
            await self.reader.close()
            if self._server:
                await self._server.close()
        if waiting := self._samples.waiting:
            log.warning("%d samples wait in %s for the next run", waiting, self._samples.folder)

    def _database_with(self, connections: int) -> Database:
        if self._server:
            return self._server.database(connections)
        assert self._settings.dsn is not None
        return Database(self._settings.dsn.get_secret_value(), connections=connections)

    def _open_folder(self) -> None:
        try:
            self._samples.open()
            self._alerts.open()
            self._owner = Owner(None if self._server else site_of(self._data_dir))
        except OSError as error:
            raise InputError(
                f"{error.filename or self._data_dir}: {error.strerror}. "
                "The data folder must be writable; name another with --data-dir."
            ) from None

    async def _connect(self) -> None:
        writer = Writer(self._database, self._owner, self._packs)
        try:
            if self._server:
                await self._server.start()
            await writer.connect(self._settings)
        except (StorageUnavailable, InputError) as error:
            self._failure = error
        else:
            self._writer = writer

    async def _ready_to_read(self) -> None:
        """A request that comes while the server is starting waits for it."""
        if self._writer is None and self._failure is None and self._connecting:
            await asyncio.wait([self._connecting], timeout=10)
        if self._writer is None:
            raise StorageUnavailable(str(self._failure or f"{self._database.name} is not ready yet"))

    async def _keep_saving(self) -> None:
        synced_s, lost = time.monotonic(), 0
        while True:
            await asyncio.sleep(SAVE_EVERY_S)
            await self._save()
            if failure := self._samples.failure:
                self._remind("disk", "Samples wait in memory: %s", failure)
            if self._samples.lost + self._undated > lost:
                lost = self._samples.lost + self._undated
                self._remind("lost", "%d samples have been lost in this run", lost)
            # While the database keeps up, its commits are what survives a power cut.
            every_s, now_s = self._settings.write_every_s, time.monotonic()
            if now_s - self._caught_up_s > every_s + 0.5 and now_s - synced_s >= every_s:
                synced_s = now_s
                await asyncio.to_thread(self._samples.sync)
                await asyncio.to_thread(self._alerts.sync)

    async def _save(self) -> None:
        for spool in (self._alerts, self._samples):
            if spool.in_memory or spool.failure:
                await asyncio.to_thread(spool.save)

    async def _keep_writing(self) -> None:
        retry_s = 0.25
        while True:
            began_s = time.monotonic()
            if self._writer is None:
                if self._connecting is None or self._connecting.done():
                    self._connecting = asyncio.create_task(self._connect())
                await asyncio.shield(self._connecting)
            if writer := self._writer:
                try:
                    await self._write_waiting(writer)
                    await self._upkeep(writer)
                except (StorageUnavailable, InputError) as error:
                    self._writer, self._failure = None, error
                else:
                    self._recovered()
                    retry_s = 0.25
                    await self._pause(began_s + self._settings.write_every_s - time.monotonic())
                    continue
            self._remind(type(self._failure).__name__, "Samples wait in the spool: %s", self._failure)
            self._database.disconnect()
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, 5)

    async def _write_waiting(self, writer: Writer) -> None:
        async def write_samples(records: list[Record]) -> None:
            added = await writer.write_samples(records)
            self._written += added
            self._duplicates += sum(record.samples for record in records) - added

        while True:
            await self._save()
            await self._write_oldest(self._alerts, writer.write_alerts)
            await self._write_oldest(self._samples, write_samples)
            await self._write_states(writer)
            await writer.roll_up()
            if not (self._samples.waiting_bytes or self._alerts.waiting_bytes or self._stuck_in_memory()):
                self._caught_up_s = time.monotonic()
                return

    def _disk_failure(self) -> str | None:
        return self._samples.failure or self._alerts.failure

    def _stuck_in_memory(self) -> bool:
        return any(spool.failure and spool.in_memory for spool in (self._samples, self._alerts))

    async def _write_oldest(self, spool: Spool, write: Callable[[list[Record]], Awaitable[None]]) -> None:
        if not (spool.waiting_bytes or spool.waiting) or not (batch := await asyncio.to_thread(spool.oldest)):
            return
        try:
            await write(batch.records)
        except Rejected:  # one bad record must not hold up the rest for ever
            for record in batch.records:
                try:
                    await write([record])
                except Rejected as error:
                    self._remind("refused", "Set aside in %s: %s", spool.folder / "refused", error)
                    await asyncio.to_thread(spool.set_aside, record)
        await asyncio.to_thread(spool.confirm, batch)
        self._progress_s = time.monotonic()
        self._recovered()

    async def _write_states(self, writer: Writer) -> None:
        if self._states and (now_s := time.monotonic()) >= self._states_due_s:
            self._states_due_s = now_s + STATE_EVERY_S - 0.1
            if self._server and now_s < self._unwatched_due_s and not await writer.is_watched():
                return  # with nobody to read them, they would only wear the disk
            self._unwatched_due_s = now_s + UPKEEP_EVERY_S
            states = list(self._states.values())
            await writer.write_states(states)
            for state in states:
                if self._states[state["name"]] is state:
                    del self._states[state["name"]]

    async def _upkeep(self, writer: Writer) -> None:
        if self._server and not self._server.is_up():  # mended even while there is nothing to write
            raise StorageUnavailable(f"{self._database.name} has stopped")
        if (began_s := time.monotonic()) >= self._upkeep_due_s:
            self._failed_jobs = await writer.failed_jobs()
            for job in self._failed_jobs[:1]:
                self._remind("job", "%s", job)
            while await writer.expire():
                if time.monotonic() - began_s > self._settings.write_every_s / 2:
                    return  # samples first; the rest on the next turn
            self._upkeep_due_s = began_s + UPKEEP_EVERY_S

    async def _pause(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wake.wait()
        self._wake.clear()

    def _recovered(self) -> None:
        if self._failure:
            log.info("Writing to %s again", self._database.name)
            self._failure = None

    def _remind(self, subject: str, message: str, *values: object) -> None:
        """Log a lasting trouble when it begins, and then only now and then."""
        if time.monotonic() - self._logged_s.get(subject, -math.inf) > _REMIND_S:
            self._logged_s[subject] = time.monotonic()
            log.warning(message, *values)
