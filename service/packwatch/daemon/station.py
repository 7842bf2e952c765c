"""All the packs of one daemon with their sources, as the API sees them."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from packwatch.api.backend import Counters, PackCounters
from packwatch.common.errors import InputError
from packwatch.daemon.config import Config
from packwatch.daemon.leftovers import clear_leftovers
from packwatch.daemon.losses import Losses
from packwatch.daemon.pack import LivePack
from packwatch.daemon.recorder import Recorder
from packwatch.daemon.sources import source_for
from packwatch.daemon.supervisor import Supervisor
from packwatch.daemon.systemd import tell_systemd
from packwatch.notify.board import Board
from packwatch.notify.notifier import Notifier
from packwatch.pipeline.learned import model_file
from packwatch.records.notes import Note
from packwatch.records.rules import Rules
from packwatch.records.state import Alert
from packwatch.storage.reader import Reader
from packwatch.storage.recordings import Recordings
from packwatch.storage.store import Store

log = logging.getLogger(__name__)

_POST_EVERY_S = 0.1
_POST_IDLE_EVERY_S = 1.0
_RESTART_AFTER_S = 5.0
_CHORES_EVERY_S = 2.0


class Station:
    def __init__(self, config: Config, store: Store, data_dir: Path) -> None:
        self.board, self.supervisor = Board(), Supervisor()
        self._store, self._notifier = store, Notifier(config.notify, data_dir)
        self._tasks = {"storage": store.run, "chores": self._do_chores} | self._notifier.tasks()
        self._listeners = [self._notifier.announce]
        if config.mqtt:
            from packwatch.notify.mqtt import MqttPublisher

            publisher = MqttPublisher(config.mqtt, self.board)
            self._tasks["mqtt"] = publisher.run
            self._listeners.append(publisher.announce)
        self._lag_s: dict[str, float] = {}
        self.packs: dict[str, LivePack] = {}
        self._data_dir = data_dir
        self._recordings = Recordings(data_dir, round(config.storage.recordings_limit_mb * 1e6))
        recording = asyncio.Lock()
        opened: dict[str, Any] = {}
        for pack in config.packs:
            try:
                model = pack.load_model()
                source = source_for(pack, model, opened)
                recorder = Recorder(pack.name, source.clock, self._recordings, recording)
                self.packs[pack.name] = LivePack(
                    pack, model, source, store, data_dir, self._announce, recorder
                )
            except InputError as error:
                raise InputError(f"Pack {pack.name!r}: {error}") from None

    def start(self, resume: bool) -> None:
        for pack in self.packs.values():
            if resume:
                pack.resume()
            self._post(pack)
        if self._notifier.was_damaged:
            for alert in self.alerts():
                self._notifier.announce(alert)
        for pack in self.packs.values():
            pack.source.start()
            self.supervisor.start(f"source {pack.name}", partial(self._pump, pack))
            self.supervisor.start(f"checkpoint {pack.name}", pack.keep_saving)
            self.supervisor.start(f"recordings {pack.name}", pack.recorder.keep_writing)
        leftovers = partial(clear_leftovers, self._store, self._data_dir, self.packs, self.alerts)
        self.supervisor.start("old alerts", leftovers)
        for name, work in self._tasks.items():
            self.supervisor.start(name, work)

    async def stop(self) -> None:
        """Take in what is still on its way, and write the checkpoints."""
        await self.supervisor.stop()
        for pack in self.packs.values():
            pack.source.stop()
            self._guarded(pack, pack.step)
            pack.store_cycles(everything=True)
            await pack.save()
            await pack.recorder.write()
        await self._notifier.save()

    @property
    def reader(self) -> Reader:
        return self._store.reader

    def problems(self) -> list[str]:
        tasks = [f"The task {name!r} failed with {error}." for name, error in self.supervisor.failing.items()]
        packs = [problem for pack in self.packs.values() for problem in pack.problems()]
        return packs + self._store.health().problems + tasks

    def alerts(self) -> list[Alert]:
        books = [pack.monitor.alerts for pack in self.packs.values()]
        return [alert for book in books for alert in (*book.open(), *book.cleared)]

    def acknowledge(self, alert_id: str, at: str | None = None) -> Alert | None:
        for pack in self.packs.values():
            if alert := pack.acknowledge(alert_id, at):
                self._post(pack)
                return alert
        return None

    def snooze(self, alert_id: str, for_s: float) -> Alert | None:
        for pack in self.packs.values():
            if alert := pack.snooze(alert_id, for_s):
                self._post(pack)
                return alert
        return None

    async def recording(self, alert_id: str) -> Path | None:
        for pack in self.packs.values():
            await asyncio.shield(pack.recorder.write())
        return await asyncio.to_thread(self._recordings.find, alert_id)

    def add_note(self, note: Note) -> bool:
        self._store.add_entry("notes", note["pack"], note)
        return True

    def rules(self, pack: str) -> Rules:
        return self.packs[pack].monitor.rules

    async def reset_cells(self, pack: str, cells: Sequence[int]) -> None:
        await self.packs[pack].reset_cells(cells)
        self._post(self.packs[pack])

    def model_file(self, pack: str) -> str:
        return model_file(self.packs[pack].monitor.estimator.learner, pack)

    def counters(self) -> Counters:
        storage = self._store.health()
        return Counters(
            packs={name: self._counters_of(pack) for name, pack in self.packs.items()},
            database_up=storage.connected,
            samples_queued=storage.queued_samples,
            samples_written=storage.written_samples,
            samples_lost=storage.lost_samples,
            spool_bytes=storage.spooled_bytes,
            task_restarts=self.supervisor.restarts,
            notifications_pending=self._notifier.pending,
        )

    def _counters_of(self, pack: LivePack) -> PackCounters:
        status = pack.status()
        return PackCounters(
            bus_up=status.is_up,
            bus_reopens=status.reopens,
            frames_queued=status.queued,
            frames_lost=status.lost,
            lag_s=self._lag_s.get(pack.name),
            counts=status.counts,
        )

    async def _pump(self, pack: LivePack) -> None:
        """Have a pack take in its readings in batches, and post its state."""
        clock, steps_a_post = pack.source.clock, max(round(_POST_EVERY_S / pack.source.take_every_s), 1)
        due, posted_at = time.monotonic(), 0.0
        while True:
            oldest_s: float | None = None
            for _ in range(steps_a_post):
                due = max(due + _POST_EVERY_S / steps_a_post, time.monotonic())
                await asyncio.sleep(due - time.monotonic())
                arrived_s = self._guarded(pack, pack.step)
                oldest_s = arrived_s if oldest_s is None else oldest_s
            if oldest_s is not None or due - posted_at >= _POST_IDLE_EVERY_S:
                posted_at = due
                self._guarded(pack, partial(self._post, pack))
                if oldest_s is not None:
                    self._lag_s[pack.name] = (clock.now() - oldest_s) / clock.speed

    def _announce(self, alert: Alert) -> None:
        for listener in self._listeners:
            listener(alert)

    def _post(self, pack: LivePack) -> None:
        state = pack.state()
        self.board.post(state)
        self._store.set_state(state)

    def _guarded(self, pack: LivePack, work: Callable[[], float | None]) -> float | None:
        """One pack's failure leaves the others running. It goes on from its checkpoint after a pause."""
        if pack.failure:
            return None
        try:
            return work()
        except Exception as error:
            log.exception("%s failed, and starts again from its checkpoint.", pack.name)
            pack.failure = f"it failed with {type(error).__name__}, and is starting again"
            self.supervisor.restarts += 1
            self.supervisor.start(f"restart {pack.name}", partial(self._restart, pack))
            return None

    async def _restart(self, pack: LivePack) -> None:
        if posted := self.board.packs.get(pack.name):  # What it last said must not pass for fresh.
            cells = [cell | {"stale": True} for cell in posted.state["cells"]]
            self.board.post(posted.state | {"stale": True, "status": "unknown", "cells": cells})
        await asyncio.sleep(_RESTART_AFTER_S)
        pack.restart()

    def _losses(self) -> Losses:
        storage = self._store.health()
        return Losses(
            samples=storage.lost_samples,
            alerts=storage.lost_alerts,
            databases=storage.lost_databases,
            notifications=self._notifier.dropped,
            outboxes=int(self._notifier.was_damaged),
        )

    async def _do_chores(self) -> None:
        while True:
            tell_systemd("WATCHDOG=1")
            losses = self._losses()
            for pack in self.packs.values():
                self._guarded(pack, partial(pack.note_losses, losses))
            if waiting := [a["id"] for a in self.alerts() if not (a["acknowledged_at"] or a["cleared_at"])]:
                for alert_id, at in (await self._store.acknowledged_elsewhere(waiting)).items():
                    self.acknowledge(alert_id, at)
            await asyncio.sleep(_CHORES_EVERY_S)
