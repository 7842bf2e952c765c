"""The queue between the two kernels, and everything that row building keeps from batch to batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from packwatch.common.arrays import Saved
from packwatch.records.readings import Readings
from packwatch.signals.current import new_history, record_currents
from packwatch.signals.decode import SAMPLE
from packwatch.signals.latency import CANDIDATES_S, PROBES, misfit, new_learner
from packwatch.signals.layout import Layout
from packwatch.signals.rows import Rows, build_rows, new_state
from packwatch.signals.table import TICK, slots_of

_TOLERANCE_C = 0.02
"""The spread of current within a row, as a C-rate. It moves a typical cell by about a millivolt."""
_LEAST_STEP_C = 0.05
_VALUES_A_PIECE = 1 << 19
_QUEUE, _LONGEST_QUEUE = 1 << 14, 1 << 21
_HISTORY_S, _LONGEST_HISTORY = 300.0, 1 << 16


class Pairing:
    """The decode kernel writes `samples` from `queued` on; `rows` then takes them in."""

    def __init__(self, layout: Layout, capacity_ah: float) -> None:
        self._slots = cells, flags, sensors = slots_of(layout)
        self.samples, self._used, self.queued = np.zeros(_QUEUE, SAMPLE), 0, 0
        self._history, self._currents = new_history(2 * _QUEUE), 1
        has_current = layout.count("current") > 0
        self._state = new_state(
            has_current, layout.sampling == "snapshot", _TOLERANCE_C * capacity_ah, layout.latency_s or 0.0
        )
        self._values = np.full(cells + flags + sensors + 2, np.nan)
        self._value_times_s = np.full(len(self._values), -np.inf)

        self._learns = has_current and layout.latency_s is None
        self._learner, self._probes = new_learner(_LEAST_STEP_C * capacity_ah)
        self._probe_of_cell = np.full(cells, -1)
        if self._learns:
            self._probe_of_cell[np.arange(PROBES) * cells // PROBES] = np.arange(PROBES)

        room = max(8, _VALUES_A_PIECE // max(len(self._values), 64))
        self._rows = Rows(
            time_s=np.empty(room),
            current_a=np.empty(room),
            charge_ah=np.empty(room),
            voltage_v=np.empty((room, cells)),
            temperature_c=np.empty((room, sensors)),
            pack_voltage_v=np.empty(room),
            balancing=np.empty((room, flags), np.bool_),
            bms_soc=np.empty(room),
        )
        self.no_rows = self._copy_rows(0)

    @property
    def newest_current(self) -> np.void:
        newest: np.void = self._history[self._currents - 1]
        return newest

    @property
    def latency_s(self) -> float:
        return float(self._state["latency_s"][0])

    @property
    def latency_misfit(self) -> float:
        return misfit(self._learner[0])

    def rows(self, queued: int, now_s: float) -> Iterator[Readings]:
        """Close what rows can be, now that there are `queued` samples and none to come before `now_s`."""
        self._make_room_for_currents(queued - self.queued)
        self._currents = record_currents(self.samples, self.queued, queued, self._history, self._currents)
        self.queued = queued
        if queued - self._used > _LONGEST_QUEUE:  # Time stands still, so waiting would never end.
            now_s = np.inf
        while True:
            self._used, made = build_rows(
                self._state,
                self.samples,
                self._used,
                self.queued,
                self._history,
                self._currents,
                now_s,
                self._values,
                self._value_times_s,
                self._probe_of_cell,
                self._probes,
                self._learner,
                self._rows,
            )
            if made:
                yield self._copy_rows(made)
            if made + 3 <= len(self._rows.time_s):
                return

    def make_room(self, least: int) -> None:
        """Move the samples that are waiting to the front, if the queue is filling."""
        if 2 * (self.queued + least) < len(self.samples):
            return
        waiting = self.samples[self._used : self.queued]
        if (size := 4 * (len(waiting) + least)) > len(self.samples):
            self.samples = np.zeros(size, SAMPLE)
        self.samples[: len(waiting)] = waiting
        self._used, self.queued = 0, len(waiting)

    def pending(self) -> Readings:
        state, waiting = self._state[0], self.samples[self._used : self.queued]
        times_s = [state["time_s"]] if state["filled"] else []
        if state["heard_s"] > state["closed_s"]:
            times_s.append(state["heard_s"])
        values = self._values.copy()
        if len(waiting := waiting[waiting["slot"] != TICK]):
            times_s.append(waiting["time_s"][-1])
            waiting = waiting[waiting["slot"] >= 0]
            values[waiting["slot"]] = waiting["value"]
        if not times_s:
            return self.no_rows
        cells, flags, _ = self._slots
        return Readings(
            time_s=np.array([max(*times_s, state["closed_s"])]),
            current_a=np.array([self.newest_current["current_a"]]),
            charge_ah=np.array([np.nan]),
            voltage_v=values[None, :cells],
            temperature_c=values[None, cells + flags : -2],
            pack_voltage_v=values[-2:-1],
            balancing=values[None, cells : cells + flags] > 0,
            bms_soc=values[-1:],
        )

    def save(self) -> Saved:
        if not self._learns:
            return {}
        return {
            "latency_s": np.array(self.latency_s),
            "latency_products": self._learner["products"][0].copy(),
        }

    def restore(self, saved: Saved) -> None:
        products = saved.get("latency_products")
        if self._learns and products is not None and products.shape == self._learner["products"][0].shape:
            chosen = np.abs(CANDIDATES_S - saved["latency_s"]).argmin()
            self._learner["chosen"], self._learner["products"] = chosen, products
            self._state["latency_s"] = CANDIDATES_S[chosen]

    def _copy_rows(self, count: int) -> Readings:
        columns: list[Any] = [column[:count].copy() for column in self._rows]
        return Readings(*columns)

    def _make_room_for_currents(self, count: int) -> None:
        if self._currents + count <= len(self._history):
            return
        arrived = int(self._state["arrived"][0])
        times_s = self._history["time_s"][:arrived]
        old = int(np.searchsorted(times_s, times_s[-1] - _HISTORY_S)) - 1
        old = max(old, arrived - _LONGEST_HISTORY, 0)
        kept = self._history[old : self._currents]
        if (size := 2 * (len(kept) + count)) > len(self._history):
            self._history = new_history(size)
        self._history[: len(kept)] = kept
        self._currents = len(kept)
        self._state["arrived"] -= old
        self._state["near"] = max(int(self._state["near"][0]) - old, 0)
