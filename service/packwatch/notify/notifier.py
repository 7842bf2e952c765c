"""The tasks that take alerts to every configured destination."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from pathlib import Path

from packwatch.common.paths import write_atomically
from packwatch.notify.outbox import Outbox
from packwatch.notify.senders import Undelivered, sender_for
from packwatch.notify.settings import RouteSettings
from packwatch.records.state import Alert

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 300.0


class Notifier:
    def __init__(self, routes: Mapping[str, RouteSettings], data_dir: Path) -> None:
        self._routes = routes
        self._senders = {name: sender_for(name, route) for name, route in routes.items()}
        self._outbox = Outbox(data_dir / "outbox.json", routes)
        self._news = {name: asyncio.Event() for name in routes}
        self._unsaved, self._saving = asyncio.Event(), asyncio.Lock()

    @property
    def pending(self) -> int:
        return len(self._outbox)

    @property
    def dropped(self) -> int:
        return self._outbox.dropped

    @property
    def was_damaged(self) -> bool:
        return self._outbox.was_damaged

    def announce(self, alert: Alert) -> None:
        for name in self._outbox.add(alert):
            self._news[name].set()
            self._unsaved.set()

    def tasks(self) -> dict[str, Callable[[], Awaitable[None]]]:
        return {"outbox": self._keep_saving} | {
            f"notify {n}": partial(self._deliver, n) for n in self._routes
        }

    async def save(self) -> None:
        async with self._saving:
            if self._unsaved.is_set():
                self._unsaved.clear()
                try:
                    await asyncio.to_thread(write_atomically, self._outbox.path, self._outbox.encode())
                except OSError as error:
                    log.error(
                        "%s cannot be written (%s). Delivery goes on.", self._outbox.path, error.strerror
                    )

    async def _keep_saving(self) -> None:
        while True:
            await self._unsaved.wait()
            await asyncio.shield(self.save())

    async def _deliver(self, name: str) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            self._news[name].clear()
            if (group := self._outbox.next_group(name)) is None:
                await self._news[name].wait()
                await asyncio.sleep(self._routes[name].group_s)
                continue
            if retry_s == _FIRST_RETRY_S:  # The group's id must be on disk before anyone has seen it.
                self._unsaved.set()
                await asyncio.shield(self.save())
            try:
                await self._senders[name](group)
            except Undelivered as error:
                log.warning("notify.%s: %s. Trying again until it works.", name, error)
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, _LAST_RETRY_S)
            else:
                self._outbox.delivered(name)
                self._unsaved.set()
                retry_s = _FIRST_RETRY_S
