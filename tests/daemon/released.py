"""Checkpoints as each format version wrote them.

`python -m tests.daemon.released` writes those of the present version, unless that has been released.
"""

import json
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from packwatch.daemon.resume import checkpoint_of, resume, setup_of
from packwatch.estimators import ESTIMATORS
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.signals.decoder import Decoder
from packwatch.signals.settings import SignalSettings
from packwatch.simulator.pack import Fault, SimulatedPack
from packwatch.storage.checkpoint import CheckpointFile
from packwatch.storage.checkpoint_upgrades import VERSION
from tests.daemon.rig import dbc
from tests.strings import START_S, monitor_for

LAST_RELEASED = 1
FIXTURES = Path(__file__).with_name("checkpoints")
FIGURES = ("soc", "soc_sigma", "r0_ohm", "capacity_ah", "leak_a")
FAULTS = [
    Fault(5, "high_resistance", 0.8),
    Fault(20, "low_capacity", 0.15),
    Fault(66, "self_discharge", 0.04),
    Fault(41, "imbalance", 0.08),
]


def expected_of(path):
    """The pack's keys, the time, and the figures at that time. The first fixtures name only the figures."""
    expected = json.loads(path.with_suffix(".json").read_text())
    keys = monitor_for(6).settings.model_dump(include={"name", "cells", "model", "capacity_ah"})
    return {
        "pack": keys | {"estimator": path.stem, "max_voltage_v": 3.7},
        "time_s": START_S + 1500,
    } | expected


def fresh(keys, folder):
    (folder / "pack.dbc").write_text(dbc(keys["cells"]))
    signals = SignalSettings(
        dbc=folder / "pack.dbc", cell_voltage="Cell{n}", current="Current", current_positive="charge"
    )
    settings = PackSettings(signals=signals, **keys)
    monitor = Monitor(settings, settings.load_model())
    return monitor, Decoder(signals, settings.cells, monitor.model), setup_of(settings)


def copied(path, folder):
    file = CheckpointFile(folder, "rig")
    file.path.parent.mkdir(exist_ok=True)
    shutil.copy(path, file.path)
    return file


def resumed(path, folder):
    expected = expected_of(path)
    (monitor, decoder, setup), end_s = fresh(expected["pack"], folder), expected["time_s"]
    with patch("time.time", return_value=end_s + 1):
        assert resume(copied(path, folder), monitor, decoder, setup, end_s) == end_s
    return monitor


def main():
    """Sixty hours of a pack with four faults, watched with the model of another chemistry."""
    if VERSION <= LAST_RELEASED:
        sys.exit(f"Version {VERSION} has been released, so its fixtures stay as they are.")
    target = FIXTURES / f"v{VERSION}"
    target.mkdir(exist_ok=True)
    readings = SimulatedPack(72, "nmc", 50, "commuting", FAULTS, seed=1, step_s=5).run(60 * 3600).readings
    readings = replace(readings, time_s=readings.time_s + START_S)
    end_s, last_v = float(readings.time_s[-1]), readings.voltage_v[-1]
    keys = {"name": "rig", "cells": 72, "model": "nca", "capacity_ah": 50}
    keys["max_voltage_v"] = round(float(np.sort(last_v)[-3]) - 0.0005, 4)
    for estimator in ESTIMATORS:
        keys["estimator"] = estimator
        with tempfile.TemporaryDirectory() as folder:
            monitor, decoder, setup = fresh(keys, Path(folder))
        monitor.feed(readings)
        path, latest = target / f"{estimator}.checkpoint", monitor.estimator.latest()
        path.write_bytes(checkpoint_of(monitor, decoder, setup, end_s).encode())
        expected = {"pack": keys, "time_s": end_s, "voltage_v": last_v.tolist()}
        for name in FIGURES:
            expected[name] = [float(f"{v:.9g}") if v == v else None for v in getattr(latest, name)[0]]
        path.with_suffix(".json").write_text(json.dumps(expected | {"alerts": monitor.alerts.open()}) + "\n")


if __name__ == "__main__":
    main()
