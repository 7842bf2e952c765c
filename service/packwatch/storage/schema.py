"""Numbered migrations, applied forward only and under a lock, so that sites may start together."""

import logging
from dataclasses import dataclass
from pathlib import Path

from packwatch.common.errors import InputError
from packwatch.storage.database import Database, StorageUnavailable, Transaction

log = logging.getLogger(__name__)

OLDEST_POSTGRESQL = 14
OLDEST_TIMESCALEDB = (2, 18)
_LOCK = f"SELECT pg_advisory_xact_lock({int.from_bytes(b'pckwatch')})"
_MIGRATION_S = 3600


@dataclass(frozen=True)
class Migration:
    path: Path

    @property
    def number(self) -> int:
        return int(self.path.name.partition("_")[0])

    @property
    def needs_timescaledb(self) -> bool:
        return self.path.name.endswith(".timescaledb.sql")


def migrations() -> list[Migration]:
    """They are beside this file in a wheel, and at the top of a checkout."""
    here = Path(__file__).resolve().parent
    folder = here / "migrations" if (here / "migrations").is_dir() else here.parents[2] / "migrations"
    return [Migration(path) for path in sorted(folder.glob("[0-9]*.sql"))]


async def migrate(database: Database) -> bool:
    """Bring the schema up to date. True if the tables are TimescaleDB's hypertables."""
    known = migrations()
    async with database.transaction() as sql:
        applied = await _applied(sql, database)
        installable = await sql.value(_INSTALLABLE)
    if installable:
        await _install_timescaledb(database)
    async with database.transaction() as sql:
        usable = await _timescaledb_usable(sql)
    wanted = [migration for migration in known if usable or not migration.needs_timescaledb]
    if any(migration.number not in applied for migration in wanted):
        async with database.transaction(_MIGRATION_S) as sql:
            await sql.execute(_LOCK)
            applied = await _applied(sql, database)  # another site may have been first
            if not applied:
                await sql.execute(_BOOTSTRAP)
            await _find_timescaledb(sql)
            for migration in wanted:
                if migration.number not in applied:
                    log.info("Applying %s to %s", migration.path.name, database.name)
                    await sql.execute(migration.path.read_text(encoding="utf-8"))
                    await sql.execute(_RECORD, migration.number, migration.path.name)
    return usable


async def require_schema(sql: Transaction, database: Database) -> int:
    """The schema's version, for those who read and so never migrate."""
    if not (applied := await _applied(sql, database)):
        raise InputError(
            f"no packwatch daemon has written to {database.name} yet. Start one, or check the dsn."
        )
    return max(applied)


async def _applied(sql: Transaction, database: Database) -> set[int]:
    """Refuses a server that is too old, and a schema that is too new."""
    version = await sql.value("SELECT current_setting('server_version_num')::integer / 10000")
    if version < OLDEST_POSTGRESQL:
        raise InputError(f"{database.name} is PostgreSQL {version}. Use {OLDEST_POSTGRESQL} or newer.")
    if not await sql.value(_HAS_SCHEMA):
        return set()
    applied = {row[0] for row in await sql.rows("SELECT number FROM packwatch_data.migrations")}
    if (newest := max(applied, default=0)) > (known := migrations()[-1].number):
        raise InputError(
            f"{database.name} has schema version {newest}, and this packwatch knows only up to {known}. "
            "Upgrade packwatch."
        )
    return applied


async def _find_timescaledb(sql: Transaction) -> None:
    """Put the extension's functions on the search path of this transaction, wherever it was installed."""
    await sql.execute(
        "SELECT set_config('search_path', extnamespace::regnamespace::text, true) "
        "FROM pg_extension WHERE extname = 'timescaledb'"
    )


async def _install_timescaledb(database: Database) -> None:
    try:
        async with database.transaction() as sql:
            await sql.execute(_LOCK)
            await sql.execute("CREATE EXTENSION IF NOT EXISTS timescaledb")
    except StorageUnavailable as error:
        log.warning("Going on without TimescaleDB until CREATE EXTENSION timescaledb is run: %s", error)


async def _timescaledb_usable(sql: Transaction) -> bool:
    found = await sql.row(
        "SELECT extversion, current_setting('timescaledb.license', true) "
        "FROM pg_extension WHERE extname = 'timescaledb'"
    )
    if found is None:
        return False
    version, edition = found
    if edition == "timescale" and tuple(map(int, version.split(".")[:2])) >= OLDEST_TIMESCALEDB:
        return True
    log.warning(
        "Using plain tables: compression needs the community edition of TimescaleDB %d.%d or newer, "
        "and this is %s (%s)",
        *(*OLDEST_TIMESCALEDB, version, edition),
    )
    return False


# Unless its loader is preloaded, which defines this setting, creating the extension kills the connection.
_INSTALLABLE = """
SELECT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'timescaledb' AND installed_version IS NULL)
   AND EXISTS (SELECT FROM pg_settings WHERE name = 'timescaledb.disable_load')
"""
_HAS_SCHEMA = (
    "SELECT EXISTS (SELECT FROM pg_tables WHERE (schemaname, tablename) = ('packwatch_data', 'migrations'))"
)
_BOOTSTRAP = """
CREATE SCHEMA packwatch_data;
CREATE TABLE packwatch_data.migrations (
    number     integer PRIMARY KEY,
    name       text NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT now()
)
"""
_RECORD = "INSERT INTO packwatch_data.migrations (number, name) VALUES ($1, $2)"
