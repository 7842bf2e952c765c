"""A fleet writing to one database in real time: 100 packs of 200 cells at 1 Hz, with one `serve` reading.

    PACKWATCH_TEST_DSN=postgresql://… python -m tests.bench.fleet --sites 100

Each site is a real store with its own data folder and connection, all in this process. With no dsn the
sites share the embedded server. `--alone` measures what one daemon writes to its own disk instead.
The server's CPU time can be told only if it is on this computer.
"""

import argparse
import asyncio
import tempfile
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from packwatch.pipeline.snapshot import Intake, snapshot
from packwatch.storage.location import opened
from packwatch.storage.reader import open_reader
from tests.bench.history import DAY_S, scratch_server, watched_pack
from tests.storage import servers
from tests.storage.made import running

WAL = "SELECT pg_current_wal_lsn() - '0/0'"
WRITTEN = "SELECT sum(write_bytes) FROM pg_stat_io WHERE context <> 'init'"


def recording(cells, seconds):
    """A sample and a state for each second, after half an hour in which the estimates part company."""
    pack, monitor = watched_pack(cells)
    monitor.feed(pack.run(1800).readings)
    return [(monitor.feed(pack.run(1).readings), snapshot(monitor, Intake(None))) for _ in range(seconds)]


async def play(recorded, stores):
    """Give each pack's store a sample a second, spread over the second. Returns how many waited each time."""
    began_s, waiting = time.time(), []
    for second, (sample, state) in enumerate(recorded):
        for place, (name, store) in enumerate(stores.items()):
            due_s = began_s + second + place / len(stores)
            await asyncio.sleep(due_s - time.time())
            waiting.append(store.health().queued_samples)
            store.add_samples(name, replace(sample, time_s=np.array([due_s])))
            store.set_state(state | {"name": name})
    await asyncio.gather(*(store.drain() for store in set(stores.values())))
    return waiting


async def postmaster(dsn):
    """The server's first process, or None if it is not on this computer."""
    async with servers.connected(dsn) as connection:
        try:
            backend = psutil.Process(connection.get_server_pid())
            return backend.parent() if "postgres" in backend.name() else None
        except psutil.Error:
            return None


def cpu_s(server):
    return sum(sum(process.cpu_times()[:4]) for process in (server, *server.children())) if server else np.nan


async def serve(dsn):
    reader = open_reader(dsn)
    try:
        while True:
            await reader.states()
            await asyncio.sleep(1)
    finally:
        await reader.close()


async def fleet(packs, cells, sites, seconds):
    recorded, stores = recording(cells, seconds), {}
    async with scratch_server() as (folder, dsn, name), AsyncExitStack() as stack:
        for site in range(sites):
            own = {f"pack {number}": cells for number in range(site, packs, sites)}
            store = await stack.enter_async_context(running(folder / str(site), dsn, own, write_every_s=1))
            await store.drain()
            stores |= dict.fromkeys(own, store)
        server, serving = await postmaster(dsn), asyncio.create_task(serve(dsn))

        async def meters():
            return np.array(
                [time.monotonic(), time.process_time(), cpu_s(server), await servers.value(dsn, WAL)], float
            )

        before = await meters()
        waiting = np.array(await play(recorded, stores)) * sites / packs
        spent_s, own_s, server_s, wal = await meters() - before
        serving.cancel()
        stored = await servers.value(dsn, "SELECT count(*) FROM packwatch.pack_samples")
        lost = sum(store.health().lost_samples for store in set(stores.values()))
    print(f"{packs} packs of {cells} cells at {sites} sites for {seconds} s, on {name}")
    print(f"samples: {packs * seconds} sent, {stored} stored, {lost} lost, in {spent_s:.1f} s")
    print(f"seconds of samples waiting: median {np.median(waiting):.0f}, most {waiting.max():.0f}")
    print(f"server: {server_s / spent_s:.1%} of a core, {1000 * server_s / stored:.2f} ms a pack and second")
    print(
        f"sites and serve: {own_s / spent_s:.1%} of a core, {1000 * own_s / stored:.2f} ms a pack and second"
    )
    print(f"write-ahead log: {wal / stored / 1000:.1f} kB a pack and second")


async def alone(cells, seconds, write_every_s):
    """By PostgreSQL's own count of the log and table pages that it writes."""
    recorded, totals = recording(cells, seconds), []
    with tempfile.TemporaryDirectory() as folder:
        for part in (
            recorded[:1],
            recorded[:1],
            recorded,
        ):  # to make the schema, and to cost a start and stop
            async with running(Path(folder), packs={"rig": cells}, write_every_s=write_every_s) as store:
                await store.drain()
                await play(part, {"rig": store})
            async with opened(Path(folder)) as database, database.transaction(read_only=True) as sql:
                totals.append(float(await sql.value(WRITTEN)))
    baseline, whole = np.diff(totals)
    print(f"{cells} cells on the embedded PostgreSQL, written every {write_every_s:g} s, for {seconds} s")
    print(f"written to disk: {(whole - baseline) / (seconds - 1) * DAY_S / 1e9:.2f} GB a day")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--packs", 100), ("--cells", 200), ("--sites", 10), ("--seconds", 180)):
        parser.add_argument(flag, type=int, default=default)
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--write-every-s", type=float, default=1, help="with --alone")
    options = parser.parse_args()
    if options.alone:
        asyncio.run(alone(options.cells, options.seconds, options.write_every_s))
    else:
        asyncio.run(fleet(options.packs, options.cells, min(options.sites, options.packs), options.seconds))


if __name__ == "__main__":
    main()
