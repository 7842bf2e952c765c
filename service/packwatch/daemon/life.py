"""From start to exit: the order in which the daemon's parts come up and go down."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from packwatch.api import server
from packwatch.common.paths import locked
from packwatch.common.running import run_until_stopped
from packwatch.common.startup import import_can_lightly, loading
from packwatch.daemon.config import Config
from packwatch.daemon.systemd import tell_systemd
from packwatch.storage.store import Store

if TYPE_CHECKING:
    from packwatch.daemon.station import Station

log = logging.getLogger(__name__)

Companion = Callable[["Station", str], Awaitable[None]]
"""Runs beside the daemon once it serves, and is given its packs and its URL."""


def run_daemon(
    config: Config, data_dir: Path, companion: Companion | None = None, resume: bool = True
) -> None:
    """Serve until SIGTERM or Ctrl-C, then write everything out and return."""
    with locked(data_dir), server.listen(config.server) as listener:
        run_until_stopped(partial(_live, config, data_dir, listener, companion, resume))


async def _live(
    config: Config,
    data_dir: Path,
    listener: socket.socket,
    companion: Companion | None,
    resume: bool,
    stop: asyncio.Event,
) -> None:
    store = Store(config.storage, data_dir, {pack.name: pack.cells for pack in config.packs})
    await store.start()
    try:
        station = await asyncio.to_thread(_prepare, config, store, data_dir)
        try:
            station.start(resume)
            url = server.url(config.server, listener)
            log.info("Serving %s", url)
            tell_systemd("READY=1")
            if companion:
                station.supervisor.start("companion", partial(companion, station, url))
            await server.serve(station, config.server, listener, stop)
        finally:
            tell_systemd("STOPPING=1")
            await station.stop()
    finally:
        await store.close()


def _prepare(config: Config, store: Store, data_dir: Path) -> "Station":
    """The slow imports and the compiling, while the database starts."""
    with loading():
        from packwatch.common import jit

        jit.cache_in(data_dir / "kernels")
        import_can_lightly()
        from packwatch.daemon.station import Station
        from packwatch.daemon.warm_up import warm_up

        station = Station(config, store, data_dir)
        warm_up(station.packs.values())
        return station
