"""Seeded packs of many sizes and kinds of noise, to be tampered with and then screened."""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.alerts.book import AlertBook
from packwatch.alerts.rules import DEFAULTS
from packwatch.records.readings import Readings
from packwatch.screening.screen import Screen, Screened
from packwatch.screening.watch import Watch
from packwatch.simulator.pack import Flaws, SimulatedPack

HOUR, DAY = 3600, 86_400


@dataclass
class Outcome:
    screen: Screen
    screened: Screened
    alerts: list
    """Each as it ended, with `raised_s`."""

    @property
    def kinds(self):
        return [alert["kind"] for alert in self.alerts]

    @property
    def named(self):
        return [(alert["kind"], alert["cells"]) for alert in self.alerts]


class Scene:
    """What is not given is drawn from the seed."""

    def __init__(self, seed, seconds, flaws=None, **given):
        self.rng = rng = np.random.default_rng(seed)
        drawn = {
            "cells": int(rng.choice([4, 8, 16, 40])),
            "chemistry": str(rng.choice(["nmc", "nca", "lfp"])),
            "capacity_ah": float(rng.choice([20, 60, 280])),
            "step_s": float(rng.choice([2, 5, 10])),
            "flaws": Flaws(**{"voltage_noise_v": rng.uniform(3e-4, 1.5e-3)} | (flaws or {})),
        }
        self.pack = SimulatedPack(seed=seed, **drawn | given)
        self.model, self.rows = self.pack.preset, self.pack.run(seconds).readings
        self.time_s, self.volts = self.rows.time_s, self.rows.voltage_v
        self.cell = int(rng.integers(max(self.pack.cells - 1, 1)))
        """The index of some cell that is not the last."""

    def read_current_as(self, current_a):
        self.rows = replace(self.rows, current_a=current_a, charge_ah=current_a * self.pack.step_s / HOUR)

    def outcome(self, model=None):
        return screened(self.rows, model or self.model)


def screened(rows: Readings, model):
    """The alerts of the fast time scale alone."""
    screen, watch = Screen(model, rows.cells, DEFAULTS), Watch(model, np.ones(rows.cells, bool), DEFAULTS)
    book, result = AlertBook("rig", DEFAULTS, float), screen.feed(rows)
    watch.start(rows.time_s[0])
    _, watched = watch.feed(rows.voltage_v, result, np.empty(0, np.int64))
    for detector, reports in enumerate((result.reports, result.probe_reports, watched)):
        for time_s, findings in reports:
            book.report(str(detector), time_s, findings)
    book.advance(rows.time_s[-1])
    alerts = {}
    for time_s, alert in book.take_changes():
        alerts[alert["id"]] = {"raised_s": alerts.get(alert["id"], {}).get("raised_s", time_s), **alert}
    return Outcome(screen, result, list(alerts.values()))
