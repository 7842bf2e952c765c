"""uvicorn, set up to be one task of a daemon, and to be rid of WebSocket clients that stop reading."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.auto import AutoHTTPProtocol
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from packwatch.api import limits
from packwatch.api.connections import Connections, taking_turns

_UNSENT_BYTES = 128 * 1024


class _StreamProtocol(WebSocketsSansIOProtocol):
    """uvicorn's own closes a connection politely, which never ends if the client reads no more."""

    _stall: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        # Otherwise the kernel queues megabytes of old states for a slow client, ahead of the newest.
        if option := getattr(socket, "TCP_NOTSENT_LOWAT", None):
            with suppress(OSError):
                transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, option, _UNSENT_BYTES)
        self.transport.set_write_buffer_limits(0)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._stall = self.loop.call_later(limits.STREAM_STALL_S, self.transport.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._stall:
            self._stall.cancel()

    def shutdown(self) -> None:
        if self.writable.is_set():
            super().shutdown()
        else:
            self.transport.abort()


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


async def run(
    app: ASGIApp, sock: socket.socket, tls: ssl.SSLContext | None, most_connections: int, stop: asyncio.Event
) -> None:
    config = uvicorn.Config(
        taking_turns(app),
        ws=_StreamProtocol,
        ws_max_size=limits.BODY_BYTES,
        ws_per_message_deflate=False,
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        headers=[("x-content-type-options", "nosniff")],
        workers=1,
        timeout_graceful_shutdown=2,
    )
    config.load()
    server = _Server(config)

    def protocol(state: dict[str, Any]) -> asyncio.Protocol:
        return AutoHTTPProtocol(config=config, server_state=server.server_state, app_state=state)  # type: ignore[call-arg]

    connections = Connections(protocol, tls, most_connections)
    serving = asyncio.create_task(server.serve(sockets=[]))
    accepting = asyncio.create_task(connections.take_from(sock))
    stopping = asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([serving, accepting, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopping.cancel()
        accepting.cancel()
        await asyncio.wait([accepting])
        sock.close()
        server.should_exit = True
        await serving
        connections.drop_all()
    if not accepting.cancelled():
        accepting.result()
