"""Whether a pack has been worked enough for its health to have shown. Until then no figure of it is given."""

import numpy as np

from packwatch.common.arrays import Saved
from packwatch.records.readings import Readings

_SPAN = 0.25
"""The share of the capacity that must be counted without a gap."""
_LOADED_S = 900.0
_LOAD_C_RATE = 0.02
_LONGEST_ROW_S = 600.0


class Exposure:
    """`loaded_s` and `cycled_s` are the times from which resistance and capacity can have been measured."""

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self.loaded_s = self.cycled_s = np.inf
        self._time_s = np.nan
        self._under_load_s = 0.0
        self._net_ah = self._least_ah = self._most_ah = 0.0

    def feed(self, readings: Readings) -> None:
        time_s = readings.time_s
        if self.loaded_s == np.inf:
            step_s = np.fmin(np.nan_to_num(np.diff(time_s, prepend=self._time_s)), _LONGEST_ROW_S)
            is_loaded = np.abs(readings.current_a) >= _LOAD_C_RATE * self._capacity_ah
            totals_s = np.cumsum(
                np.r_[self._under_load_s, step_s * (is_loaded & np.isfinite(readings.charge_ah))]
            )[1:]
            self._under_load_s, self._time_s = totals_s[-1], time_s[-1]
            if totals_s[-1] >= _LOADED_S:
                self.loaded_s = float(time_s[totals_s.searchsorted(_LOADED_S)])
        if self.cycled_s == np.inf:
            self._count(readings)

    def save(self) -> Saved:
        return {
            "was_loaded": np.array(self.loaded_s < np.inf),
            "was_cycled": np.array(self.cycled_s < np.inf),
        }

    def restore(self, saved: Saved) -> None:
        self.loaded_s, self.cycled_s = (
            -np.inf if saved.get(name) else np.inf for name in ("was_loaded", "was_cycled")
        )

    def _count(self, readings: Readings) -> None:
        counted = np.isfinite(readings.charge_ah)
        edges = np.flatnonzero(np.diff(counted, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges.tolist():
            if start:
                self._net_ah = self._least_ah = self._most_ah = 0.0
            net_ah = np.cumsum(np.r_[self._net_ah, readings.charge_ah[start:stop]])[1:]
            least_ah = np.minimum(np.minimum.accumulate(net_ah), self._least_ah)
            most_ah = np.maximum(np.maximum.accumulate(net_ah), self._most_ah)
            self._net_ah, self._least_ah, self._most_ah = net_ah[-1], least_ah[-1], most_ah[-1]
            if (row := (most_ah - least_ah).searchsorted(_SPAN * self._capacity_ah)) < len(net_ah):
                self.cycled_s = float(readings.time_s[start + row])
                return
        if not counted[-1]:
            self._net_ah = self._least_ah = self._most_ah = 0.0
