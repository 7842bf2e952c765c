"""Samples, alerts and states whose every value follows from its time, so that stored ones can be audited."""

import asyncio
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

import numpy as np

from packwatch.records.cycles import FIGURES
from packwatch.records.state import PACK_COLUMNS, SLOW_CELL_COLUMNS, Samples, iso
from packwatch.storage.settings import StorageSettings
from packwatch.storage.store import Store

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()


def at(time_s):
    return datetime.fromtimestamp(time_s, UTC)


def times(history):
    return [datetime.fromisoformat(stamp).timestamp() for stamp in history["time"]]


def voltage(time_s, cell):
    return np.round(3.6 + 0.2 * np.sin(np.asarray(time_s) / 300) + 0.0013 * cell, 4)


def samples(time_s, cells=4):
    time_s = np.atleast_1d(np.asarray(time_s, float))
    column, number = time_s[:, None], np.arange(1, cells + 1)
    pack = {name: index + np.cos(time_s / 50) for index, name in enumerate(PACK_COLUMNS)}
    pack["discharge_limiting_cell"] = np.where(time_s % 10 < 8, 1.0, 3.0)
    pack["charge_limiting_cell"] = np.full_like(time_s, cells)
    per_cell = {
        name: (index + 1) * number / 1000 + 0 * column for index, name in enumerate(SLOW_CELL_COLUMNS)
    }
    per_cell |= {"voltage_v": voltage(column, number), "soc": 0.5 + 0.3 * np.sin(column / 900) + number / 1e4}
    return Samples(time_s, pack, per_cell)


def alert(id="a1", raised_s=NOON, **changes):
    return {
        "id": id,
        "pack": "rig",
        "kind": "high_resistance",
        "cells": [3],
        "severity": "warning",
        "message": "Cell 3 has 1.6 times the pack's resistance",
        "evidence": {"r0_ohm": 0.0016},
        "raised_at": iso(raised_s),
        "updated_at": iso(raised_s),
        "acknowledged_at": None,
        "cleared_at": None,
        "modules": [],
        "snoozed_until": None,
    } | changes


def cycle(start_s=NOON, end_s=NOON + 600):
    figures = dict.fromkeys(FIGURES) | {
        "ah": -12.5,
        "wh": -181.25,
        "min_voltage_v": 3.3,
        "max_voltage_v": 3.9,
        "limiting_cell": 3,
    }
    return {"kind": "discharge", "start": iso(start_s), "end": iso(end_s)} | figures


def state(name="rig", time_s=NOON, cells=4):
    return {
        "name": name,
        "time": iso(time_s),
        "status": "warning",
        "soc": 0.61,
        "current_a": -41.5,
        "bms_soc": None,
        "modules": [],
        "measured": None,
        "learning": None,
        "weakest": [{"cell": 3, "kind": "high_resistance", "score": 1.2, "reason": "60 % more resistance"}],
        "alerts": [],
        "cells": [
            {"cell": cell, "voltage_v": float(voltage(time_s, cell)), "soc": None}
            for cell in range(1, cells + 1)
        ],
    }


@asynccontextmanager
async def running(data_dir, dsn=None, packs=None, **settings):
    """A store as the daemon runs it."""
    store = Store(
        StorageSettings(dsn=dsn, **{"write_every_s": 0.1} | settings), data_dir, packs or {"rig": 4}
    )
    await store.start()
    task = asyncio.create_task(store.run())
    try:
        yield store
    finally:
        task.cancel()
        try:
            with suppress(asyncio.CancelledError):
                await task
        finally:
            await store.close()


async def until(condition, seconds=120):
    """The limit only keeps a broken test from hanging."""
    async with asyncio.timeout(seconds):
        while True:
            value = condition()
            if value := (await value if asyncio.iscoroutine(value) else value):
                return value
            await asyncio.sleep(0.05)
