"""The packs' states and alerts on an MQTT broker."""

import asyncio
import logging
import ssl
from collections import deque
from contextlib import suppress
from urllib.parse import quote

import aiomqtt
import orjson

from packwatch.notify.board import Board
from packwatch.notify.home_assistant import discovery
from packwatch.notify.settings import MqttSettings
from packwatch.records.state import Alert

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 60.0
_TIMEOUT_S = 5.0
_MOST_WAITING = 1000


class MqttPublisher:
    def __init__(self, settings: MqttSettings, board: Board) -> None:
        self._settings, self._board = settings, board
        self._status = f"{settings.prefix}/status"
        self._port = settings.port or (8883 if settings.tls else 1883)
        self._changes: deque[Alert] = deque(maxlen=_MOST_WAITING)
        self._news = asyncio.Event()

    def announce(self, alert: Alert) -> None:
        self._changes.append(alert)
        self._news.set()

    async def run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                async with self._client() as client:
                    retry_s = _FIRST_RETRY_S
                    try:
                        await self._publish(client)
                    except asyncio.CancelledError:  # A broker sends no will after a proper goodbye.
                        with suppress(aiomqtt.MqttError):
                            await client.publish(self._status, "offline", qos=1, retain=True, timeout=1)
                        raise
            except aiomqtt.MqttError as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError from error
                log.warning("MQTT broker %s:%d: %s. Trying again.", self._settings.host, self._port, error)
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    def _client(self) -> aiomqtt.Client:
        settings = self._settings
        return aiomqtt.Client(
            settings.host,
            self._port,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            tls_context=ssl.create_default_context(cafile=settings.ca_file) if settings.tls else None,
            will=aiomqtt.Will(self._status, "offline", qos=1, retain=True),
            keepalive=30,
            timeout=_TIMEOUT_S,
        )

    def _topic(self, pack: str, leaf: str) -> str:
        return f"{self._settings.prefix}/packs/{quote(pack, safe='')}/{leaf}"

    async def _publish(self, client: aiomqtt.Client) -> None:
        if self._settings.home_assistant:
            for name in self._board.packs:
                for topic, entity in discovery(
                    self._settings, name, self._topic(name, "state"), self._status
                ):
                    await client.publish(topic, orjson.dumps(entity), qos=1, retain=True)
        await client.publish(self._status, "online", qos=1, retain=True)
        while True:
            self._news.clear()
            while self._changes:
                alert = self._changes[0]
                await client.publish(self._topic(alert["pack"], "alert"), orjson.dumps(alert), qos=1)
                if self._changes[0] is alert:
                    self._changes.popleft()
            # States are not retained, so that nobody who subscribes later takes an old one for fresh.
            for name, posted in list(self._board.packs.items()):
                summary = {key: value for key, value in posted.state.items() if key != "cells"}
                await client.publish(self._topic(name, "state"), orjson.dumps(summary), qos=1)
                await client.publish(self._topic(name, "cells"), orjson.dumps(posted.state["cells"]))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), self._settings.every_s)
