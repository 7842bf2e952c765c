"""Which database a command means, and reaching it whether or not a daemon is running on it."""

import asyncio
import os
import sys
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from packwatch.common.errors import InputError
from packwatch.storage.cluster import ServerTaken
from packwatch.storage.database import Database, StorageUnavailable
from packwatch.storage.dsn import check_dsn

if sys.platform == "win32":
    from packwatch.storage.embedded_windows import EmbeddedServer as EmbeddedServer
else:
    from packwatch.storage.embedded import EmbeddedServer as EmbeddedServer

_STARTING_S = 30


def _no_database(folder: Path) -> str:
    demo = f" The demo's is {folder / 'demo'}." if os.path.lexists(folder / "demo" / "postgres") else ""
    remedy = "Name the daemon's data folder with --data-dir, or its database with --dsn."
    return f"{folder} holds no database. {remedy}{demo}"


@asynccontextmanager
async def opened(where: str | Path, *, create: bool = False) -> AsyncIterator[Database]:
    """The database at a dsn, or the embedded one in a data folder. A failure of it becomes an InputError."""
    try:
        async with AsyncExitStack() as stack:
            if isinstance(where, str):
                check_dsn(where)
                database = Database(where)
            else:
                if not create and not await asyncio.to_thread(os.path.lexists, where / "postgres"):
                    raise InputError(await asyncio.to_thread(_no_database, where))
                server = EmbeddedServer(where)
                stack.push_async_callback(server.close)
                database = await _start_or_join(server)
            stack.callback(database.disconnect)
            yield database
    except InputError:
        raise
    except StorageUnavailable as error:
        raise InputError(f"{error}. Check that it is running and rightly named, then try again.") from None


async def _start_or_join(server: EmbeddedServer) -> Database:
    """A daemon that is in charge may be just starting its server, or just stopping it."""
    database, deadline = server.database(), time.monotonic() + _STARTING_S
    while True:
        try:
            await server.start()
            return database
        except ServerTaken:
            try:
                async with database.transaction(read_only=True):
                    return database
            except StorageUnavailable:
                if time.monotonic() > deadline:
                    raise
        await asyncio.sleep(0.2)
