"""The database servers that the storage tests run on, and a link to one that can be frozen or cut."""

import asyncio
import os
import socket
import subprocess
import tempfile
import uuid
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from urllib.parse import parse_qs, quote, urlsplit

import asyncpg

from packwatch.storage.embedded import EmbeddedServer
from tests.support import eventually

PGLITE = Path(__file__).parent / "pglite"


@contextmanager
def embedded_postgresql(folder):
    """Gives its dsn."""
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        server = EmbeddedServer(folder)
        try:
            runner.run(server.start())
            yield dsn_of(server)
        finally:
            runner.run(server.close())


def dsn_of(server):
    """One that other processes can use too."""
    host = parse_qs(urlsplit(server.dsn).query)["host"][0].replace("/proc/self/", f"/proc/{os.getpid()}/")
    return f"postgresql://packwatch@/postgres?host={quote(host)}"


@contextmanager
def wasm_timescaledb():
    with subprocess.Popen(
        ["node", "--liftoff-only", PGLITE / "serve.js"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as node:
        try:
            yield f"postgresql://postgres@127.0.0.1:{int(node.stdout.readline())}/template1"
        finally:
            node.kill()


@contextmanager
def pgbouncer(program, link):
    """In transaction mode, before a link. Each transaction gets a clean session, as on a busy one."""
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    url = urlsplit(link.dsn)
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as config:
        config.write(
            f"[databases]\npooled = host=127.0.0.1 port={url.port} dbname=postgres user={url.username}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\n"
            "server_reset_query = DISCARD ALL\nserver_reset_query_always = 1\n"
        )
        config.flush()
        Path(config.name).chmod(0o644)
        user = "nobody" if os.geteuid() == 0 else None
        with subprocess.Popen([program, "--quiet", config.name], user=user) as process:
            try:
                eventually(lambda: _listens(port))
                yield f"postgresql://{url.username}@127.0.0.1:{port}/pooled"
            finally:
                process.kill()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@asynccontextmanager
async def scratch_database(dsn):
    """A database of its own on that server, so that nothing of the user's is touched."""
    name, url = f"packwatch_test_{uuid.uuid4().hex}", urlsplit(dsn)
    await execute(dsn, f"CREATE DATABASE {name}")
    try:
        yield f"{url.scheme}://{url.netloc}/{name}?{url.query}".removesuffix("?")
    finally:
        await execute(dsn, f"DROP DATABASE {name} WITH (FORCE)")


@asynccontextmanager
async def connected(dsn):
    connection = await asyncpg.connect(dsn)
    try:
        yield connection
    finally:
        await connection.close()


async def execute(dsn, sql, *values):
    async with connected(dsn) as connection:
        await connection.execute(sql, *values)


async def fetch(dsn, sql, *values):
    async with connected(dsn) as connection:
        return await connection.fetch(sql, *values)


async def value(dsn, sql, *values):
    return (await fetch(dsn, sql, *values))[0][0]


async def empty(dsn):
    await execute(dsn, "DROP SCHEMA IF EXISTS packwatch CASCADE")
    await execute(dsn, "DROP MATERIALIZED VIEW IF EXISTS packwatch_data.pack_days")
    await execute(dsn, "DROP SCHEMA IF EXISTS packwatch_data CASCADE")


async def has_timescaledb(dsn):
    return await value(dsn, "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb')")


async def run_jobs(dsn, task):
    """Do now what TimescaleDB's scheduler would do in time."""
    for (job,) in await fetch(
        dsn, "SELECT job_id FROM timescaledb_information.jobs WHERE proc_name = $1", task
    ):
        for _ in range(100):
            with suppress(asyncpg.LockNotAvailableError):  # the scheduler is at it just now
                await execute(dsn, f"CALL run_job({job})")
                break
            await asyncio.sleep(0.1)


class Link:
    """A loopback port that passes everything on to a server, until told otherwise."""

    def __init__(self, dsn):
        self._url = urlsplit(dsn)
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.down = False
        self.lose_next_commit_reply = False
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        user, port = self._url.netloc.rpartition("@")[0], self._server.sockets[0].getsockname()[1]
        self.dsn = f"postgresql://{user}@127.0.0.1:{port}{self._url.path}?sslmode=disable"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def cut(self):
        self.down = True
        for task in self._tasks:
            task.cancel()

    async def _serve(self, from_client, to_client):
        self._tasks.add(asyncio.current_task())
        pumps, to_server, deaf = [], None, False

        async def pump(source, sink):
            nonlocal deaf
            while (data := await source.read(1 << 16)) and not (deaf and sink is to_client):
                await self.flowing.wait()
                if self.lose_next_commit_reply and sink is to_server and b"COMMIT\0" in data:
                    self.lose_next_commit_reply, deaf = False, True
                sink.write(data)

        with suppress(asyncio.CancelledError):
            if not self.down:
                from_server, to_server = await self._open()
                pumps = [
                    asyncio.create_task(pump(*ends))
                    for ends in ((from_client, to_server), (from_server, to_client))
                ]
                await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        for stream in filter(None, (to_client, to_server)):
            stream.close()
        for task in pumps:
            task.cancel()
        await asyncio.gather(*pumps, return_exceptions=True)

    def _open(self):
        if self._url.hostname:
            return asyncio.open_connection(self._url.hostname, self._url.port or 5432)
        return asyncio.open_unix_connection(f"{parse_qs(self._url.query)['host'][0]}/.s.PGSQL.5432")
