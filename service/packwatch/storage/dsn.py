"""Checking a connection string, and speaking of it without giving away its secrets."""

import re
from urllib.parse import parse_qsl, unquote, urlsplit

from packwatch.common.errors import InputError

_HOST = re.compile(r"(\[[^\]]+\]|[^:\[\]]*)(:(?P<port>[0-9]{1,5}))?")
_FORM = "postgresql://USER:PASSWORD@HOST:5432/DATABASE"


def check_dsn(dsn: str) -> None:
    """Refuse a string that could be read so that part of its password is taken for a host or a port."""
    if not dsn.startswith(("postgresql://", "postgres://")):
        raise InputError(f"the dsn is not a PostgreSQL URL. Write it as {_FORM}")
    try:
        url = urlsplit(dsn)
        options = parse_qsl(url.query, strict_parsing=True)
    except ValueError:
        pass  # its message quotes the string
    else:
        hosts = [_HOST.fullmatch(host) for host in url.netloc.rpartition("@")[2].split(",")]
        if (
            all(host and int(host["port"] or 0) < 2**16 for host in hosts)
            and url.netloc.count("@") <= 1
            and not url.fragment
            and "@" not in url.path
            and ("@" in url.netloc or not url.netloc or "@" not in url.query)
            and all(key.replace(".", "_").isidentifier() for key, _ in options)
        ):
            return
    raise InputError(
        f"the dsn cannot be read. Write it as {_FORM}, with special characters of the password "
        "percent-encoded (@ as %40, / as %2F, # as %23, ? as %3F)"
    )


def place(dsn: str) -> str:
    """Host, port and database, for messages."""
    url = urlsplit(dsn)
    return (url.netloc.rpartition("@")[2] or dict(parse_qsl(url.query)).get("host", "localhost")) + url.path


def without_secrets(text: str, dsn: str) -> str:
    url = urlsplit(dsn)
    secrets = [url.password or "", unquote(url.password or "")]
    secrets += [value for key, value in parse_qsl(url.query) if "password" in key]
    for secret in filter(None, secrets):
        text = text.replace(secret, "***")
    return text
