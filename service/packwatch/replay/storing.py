"""`replay --store`: a replay's samples and alerts into the database."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from packwatch.common.paths import default_data_dir, locked
from packwatch.common.validation import checked, with_environment
from packwatch.records.cycles import dated
from packwatch.records.state import Samples, iso
from packwatch.replay.run import Replay
from packwatch.storage.settings import StorageSettings
from packwatch.storage.store import Store

log = logging.getLogger(__name__)


@contextmanager
def storing(
    run: Replay, configured: StorageSettings | None, data_dir: Path | None
) -> Iterator[Callable[[Samples], None]]:
    """Gives a function that stores samples. It waits for the database, so that none is spooled or lost."""
    data_dir, name = data_dir or default_data_dir(), run.settings.name
    from_environment = with_environment({}).get("storage", {})
    settings = configured or checked(StorageSettings, from_environment, "the environment")

    async def add(samples: Samples) -> None:
        store.add_samples(name, replace(samples, time_s=samples.time_s + run.unix_time(0.0)))
        await store.drain()

    async def finish() -> None:
        # Nothing will ever clear what is open when the recording ends, so it ends there too.
        ended_at = iso(run.unix_time((run.first_s or 0.0) + run.duration_s))
        for alert in run.alerts.values():
            store.add_alert(
                alert if alert["cleared_at"] else alert | {"cleared_at": ended_at, "updated_at": ended_at}
            )
        for row in run.cycles():
            start_s, end_s = (run.unix_time((run.first_s or 0.0) + s) for s in (row["start_s"], row["end_s"]))
            store.add_entry("cycles", name, dated(row, start_s, end_s))
        store.set_state(run.summary() | {"alerts": run.monitor.alerts.open()})
        await store.drain()

    async def close() -> None:
        writer.cancel()
        with suppress(asyncio.CancelledError):
            await writer
        await store.close()

    with locked(data_dir), asyncio.Runner() as runner, ExitStack() as stack:
        store = Store(settings, data_dir, {name: run.settings.cells})
        runner.run(store.start())
        writer = runner.get_loop().create_task(store.run())
        stack.callback(lambda: runner.run(close()))
        yield lambda samples: runner.run(add(samples))
        runner.run(finish())
    if (health := store.health()).duplicate_samples:
        log.warning(
            "%s of the %s samples of %r were stored already, and are left as they were.",
            *(
                f"{health.duplicate_samples:,}",
                f"{health.duplicate_samples + health.written_samples:,}",
                name,
            ),
        )
    if not run.dated:
        start = iso(run.unix_time(run.first_s or 0.0))
        log.warning("%s holds no date. It is stored as from %s, when it was saved.", run.paths[0], start)
