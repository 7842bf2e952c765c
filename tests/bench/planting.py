"""Faults of known size, planted in the record of a real pack. Its timing, noise and gaps stay."""

from dataclasses import replace

import numpy as np

_WINDOW_S, _GAP_S, _KNOTS = 300, 600, 8


def _window_means(time_s, values):
    """Each row's mean over five minutes, which do not reach across a gap."""
    begins = np.r_[True, (np.diff(time_s) > _GAP_S) | (np.diff(time_s // _WINDOW_S) > 0)]
    window, known = np.cumsum(begins) - 1, np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return (np.bincount(window, np.where(known, values, 0)) / np.bincount(window, known))[window], begins


class Host:
    """What a record shows of its own cell: a resistance over minutes, and charge against rested voltage.

    Both come from one regression of the steps of the median voltage between windows, with the model's
    curve as a weak prior. So a fault is planted on the pack's real curve, and not on the preset that
    watches it.
    """

    def __init__(self, readings, model):
        self.readings = readings
        time_s = readings.time_s
        typical_v = np.ma.median(np.ma.masked_invalid(readings.voltage_v), axis=1).filled(np.nan)
        typical_v[~((typical_v > model.min_voltage_v) & (typical_v < 1.1 * model.max_voltage_v))] = np.nan
        volts, begins = _window_means(time_s, typical_v)
        amps = _window_means(time_s, readings.current_a)[0]
        counted = _window_means(time_s, np.nancumsum(readings.charge_ah) / model.capacity_ah)[0]
        steps = np.diff(np.column_stack([time_s, volts, amps, counted])[begins], axis=0)
        usable = (steps[:, 0] < 1.5 * _WINDOW_S) & np.isfinite(steps).all(axis=1)
        _, step_v, step_a, step_soc = steps[usable].T
        ohm = np.linalg.lstsq(np.column_stack([step_a, step_soc]), step_v)[0][0]
        self.rested_v = volts - ohm * amps
        self.drop_v = ohm * amps

        knots_v = np.linspace(*np.nanpercentile(self.rested_v, [1, 99]), _KNOTS)
        middle_v = (self.rested_v[begins][1:] + self.rested_v[begins][:-1])[usable] / 2
        shares = np.column_stack([np.interp(middle_v, knots_v, row) for row in np.eye(_KNOTS)])
        model_slope_v = np.interp(knots_v, model.ocv_v, np.gradient(model.ocv_v) * (len(model.ocv_v) - 1))
        design = np.vstack([shares * step_soc[:, None], 0.02 * np.eye(_KNOTS)])
        slope_v = np.linalg.lstsq(design, np.r_[step_v - ohm * step_a, 0.02 * model_slope_v])[0]
        self._curve_v = np.linspace(knots_v[0] - 0.5, knots_v[-1] + 0.1, 400)
        slope_v = np.interp(self._curve_v, knots_v, np.maximum(slope_v, model_slope_v / 4))
        self._curve_soc = np.cumsum(np.gradient(self._curve_v) / slope_v)

    def plant(self, faults):
        """The readings with these faults. A small cell is level with the rest at the top."""
        time_s, volts = self.readings.time_s, self.readings.voltage_v.copy()
        soc = np.interp(self.rested_v, self._curve_v, self._curve_soc)
        for fault in faults:
            own_v, days = volts[:, fault.cell - 1], (time_s - time_s[0] - fault.start_s) / 86_400
            if fault.kind == "high_resistance":
                change_v = fault.size * (own_v - _window_means(time_s, own_v)[0] + self.drop_v)
            else:
                lost = {
                    "imbalance": fault.size,
                    "self_discharge": np.minimum(fault.size * days, 0.25),
                    "low_capacity": (np.nanpercentile(soc, 99) - soc) * fault.size / (1 - fault.size),
                }[fault.kind]
                change_v = np.interp(soc - lost, self._curve_soc, self._curve_v) - self.rested_v
            own_v += np.nan_to_num(change_v) * (days >= 0)
        return replace(self.readings, voltage_v=volts.round(3))
