"""A small string of cells, made to be tampered with, and a monitor to watch it."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from packwatch import load_model
from packwatch.cell.model import SOC_GRID
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.pipeline.snapshot import Intake, snapshot
from packwatch.records.readings import Readings

CAPACITY_AH = 50
MODEL = load_model("nmc", CAPACITY_AH)
START_S = 1_800_000_000.0


def swinging(seconds, amps=50):
    """A current that steps every 20 s and moves no net charge."""
    return amps * np.resize(np.repeat([0, -1, 0.4, -0.4, 1], 20), seconds).astype(float)


def voltages(current_a, cells=12, soc=0.6, seed=0):
    """One row a second of healthy cells, with scatter, noise and 1 mV steps."""
    rng = np.random.default_rng(seed)
    soc = soc + np.cumsum(current_a) / 3600 / CAPACITY_AH
    r0, *branches = MODEL.resistance_at(soc)
    drop_v = r0 * current_a
    for ohm, decay in zip(branches, np.exp(-1 / MODEL.tau_s), strict=True):
        drop_v += lfilter([1 - decay], [1, -decay], ohm * current_a)
    open_v = np.interp(soc[:, None] + rng.normal(0, 0.004, cells), SOC_GRID, MODEL.ocv_v)
    volts = open_v + drop_v[:, None] * rng.normal(1, 0.03, cells)
    return (volts + rng.normal(0, 6e-4, volts.shape)).round(3)


def monitor_for(cells, every_s=None, **settings):
    pack = PackSettings(name="rig", cells=cells, model="nmc", capacity_ah=CAPACITY_AH, **settings)
    return Monitor(pack, pack.load_model(), every_s)


def readings_of(current_a, volts, temperature_c=None, start_s=0):
    return Readings.of(
        START_S + start_s + np.arange(len(volts), dtype=float), current_a, volts, temperature_c
    )


@dataclass
class Watched:
    monitor: Monitor
    state: dict
    alerts: list
    """Every alert of the run as it ended, with `raised_s`."""
    samples: object

    @property
    def named(self):
        return [(alert["kind"], alert["cells"]) for alert in self.alerts]


def watch(current_a, volts, temperature_c=None, **settings):
    monitor = monitor_for(volts.shape[1], 0, **settings)
    samples = monitor.feed(readings_of(current_a, volts, temperature_c))
    alerts = {}
    for time_s, alert in monitor.alerts.take_changes():
        alerts[alert["id"]] = {
            "raised_s": alerts.get(alert["id"], {}).get("raised_s", time_s - START_S),
            **alert,
        }
    return Watched(monitor, snapshot(monitor, Intake(None)), list(alerts.values()), samples)
