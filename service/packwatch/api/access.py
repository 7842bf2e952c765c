"""Who may ask for what. Every request passes here first, and a route is closed unless it is listed open."""

import hashlib
import hmac
import socket
from collections import deque
from enum import IntEnum
from functools import lru_cache
from ipaddress import ip_address
from urllib.parse import urlsplit

from pydantic import SecretStr
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from packwatch.api import limits
from packwatch.api.settings import ServerSettings

# These hold nothing about a pack. /readyz gives its reasons only to those who may read.
_OPEN_PATHS = frozenset({"/", "/docs", "/openapi.json", "/healthz", "/readyz", "/favicon.ico"})
_OPEN_FOLDERS = ("/assets/",)
_READING = frozenset({"GET", "HEAD"})


class Right(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


def right_of(scope: Scope) -> Right:
    right: Right = scope["packwatch.right"]
    return right


def is_loopback(address: str) -> bool:
    try:
        return ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"


def _digest(token: SecretStr | None) -> bytes:
    return hashlib.sha256(token.get_secret_value().encode()).digest() if token else b""


@lru_cache(maxsize=64)
def _name_in(authority: bytes) -> str:
    """The host of `host:port`, with IPv6 in brackets, or "" if there is none."""
    try:
        name = urlsplit("//" + authority.decode("ascii")).hostname or ""
    except ValueError:
        return ""
    return f"[{name}]" if ":" in name else name.removesuffix(".")


@lru_cache(maxsize=64)
def _is_address(name: str) -> bool:
    try:
        ip_address(name.strip("[]"))
    except ValueError:
        return False
    return True


class Gate:
    """ASGI middleware that checks Host, Origin, the token and the size of the body."""

    def __init__(self, app: ASGIApp, settings: ServerSettings) -> None:
        self._app = app
        self._settings = settings
        self._token, self._read_token = _digest(settings.token), _digest(settings.read_token)
        machine = socket.gethostname().lower()
        self._names = {
            "localhost",
            settings.host.lower(),
            machine,
            f"{machine}.local",
            *settings.allowed_hosts,
        }
        # On a network the server has names that it cannot know, and the token keeps other pages out.
        self._any_name = bool(
            settings.token and not settings.allowed_hosts and not is_loopback(settings.host)
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        scope["packwatch.right"] = self._right(scope, headers)
        refusal = self._refusal(scope, headers)
        read: deque[Message] = deque()
        if refusal is None and await _body_too_large(headers, receive, read):
            refusal = refuse(413, f"The body is over {limits.BODY_BYTES} bytes.")

        async def receive_again() -> Message:
            return read.popleft() if read else await receive()

        await (refusal or self._app)(scope, receive_again if read else receive, send)

    def _refusal(self, scope: Scope, headers: dict[bytes, bytes]) -> JSONResponse | None:
        host = headers.get(b"host", b"localhost")
        if not self._knows(_name_in(host)):
            return refuse(421, "This server is not known by that name. Add it to server.allowed_hosts.")
        if b"origin" in headers and not self._trusts(headers[b"origin"].lower(), host.lower()):
            return refuse(
                403, "Pages of that origin may not call this server. Add it to server.cors_origins."
            )
        right, reading = right_of(scope), scope.get("method", "GET") in _READING
        if right is Right.WRITE or (reading and right is Right.READ):
            return None
        if right is Right.READ:
            return refuse(403, "This token can only read.")
        if reading and (scope["path"] in _OPEN_PATHS or scope["path"].startswith(_OPEN_FOLDERS)):
            return None
        advice = 'The token is missing or wrong. Send it as "Authorization: Bearer <token>".'
        return refuse(401, advice, {"WWW-Authenticate": "Bearer"})

    def _knows(self, name: str) -> bool:
        """A page can point a name of its own at this machine (DNS rebinding), but not an address."""
        return self._any_name or name in self._names or _is_address(name)

    def _trusts(self, origin: bytes, host: bytes) -> bool:
        scheme, _, authority = origin.partition(b"://")
        if scheme in (b"http", b"https") and authority == host:
            return True
        return not {origin.decode("latin-1"), "*"}.isdisjoint(self._settings.cors_origins)

    def _right(self, scope: Scope, headers: dict[bytes, bytes]) -> Right:
        if not self._token:
            return Right.WRITE
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        protocols = scope.get("subprotocols", ())
        if len(protocols) == 2 and protocols[0] == "bearer":
            scheme, token = b"bearer", protocols[1].encode(errors="replace")
        if scheme.lower() != b"bearer":
            return Right.NONE
        # Digests are of one length, so the time taken does not give away that of the token.
        offered = hashlib.sha256(token.strip()).digest()
        if hmac.compare_digest(offered, self._token):
            return Right.WRITE
        return Right.READ if hmac.compare_digest(offered, self._read_token) else Right.NONE


async def _body_too_large(headers: dict[bytes, bytes], receive: Receive, read: deque[Message]) -> bool:
    """A body of no stated length has to be read for this, and is left in `read`."""
    if b"transfer-encoding" not in headers or b"upgrade" in headers:
        return int(headers.get(b"content-length", 0)) > limits.BODY_BYTES
    size, more = 0, True
    while more and size <= limits.BODY_BYTES:
        read.append(message := await receive())
        size, more = size + len(message.get("body", b"")), message.get("more_body", False)
    return size > limits.BODY_BYTES


def refuse(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    """An answer in the form of every other error. It also turns down a WebSocket's handshake."""
    return JSONResponse({"detail": detail}, status, headers)
