"""Reading logs or tables into a monitor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.errors import InputError
from packwatch.common.validation import checked
from packwatch.health.cycles import Cycles
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.pipeline.snapshot import Intake, snapshot
from packwatch.records.cycles import Cycle
from packwatch.records.readings import Readings
from packwatch.records.state import Alert, PackState, Samples
from packwatch.replay.log import Log
from packwatch.sources.columns import ColumnFeed
from packwatch.sources.logs import is_log, read_logs
from packwatch.sources.tables import TableOptions, read_tables

if TYPE_CHECKING:
    from packwatch.signals.decoder import Decoder

Item = TypeVar("Item")
DATED_SINCE_S = 946_684_800
"""2000-01-01. Earlier times count from a start, not from 1970."""
_MOST_READINGS = 500_000
"""In one batch, which bounds the memory that its samples take."""


def pack_name(path: Path) -> str:
    """What a pack with no configuration is called."""
    return path.name.split(".")[0][:64].strip() or "pack"


class Replay:
    """One run over files or a `Log`. `pack` holds the keys of `[[packs]]`; a table can supply `cells`."""

    def __init__(
        self,
        source: Sequence[Path] | Log,
        pack: PackSettings | dict[str, Any],
        table: TableOptions,
        progress: Callable[[float], None] | None = None,
        model: CellModel | None = None,
    ) -> None:
        self.paths = source._origin.paths if isinstance(source, Log) else source
        self._subject = self.paths[0] if self.paths else "The log"
        self.is_log = not isinstance(source, Log) and is_log(source[0])
        self.decoder: Decoder | None = None
        self.first_s: float | None = None
        self.alerts: dict[str, Alert] = {}
        self.raised_s: dict[str, float] = {}
        self.damaged_frames = 0
        self.rows = 0
        self.dated = False
        """Whether the data says when it was recorded. If not, it starts when its file was saved."""
        self._columns = ColumnFeed()
        self._epoch_s = 0.0
        self.observers: list[Callable[[Readings], None]] = []
        """Those of the monitor, which are added before the run."""
        self._cycles: Cycles | None = None
        self._counted: list[Cycle] = []
        if isinstance(source, Log):
            cells = source.voltage_v.shape[1]
            self._batches = self._from_memory(source)
        elif self.is_log:
            if isinstance(pack, dict) or pack.signals is None:
                raise InputError(
                    f"{source[0]} is a CAN log, which needs decoding. Give --config with a "
                    "[packs.signals] table, which `packwatch init` writes."
                )
            cells, self._batches = pack.cells, self._decoded(progress)
        else:
            tables = read_tables(source, table, progress)
            first = next(tables)
            cells, self._epoch_s = first.voltage_v.shape[1], first.start_unix_s or 0.0
            self._batches = (
                self._columns.readings(t.time_s, t.current_a, t.voltage_v, t.temperature_c, t.bms_soc)
                for t in chain([first], tables)
            )
        if isinstance(pack, dict):
            pack = checked(
                PackSettings,
                pack | {"cells": cells},
                "the arguments" if isinstance(source, Log) else "the command line",
            )
        if pack.cells != cells:
            raise InputError(
                f"{self._subject} has {cells} cells, but the pack {pack.name!r} has cells = {pack.cells}. "
                "Correct that, or use --model in place of --config."
            )
        self.settings = pack
        self.model = pack.with_own_limits(model) if model else pack.load_model()
        self.monitor: Monitor

    def samples(
        self, every_s: float | None, prepare: Callable[[Monitor], None] | None = None
    ) -> Iterator[Samples]:
        """Run to the end. Yields the samples, in the time of the readings, ending with the last row's."""
        self.monitor = Monitor(self.settings, self.model, every_s, self.unix_time)
        if prepare:
            prepare(self.monitor)
        length, sampled_s = max(_MOST_READINGS // self.settings.cells, 1), None
        for batch in _read_ahead(self._batches):
            for start in range(0, len(batch), length):
                if self.first_s is None:
                    self._begin(float(batch.time_s[0]))
                if samples := self.monitor.feed(batch[start : start + length]):
                    sampled_s = samples.time_s[-1]
                    yield samples
                self._collect_alerts()
            self.rows += len(batch)
        self._require_readings()
        if every_s is not None and (last := self.monitor.latest()).time_s[0] != sampled_s:
            yield last

    @property
    def duration_s(self) -> float:
        assert self.monitor.last is not None and self.first_s is not None
        return float(self.monitor.last.time_s[0]) - self.first_s

    def count_cycles(self) -> None:
        """Call it before the run, if `cycles` is wanted."""
        self._cycles = Cycles(self.model, self.settings.cells)
        self.observers.append(self._cycles.feed)

    def cycles(self) -> list[Cycle]:
        """Each charge and discharge, with time from the first sample."""
        assert self._cycles and self.first_s is not None
        self._counted += self._cycles.take_ended()
        return [
            row | {"start_s": self._elapsed(row["start_s"]), "end_s": self._elapsed(row["end_s"])}
            for row in self._counted + self._cycles.going_on()
        ]

    def unix_time(self, time_s: float) -> float:
        return self._epoch_s + time_s

    def summary(self) -> PackState:
        """The final state, with every alert of the run."""
        intake = Intake.of(self.decoder) if self.decoder else Intake(self._columns.net_ah)
        state = snapshot(self.monitor, intake)
        latest = self.alerts | {alert["id"]: alert for alert in state["alerts"]}
        state["alerts"] = [alert | {"raised_s": self.raised_s[key]} for key, alert in latest.items()]  # type: ignore[misc]
        return state

    def _begin(self, first_s: float) -> None:
        self.first_s, self.monitor.observers = first_s, self.observers
        self.dated = self._epoch_s + first_s >= DATED_SINCE_S
        if not self.dated and self.paths:
            self._epoch_s = round(self.paths[0].stat().st_mtime) - first_s

    def _elapsed(self, time_s: float) -> float:
        return round(time_s - (self.first_s or 0.0), 3)

    def _from_memory(self, log: Log) -> Iterator[Readings]:
        """What was decoded stands for the log, unless its columns have been replaced since."""
        rows = log._origin.decoded
        if rows and log.current_a is rows.current_a and np.may_share_memory(log.voltage_v, rows.voltage_v):
            self.decoder = log._origin.decoder
            return iter([rows])
        self._epoch_s = log.start_unix_s or 0.0
        stated = log._origin.bms_soc
        bms_soc = stated if stated is not None and len(stated) == len(log.time_s) else None
        return iter(
            [self._columns.readings(log.time_s, log.current_a, log.voltage_v, log.temperature_c, bms_soc)]
        )

    def _decoded(self, progress: Callable[[float], None] | None) -> Iterator[Readings]:
        from packwatch.signals.decoder import Decoder

        assert self.settings.signals is not None
        self.decoder = Decoder(self.settings.signals, self.settings.cells, self.model)
        for frames in read_logs(self.paths, progress):
            self.damaged_frames += frames.damaged
            yield from self.decoder.stream(frames)
        yield self.decoder.flush()

    def _collect_alerts(self) -> None:
        for time_s, alert in self.monitor.alerts.take_changes():
            self.alerts[alert["id"]] = alert
            self.raised_s.setdefault(alert["id"], self._elapsed(time_s))

    def _require_readings(self) -> None:
        if np.isfinite(self.monitor.watch.cells.voltage_v).any():
            return
        if self.decoder and self.settings.signals:
            from packwatch.signals.polling import advice_to_poll

            remedy = "`packwatch check` says what the log holds and what is wrong with the set-up."
            raise InputError(
                f"{self._subject}: none of its {self.decoder.counts['frames']} frames gave a valid cell "
                f"voltage. {advice_to_poll(self.settings.signals) or remedy}"
            )
        if self.settings.cells == 1:
            raise InputError(
                f"{self._subject}: has no cell voltages: in its one column no voltage is plausible for the "
                f"model {self.model.name!r}. Have each cell logged, or check --model and --unit."
            )
        raise InputError(
            f"{self._subject}: no voltage is plausible for the model {self.model.name!r}, whose cells "
            f"run from {self.model.min_voltage_v} to {self.model.max_voltage_v} V. Check --model and --unit."
        )


def _read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Make the next item on another core while this one is used."""
    with ThreadPoolExecutor(1, "read-ahead") as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
