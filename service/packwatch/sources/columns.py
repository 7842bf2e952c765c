"""Columns of a table, or arrays from a caller, as readings."""

import numpy as np

from packwatch.common.arrays import Bools, Floats
from packwatch.records.readings import Readings

_RECENT_STEPS, _GAP_STEPS = 15, 10.0
_GAP_S, _STEADY_GAP_S, _CERTAIN_GAP_S = 120.0, 900.0, 7200.0
_STEADY_SHARE, _STEADY_A = 0.1, 0.02


class ColumnFeed:
    """Takes the rows in chunks. A row's current has flowed since the row before, unless a gap lies between.

    A gap is a step of over two minutes and ten times the median of the steps before it. Testers log a
    steady current sparsely, so up to 15 minutes is no gap if the current is the same at both ends. Over
    two hours is always one.
    """

    def __init__(self) -> None:
        self.net_ah: float | None = None
        self._last_s: float | None = None
        self._last_a = np.nan
        self._steps_s = np.full(_RECENT_STEPS, np.nan)

    def readings(
        self,
        time_s: Floats,
        current_a: Floats,
        voltage_v: Floats,
        temperature_c: Floats | None,
        bms_soc: Floats | None = None,
    ) -> Readings:
        step_s = np.diff(time_s, prepend=time_s[:1] if self._last_s is None else self._last_s)
        charge_ah = current_a * step_s / 3600
        if len(time_s):
            charge_ah[self._gaps(step_s, current_a)] = np.nan
            self._last_s, self._last_a = float(time_s[-1]), float(current_a[-1])
        if np.isfinite(charge_ah).any():
            self.net_ah = (self.net_ah or 0.0) + float(np.nansum(charge_ah))
        return Readings.of(time_s, current_a, voltage_v, temperature_c, charge_ah, bms_soc)

    def _gaps(self, step_s: Floats, current_a: Floats) -> Bools:
        steps_s = np.concatenate((self._steps_s, step_s))
        if self._last_s is None:
            steps_s[_RECENT_STEPS] = np.nan
        self._steps_s = steps_s[-_RECENT_STEPS:].copy()
        steady = np.isclose(np.append(self._last_a, current_a[:-1]), current_a, _STEADY_SHARE, _STEADY_A)
        long = np.flatnonzero(step_s > np.where(steady, _STEADY_GAP_S, _GAP_S))
        recent_s = np.sort(steps_s[long[:, None] + np.arange(_RECENT_STEPS)])
        usual_s = recent_s[np.arange(len(long)), (np.isfinite(recent_s).sum(axis=1) - 1) // 2]
        gaps: Bools = step_s > _CERTAIN_GAP_S
        gaps[long] |= step_s[long] > _GAP_STEPS * usual_s
        return gaps
