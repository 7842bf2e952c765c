"""Tasks that are started again when they fail, and never die quietly."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

log = logging.getLogger(__name__)

_FIRST_PAUSE_S, _LAST_PAUSE_S = 1.0, 60.0


class Supervisor:
    def __init__(self) -> None:
        self.restarts = 0
        self.failing: dict[str, str] = {}
        """The tasks that wait to be started again, each with its error's type."""
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        task = asyncio.create_task(self._keep(name, work), name=name)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _keep(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        pause_s = _FIRST_PAUSE_S
        while True:
            began = time.monotonic()
            try:
                return await work()
            except Exception as error:
                pause_s = _FIRST_PAUSE_S if time.monotonic() - began > _LAST_PAUSE_S else pause_s
                log.exception("The task %r failed, and starts again shortly.", name)
                self.failing[name] = type(error).__name__
                self.restarts += 1
            await asyncio.sleep(pause_s)
            del self.failing[name]
            pause_s = min(2 * pause_s, _LAST_PAUSE_S)
