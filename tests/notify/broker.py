"""A real Mosquitto on loopback, with a subscriber that keeps each topic's last message."""

import os
import shutil
import subprocess
from contextlib import suppress

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support import eventually, free_port

MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))


class Broker:
    def __init__(self, folder, more=""):
        self.port, self._config = free_port(), folder / "mosquitto.conf"
        self._config.write_text(
            f"per_listener_settings true\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n{more}"
        )

    def __enter__(self):
        heard, self._client = {}, Client(CallbackAPIVersion.VERSION2)
        self._process = subprocess.Popen([MOSQUITTO, "-c", self._config], stderr=subprocess.DEVNULL)
        self._client.on_message = lambda _, __, message: heard.update(
            {message.topic: message.payload.decode()}
        )

        def connected():
            with suppress(OSError):
                return self._client.connect("127.0.0.1", self.port) == 0

        eventually(connected)
        self._client.subscribe("#", qos=1)
        self._client.loop_start()
        return heard

    def publish(self, messages, retain=False):
        for topic, payload in messages:
            self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(10)

    def __exit__(self, *_):
        self._client.loop_stop()
        self._process.terminate()
        self._process.wait()
