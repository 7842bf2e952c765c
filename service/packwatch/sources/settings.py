"""The `[packs.source]` table."""

import json
import os
from typing import Self, get_args
from urllib.parse import urlsplit

from pydantic import Field, JsonValue, SecretStr, field_validator, model_validator

from packwatch.common.errors import suggest
from packwatch.common.settings import RelativePath, Section
from packwatch.sources.topics import Role, Topics, bridges, filter_of, plain_topic, under

_BROKER_KEYS = ("bridge", "prefix", "topics", "password_file", "ca_file")
_ON_SERIAL_PORTS = ("slcan", "serial", "seeedstudio", "robotell")


class SourceSettings(Section):
    interface: str | None = None
    channel: str | int | None = None
    options: dict[str, JsonValue] = Field(default_factory=dict)
    listen_only: bool = False
    """The adapter does not even acknowledge frames."""
    log: RelativePath | None = None
    speed: float = Field(1.0, gt=0, le=1e6)
    """How much faster than the wall clock a log is played, or a simulator's timestamps run."""
    mqtt: SecretStr | None = None
    """A secret, since it may hold a password."""
    bridge: str | None = None
    prefix: str | None = None
    topics: Topics | None = None
    password_file: RelativePath | None = None
    ca_file: RelativePath | None = None

    @field_validator("mqtt")
    @classmethod
    def _is_a_brokers_url(cls, secret: SecretStr | None) -> SecretStr | None:
        try:
            url = urlsplit(secret.get_secret_value() if secret else "")
            if url.scheme in ("mqtt", "mqtts") and url.hostname and url.port != 0 and len(url.path) < 2:
                url.hostname.encode("idna")
                return secret
        except ValueError:
            pass
        if secret is None:
            return None
        raise ValueError(
            "write mqtt://HOST:PORT, or mqtts:// for TLS, perhaps with USER:PASSWORD@ before the host. "
            "In a password, write / as %2F, ? as %3F and # as %23"
        )

    @field_validator("bridge")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        if name is not None and name.lower() not in bridges():
            raise ValueError(f"there is no bridge {name!r}. {suggest(name, bridges())}")
        return name and name.lower()

    @field_validator("prefix")
    @classmethod
    def _is_a_topic(cls, prefix: str | None) -> str | None:
        return prefix if prefix is None else plain_topic(prefix.rstrip("/"))

    @model_validator(mode="after")
    def _suits_a_broker(self) -> Self:
        if self.mqtt is None:
            if stray := [key for key in _BROKER_KEYS if getattr(self, key) is not None]:
                raise ValueError(f"{stray[0]} applies only together with mqtt. Remove it")
            return self
        url, topics = urlsplit(self.mqtt.get_secret_value()), self.all_topics()
        if self.channel is not None or self.options or self.speed != 1:
            raise ValueError("channel, options and speed do not apply to a broker. Remove them")
        if not topics.cell_voltage or (self.bridge and not self.prefix):
            raise ValueError(
                "give bridge and prefix, or topics.cell_voltage. `packwatch init --mqtt` finds them"
            )
        if topics.current and not topics.current_positive:
            raise ValueError('topics.current_positive is missing. Set it to "charge" or "discharge"')
        if self.ca_file and not (url.scheme == "mqtts" and self.ca_file.is_file()):
            raise ValueError(f"ca_file needs mqtts://, and {self.ca_file} must exist")
        if self.password_file and not url.username:
            raise ValueError("password_file needs a user, as in mqtt://USER@HOST")
        return self

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(each is not None for each in (self.interface, self.log, self.mqtt)) != 1:
            raise ValueError('give either a bus (interface = "socketcan", channel = "can0"), a log or mqtt')
        if self.log is not None and (self.channel is not None or self.options):
            raise ValueError("channel and options belong to a bus. A log's channel is set in [packs.signals]")
        if self.listen_only and self.interface is None:
            raise ValueError("listen_only belongs to a bus. Remove it")
        if taken := {"interface", "channel"} & set(self.options):
            raise ValueError(f"move {taken.pop()} out of options, to beside it")
        return self

    @property
    def serial_port(self) -> str | None:
        """The device itself, whatever link or baud rate `channel` gives it."""
        if self.interface not in _ON_SERIAL_PORTS or not isinstance(self.channel, str):
            return None
        port = self.channel.partition("@")[0]
        return (
            os.path.realpath(port)
            if port.startswith("/")
            else port
            if "://" in port
            else os.path.normcase(port)
        )

    @property
    def bus_key(self) -> str:
        """The same for sources that can share one connection to a bus or log."""
        keys = self.model_dump(mode="json")
        if port := self.serial_port:
            keys["channel"] = (port, str(self.channel).partition("@")[2])
        return json.dumps(keys, sort_keys=True)

    @property
    def broker(self) -> str:
        """Its URL without user and password."""
        url = urlsplit(self.mqtt.get_secret_value() if self.mqtt else "")
        return f"{url.scheme}://{url.netloc.rpartition('@')[2]}"

    def all_topics(self) -> Topics:
        """The bridge's, with the user's own laid over them."""
        own = self.topics.model_dump(exclude_unset=True) if self.topics else {}
        return Topics.model_validate((bridges()[self.bridge] if self.bridge else {}) | own)

    def places(self) -> list[tuple[Role, str]]:
        topics = self.all_topics()
        return [(role, under(self.prefix, each)) for role in get_args(Role) for each in getattr(topics, role)]

    def filters(self) -> list[str]:
        return [filter_of(place) for _, place in self.places()]

    def __str__(self) -> str:
        if self.mqtt is not None:
            return " ".join(filter(None, (self.broker, self.prefix)))
        if self.log is not None:
            return str(self.log)
        return " ".join(str(part) for part in (self.interface, self.channel) if part is not None)
