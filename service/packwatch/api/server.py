"""The listening socket, and the server on it. Only `serve` imports the web framework."""

import asyncio
import errno
import socket
import ssl
from ipaddress import ip_address
from typing import TYPE_CHECKING

from packwatch.api import limits
from packwatch.api.settings import ServerSettings
from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from packwatch.api.backend import Backend


def listen(settings: ServerSettings) -> socket.socket:
    """Take the port, first of all, so that a wrong setting is told before anything slow is started."""
    host, port = settings.host, settings.port
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"server.host {host!r} is not an address or a known name. Try 127.0.0.1.") from None
    family, *_, address = min(found, key=lambda choice: choice[0] != socket.AF_INET)
    if not (ip_address(address[0]).is_loopback or settings.token or settings.allow_unauthenticated):
        raise InputError(
            f"server.host is {host}, which other machines can reach, and there is no token. Set server.token "
            "or PACKWATCH_SERVER__TOKEN, or, to let anyone in, server.allow_unauthenticated = true."
        )
    tls_context(settings)
    try:
        both = address[0] == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, backlog=1024, dualstack_ipv6=both)
    except OSError as error:
        cause = {
            errno.EADDRINUSE: "the port is in use. Stop what uses it, or choose another with --port",
            errno.EACCES: "this user may not use that port. Choose one above 1023 with --port",
            errno.EADDRNOTAVAIL: "that is not an address of this machine. Correct server.host",
        }.get(error.errno or 0, error.strerror)
        raise InputError(f"Cannot listen on {host} port {port}: {cause}.") from None


def url(settings: ServerSettings, sock: socket.socket | None = None) -> str:
    """Where the server is reached from this machine."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(bare := settings.host.strip("[]"), bare)
    port = sock.getsockname()[1] if sock else settings.port
    return f"{'https' if settings.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def tls_context(settings: ServerSettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    for key, path in (("tls_cert", settings.tls_cert), ("tls_key", settings.tls_key or settings.tls_cert)):
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(
                f"server.{key}: cannot read {path}: {error.strerror}. Correct the path."
            ) from None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With a password given, OpenSSL does not stop to ask for one on the terminal.
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except ssl.SSLError:
        raise InputError(
            f"server.tls_cert: {settings.tls_cert} and server.tls_key are not a certificate and its key. "
            "Give both in PEM form, the key without a password."
        ) from None
    return context


async def serve(
    backend: "Backend", settings: ServerSettings, sock: socket.socket, stop: asyncio.Event
) -> None:
    """Answer on the socket until `stop` is set, then close it. Signals are left to the caller."""
    from packwatch.api.app import create_app
    from packwatch.api.transport import run

    most = limits.most_connections(settings.max_streams)
    await run(create_app(backend, settings), sock, tls_context(settings), most, stop)
