"""The backend of `packwatch serve`: the states that daemons leave in a shared database, aged."""

import asyncio
import logging
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from packwatch.alerts.rules import DEFAULTS
from packwatch.api import limits, server
from packwatch.api.backend import Counters
from packwatch.api.settings import ServerSettings
from packwatch.common.errors import InputError
from packwatch.notify.board import Board
from packwatch.records.notes import Note
from packwatch.records.rules import Rules
from packwatch.records.state import Alert, CellState, PackState
from packwatch.storage.reader import AlertFilter, Reader, StorageUnavailable, open_reader

log = logging.getLogger(__name__)

POLL_S = 1.0
OVERDUE_S = 10.0
"""A daemon stores its state every 2 s. After this long without one, the pack is stale."""


def aged(state: PackState, silent_s: float | None) -> PackState:
    """A state as it stands `silent_s` after it was made. None means that there is no telling how long."""

    def older(age_s: float | None) -> float | None:
        return None if age_s is None or silent_s is None else round(age_s + silent_s, 1)

    overdue = silent_s is None or silent_s > OVERDUE_S
    cells: list[CellState] = [
        {**cell, "age_s": older(cell["age_s"]), "stale": overdue or cell["stale"]} for cell in state["cells"]
    ]
    now: PackState = {**state, "age_s": older(state["age_s"]), "cells": cells}
    if overdue:
        now["stale"] = True
        now["current_a"] = now["voltage_v"] = now["temperature_c"] = None
        now["charge_power_w"] = now["discharge_power_w"] = None
        if now["status"] == "ok":
            now["status"] = "unknown"
    return now


@dataclass(frozen=True, slots=True)
class _Seen:
    state: PackState
    made_at: float | None
    """On this process's monotonic clock."""


def _sighting(state: PackState, *, just_changed: bool) -> _Seen:
    """Its own time says how old a state is. If the site's clock runs ahead, only seeing it change does."""
    silent_s = None
    if state["time"]:
        silent_s = time.time() - datetime.fromisoformat(state["time"]).timestamp() - (state["age_s"] or 0)
    if silent_s is None or silent_s < -POLL_S:
        return _Seen(state, time.monotonic() if just_changed else None)
    return _Seen(state, time.monotonic() - max(silent_s, 0))


class Fleet:
    def __init__(self, reader: Reader) -> None:
        self.board = Board()
        self.reader = reader
        self._seen: dict[str, _Seen] = {}
        self._acknowledged: dict[str, Alert] = {}
        self._problem: str | None = None
        self.misconfigured: InputError | None = None

    async def run(self) -> None:
        """Poll for ever. States go on ageing while a poll hangs."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_polling())
            while True:
                await asyncio.sleep(POLL_S)
                self._post()

    async def _keep_polling(self) -> None:
        while True:
            await asyncio.sleep(POLL_S)
            await self._poll()

    async def refresh(self) -> None:
        await self._poll()
        self._post()

    async def _poll(self) -> None:
        try:
            async with asyncio.timeout(limits.DATABASE_WAIT_S):
                states = await self.reader.states()
                # A daemon that has stopped cannot put an acknowledgement into its state.
                page = await self.reader.alerts(
                    AlertFilter(open=True, acknowledged=True), limits.PAGE_SIZE, 0
                )
        except (StorageUnavailable, TimeoutError) as error:
            problem = str(error) or "The database does not answer."
            if isinstance(error, InputError):
                self.misconfigured = error
            elif self._problem is None:
                log.warning("%s. Trying again every second.", problem.rstrip("."))
            self._problem = problem
            return
        if self._problem:
            log.info("The database answers again")
        before, self._seen = self._seen, {}
        for state in states:
            seen = before.get(state["name"])
            if seen is None or seen.state is not state:
                seen = _sighting(state, just_changed=seen is not None and self._problem is None)
            self._seen[state["name"]] = seen
        self._acknowledged = {alert["id"]: alert for alert in page["alerts"]}
        self._problem = None

    def _post(self) -> None:
        for name in self.board.packs.keys() - self._seen.keys():
            del self.board.packs[name]
        for seen in self._seen.values():
            state = aged(seen.state, None if seen.made_at is None else time.monotonic() - seen.made_at)
            state["alerts"] = [self._acknowledged.get(alert["id"], alert) for alert in state["alerts"]]
            self.board.post(state)

    def problems(self) -> list[str]:
        return [self._problem] if self._problem else []

    def alerts(self) -> list[Alert]:
        """The database has the last word, for as long as it answers."""
        if self._problem is None:
            return []
        return [alert for posted in self.board.packs.values() for alert in posted.state["alerts"]]

    def acknowledge(self, alert_id: str) -> Alert | None:
        return None

    def snooze(self, alert_id: str, for_s: float) -> Alert | None:
        raise InputError(
            "This server only reads the database. Snooze the alert on the daemon, which notifies."
        )

    async def recording(self, alert_id: str) -> Path | None:
        raise InputError(
            "This server only reads the database. Recordings are on the pack's daemon: ask that."
        )

    def add_note(self, note: Note) -> bool:
        return False

    def rules(self, pack: str) -> Rules:
        return DEFAULTS

    async def reset_cells(self, pack: str, cells: Sequence[int]) -> None:
        raise InputError(
            f"This server only reads the database. Reset the cell on the daemon that watches {pack!r}."
        )

    def model_file(self, pack: str) -> str:
        raise InputError(f"This server only reads the database. Ask the daemon that watches {pack!r}.")

    def counters(self) -> Counters:
        return Counters(database_up=self._problem is None)


async def serve_fleet(dsn: str, settings: ServerSettings, stop: asyncio.Event) -> None:
    with server.listen(settings) as sock:
        fleet = Fleet(open_reader(dsn))
        try:
            await fleet.refresh()
            if fleet.misconfigured:
                raise fleet.misconfigured
            print(f"Serving the fleet at {server.url(settings, sock)}", file=sys.stderr, flush=True)
            async with asyncio.TaskGroup() as tasks:
                polling = tasks.create_task(fleet.run())
                await server.serve(fleet, settings, sock, stop)
                polling.cancel()
        finally:
            await fleet.reader.close()
