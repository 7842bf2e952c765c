"""The pack of `packwatch demo` and `packwatch simulate`: its faults, its files, and sending it."""

import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import can
import numpy as np
import tomli_w

from packwatch.simulator.bms import Bms
from packwatch.simulator.pack import Fault, Flaws, SimulatedPack
from packwatch.simulator.wire import Wire

NAME = "demo"
CELLS = 192
SPEED = 300.0
DBC_FILE, CONFIG_FILE = "pack.dbc", "pack.toml"
_FAULTS = {"high_resistance": 0.6, "low_capacity": 0.15, "self_discharge": 0.08, "imbalance": 0.08}
_SCANS_PER_S = 30
_HOLD_SCANS, _SKEW_SCANS, _VOLTAGE_STEP_V, _CURRENT_STEP_C = 2, 0.3, 0.002, 0.002


def planted_faults(cells: int, seed: int = 0) -> list[Fault]:
    """One fault of each kind, or as many of them as leave three healthy cells for each weak one."""
    chosen = np.random.default_rng(seed).choice(max(cells, 0), min(max(cells, 0) // 4, len(_FAULTS)), False)
    return [Fault(int(cell) + 1, *fault) for cell, fault in zip(chosen, _FAULTS.items(), strict=False)]


def step_for(speed: float) -> float:
    """The simulated time between scans that keeps the bus at a few thousand frames a second."""
    return min(max(speed / _SCANS_PER_S, 0.5), 30.0)


class DemoPack:
    """A simulated pack on a CAN bus. By default it is the demo's, for playing at `speed`.

    Like a real BMS, it holds its values, reads its modules at different instants and rounds.
    """

    def __init__(
        self,
        cells: int = CELLS,
        speed: float = SPEED,
        *,
        chemistry: str = "nmc",
        capacity_ah: float = 60.0,
        duty: str = "cycling",
        faults: Sequence[Fault] | None = None,
        seed: int = 0,
        step_s: float | None = None,
    ) -> None:
        self.speed, self.chemistry = speed, chemistry
        self.faults = planted_faults(cells, seed) if faults is None else list(faults)
        step_s = step_for(speed) if step_s is None else step_s
        bms = Bms(
            hold_s=_HOLD_SCANS * step_s,
            skew_s=_SKEW_SCANS * step_s,
            current_step_a=float(f"{_CURRENT_STEP_C * capacity_ah:.1g}"),
        )
        flaws = Flaws(voltage_step_v=_VOLTAGE_STEP_V)
        self.pack = SimulatedPack(
            cells, chemistry, capacity_ah, duty, self.faults, seed, step_s, flaws=flaws, bms=bms
        )
        self.wire = Wire(cells, self.pack.sensors, self.pack.preset.max_voltage_v)

    def write_files(self, folder: Path, source: Mapping[str, Any]) -> Path:
        """Write the DBC and a configuration with this `[packs.source]`. Returns the configuration's path."""
        pack = {
            "name": NAME,
            "cells": self.pack.cells,
            "cells_per_module": min(12, self.pack.cells),
            "model": self.chemistry,
            "capacity_ah": self.pack.preset.capacity_ah,
            "source": dict(source),
            "signals": {
                "dbc": DBC_FILE,
                "cell_voltage": "Cell{n}_Voltage",
                "current": "PackCurrent",
                "current_positive": "charge",
                "temperature": "Module{n}_Temperature",
                "pack_voltage": "PackVoltage",
            },
        }
        folder.mkdir(parents=True, exist_ok=True)
        (folder / DBC_FILE).write_text(self.wire.dbc(), encoding="utf-8")
        (folder / CONFIG_FILE).write_text(tomli_w.dumps({"packs": [pack]}), encoding="utf-8")
        return folder / CONFIG_FILE

    def scans(self, start_s: float, seconds: float = math.inf) -> Iterator[list[can.Message]]:
        """The frames of each scan, stamped with simulated time counted from `start_s`."""
        step_s = self.pack.step_s
        left = max(np.rint(seconds / step_s), 1)
        while left:
            rows = min(left, 32)
            left -= rows
            yield from self.wire.scans(self.pack.run(rows * step_s).readings, step_s, start_s)

    def send(
        self, bus: can.BusABC, stop: threading.Event, start_s: float | None = None, seconds: float = math.inf
    ) -> None:
        """Send at `speed` until `stop` is set or the simulated `seconds` are over."""
        start_s, began = time.time() if start_s is None else start_s, time.monotonic()
        # In real time each frame waits for its moment, since a real bus stamps it on arrival.
        grain_s = 0.002 if self.speed == 1 else 0.02
        for scan in self.scans(start_s, seconds):
            for frame in scan:
                early_s = (frame.timestamp - start_s) / self.speed - (time.monotonic() - began)
                if early_s > grain_s and stop.wait(early_s):
                    return
                bus.send(frame, timeout=1.0)
            if stop.is_set():
                return


class Sender(threading.Thread):
    """Sends a pack over a virtual channel, with simulated time on its frames, until `stop` is called.

    The virtual bus drops frames that nobody listens for, so start it once the receiver is open.
    """

    def __init__(self, pack: DemoPack, channel: str, start_s: float | None = None) -> None:
        super().__init__(name="simulated pack", daemon=True)
        self._pack, self._channel, self._start_s = pack, channel, start_s
        self._stopping = threading.Event()

    def run(self) -> None:
        with can.Bus(self._channel, "virtual", ignore_config=True, preserve_timestamps=True) as bus:
            self._pack.send(bus, self._stopping, self._start_s)

    def stop(self) -> None:
        self._stopping.set()
        if self.is_alive():
            self.join()
