"""Clearing the stored alerts that no running pack knows of, since nothing else ever would."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from packwatch.common.errors import InputError
from packwatch.records.state import Alert, iso
from packwatch.storage.checkpoint import CheckpointFile
from packwatch.storage.reader import AlertFilter, StorageUnavailable
from packwatch.storage.store import Store

_RETRY_S = 2.0


async def clear_leftovers(
    store: Store, data_dir: Path, packs: Collection[str], live: Callable[[], Iterable[Alert]]
) -> None:
    """Those of `packs` that no checkpoint brought back, and those of packs that were renamed or removed."""
    while True:
        await asyncio.sleep(_RETRY_S)
        with suppress(StorageUnavailable):
            for pack in packs:
                stored = await _open_alerts(store, pack)
                known = {alert["id"] for alert in live()}
                _clear(store, [alert for alert in stored if alert["id"] not in known])
            for file in CheckpointFile.of_other_packs(data_dir, packs):
                await _retire(store, file)
            return


async def _retire(store: Store, file: CheckpointFile) -> None:
    """What was learned stays in the checkpoint, in case the pack comes back. Its alerts do not."""
    try:
        checkpoint = await asyncio.to_thread(file.read)
    except InputError:
        return
    if checkpoint and checkpoint.alerts:
        saved = [entry["alert"] for entry in checkpoint.alerts]
        if await store.owns(pack := saved[0]["pack"]):  # or it has moved to another site, with its alerts
            _clear(store, {alert["id"]: alert for alert in saved + await _open_alerts(store, pack)}.values())
        await asyncio.to_thread(file.write, replace(checkpoint, alerts=[]))


async def _open_alerts(store: Store, pack: str) -> list[Alert]:
    return (await store.reader.alerts(AlertFilter(pack=pack, open=True), limit=10_000))["alerts"]


def _clear(store: Store, alerts: Iterable[Alert]) -> None:
    for alert in (each for each in alerts if not each["cleared_at"]):
        updated_at = max(iso(time.time()), alert["updated_at"])
        store.add_alert(alert | {"cleared_at": updated_at, "updated_at": updated_at})
