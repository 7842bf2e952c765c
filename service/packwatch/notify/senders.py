"""Delivering one group of events: by a signed webhook, or through Apprise."""

import asyncio
import hmac
import logging
import threading
import time
from base64 import b64encode
from collections.abc import Awaitable, Callable
from concurrent.futures import Future

import orjson

from packwatch.alerts.book import SEVERITY_RANK
from packwatch.common.errors import InputError
from packwatch.notify.outbox import Event, Group
from packwatch.notify.settings import RouteSettings

_TIMEOUT_S = 15.0

Sender = Callable[[Group], Awaitable[None]]


class Undelivered(Exception):
    """Its text never holds the URL."""


def sender_for(name: str, route: RouteSettings) -> Sender:
    if route.webhook:
        return _webhook(route.webhook.get_secret_value(), route.signing_key())
    assert route.apprise is not None
    return _apprise(name, route.apprise.get_secret_value())


def title(events: list[Event]) -> str:
    return _label(events[0]) if len(events) == 1 else f"{_label(_worst(events))}, and {len(events) - 1} more"


def _worst(events: list[Event]) -> Event:
    return max(events, key=lambda e: (e["event"] != "cleared", SEVERITY_RANK[e["alert"]["severity"]]))


def _label(event: Event) -> str:
    alert = event["alert"]
    state = event["event"] if event["event"] in ("cleared", "test") else alert["severity"]
    return f"[{state}] {alert['pack']}: {alert['kind'].replace('_', ' ')}"


def _webhook(url: str, key: bytes | None) -> Sender:
    """Signs as the Standard Webhooks specification says, so that its libraries can verify."""
    import httpx

    def post(group: Group) -> None:
        body = orjson.dumps({"type": "packwatch.alerts", "title": title(group["events"]), **group})
        sent_s = str(int(time.time()))
        headers = {"content-type": "application/json", "webhook-id": group["id"], "webhook-timestamp": sent_s}
        if key:
            digest = hmac.digest(key, f"{group['id']}.{sent_s}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{b64encode(digest).decode()}"
        try:
            with httpx.stream("POST", url, content=body, headers=headers, timeout=_TIMEOUT_S) as reply:
                if not reply.is_success:
                    raise Undelivered(f"the webhook answered {reply.status_code}")
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise Undelivered(f"the webhook cannot be reached ({type(error).__name__})") from None

    return lambda group: _in_background(post, group)


def _apprise(name: str, url: str) -> Sender:
    try:
        import apprise
    except ImportError:
        raise InputError(
            f"notify.{name} needs Apprise. Install packwatch with its extra `apprise`."
        ) from None
    logging.getLogger("apprise").setLevel(logging.CRITICAL)  # It would quote the URL.
    services = apprise.Apprise()
    if not services.add(url):
        raise InputError(f"notify.{name}.apprise is not a URL that Apprise knows. See its list of services.")

    def notify(group: Group) -> None:
        events, worst = group["events"], _worst(group["events"])
        body = "\n\n".join(f"{_label(event)}\n{event['alert']['message']}" for event in events)
        tones = {"info": "info", "warning": "warning", "critical": "failure"}
        tone = "success" if worst["event"] == "cleared" else tones[worst["alert"]["severity"]]
        if not services.notify(body=body, title=title(events), notify_type=tone, body_format="text"):
            raise Undelivered("Apprise could not deliver")

    return lambda group: _in_background(notify, group)


async def _in_background(send: Callable[[Group], None], group: Group) -> None:
    """On a thread that does not hold up the exit, as one of asyncio's own would while a receiver hangs."""
    outcome: Future[None] = Future()

    def attempt() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                send(group)
                outcome.set_result(None)
            except Exception as error:
                outcome.set_exception(error)

    threading.Thread(target=attempt, name="notify", daemon=True).start()
    await asyncio.wrap_future(outcome)
