"""What a run of frames delivers under one configuration, in constant memory."""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Floats
from packwatch.records.frames import ERROR, Frames
from packwatch.records.readings import Readings
from packwatch.signals.dbc import Dbc
from packwatch.signals.decoder import Decoder
from packwatch.signals.layout import MAX_EXTENDED_ID, Quantity
from packwatch.signals.settings import SignalSettings
from packwatch.signals.table import CURRENT, Records

_SAMPLES_KEPT, _DIFFERENCES_KEPT = 400_000, 20_000
_LEAST_STEP_C, _LEAST_STEPS, _LEAST_CORRELATION, _LEAST_RESPONSE = 0.02, 12, 0.6, 5e-4
_LEAST_CHARGE, _LEAST_RISE = 0.03, 0.005
"""Shares of the capacity and of a cell's voltage, as is `_LEAST_RESPONSE`."""


class Timing(NamedTuple):
    """NaN for what was not heard twice."""

    cell_every_s: float
    skew_s: float
    """From the first cell of a pass to its last."""
    current_every_s: float


class SignEvidence(NamedTuple):
    is_right: bool
    reason: str


class Survey:
    def __init__(
        self, settings: SignalSettings, cells: int, model: CellModel, dbc: Dbc | None = None
    ) -> None:
        self.settings, self.cells, self.model = settings, cells, model
        self.decoder = Decoder(settings, cells, model, dbc=dbc, on_samples=self._add_samples)
        self.voltage_v = np.full(cells, np.nan)
        """Each cell's latest."""
        self.temperature_c: Floats = np.empty(0)
        self.current_range_a = (math.inf, -math.inf)
        self.channels: Counter[str] = Counter()
        """The frames on each bus that have the identifier of a mapped signal."""
        self.all_channels: set[str] = set()
        self.first_s = self.last_s = math.nan
        self.polling_problem: str | None = None
        layout = self.decoder.layout
        addresses = {each.address for found in layout.signals.values() for each in found}
        addresses |= {each.address for each in layout.replies}
        self._ids = [address & MAX_EXTENDED_ID for address in addresses]
        self._samples: deque[Records] = deque()
        self._kept = 0
        self._first_v = np.full(cells, np.nan)
        self._paired = np.full((3, cells), np.nan)  # each cell's last time, current and voltage in a row
        self._products = np.zeros((2, 2))  # of the steps of current and of voltage
        self._steps = 0
        self._pack_minus_sum_v: deque[float] = deque(maxlen=_DIFFERENCES_KEPT)
        self._in_series: deque[float] = deque(maxlen=_DIFFERENCES_KEPT)

    def add(self, frames: Frames) -> None:
        if len(frames):
            self.first_s, self.last_s = np.fmin(self.first_s, frames.time_s[0]), frames.time_s[-1]
            self.all_channels.update(frames.channels)
            is_ours = np.isin(frames.can_id, self._ids, kind="sort") & (frames.flags & ERROR == 0)
            counts = np.bincount(frames.channel[is_ours]).tolist()
            self.channels.update({name: n for name, n in zip(frames.channels, counts, strict=False) if n})
        for rows in self.decoder.stream(frames):
            self._add_rows(rows)

    def finish(self) -> "Survey":
        self._add_rows(self.decoder.flush())
        return self

    def accepted(self, quantity: Quantity) -> Bools:
        """For each signal, whether it gave a valid reading."""
        return self.decoder.counts_of(quantity)[:, 0] > 0

    @property
    def has_cells(self) -> bool:
        return bool(self.accepted("cell_voltage").any())

    def only_rejected(self, quantity: Quantity) -> Bools:
        return self.decoder.counts_of(quantity).any(axis=1) & ~self.accepted(quantity)

    @property
    def pack_minus_sum_v(self) -> float:
        """The usual difference. A cell that is never heard is taken to be like the others."""
        return float(np.median(self._pack_minus_sum_v)) if self._pack_minus_sum_v else math.nan

    @property
    def pack_minus_sum_spread_v(self) -> float:
        """Its interquartile range, which is wide under a changing load: links drop volts, and scans lag."""
        return float(np.ptp(np.quantile(self._pack_minus_sum_v or [0.0], [0.25, 0.75])))

    @property
    def typical_v(self) -> float:
        return float(np.nanmedian(self.voltage_v)) if np.isfinite(self.voltage_v).any() else math.nan

    @property
    def cells_by_pack_voltage(self) -> float:
        """How many cells like those heard add up to the pack voltage."""
        return float(np.median(self._in_series)) if self._in_series else math.nan

    @property
    def slack_cells(self) -> float:
        """How far that may be out: most of a cell, or on a long string the two sensors' own error."""
        return max(0.6, 0.005 * self.cells)

    @property
    def correlation(self) -> float:
        """Of the steps in the cells' voltage with those in the current. 0 if either moved too little."""
        (ii, iv), (_, vv) = self._products
        if self._steps < _LEAST_STEPS or iv**2 / ii / self._steps < (_LEAST_RESPONSE * self.typical_v) ** 2:
            return 0.0
        return float(iv / math.sqrt(ii * vv))

    @property
    def resistance_ohm(self) -> float:
        """How far a cell steps with the current. NaN if the cells do not clearly follow it."""
        is_clear = abs(self.correlation) >= _LEAST_CORRELATION
        return float(abs(self._products[0, 1] / self._products[0, 0])) if is_clear else math.nan

    def sign(self) -> SignEvidence | None:
        """A cell's voltage rises at once with a charging current, and slowly with the charge."""
        if abs(self.correlation) >= _LEAST_CORRELATION:
            milliohms = 1e3 * self.resistance_ohm
            return SignEvidence(self.correlation > 0, f"the cells move {milliohms:.2g} mV for each ampere")
        rise_v, net_ah = self.voltage_v - self._first_v, self.decoder.net_ah
        if abs(net_ah) >= _LEAST_CHARGE * self.model.capacity_ah and np.isfinite(rise_v).any():
            rise = float(np.nanmedian(rise_v))
            if abs(rise) >= _LEAST_RISE * self.typical_v:
                reason = (
                    f"the cells {'rose' if rise > 0 else 'fell'} {abs(rise):.2f} V over {abs(net_ah):.3g} Ah"
                )
                return SignEvidence(rise * net_ah > 0, reason)
        return None

    def timing(self) -> Timing:
        if not self._samples:
            return Timing(math.nan, math.nan, math.nan)
        samples = np.concatenate(self._samples)
        current_s = samples["time_s"][samples["slot"] == CURRENT]
        current_every_s = np.ptp(current_s) / (len(current_s) - 1) if len(current_s) > 1 else math.nan
        samples = samples[samples["slot"] >= 0]
        samples = samples[np.argsort(samples["slot"], kind="stable")]
        cell, time_s = samples["slot"], samples["time_s"]
        steps_s = np.diff(time_s)[np.diff(cell) == 0]
        if not len(steps_s) or (every_s := float(np.median(steps_s))) <= 0:
            return Timing(math.nan, math.nan, current_every_s)

        # Each cell has a phase in the cycle, and a pass is what is left of it without the longest pause.
        starts_s = np.sort(time_s[cell == cell[0]])
        phases_s = (
            time_s - starts_s[np.maximum(np.searchsorted(starts_s, time_s, "right") - 1, 0)]
        ) % every_s
        by_cell = np.split(phases_s, np.flatnonzero(np.diff(cell)) + 1)
        usual_s = np.sort([np.sort(phases)[len(phases) // 2] for phases in by_cell])
        return Timing(every_s, every_s - np.diff(usual_s, append=usual_s[0] + every_s).max(), current_every_s)

    def _add_samples(self, samples: Records) -> None:
        samples = samples[(samples["slot"] >= CURRENT) & (samples["slot"] < self.cells)]
        if not len(samples):
            return
        low_a, high_a = self.current_range_a
        amps, cells = samples["value"][samples["slot"] == CURRENT], samples[samples["slot"] >= 0]
        self.current_range_a = (amps.min(initial=low_a), amps.max(initial=high_a))
        self.voltage_v[cells["slot"]] = cells["value"]
        first = cells[np.isnan(self._first_v[cells["slot"]])][::-1]
        self._first_v[first["slot"]] = first["value"]
        self._samples.append(samples)
        self._kept += len(samples)
        while self._kept - len(self._samples[0]) > _SAMPLES_KEPT:
            self._kept -= len(self._samples.popleft())

    def _add_rows(self, rows: Readings) -> None:
        if not len(rows):
            return
        self.temperature_c = rows.temperature_c[-1]
        # Row 0 is what each cell last had; `latest` is then the row of its last reading up to each row.
        volts = np.vstack([self._paired[2], rows.voltage_v])
        is_read = np.isfinite(volts)
        latest = np.maximum.accumulate(is_read * np.arange(len(volts))[:, None], axis=0)
        times, amps = (
            np.vstack([last, np.broadcast_to(column[:, None], rows.voltage_v.shape)])
            for last, column in zip(self._paired[:2], (rows.time_s, rows.current_a), strict=True)
        )
        held = np.array([np.take_along_axis(each, latest, axis=0) for each in (times, amps, volts)])
        self._paired = held[:, -1].copy()

        step_s, step_a, step_v = np.diff(held, axis=1)
        is_step = (
            (np.abs(step_a) >= _LEAST_STEP_C * self.model.capacity_ah) & (step_s < 120) & np.isfinite(step_v)
        )
        steps = np.array([step_a[is_step], step_v[is_step]])
        self._products += steps @ steps.T
        self._steps += steps.shape[1]

        is_compared = is_read[1:].any(axis=1) & np.isfinite(rows.pack_voltage_v)
        pack_v, mean_v = rows.pack_voltage_v[is_compared], np.nanmean(held[2, 1:][is_compared], axis=1)
        self._pack_minus_sum_v.extend((pack_v - mean_v * self.cells).tolist())
        self._in_series.extend((pack_v / mean_v).tolist())
