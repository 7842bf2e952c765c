"""Taking up where the last run left off, or saying why that cannot be done."""

import hashlib
import logging
import time
from pathlib import Path
from typing import Any, Protocol

import orjson

from packwatch.common.arrays import Saved
from packwatch.common.text import read_toml
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.records.findings import Finding
from packwatch.storage.checkpoint import Checkpoint, CheckpointFile

log = logging.getLogger(__name__)

_UNKNOWN_GAP_S = 86_400.0
"""Assumed when the wall clock has gone back, as it does on a computer with no real-time clock."""


class Learns(Protocol):
    """The part of a source that a checkpoint needs."""

    def save(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...


def setup_of(settings: PackSettings) -> dict[str, Any]:
    """What learned state depends on. A model file counts by its values, not by its place or its comments."""
    model = settings.model
    if Path(model).is_file():
        values = orjson.dumps(read_toml(Path(model)), option=orjson.OPT_SORT_KEYS, default=str)
        model = f"file {hashlib.sha256(values).hexdigest()[:8]}"
    signs = settings.source.all_topics() if settings.source and settings.source.mqtt else settings.signals
    return {
        "cells": settings.cells,
        "model": model,
        "capacity_ah": settings.capacity_ah,
        "estimator": settings.estimator,
        "current_positive": signs and signs.current_positive,
    }


def checkpoint_of(monitor: Monitor, source: Learns, setup: dict[str, Any], time_s: float) -> Checkpoint:
    stages = monitor.save() | {"source": source.save()}
    return Checkpoint(setup=setup, time_s=time_s, alerts=monitor.alerts.save(), stages=stages)


def resume(
    file: CheckpointFile, monitor: Monitor, source: Learns, setup: dict[str, Any], now_s: float
) -> float | None:
    """Restore what the file holds. Returns the Unix time of the last reading that went into it."""
    name, saved = monitor.settings.name, file.read()
    if saved is None:
        return None
    changes = [
        f"{key} was {old} and is {setup[key]}" for key, old in saved.setup.items() if old != setup[key]
    ]
    if changes:
        message = (
            f"The set-up has changed ({'; '.join(changes)}), so estimates start afresh. What was "
            f"learned is kept as {file.set_aside().name} in the data folder's checkpoints."
        )
        log.warning("%s: %s", name, message)
        hold_s = monitor.rules["setup"].hold_s
        monitor.alerts.report("resume", now_s - hold_s, [Finding("setup", "changed", (), "info", message)])
        monitor.alerts.report("resume", now_s, [])
        return None
    gap_s = time.time() - saved.time_s
    monitor.restore(saved.stages, gap_s if gap_s >= 0 else _UNKNOWN_GAP_S)
    source.restore(saved.stages.get("source", {}))
    monitor.alerts.restore(saved.alerts)
    monitor.alerts.report("resume", now_s, [])
    log.info("%s: resumed; open alerts: %d", name, len(monitor.alerts.open()))
    return saved.time_s
