"""Temperature probes that are unplugged. An open thermistor reads the cold end of its range."""

import numpy as np

from packwatch.common.arrays import Bools, Floats
from packwatch.records.findings import Finding, Reports

_OPEN_C = -39.5
_COLD_C, _APART_C = -15.0, 25.0
"""Some ranges end sooner. No probe is really this cold while another is this much warmer."""


class Probes:
    def __init__(self) -> None:
        self._open: Bools | None = None

    def feed(self, time_s: Floats, sensors_c: Floats) -> tuple[Floats, Reports]:
        """The temperatures with NaN for such probes, and all findings at each time when they changed."""
        if not sensors_c.size:
            return sensors_c, []
        is_open = sensors_c < _COLD_C
        if is_open.any():
            warmest_c = np.fmax.reduce(sensors_c, axis=1, keepdims=True)
            is_open &= (sensors_c <= _OPEN_C) | (sensors_c < warmest_c - _APART_C)
        before = ~is_open[:1] if self._open is None or self._open.shape != is_open[:1].shape else self._open
        self._open = is_open[-1:]
        changed = np.flatnonzero((is_open != np.concatenate((before, is_open[:-1]))).any(axis=1))
        reports = [(float(time_s[row]), _findings(is_open[row], sensors_c[row])) for row in changed]
        return np.where(is_open, np.nan, sensors_c) if is_open.any() else sensors_c, reports


def _findings(is_open: Bools, sensors_c: Floats) -> list[Finding]:
    if not is_open.any():
        return []
    first, *others = np.flatnonzero(is_open).tolist()
    too = f", and {len(others)} more {'does' if len(others) == 1 else 'do'} likewise" if others else ""
    message = (
        f"Temperature sensor {first + 1} reads {sensors_c[first]:.0f} °C, as an unplugged probe does{too}. "
        "It is not used, so heat there would go unseen. Check its plug, or set signals.temperature_sensors "
        "to the number that are fitted."
    )
    return [
        Finding("sensor_fault", "probe", (), "warning", message, {"temperature_c": float(sensors_c[first])})
    ]
