"""Columns of a table, or arrays from a caller, as readings."""

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.records.readings import Readings

_GAP_S = 900.0
_GAP_STEPS = 10.0


class ColumnFeed:
    """Takes the rows in chunks. A row's current has flowed since the row before, unless a gap lies between.

    A gap is a step of over 15 minutes that is also ten times the step before it.
    """

    def __init__(self) -> None:
        self.net_ah: float | None = None
        self._last_s: float | None = None
        self._last_step_s = np.inf

    def readings(
        self, time_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats | None
    ) -> Readings:
        step_s = np.diff(time_s, prepend=time_s[:1] if self._last_s is None else self._last_s)
        before_s = np.concatenate(([self._last_step_s], step_s))
        if self._last_s is None:
            before_s[1:2] = np.inf
        gap = (step_s > _GAP_S) & (step_s > _GAP_STEPS * before_s[:-1])
        charge_ah = np.where(gap, np.nan, current_a * step_s / 3600)
        if len(time_s):
            self._last_s, self._last_step_s = float(time_s[-1]), float(before_s[-1])
        if np.isfinite(charge_ah).any():
            self.net_ah = (self.net_ah or 0.0) + float(np.nansum(charge_ah))
        return Readings.of(time_s, current_a, voltage_v, temperature_c, charge_ah)
