"""How soon a day of one cell's history comes back, and what a day of a pack takes on disk.

    python -m tests.bench.history [--cells N]

It runs on the embedded server, or in a scratch database on the server at PACKWATCH_TEST_DSN.
"""

import argparse
import asyncio
import os
import statistics
import tempfile
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.simulator.pack import SimulatedPack
from packwatch.storage.embedded import EmbeddedServer
from tests.storage import servers
from tests.storage.made import NOON, at, running

DAY_S = 86_400
TABLES = ("samples", "cell_minutes", "pack_minutes", "cell_hours", "pack_hours")


@dataclass
class Day:
    server: str
    read_ms: dict[str, float]
    """The median time for 1,000 points of a cell, by range."""
    bytes: dict[str, int]
    compressed_bytes: dict[str, int]
    compressed_read_ms: dict[str, float]


def watched_pack(cells):
    """A simulated pack and its monitor, so that what is stored is as noisy as the real thing."""
    settings = PackSettings(name="rig", cells=cells, model="nmc", capacity_ah=50.0)
    return SimulatedPack(cells), Monitor(settings, settings.load_model(), every_s=0)


@asynccontextmanager
async def scratch_server():
    """Gives a folder, a dsn and the server's name."""
    with tempfile.TemporaryDirectory() as folder:
        if native := os.environ.get("PACKWATCH_TEST_DSN"):
            async with servers.scratch_database(native) as dsn:
                name = "PostgreSQL " + await servers.value(dsn, "SHOW server_version")
                extension = "SELECT default_version FROM pg_available_extensions WHERE name = 'timescaledb'"
                for (version,) in await servers.fetch(dsn, extension):
                    name += f" with TimescaleDB {version}"
                yield Path(folder), dsn, name
        else:
            server = EmbeddedServer(Path(folder))
            try:
                await server.start()
                yield Path(folder), server.dsn, "the embedded PostgreSQL"
            finally:
                await server.close()


async def _read_ms(reader, cells):
    medians = {}
    for label, span_s in (("day", DAY_S), ("hour", 3600)):
        spent = []
        for cell in range(1, cells + 1, max(cells // 30, 1)):  # another each time, as a user would ask
            began = time.perf_counter()
            history = await reader.cell_history(
                "rig", cell, at(NOON + DAY_S - span_s), at(NOON + DAY_S), 1000
            )
            spent.append(1000 * (time.perf_counter() - began))
            assert len(history["time"]) > 700 and None not in history["r0_ohm"]
        medians[label] = statistics.median(spent)
    return medians


async def _sizes(dsn, function):
    return {
        table: await servers.value(dsn, f"SELECT {function}('packwatch_data.{table}')") for table in TABLES
    }


async def _measure(cells):
    pack, monitor = watched_pack(cells)
    async with scratch_server() as (folder, dsn, name), running(folder, dsn, {"rig": cells}) as store:
        for _ in range(DAY_S // 1200):
            samples = monitor.feed(pack.run(1200).readings)
            store.add_samples("rig", replace(samples, time_s=samples.time_s + NOON - 0.5))
            await store.drain()
        assert store.health().written_samples == DAY_S
        await servers.execute(dsn, "VACUUM ANALYZE")  # as autovacuum would have in the course of a day
        timescaledb = await servers.has_timescaledb(dsn)
        sizes = await _sizes(dsn, "hypertable_size" if timescaledb else "pg_total_relation_size")
        day = Day(name, await _read_ms(store.reader, cells), sizes, {}, {})
        if timescaledb:
            for table in TABLES:
                await servers.execute(
                    dsn, f"SELECT compress_chunk(c) FROM show_chunks('packwatch_data.{table}') c"
                )
            day.compressed_bytes = await _sizes(dsn, "hypertable_size")
            day.compressed_read_ms = await _read_ms(store.reader, cells)
        return day


def measure(cells=400):
    """Stores a day at 1 Hz through the real store, which takes a minute or two."""
    return asyncio.run(_measure(cells))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=400)
    cells = parser.parse_args().cells
    day = measure(cells)
    print(f"A day of {cells} cells at 1 Hz, on {day.server}")
    for form, sizes, read_ms in (
        ("as written", day.bytes, day.read_ms),
        ("compressed", day.compressed_bytes, day.compressed_read_ms),
    ):
        if sizes:
            print(f"{form}: {sum(sizes.values()) / cells / DAY_S:.1f} bytes a cell and second")
            print(*(f"  {table}: {size / 1e6:.2f} MB" for table, size in sizes.items()), sep="\n")
            print(*(f"  one cell's last {span}: {ms:.0f} ms" for span, ms in read_ms.items()), sep="\n")


if __name__ == "__main__":
    main()
