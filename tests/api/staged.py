"""Made-up pack states behind the real server, for cases that a real pack would take days to reach."""

import asyncio
import random
import threading
import time
from contextlib import contextmanager

import httpx

from packwatch.alerts.rules import DEFAULTS
from packwatch.api import server
from packwatch.api.backend import Counters, PackCounters
from packwatch.api.settings import ServerSettings
from packwatch.notify.board import Board
from packwatch.records.state import iso
from packwatch.storage.reader import StorageUnavailable


def make_alert(id, pack="rig", kind="high_resistance", cells=(2,), severity="warning", **changes):
    raised_at = changes.get("raised_at", "2026-03-01T12:00:00.000Z")
    return {
        "id": id,
        "pack": pack,
        "kind": kind,
        "cells": list(cells),
        "modules": [],
        "severity": severity,
        "message": f"Alert {id} is open.",
        "evidence": {"r0_ohm": 0.002},
        "raised_at": raised_at,
        "updated_at": raised_at,
        "acknowledged_at": None,
        "cleared_at": None,
        "snoozed_until": None,
        **changes,
    }


def make_state(name="rig", cells=4, alerts=(), **changes):
    """A resting pack with some scatter, whose cells are flagged and ranked as its alerts say."""
    scatter = random.Random(1).gauss
    states = [
        {
            "cell": cell,
            "status": "ok",
            "stale": False,
            "age_s": 0.2,
            "voltage_v": round(scatter(3.7, 0.004), 4),
            "soc": round(scatter(0.6, 0.005), 4),
            "soc_sigma": 0.0041,
            "r0_ohm": round(scatter(0.0011, 0.00004), 6),
            "r0_sigma_ohm": 0.0000213,
            "capacity_ah": round(scatter(59.3, 0.4), 2),
            "capacity_sigma_ah": 0.312,
            "leak_a": round(scatter(0, 0.002), 5),
            "leak_sigma_a": 0.00312,
            "temperature_c": round(scatter(26, 1), 1),
            "bleed_ah": round(abs(scatter(0, 0.3)), 3),
        }
        for cell in range(1, cells + 1)
    ]
    weakest = []
    for alert in alerts:
        for cell in alert["cells"]:
            if alert["kind"] == "stale":
                states[cell - 1].update(stale=True, age_s=95.0)
            else:
                states[cell - 1]["status"] = alert["severity"]
                score = 3.0 if alert["severity"] == "critical" else 1.5
                weakest.append(
                    {"cell": cell, "kind": alert["kind"], "score": score, "reason": alert["message"]}
                )
    return {
        "name": name,
        "time": iso(time.time()),
        "age_s": 0.1,
        "status": alerts[0]["severity"] if alerts else "ok",
        "stale": False,
        "cell_count": cells,
        "cells_per_module": None,
        "model": "nmc",
        "estimator": "shared-gain",
        "frames_received": 48211,
        "readings_rejected": 3,
        "current_a": -41.5,
        "voltage_v": round(3.7 * cells, 1),
        "temperature_c": 28.0,
        "net_ah": -3.12,
        "soc": 0.61,
        "soc_mean": 0.62,
        "soc_sigma": 0.004,
        "discharge_limiting_cell": 1,
        "charge_limiting_cell": cells,
        "remaining_ah": 35.0,
        "remaining_wh": 125.0 * cells,
        "soh_capacity": 0.97,
        "soh_resistance": 0.9,
        "charge_power_w": 900.0 * cells,
        "discharge_power_w": 1400.0 * cells,
        "balance_gain_ah": 0.8,
        "current_offset_a": None,
        "bms_soc": None,
        "measured": None,
        "learning": None,
        "weakest": weakest[:10],
        "alerts": list(alerts),
        "cells": states,
        "modules": [],
        **changes,
    }


class AbsentDatabase:
    async def _refuse(self, *_):
        raise StorageUnavailable("the database is away")

    pack_history = cell_history = alerts = acknowledge = _refuse
    alert = measured = trends = cycles = notes = add_note = _refuse


class Staged:
    """A backend whose states are whatever the test posts."""

    def __init__(self, *states, reader=None):
        self.board, self.reader = Board(), reader or AbsentDatabase()
        self.known, self.trouble, self.resets = {}, [], []
        for state in states or [make_state()]:
            self.board.post(state)
            self.known.update((alert["id"], alert) for alert in state["alerts"])

    def problems(self):
        return self.trouble

    def alerts(self):
        return list(self.known.values())

    def acknowledge(self, alert_id):
        if (alert := self.known.get(alert_id)) and not alert["acknowledged_at"]:
            now = iso(time.time())
            self.known[alert_id] = {**alert, "acknowledged_at": now, "updated_at": now}
        return self.known.get(alert_id)

    def snooze(self, alert_id, for_s):
        if alert := self.known.get(alert_id):
            until = iso(time.time() + for_s) if for_s else None
            self.known[alert_id] = {**alert, "snoozed_until": until, "updated_at": iso(time.time())}
        return self.known.get(alert_id)

    async def recording(self, alert_id):
        return None

    def add_note(self, note):
        return False

    def rules(self, pack):
        return DEFAULTS

    async def reset_cells(self, pack, cells):
        self.resets += [(pack, cell) for cell in cells]

    def model_file(self, pack):
        return "version = 1\n"

    def counters(self):
        figures = PackCounters(bus_up=True, lag_s=0.02, counts={"frames": 9, "rejected_sentinel": 3})
        return Counters(packs=dict.fromkeys(self.board.packs, figures), database_up=False, spool_bytes=4096)


class Served:
    """The real server on a loopback port, in a thread of its own."""

    def __init__(self, backend, settings):
        self.backend, self.loop, self.stop = backend, asyncio.new_event_loop(), asyncio.Event()
        sock = server.listen(settings)
        self.port, self.url = sock.getsockname()[1], server.url(settings, sock)
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=60, verify=False)
        serving = server.serve(backend, settings, sock, self.stop)
        self.thread = threading.Thread(target=self.loop.run_until_complete, args=[serving])

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    def post(self, state):
        async def posting():
            self.backend.board.post(state)

        self.run(posting())

    def stream_url(self, pack="rig"):
        return f"{self.url.replace('http', 'ws', 1)}/api/v1/packs/{pack}/stream"


@contextmanager
def serving(backend=None, **settings):
    served = Served(backend or Staged(), ServerSettings(**{"port": 0, **settings}))
    served.thread.start()
    try:
        yield served
    finally:
        served.http.close()
        served.loop.call_soon_threadsafe(served.stop.set)
        served.thread.join()
        served.loop.close()
