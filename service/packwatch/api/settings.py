"""The `[server]` table of the configuration."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from packwatch.common.settings import RelativePath, Section

_HOST = r"(\[[0-9a-f:.]+\]|[a-z0-9_.-]+)"


def _token(token: SecretStr) -> SecretStr:
    # These are the characters that a WebSocket subprotocol may hold, which is how a browser sends it.
    if not re.fullmatch(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", token.get_secret_value()):
        raise ValueError(
            "is empty, or has a character that a browser cannot send, such as a space, / or =. "
            "Use letters, digits, - and _, as from `openssl rand -hex 24`"
        )
    return token


def _origin(origin: str) -> str:
    origin = origin.lower().removesuffix("/")
    if not re.fullmatch(rf"\*|https?://{_HOST}(:\d+)?", origin):
        raise ValueError('is not an origin. Give a scheme and a host, such as "https://grafana.example.org"')
    return origin.removesuffix(":443" if origin.startswith("https:") else ":80")


def _host_name(name: str) -> str:
    if not re.fullmatch(_HOST, name.lower()):
        raise ValueError('is not a host name. Give it without scheme or port, such as "rig.example.org"')
    return name.lower()


Token = Annotated[SecretStr, AfterValidator(_token)]


class ServerSettings(Section):
    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=8080, ge=0, le=65535)
    """0 takes any free port."""
    token: Token | None = None
    read_token: Token | None = None
    """Reads everything and changes nothing."""
    allow_unauthenticated: bool = False
    """Listen beyond loopback although there is no token."""
    allowed_hosts: tuple[Annotated[str, AfterValidator(_host_name)], ...] = ()
    """Further names under which the server is reached, such as that of a reverse proxy."""
    cors_origins: tuple[Annotated[str, AfterValidator(_origin)], ...] = ()
    """Other sites whose pages may call the API."""
    tls_cert: RelativePath | None = None
    tls_key: RelativePath | None = None
    """May be left out if the key is in the certificate's file."""
    max_streams: int = Field(default=256, ge=1)
    """WebSocket clients at one time."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.read_token and not self.token:
            raise ValueError("has a read_token but no token. Set token as well, or use token alone")
        if self.read_token and self.read_token == self.token:
            raise ValueError("has the same text as token and read_token. Give each its own")
        if self.tls_key and not self.tls_cert:
            raise ValueError("has a tls_key but no tls_cert. Name the certificate's file too")
        if "*" in self.cors_origins and not self.token:
            raise ValueError('has "*" in cors_origins but no token. Name the origins, or set a token')
        return self
