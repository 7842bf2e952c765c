"""Connections that cannot hang their caller, and errors that are safe to show."""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import asyncpg

from packwatch.common.errors import InputError
from packwatch.storage.dsn import connect_arguments, connect_timeout_s, place, without_secrets

T = TypeVar("T")
Row = Any
"""An asyncpg record, indexed by position or by name."""

CONNECT_S = 5.0
APPLICATION = "packwatch"
_FAILURES = (OSError, ValueError, asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)
_BAD_OPTIONS = (
    asyncpg.ClientConfigurationError,
    asyncpg.UndefinedObjectError,
    asyncpg.InvalidParameterValueError,
    asyncpg.CantChangeRuntimeParamError,
)


class StorageUnavailable(Exception):
    """The database cannot be used just now. The message holds no secret."""


class Rejected(StorageUnavailable):
    """The database works, but will never take these values."""


class Misconfigured(StorageUnavailable, InputError):
    """The dsn has a key or a value that will never be taken, so waiting does not help."""


class Database:
    """A few connections to one database.

    A server that is frozen answers neither a cancel request nor a rollback, both of which asyncpg's
    own pool waits for. Here a connection on which anything goes wrong is cut instead.
    """

    def __init__(
        self,
        dsn: str | Callable[[], str],
        *,
        name: str | None = None,
        connections: int = 1,
        application: str = APPLICATION,
    ) -> None:
        """A server whose address may change is given as the function that finds it."""
        self._locate = dsn if callable(dsn) else None
        self.dsn = "" if callable(dsn) else dsn
        self.name = name or f"the database at {place(self.dsn)}"
        self._application = application
        self._pooled = False
        self._slots = asyncio.Semaphore(connections)
        self._idle: list[asyncpg.Connection] = []

    @asynccontextmanager
    async def transaction(
        self, patience_s: float = 30, *, read_only: bool = False
    ) -> AsyncIterator["Transaction"]:
        """Each statement gets `patience_s`. A read-only transaction sees one snapshot throughout."""
        await self.guarded(self._slots.acquire(), patience_s)
        try:
            connection = await self._connection(min(patience_s, connect_timeout_s(self.dsn) or CONNECT_S))
            try:
                transaction = Transaction(self, connection, patience_s)
                await self.guarded(connection.execute(_begin(patience_s, read_only)), min(patience_s, 30))
                yield transaction
                await transaction.execute("COMMIT")
            except BaseException:
                connection.terminate()
                raise
            self._idle.append(connection)
        finally:
            self._slots.release()

    def disconnect(self) -> None:
        """Drop the idle connections. The next transaction makes a new one."""
        while self._idle:
            self._idle.pop().terminate()

    async def guarded(self, work: Awaitable[T], patience_s: float) -> T:
        try:
            async with asyncio.timeout(patience_s):
                return await work
        except Misconfigured:
            raise
        except TimeoutError:
            raise StorageUnavailable(f"{self.name} did not answer within {patience_s:g} s") from None
        except _FAILURES as error:
            kind = Rejected if isinstance(error, asyncpg.DataError) else StorageUnavailable
            raise kind(f"{self.name} cannot be used: {without_secrets(_cause(error), self.dsn)}") from None

    async def _connection(self, patience_s: float) -> asyncpg.Connection:
        while self._idle:
            if not (connection := self._idle.pop()).is_closed():
                return connection
        if self._locate:
            self.dsn = self._locate()
        return await self.guarded(self._connect(), patience_s)

    async def _connect(self) -> asyncpg.Connection:
        """Behind a pooler each transaction may get another session, so no statement can stay prepared."""
        if not self._pooled:
            connection = await self._open()
            try:
                self._pooled = await _is_pooled(connection)
            except BaseException:
                connection.terminate()
                raise
            if not self._pooled:
                return connection
            connection.terminate()
        return await self._open(statement_cache_size=0)

    async def _open(self, **options: object) -> asyncpg.Connection:
        try:
            return await asyncpg.connect(**connect_arguments(self.dsn, self._application), **options)
        except _FAILURES as error:
            if isinstance(error, _BAD_OPTIONS) or "unsupported startup parameter" in str(error):  # PgBouncer
                cause = without_secrets(_cause(error), self.dsn)
                raise Misconfigured(
                    f"{self.name} cannot be used with this dsn: {cause}. Correct that key, or take it out"
                ) from None
            raise


class Transaction:
    def __init__(self, database: Database, connection: asyncpg.Connection, patience_s: float) -> None:
        self._database, self._connection, self._patience_s = database, connection, patience_s

    async def execute(self, sql: str, *values: object) -> None:
        await self._wait(self._connection.execute(sql, *values))

    async def rows(self, sql: str, *values: object) -> list[Row]:
        return list(await self._wait(self._connection.fetch(sql, *values)))

    async def row(self, sql: str, *values: object) -> Row:
        """The first row, or None."""
        return await self._wait(self._connection.fetchrow(sql, *values))

    async def value(self, sql: str, *values: object) -> Any:
        return await self._wait(self._connection.fetchval(sql, *values))

    async def for_each(self, sql: str, values: Iterable[Sequence[object]]) -> list[Row]:
        """Run one statement for many sets of values, in one round trip."""
        return list(await self._wait(self._connection.fetchmany(sql, values)))

    async def _wait(self, work: Awaitable[T]) -> T:
        return await self._database.guarded(work, self._patience_s)


async def _is_pooled(connection: asyncpg.Connection) -> bool:
    """A pooler greets its clients with a process id of its own making."""
    outcome = await connection.execute(f"SELECT WHERE pg_backend_pid() = {connection.get_server_pid():d}")
    return bool(outcome == "SELECT 0")


def _begin(patience_s: float, read_only: bool) -> str:
    """A writer that vanishes must not keep its locks. A reader may pause for a slow consumer.

    To change one minute in a compressed chunk, TimescaleDB unpacks up to 1,000 rows of each cell. Its
    default limit of 100,000 rows would refuse that for ever to a pack of over 100 cells.
    """
    patience_ms = round(patience_s * 1000)
    common = f"SET LOCAL statement_timeout = {patience_ms}; SET LOCAL jit = off"
    if read_only:
        return (
            f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {common}; "
            "SET LOCAL plan_cache_mode = force_custom_plan; SET LOCAL max_parallel_workers_per_gather = 0; "
            "SET LOCAL extra_float_digits = 1"
        )
    return (
        f"BEGIN ISOLATION LEVEL READ COMMITTED; {common}; "
        "SET LOCAL idle_in_transaction_session_timeout = '1min'; "
        "SET LOCAL timescaledb.max_tuples_decompressed_per_dml_transaction = 0"
    )


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno and isinstance(error, ConnectionError | FileNotFoundError):
        return os.strerror(error.errno).lower()
    return str(error).partition("\n")[0] or type(error).__name__
