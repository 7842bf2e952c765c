"""Checking a connection string, putting it as asyncpg takes it, and keeping its secrets out of messages."""

import re
import ssl
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from packwatch.common.errors import InputError

_HOST = re.compile(r"(\[[^\]]+\]|[^:\[\]]*)(:(?P<port>[0-9]{1,5}))?")
_FORM = "postgresql://USER:PASSWORD@HOST:5432/DATABASE"

# Keys of libpq that asyncpg does not know, and would send to the server as if they were its settings.
_NEEDLESS = {
    *("keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout"),
    *("client_encoding", "sslcompression", "fallback_application_name", "pgbouncer"),
}
"""Every statement has a time limit here, text is always UTF-8, and a pooler is recognised."""
_UNSUPPORTED = {
    "channel_binding": (("disable", "prefer"), "sslmode=verify-full also proves who the server is"),
    "gssencmode": (("disable", "prefer"), "encrypt with sslmode=verify-full"),
    "sslsni": (("1",), "the server's name is always sent"),
    "sslcertmode": (("allow",), "a client certificate is sent if there is one"),
    "load_balance_hosts": (("disable",), "hosts are tried in their order"),
    "hostaddr": ((), "write the address as the host"),
    "sslcrldir": ((), "name one file with sslcrl"),
    "require_auth": ((), "set the method in the server's pg_hba.conf"),
    "requirepeer": ((), "protect the socket by its folder's permissions"),
}
"""For each, the values that ask for what happens anyway, and the remedy for any other."""


def check_dsn(dsn: str) -> None:
    """Refuse a string that is unclear, or that asks for what cannot be done."""
    _check_form(dsn)
    options = dict(parse_qsl(urlsplit(dsn).query))
    for key, (harmless, remedy) in _UNSUPPORTED.items():
        if key in options and options[key] not in harmless:
            raise InputError(f"the dsn's {key} is not supported. Take it out: {remedy}")
    if not re.fullmatch(r"-?[0-9]{1,9}", options.get("connect_timeout", "0")):
        raise InputError("the dsn's connect_timeout is not a whole number of seconds")


def connect_timeout_s(dsn: str) -> int | None:
    seconds = int(dict(parse_qsl(urlsplit(dsn).query)).get("connect_timeout", 0))
    return seconds if seconds > 0 else None


def connect_arguments(dsn: str, application: str) -> dict[str, Any]:
    """For `asyncpg.connect`. Keys that it does not know are settings of the server, such as `search_path`."""
    address, _, query = dsn.partition("?")
    dropped = {"connect_timeout", *_NEEDLESS, *_UNSUPPORTED}
    options = {"application_name": application} | {k: v for k, v in parse_qsl(query) if k not in dropped}
    arguments: dict[str, Any] = {}
    if options.pop("ssl", None) == "true":  # as JDBC writes it, which libpq takes too
        options.setdefault("sslmode", "require")
    if options.get("sslrootcert") == "system":
        arguments["ssl"] = context = ssl.create_default_context()
        if "sslcert" in options:
            context.load_cert_chain(options["sslcert"], options.get("sslkey"), options.get("sslpassword", ""))
        if "sslcrl" in options:
            context.load_verify_locations(options["sslcrl"])
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN
    return {"dsn": f"{address}?{urlencode(options)}", **arguments}


def _check_form(dsn: str) -> None:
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
