"""A run of any length, thinned to as many points as a plot can show."""

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.records.state import Samples

_MOST_POINTS = 900
_MOST_VALUES = 2_000_000


class Trace:
    """Spans of time that double as the run grows. `low_*` and `high_*` hold each span's extremes, so no
    dip is lost; the other columns hold its last value."""

    def __init__(self, cells: int) -> None:
        self.columns: dict[str, Floats] = {}
        self._points, self._span_s = min(_MOST_POINTS, _MOST_VALUES // cells), 1e-3

    def add(self, samples: Samples) -> None:
        volts, amps = samples.cells["voltage_v"], samples.pack["current_a"]
        new = {
            "time_s": samples.time_s,
            "low_v": np.fmin.reduce(volts, axis=1),
            "high_v": np.fmax.reduce(volts, axis=1),
            "low_a": amps,
            "high_a": amps,
            "usable_soc": samples.pack["soc"],
            "usable_soc_sigma": samples.pack["soc_sigma"],
            "bms_soc": samples.pack["bms_soc"],
            "soc": samples.cells["soc"],
            "voltage_v": volts,
        }
        joined = {k: np.concatenate((self.columns[k], v)) if self.columns else v for k, v in new.items()}
        elapsed_s = joined["time_s"] - joined["time_s"][0]
        while elapsed_s[-1] > self._points * self._span_s:
            self._span_s *= 2
        starts = np.flatnonzero(np.diff(np.ceil(elapsed_s / self._span_s), prepend=-1))
        lasts = np.append(starts[1:], len(elapsed_s)) - 1
        for name, values in joined.items():
            extreme = {"low": np.fmin, "high": np.fmax}.get(name.partition("_")[0])
            self.columns[name] = extreme.reduceat(values, starts) if extreme else values[lasts]
