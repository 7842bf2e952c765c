"""One pack inside the daemon: readings in; state, samples, alerts and checkpoints out."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.daemon.cycle_log import CycleLog
from packwatch.daemon.dating import Dater
from packwatch.daemon.losses import Losses
from packwatch.daemon.recorder import Recorder
from packwatch.daemon.resume import checkpoint_of, resume, setup_of
from packwatch.daemon.saving import SavePolicy
from packwatch.health.cycles import Cycles
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.pipeline.snapshot import Intake, snapshot
from packwatch.records.readings import Readings
from packwatch.records.state import Alert, PackState, Samples
from packwatch.sources.source import Source, SourceStatus
from packwatch.storage.checkpoint import CheckpointFile
from packwatch.storage.store import Store

log = logging.getLogger(__name__)

CHECKPOINT_EVERY_S = 8.0
_SOONEST_CHECKPOINT_S = 1.0
_LOG_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "critical": logging.CRITICAL}


class LivePack:
    def __init__(
        self,
        settings: PackSettings,
        model: CellModel,
        source: Source,
        store: Store,
        data_dir: Path,
        announce: Callable[[Alert], None],
        recorder: Recorder,
    ) -> None:
        self.name, self.settings, self.source = settings.name, settings, source
        self._model, self._setup, self._announce = model, setup_of(settings), announce
        self._store, self.recorder = store, recorder
        self._file = CheckpointFile(data_dir, settings.name)
        self._dater = Dater(settings.name, source.clock, store)
        self._urgent, self._saving = asyncio.Event(), asyncio.Lock()
        self._policy, self._counted = SavePolicy(), 0.0
        self._losses, self._screened_out = Losses(), 0
        self._carried = SourceStatus(is_up=False)
        """What the source had counted, and forgot when the pack was restarted."""
        self._read_unix_s: float | None = None
        self._unsaved = False
        self.failure: str | None = None
        self.checkpoint_problem: str | None = None
        self._build()

    def resume(self) -> None:
        clock = self.source.clock
        self._read_unix_s = resume(self._file, self.monitor, self.source, self._setup, clock.now())
        self._pass_on(None)

    def restart(self) -> None:
        """After a failure, go on from the last checkpoint. The counts go on too."""
        before = self.status()
        self.source.reset()
        self._carried = _added(before, self.source.status(), -1)
        self._screened_out += self.monitor.screen.rejected
        self._build()
        self.resume()
        self.failure = None

    def step(self) -> float | None:
        """Take in what has arrived, also if that is nothing. Returns when the oldest of it came."""
        delivery = self.source.take()
        for piece in [delivery.readings] if delivery.frames is None else delivery.frames:
            self.recorder.take_in(piece)
        samples = self._feed(delivery.readings)
        self.monitor.wait_until(delivery.until_s)
        self._pass_on(samples)
        self.store_cycles()
        return delivery.oldest_s

    def status(self) -> SourceStatus:
        return _added(self.source.status(), self._carried)

    def store_cycles(self, everything: bool = False) -> None:
        if not self._dater.waiting:
            self._cycle_log.pass_on(everything)

    def state(self) -> PackState:
        status = self.status()
        intake = Intake(
            status.net_ah, status.received, status.rejected + self._screened_out, self.source.pending()
        )
        return snapshot(self.monitor, intake, self.source.clock.now())

    def problems(self) -> list[str]:
        unset = "the wall clock is not set, so history waits in memory" if self._dater.waiting else None
        found = (self.failure, *self.source.status().problems, self.checkpoint_problem, unset)
        return [f"Pack {self.name}: {problem}." for problem in found if problem]

    def note_losses(self, shared: Losses) -> None:
        """Raise `data_loss` for the daemon's losses and this pack's own."""
        losses = replace(shared, samples=shared.samples + self._dater.lost, frames=self.status().lost)
        self.monitor.alerts.report("daemon", self.source.clock.now(), losses.findings(self._losses))
        self._losses = losses

    def acknowledge(self, alert_id: str, at: str | None = None) -> Alert | None:
        alert = self.monitor.alerts.acknowledge(alert_id, self.source.clock.now(), at)
        self._pass_on(None)
        return alert

    def snooze(self, alert_id: str, for_s: float) -> Alert | None:
        alert = self.monitor.alerts.snooze(alert_id, self.source.clock.now(), for_s)
        self._pass_on(None)
        return alert

    async def reset_cells(self, cells: Sequence[int]) -> None:
        self.monitor.reset_cells(cells, self.source.clock.now())
        self._unsaved = True
        self._pass_on(None)
        await self.save()

    async def keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SOONEST_CHECKPOINT_S)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._urgent.wait(), CHECKPOINT_EVERY_S - _SOONEST_CHECKPOINT_S)
            if self._urgent.is_set() or self._is_worth_saving():
                self._urgent.clear()
                await asyncio.shield(self.save())

    async def save(self) -> None:
        async with self._saving:
            if not self._unsaved or self.failure:
                return
            self._unsaved, soc, counted = False, self.monitor.estimator.latest().soc[0], self._counted
            checkpoint = checkpoint_of(
                self.monitor, self.source, self._setup, self._read_unix_s or time.time()
            )
            try:
                await asyncio.to_thread(self._file.write, checkpoint)
                self.checkpoint_problem = None
                self._policy.note_saved(soc, counted, time.monotonic())
            except OSError as error:
                self.checkpoint_problem = f"its checkpoint cannot be written ({error.strerror})"
                self._unsaved, self._policy = True, SavePolicy()
                log.error("%s: %s. Estimation goes on.", self.name, self.checkpoint_problem)

    def _is_worth_saving(self) -> bool:
        latest = self.monitor.estimator.latest()
        return self._policy.is_due(latest.soc[0], latest.soc_sigma[0], self._counted, time.monotonic())

    def _build(self) -> None:
        clock = self.source.clock
        self.monitor = Monitor(self.settings, self._model, clock.speed, clock.wall)
        self._cycle_log = CycleLog(self.name, Cycles(self._model, self.settings.cells), clock, self._store)
        self.monitor.observers.append(self._cycle_log.cycles.feed)

    def _feed(self, readings: Readings) -> Samples | None:
        if len(readings):
            self._unsaved, self._read_unix_s = True, self.source.clock.wall(float(readings.time_s[-1]))
            self._counted += float(np.nansum(readings.charge_ah)) / self._model.capacity_ah
        return self.monitor.feed(readings)

    def _pass_on(self, samples: Samples | None) -> None:
        if self._dater.has_just_been_set():
            self.monitor.alerts.amend(self.source.clock.now(), self._dater.redated)
        alerts = [alert for _, alert in self.monitor.alerts.take_changes()]
        self._dater.pass_on(samples, alerts)
        for alert in alerts:
            self._unsaved = True
            self._urgent.set()
            self._announce(alert)
            if alert["updated_at"] == alert["raised_at"] and not alert["cleared_at"]:
                self.recorder.record(alert["id"])
            if alert["cleared_at"]:
                log.info("%s: %s cleared", self.name, alert["kind"], extra={"alert": alert})
            elif not (alert["acknowledged_at"] or alert["snoozed_until"]):
                level = _LOG_LEVELS[alert["severity"]]
                log.log(
                    level, "%s: %s: %s", self.name, alert["kind"], alert["message"], extra={"alert": alert}
                )


def _added(status: SourceStatus, other: SourceStatus, sign: int = 1) -> SourceStatus:
    """`status`, with the counts that a reset may clear raised or lowered by those of `other`."""
    charges_ah = [
        factor * each.net_ah
        for factor, each in ((1, status), (sign, other))
        if each.net_ah is not None and math.isfinite(each.net_ah)
    ]
    return replace(
        status,
        received=status.received + sign * other.received,
        counts={name: count + sign * other.counts.get(name, 0) for name, count in status.counts.items()},
        net_ah=sum(charges_ah) if charges_ah else None,
    )
