"""One pack: readings in; estimates, samples and alerts out.

Nothing here does I/O or reads a clock, so the daemon and replay give the same numbers.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from packwatch import estimators
from packwatch.alerts.book import AlertBook
from packwatch.alerts.rules import with_overrides
from packwatch.cell.chemistry import AUTO, are_kin
from packwatch.cell.model import CellModel
from packwatch.common.arrays import Floats, Saved
from packwatch.estimators.learning.pauses import new_pauses, stages
from packwatch.health.diagnosis import Diagnosis
from packwatch.health.exposure import Exposure
from packwatch.health.figures import pack_figures
from packwatch.pipeline.assessing import Assessor
from packwatch.pipeline.sampling import Sampler
from packwatch.records.estimates import Estimates
from packwatch.records.findings import Finding
from packwatch.records.readings import Readings
from packwatch.records.state import Samples
from packwatch.screening.screen import Screen
from packwatch.screening.watch import Watch

if TYPE_CHECKING:
    from packwatch.pipeline.settings import PackSettings

_CHOOSE_EVERY_S = 900.0
_NO_CURRENT = Finding(
    "setup",
    "no current",
    (),
    "warning",
    "No valid pack current is being read. Voltages and limits are watched, but SOC is only a guess from the "
    "voltage, and less can be said of weak cells. Map the current in [packs.signals], or check its sensor.",
)


class Monitor:
    """`feed` returns a sample each `every_s`: with 0 for every row, and with None never.

    `wall` gives the Unix time of a time in the readings.
    """

    def __init__(
        self,
        settings: "PackSettings",
        model: CellModel,
        every_s: float | None = None,
        wall: Callable[[float], float] = float,
    ) -> None:
        self.settings, self.model, self.wall = settings, model, wall
        self.given = model
        """`model` is the same, except under `auto`: then it follows what the learner presumes."""
        self._choices = new_pauses(math.inf, eager=True, longest_s=_CHOOSE_EVERY_S)
        self._presumed = model
        self.set_up_fault: Finding | None = None
        """What the screen now finds wrong with the set-up."""
        self.rules = rules = with_overrides(settings.alerts)
        cells = settings.cells
        self.included = ~np.isin(np.arange(1, cells + 1), settings.exclude_cells)
        self._extra_ohm = np.array([settings.extra_resistance_ohm.get(c + 1, 0.0) for c in range(cells)])
        self.screen = Screen(model, cells, rules)
        self.watch = Watch(model, self.included, rules)
        self.estimator = estimators.create(
            settings.estimator, model, cells, settings.initial_soc, settings.tuning
        )
        self.diagnosis = Diagnosis(model, cells, rules, self.included)
        self.exposure = Exposure(model.capacity_ah)
        self.alerts = AlertBook(settings.name, rules, wall, cells, settings.cells_per_module)
        self.last: Readings | None = None
        """The newest row."""
        self._sampler = Sampler(every_s)
        self._assessor = Assessor(self.estimator, self.alerts, self.watch.temperatures_c)
        self._watching = False
        self._has_current: bool | None = None
        self.observers: list[Callable[[Readings], None]] = []
        """Each is given every row as it was measured, less the readings that were rejected."""

    def feed(self, readings: Readings) -> Samples | None:
        """Take in rows, and return the samples that fell due among them."""
        if self.given.chemistry != AUTO:
            return self._feed(readings)
        parts = []
        for rows, pause in stages(self._choices, readings.time_s, np.zeros(len(readings))):
            if samples := self._feed(readings[rows]):
                parts.append(samples)
            if pause:
                self._follow_chemistry()
        return Samples.joined(parts) if parts else None

    def _follow_chemistry(self) -> None:
        """Under `auto`, judge by the likeliest preset and by limits that hold for all that are possible."""
        learner, before = self.estimator.learner, self.model
        if self.given.chemistry != AUTO or not learner or learner.presumed is self._presumed:
            return
        self._presumed = learner.presumed
        self.model = model = self.settings.with_own_limits(learner.presumed)
        kin = are_kin(model.chemistry, before.chemistry)
        if not kin or (model.min_voltage_v, model.max_voltage_v) != (
            before.min_voltage_v,
            before.max_voltage_v,
        ):
            self.watch.take_limits(Watch(model, self.included, self.rules))
        if not kin:
            self.screen = Screen(model, self.settings.cells, self.rules)
            self.diagnosis = Diagnosis(model, self.settings.cells, self.rules, self.included)

    def _feed(self, readings: Readings) -> Samples | None:
        if not len(readings):
            return None
        self._start_watching(float(readings.time_s[0]))
        keep = self._sampler.due(readings)
        screened = self.screen.feed(self._without_links(readings))
        for time_s, findings in screened.reports:
            self.alerts.report("screen", time_s, findings)
            self.set_up_fault = next((finding for finding in findings if finding.kind == "setup"), None)
            self._assessor.note_set_up(time_s, self.set_up_fault is not None)
        for time_s, findings in screened.probe_reports:
            self.alerts.report("probes", time_s, findings)
        trusted = screened.trusted
        if self.settings.exclude_cells or self.settings.extra_resistance_ohm:
            valid_v = np.where(np.isnan(screened.valid_v) & self.included, np.nan, readings.voltage_v)
            screened = replace(screened, valid_v=valid_v)
        for observe in self.observers:
            observe(replace(trusted, voltage_v=screened.valid_v))
        kept_v, reports = self.watch.feed(readings.voltage_v, screened, keep)
        for time_s, findings in reports:
            self.alerts.report("watch", time_s, findings)
        self._notice_current(readings)
        self.exposure.feed(trusted)
        estimates = self._assessor.run(trusted, keep, self.diagnosis, self.exposure.loaded_s)
        self.alerts.advance(float(readings.time_s[-1]))
        self.last = trusted[-1:]
        if not len(keep):
            return None
        return self._sample(
            estimates,
            kept_v,
            trusted.current_a[keep],
            trusted.pack_voltage_v[keep],
            trusted.temperature_c[keep],
            readings.bms_soc[keep],
        )

    def wait_until(self, time_s: float) -> None:
        """Let time pass with no readings, so that cells go stale and alerts fall due."""
        self._start_watching(time_s)
        if (findings := self.watch.wait_until(time_s)) is not None:
            self.alerts.report("watch", time_s, findings)
        self.alerts.advance(time_s, "watch")

    def latest(self) -> Samples:
        """The sample after the newest row."""
        cells, last = self.watch.cells, self.last
        time_s = last.time_s if last else np.full(1, np.nan)
        return self._sample(
            replace(self.estimator.latest(), time_s=time_s),
            np.where(cells.stale_s < time_s, np.nan, cells.voltage_v)[None],
            last.current_a if last else time_s,
            last.pack_voltage_v if last else time_s,
            self.watch.sensors_c[None],
            last.bms_soc if last else time_s,
        )

    def reset_cells(self, cells: Collection[int], time_s: float) -> None:
        """Forget cells, numbered from 1, that were replaced, and clear the alerts about them."""
        for part in (self.screen, self.estimator, self.diagnosis):
            for cell in cells:
                part.reset_cell(cell - 1)
        self.alerts.withdraw(time_s, cells)
        self.watch.report_again()

    def save(self) -> dict[str, Saved]:
        return {
            "screen": self.screen.save(),
            "estimator": self.estimator.save(),
            "diagnosis": self.diagnosis.save() | self.exposure.save(),
        }

    def restore(self, saved: dict[str, Saved], gap_s: float) -> None:
        self.estimator.restore(saved["estimator"], gap_s)
        self._follow_chemistry()
        self.screen.restore(saved.get("screen", {}))
        self.diagnosis.restore(saved.get("diagnosis", {}))
        self.exposure.restore(saved.get("diagnosis", {}))

    def _start_watching(self, time_s: float) -> None:
        """The watch reports only changes, so it would never say that a restored alert's cause is gone."""
        if not self._watching:
            self._watching = True
            self.alerts.expect("watch", self.watch.start(time_s))

    def _without_links(self, readings: Readings) -> Readings:
        """Take out the drop across known links, and the cells that are excluded."""
        if not (self.settings.exclude_cells or self.settings.extra_resistance_ohm):
            return readings
        drop_v = np.nan_to_num(readings.current_a)[:, None] * self._extra_ohm
        return replace(readings, voltage_v=np.where(self.included, readings.voltage_v - drop_v, np.nan))

    def _notice_current(self, readings: Readings) -> None:
        known = np.isfinite(readings.current_a)
        before = np.concatenate(
            ([not known[0] if self._has_current is None else self._has_current], known[:-1])
        )
        for row in np.flatnonzero(known != before):
            # It was last missing in the row before, and a sleep since then must not count towards the hold.
            last_s = readings.time_s[row - 1] if row else (self.last or readings).time_s[0]
            time_s, findings = (last_s, []) if known[row] else (readings.time_s[row], [_NO_CURRENT])
            self.alerts.report("current", float(time_s), findings)
        self._has_current = bool(known[-1])

    def _sample(
        self,
        estimates: Estimates,
        voltage_v: Floats,
        current_a: Floats,
        pack_v: Floats,
        sensors_c: Floats,
        bms_soc: Floats,
    ) -> Samples:
        degrees = self.watch.temperatures_c(sensors_c)
        figures, bleed_ah = pack_figures(self.model, estimates, degrees, self.included, self._extra_ohm)
        for name, shown_s in (
            ("soh_resistance", self.exposure.loaded_s),
            ("soh_capacity", self.exposure.cycled_s),
        ):
            figures[name] = np.where(estimates.time_s >= shown_s, figures[name], np.nan)
        pack = {
            "current_a": current_a,
            "voltage_v": np.where(np.isnan(pack_v), voltage_v.sum(axis=1), pack_v),
            "temperature_c": np.fmax.reduce(sensors_c, axis=1, initial=np.nan),
            **figures,
            "current_offset_a": estimates.current_offset_a,
            "bms_soc": bms_soc,
        }
        cells = {
            "voltage_v": voltage_v,
            "soc": estimates.soc,
            "soc_sigma": estimates.soc_sigma,
            "r0_ohm": estimates.r0_ohm,
            "r0_sigma_ohm": estimates.r0_sigma_ohm,
            "capacity_ah": estimates.capacity_ah,
            "capacity_sigma_ah": estimates.capacity_sigma_ah,
            "leak_a": estimates.leak_a,
            "leak_sigma_a": estimates.leak_sigma_a,
            "temperature_c": degrees,
            "bleed_ah": bleed_ah,
        }
        return Samples(estimates.time_s, pack, cells)
