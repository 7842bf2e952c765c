"""Checkpoints as each format version wrote them. `python -m tests.daemon.released` adds today's."""

import json
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

from packwatch.daemon.resume import checkpoint_of, resume, setup_of
from packwatch.estimators import ESTIMATORS
from packwatch.signals.decoder import Decoder
from packwatch.signals.settings import SignalSettings
from packwatch.storage.checkpoint import VERSION, CheckpointFile
from tests.daemon.rig import dbc
from tests.strings import START_S, monitor_for, readings_of, swinging, voltages

FIXTURES = Path(__file__).with_name("checkpoints")
END_S = START_S + 1500


def fresh(estimator, folder):
    (folder / "pack.dbc").write_text(dbc(6))
    signals = SignalSettings(
        dbc=folder / "pack.dbc", cell_voltage="Cell{n}", current="Current", current_positive="charge"
    )
    monitor = monitor_for(6, estimator=estimator, signals=signals, max_voltage_v=3.7)
    return monitor, Decoder(signals, 6, monitor.model), setup_of(monitor.settings)


def resumed(path, estimator, folder):
    monitor, decoder, setup = fresh(estimator, folder)
    file = CheckpointFile(folder, "rig")
    file.path.parent.mkdir(exist_ok=True)
    shutil.copy(path, file.path)
    with patch("time.time", return_value=END_S + 1):
        assert resume(file, monitor, decoder, setup, END_S) == END_S
    return monitor


def main():
    target = FIXTURES / f"v{VERSION}"
    target.mkdir(parents=True)
    current = swinging(1500)
    volts = voltages(current, 6)
    volts[:, 1] += 0.001 * current
    for estimator in ESTIMATORS:
        with tempfile.TemporaryDirectory() as folder:
            monitor, decoder, setup = fresh(estimator, Path(folder))
        monitor.feed(readings_of(current, volts))
        (target / f"{estimator}.checkpoint").write_bytes(
            checkpoint_of(monitor, decoder, setup, END_S).encode()
        )
        latest = monitor.estimator.latest()
        expected = {name: getattr(latest, name)[0].tolist() for name in ("soc", "r0_ohm", "capacity_ah")}
        (target / f"{estimator}.json").write_text(
            json.dumps(expected | {"alerts": monitor.alerts.open()}) + "\n"
        )


if __name__ == "__main__":
    main()
