"""Running a service until it is told to stop, in the same way on every system."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from typing import Any

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGBREAK") if hasattr(signal, name)]


def run_until_stopped(service: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """`service` is given the event that SIGTERM or Ctrl-C sets, or on Windows Ctrl-Break."""

    async def run() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()

        def ask_to_stop(*_: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(stop.set)

        for number in _STOPS:
            signal.signal(number, ask_to_stop)
        await service(stop)

    # The usual loop of Windows cannot watch a socket, as the MQTT client needs.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(run())
