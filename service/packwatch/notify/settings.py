"""The `[notify.NAME]` and `[mqtt]` tables."""

from base64 import b64decode
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from packwatch.common.settings import RelativePath, Section
from packwatch.records.state import Severity


class RouteSettings(Section):
    """Where alerts are sent. The URLs are secrets too, since they often hold a key."""

    webhook: SecretStr | None = None
    secret: SecretStr | None = None
    apprise: SecretStr | None = None
    min_severity: Severity = "warning"
    send_cleared: bool = True
    group_s: float = Field(5.0, ge=0, le=3600)

    @model_validator(mode="after")
    def _one_destination(self) -> Self:
        if (self.webhook is None) == (self.apprise is None):
            raise ValueError("give either webhook or apprise, with a URL")
        if self.webhook:
            url = urlsplit(self.webhook.get_secret_value())
            if url.scheme not in ("http", "https") or not url.hostname:
                raise ValueError("webhook must be a URL that starts with http:// or https://")
        elif self.secret:
            raise ValueError("secret signs a webhook, and Apprise has no use for it. Remove it")
        try:
            self.signing_key()
        except ValueError:
            raise ValueError("a secret that starts with whsec_ must go on in base64") from None
        return self

    def signing_key(self) -> bytes | None:
        if self.secret is None:
            return None
        secret = self.secret.get_secret_value()
        if not secret.startswith("whsec_"):
            return secret.encode()
        return b64decode(secret.removeprefix("whsec_").rstrip("=") + "==")


class MqttSettings(Section):
    host: str = Field(min_length=1)
    port: int | None = Field(None, ge=1, le=65535)
    username: str | None = None
    password: SecretStr | None = None
    tls: bool = False
    ca_file: RelativePath | None = None
    prefix: str = "packwatch"
    every_s: float = Field(5.0, ge=0.1, le=3600)
    home_assistant: bool = True
    discovery_prefix: str = "homeassistant"

    @field_validator("prefix", "discovery_prefix")
    @classmethod
    def _plain_topic(cls, topic: str) -> str:
        if not topic.strip("/") or set(topic) & set("+#") or topic[0] == "$" or not topic.isprintable():
            raise ValueError("a topic cannot be empty, start with $, or hold + or #")
        return topic.rstrip("/")

    @model_validator(mode="after")
    def _certificate_in_use(self) -> Self:
        if self.ca_file and not (self.tls and self.ca_file.is_file()):
            raise ValueError(f"ca_file needs tls = true, and {self.ca_file} must exist")
        return self
