"""Taking connections, so that clients can use up neither the process's files nor each other's places.

uvicorn accepts whatever comes, and has no time limit for a client that never sends a request. Here each
connection knows since when the server has been waiting for its client. One that waits too long is dropped,
and so is the one that has waited longest when a new one needs its place.
"""

import asyncio
import logging
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from starlette.types import ASGIApp, Receive, Scope, Send

from packwatch.api import limits

log = logging.getLogger(__name__)

T = TypeVar("T")
ProtocolFactory = Callable[[dict[str, Any]], asyncio.Protocol]
"""Takes what every request of the connection is to find in its scope's `state`."""


class _Connection:
    def __init__(self, sock: socket.socket, protocol: ProtocolFactory, tls: ssl.SSLContext | None) -> None:
        self.waiting_since_s: float | None = time.monotonic()
        """None while it is the server's turn, and for a stream, which has limits of its own."""
        self._socket, self._unsent = sock, 0
        self._transport: asyncio.Transport | None = None
        self._opening = asyncio.create_task(self._open(protocol, tls))

    @property
    def closed(self) -> bool:
        return self._socket.fileno() < 0

    async def wait_for_client(self, step: Awaitable[T]) -> T:
        self.waiting_since_s = time.monotonic()
        try:
            return await step
        finally:
            self.waiting_since_s = None

    def note_progress(self) -> None:
        """A client that is slowly reading a long answer is not idle."""
        if self._transport and self.waiting_since_s is not None:
            before, self._unsent = self._unsent, self._transport.get_write_buffer_size()
            if self._unsent < before:
                self.waiting_since_s = time.monotonic()

    def drop(self) -> None:
        if self._transport:
            self._transport.abort()
        else:
            with suppress(OSError):  # which ends a TLS handshake
                self._socket.shutdown(socket.SHUT_RDWR)

    async def _open(self, protocol: ProtocolFactory, tls: ssl.SSLContext | None) -> None:
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                lambda: protocol({"connection": self}), self._socket, ssl=tls
            )
        except OSError:
            await asyncio.sleep(0)  # for the transport, if there is one, to let go of the socket first
            self._socket.close()


class Connections:
    def __init__(self, protocol: ProtocolFactory, tls: ssl.SSLContext | None, most: int) -> None:
        self._protocol, self._tls, self._most = protocol, tls, most
        self._open: set[_Connection] = set()

    async def take_from(self, listener: socket.socket) -> None:
        """Until cancelled."""
        listener.setblocking(False)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_dropping_idle())
            while True:
                try:
                    sock, _ = await asyncio.get_running_loop().sock_accept(listener)
                except OSError as error:  # the client has gone already, or the system has no more files
                    log.debug("A connection could not be accepted: %s", error)
                    await asyncio.sleep(0.1)
                    continue
                newest = _Connection(sock, self._protocol, self._tls)
                self._open.add(newest)
                await asyncio.sleep(0)
                await self._make_room(newest)

    def drop_all(self) -> None:
        for connection in self._open:
            connection.drop()

    async def _make_room(self, newest: _Connection) -> None:
        """While all are being served, further clients wait in the kernel's queue, where they cost no file."""
        while len(self._open) > self._most and len(self._forget_closed()) > self._most:
            waiting = {
                c: since_s for c in self._open - {newest} if (since_s := c.waiting_since_s) is not None
            }
            if waiting:
                min(waiting, key=waiting.__getitem__).drop()
            await asyncio.sleep(0 if waiting else 0.05)

    async def _keep_dropping_idle(self) -> None:
        while True:
            await asyncio.sleep(limits.IDLE_S / 10)
            for connection in self._forget_closed():
                connection.note_progress()
                since_s = connection.waiting_since_s
                if since_s is not None and time.monotonic() - since_s > limits.IDLE_S:
                    connection.drop()

    def _forget_closed(self) -> set[_Connection]:
        self._open = {connection for connection in self._open if not connection.closed}
        return self._open


def taking_turns(app: ASGIApp) -> ASGIApp:
    """Tell each connection when it is the server's turn, and when the client's."""

    async def timed(scope: Scope, receive: Receive, send: Send) -> None:
        connection: _Connection = scope["state"]["connection"]
        connection.waiting_since_s, wait = None, connection.wait_for_client
        try:
            if scope["type"] == "http":
                await app(scope, lambda: wait(receive()), lambda message: wait(send(message)))
            else:
                await app(scope, receive, send)
        finally:
            connection.waiting_since_s = time.monotonic()

    return timed
