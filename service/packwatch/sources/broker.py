"""A subscription to an MQTT broker, kept up on a thread of its own. Nothing here publishes."""

import logging
import ssl
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from packwatch.common.errors import InputError
from packwatch.common.text import read_text
from packwatch.records.messages import Message
from packwatch.sources.settings import SourceSettings

log = logging.getLogger(__name__)

MAX_WAITING = 100_000
MAX_PAYLOAD_BYTES = 1 << 18
_KEEPALIVE_S = 15
_FIRST_RETRY_S, _LAST_RETRY_S = 1, 15


class Inbox(deque[Message]):
    """The messages that one reader has yet to take."""

    dropped = 0

    def put(self, message: Message) -> None:
        if len(self) >= MAX_WAITING or len(message.payload) > MAX_PAYLOAD_BYTES:
            self.dropped += 1
        else:
            self.append(message)

    def take(self) -> list[Message]:
        return [self.popleft() for _ in range(len(self))]


class Subscription:
    def __init__(self, settings: SourceSettings, filters: Iterable[str], warns: bool = False) -> None:
        assert settings.mqtt
        url = urlsplit(settings.mqtt.get_secret_value())
        self._address = str(url.hostname), url.port or (8883 if url.scheme == "mqtts" else 1883)
        self._name = f"the broker {settings.broker}"
        self._warns = warns
        self._filters = _without_overlap(filters)
        self._inboxes: list[Inbox] = []
        self._lock = threading.Lock()
        self._is_subscribed = self._is_open = False
        self.problem: str | None = f"{self._name} is not connected yet"
        self.has_failed = False
        self.reconnections = 0

        self._client = client = Client(CallbackAPIVersion.VERSION2)
        password = read_text(settings.password_file).rstrip("\n") if settings.password_file else None
        if url.username:
            client.username_pw_set(unquote(url.username), password or unquote(url.password or "") or None)
        if url.scheme == "mqtts":
            try:
                client.tls_set_context(ssl.create_default_context(cafile=settings.ca_file))
            except OSError as error:
                raise InputError(f"{settings.ca_file}: is no certificate in PEM form: {error}.") from None
        client.reconnect_delay_set(_FIRST_RETRY_S, _LAST_RETRY_S)
        client.on_connect, client.on_connect_fail = self._connected, self._not_connected
        client.on_subscribe, client.on_disconnect = self._subscribed, self._disconnected
        client.on_message = self._received

    def inbox(self) -> Inbox:
        """A new one, which gets every message from now on."""
        self._inboxes.append(Inbox())
        return self._inboxes[-1]

    def __enter__(self) -> Inbox:
        inbox = self.inbox()
        self.start()
        return inbox

    def __exit__(self, *_: object) -> None:
        self.stop()

    def require_working(self) -> None:
        """For a command, which should give up where the daemon tries again."""
        if self.has_failed and self.problem:
            raise InputError(f"T{self.problem[1:]}.")

    def start(self) -> None:
        if not self._is_open:
            self._is_open = True
            self._client.connect_async(*self._address, _KEEPALIVE_S)
            self._client.loop_start()

    def stop(self) -> None:
        """The thread ends by itself, so that a broker that hangs cannot hold up the exit."""
        with self._lock:
            self._is_open = False
        self._client.disconnect()

    def _connected(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if reason.is_failure:
            self._fail(f"refuses the connection: {reason}. Check the user name and the password")
        else:
            self.has_failed = False
            client.subscribe([(each, 0) for each in self._filters])

    def _not_connected(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, which it does not pass on.
        remedy = (
            "Check ca_file and the host's name" if isinstance(error, ssl.SSLError) else "Check its address"
        )
        self._fail(f"cannot be reached: {error}. {remedy}")

    def _subscribed(self, _: Client, __: Any, ___: int, reasons: list[ReasonCode], ____: Any) -> None:
        self._is_subscribed = True
        if refused := [
            each for each, reason in zip(self._filters, reasons, strict=False) if reason.is_failure
        ]:
            self._fail(f"refuses a subscription to {refused[0]}. Let this user read it")
        else:
            log.info("Reading %s", self._name)
            self.problem = None

    def _disconnected(self, *_: Any) -> None:
        if not self._is_open:
            return
        if self._is_subscribed:
            self._is_subscribed = False
            self.reconnections += 1
            self._deliver(Message(time.monotonic(), ""))
            self._fail("closed the connection")
        elif not self.has_failed:
            self._fail("hangs up at once. Check the port, and whether it needs mqtt:// or mqtts://")

    def _received(self, _: Client, __: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeDecodeError):
            self._deliver(
                Message(time.monotonic(), message.topic, bytes(message.payload), bool(message.retain))
            )

    def _deliver(self, message: Message) -> None:
        with self._lock:
            for inbox in self._inboxes if self._is_open else ():
                inbox.put(message)

    def _fail(self, cause: str) -> None:
        if self.problem != (problem := f"{self._name} {cause}") and self._warns:
            log.warning("T%s. Trying again until it works.", problem[1:])
        self.problem, self.has_failed = problem, True


def _without_overlap(filters: Iterable[str]) -> list[str]:
    """A broker may send a message once for each filter that it matches."""
    distinct = sorted(set(filters))
    return [
        each
        for each in distinct
        if not any(other != each and topic_matches_sub(other, each.replace("+", "\0")) for other in distinct)
    ]
