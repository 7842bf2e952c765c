"""Running a simulated pack through an estimator and the diagnosis, for tests and the benchmark."""

from dataclasses import replace

import numpy as np

from packwatch import estimators
from packwatch.alerts.book import AlertBook
from packwatch.alerts.rules import DEFAULTS
from packwatch.health.diagnosis import Diagnosis
from packwatch.health.observations import Observations
from packwatch.records.readings import sensor_of_cells

HOUR_S = 3600
NO_ROWS = np.empty(0, np.int64)


class Watcher:
    """What the monitor does with screened readings, with one assessment a batch."""

    def __init__(self, model, cells, estimator="shared-gain", rules=DEFAULTS, included=None):
        self.estimator = estimators.create(estimator, model, cells)
        self.diagnosis = Diagnosis(
            model, cells, rules, np.ones(cells, bool) if included is None else included
        )
        self.book = AlertBook("test", rules, lambda time_s: time_s)
        self.temperature_c = np.full(cells, np.nan)
        self.alerts, self.loaded = {}, False
        self.first_s = {}
        """When each (cell, kind) was first raised. The whole pack is cell 0."""

    def feed(self, readings):
        self.estimator.run(readings, NO_ROWS)
        self.loaded |= np.isfinite(readings.current_a).any()
        if not len(readings):
            return
        if sensors := readings.temperature_c.shape[1]:
            self.temperature_c = readings.temperature_c[-1, sensor_of_cells(readings.cells, sensors)]
        for time_s, findings in self.diagnosis.assess(self.seen):
            self.book.report("diagnosis", time_s, findings)
        for changed_s, alert in self.book.take_changes():
            self.alerts[alert["id"]] = alert
            for cell in alert["cells"] or [0]:
                self.first_s.setdefault((cell, alert["kind"]), changed_s)

    def follow(self, pack, hours, alter=lambda readings: readings, every_s=600):
        for _ in range(round(hours * HOUR_S / every_s)):
            self.feed(alter(pack.run(every_s).readings))
        return self

    @property
    def seen(self):
        return Observations.latest(self.estimator, self.temperature_c, self.loaded)

    @property
    def named(self):
        return set(self.first_s)


def rolling_scan(cells_a_row, step_s, loss=0.18, seed=0):
    """Makes full rows into a scan that reads a few cells at a time, and loses some of its frames."""
    rng = np.random.default_rng(seed)

    def alter(readings):
        group = np.arange(readings.cells) // cells_a_row
        turn = np.rint(readings.time_s / step_s).astype(int) % (group[-1] + 1)
        read = (turn[:, None] == group) & (rng.random((len(readings), 1)) >= loss)
        return replace(readings, voltage_v=np.where(read, readings.voltage_v, np.nan))

    return alter
