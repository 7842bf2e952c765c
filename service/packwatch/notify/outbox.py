"""Notifications that are still to be delivered, kept over a restart in `outbox.json`."""

import logging
import uuid
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, TypedDict, cast

import orjson

from packwatch.alerts.book import SEVERITY_RANK
from packwatch.common.errors import InputError
from packwatch.notify.settings import RouteSettings
from packwatch.records.state import Alert, iso

log = logging.getLogger(__name__)

VERSION = 1
MOST_WAITING = 1000
"""For one route. Beyond that the oldest are dropped."""
_MOST_IN_A_GROUP = 50
_MOST_TOLD = 5000


class Event(TypedDict):
    event: Literal["raised", "escalated", "cleared", "test"]
    alert: Alert


class Group(TypedDict):
    """One message. Its id and events stay the same through retries, so a receiver can drop repeats."""

    id: str
    events: list[Event]


class _Queue(TypedDict):
    sending: Group | None
    waiting: list[Event]
    told: dict[str, int]
    """The severity at which this route has heard of each open alert."""


class Outbox:
    def __init__(self, path: Path, routes: Mapping[str, RouteSettings]) -> None:
        self.path, self._routes = path, routes
        self.dropped = 0
        queues = _read(path)
        self.was_damaged = queues is None
        """Then there is no telling what waited, nor which alerts the routes have heard of."""
        self._queues = queues or {}
        for name in routes:
            self._queues.setdefault(name, _Queue(sending=None, waiting=[], told={}))

    def __len__(self) -> int:
        queues = [self._queues[name] for name in self._routes]
        return sum(len(q["waiting"]) + len(q["sending"]["events"] if q["sending"] else ()) for q in queues)

    def add(self, alert: Alert) -> list[str]:
        """Queue what is news in this change of an alert. Returns the routes that it is for."""
        return [name for name in self._routes if self._redate(name, alert) | self._add(name, alert)]

    def next_group(self, route: str) -> Group | None:
        queue = self._queues[route]
        if queue["sending"] is None and queue["waiting"]:
            queue["sending"] = Group(id=str(uuid.uuid4()), events=queue["waiting"][:_MOST_IN_A_GROUP])
            del queue["waiting"][:_MOST_IN_A_GROUP]
        return queue["sending"]

    def delivered(self, route: str) -> None:
        self._queues[route]["sending"] = None

    def encode(self) -> bytes:
        return orjson.dumps({"version": VERSION, "routes": self._queues})

    def _redate(self, name: str, alert: Alert) -> bool:
        """An alert's start moves only when the clock is set at last. What still waits of it moves along."""
        queue, moved = self._queues[name], False
        for event in (*queue["waiting"], *(queue["sending"]["events"] if queue["sending"] else ())):
            if (old := event["alert"])["id"] == alert["id"] and old["raised_at"] != alert["raised_at"]:
                shift_s = _unix_s(alert["raised_at"]) - _unix_s(old["raised_at"])
                stamps = {key: at for key, at in old.items() if key.endswith("_at") and isinstance(at, str)}
                shifted = {key: iso(_unix_s(at) + shift_s) for key, at in stamps.items()}
                event["alert"], moved = cast(Alert, {**old, **shifted}), True
        return moved

    def _add(self, name: str, alert: Alert) -> bool:
        route, queue, rank = self._routes[name], self._queues[name], SEVERITY_RANK[alert["severity"]]
        told = queue["told"].get(alert["id"])
        if alert.get("snoozed_until"):  # The route forgets it, and so hears of it anew when the snooze ends.
            queue["told"].pop(alert["id"], None)
            return False
        if alert["cleared_at"]:
            if queue["told"].pop(alert["id"], None) is None or not route.send_cleared:
                return False
            event = Event(event="cleared", alert=alert)
        elif rank < SEVERITY_RANK[route.min_severity] or (told is not None and told >= rank):
            return False
        else:
            event = Event(event="raised" if told is None else "escalated", alert=alert)
            queue["told"][alert["id"]] = rank
            if len(queue["told"]) > _MOST_TOLD:
                del queue["told"][next(iter(queue["told"]))]
        queue["waiting"].append(event)
        if len(queue["waiting"]) > MOST_WAITING:
            del queue["waiting"][0]
            self.dropped += 1
            log.error(
                "notify.%s: over %d notifications wait, and the oldest are dropped.", name, MOST_WAITING
            )
        return True


def _unix_s(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


def _read(path: Path) -> dict[str, _Queue] | None:
    """None if the file is damaged."""
    if not path.exists():
        return {}
    try:
        saved = orjson.loads(path.read_bytes())
        if (version := saved["version"]) <= VERSION:
            return {name: _queue(queue) for name, queue in dict(saved["routes"]).items()}
    except (OSError, ValueError, KeyError, TypeError):
        log.error("%s is damaged. The notifications in it are lost, and open alerts are sent again.", path)
        with suppress(OSError):
            path.replace(path.with_suffix(".damaged"))
        return None
    raise InputError(f"{path} has format {version}, from a newer packwatch. Upgrade, or move the file away.")


def _queue(saved: dict[str, Any]) -> _Queue:
    """Raises if a part is missing, which would otherwise stop the route at every attempt."""

    def events(listed: list[dict[str, Any]]) -> list[Event]:
        return [Event(event=each["event"], alert=each["alert"]) for each in listed]

    sending = saved["sending"] and Group(id=saved["sending"]["id"], events=events(saved["sending"]["events"]))
    return _Queue(sending=sending, waiting=events(saved["waiting"]), told=dict(saved["told"]))
