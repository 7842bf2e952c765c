"""Every charge and discharge of a pack, with its efficiency where it closes a cycle."""

import math
from collections import deque

import numpy as np

from packwatch.cell.model import SOC_GRID, CellModel, volts_scale
from packwatch.common.arrays import Record
from packwatch.health.stretches import RUN, STRETCH, cut
from packwatch.records.cycles import Cycle
from packwatch.records.readings import Readings

REST_C = 0.005
"""A current under this C-rate is a rest. It is half of the lowest usual end of a CV charge."""
REST_S = 1800.0
TURN = 0.02
"""The share of the capacity that must flow back for a new row to begin. Braking gives far less."""
_LEAST_DEPTH, _MOST_MISMATCH = 0.2, 0.1
_SAME_SOC, _SAME_C, _VOLTAGE_ERROR_V = 0.02, 0.05, 0.003
_REMEMBERED = 50


class Cycles:
    """Pure, and independent of batching. It is not saved: a restart is a gap, which ends a row."""

    def __init__(self, model: CellModel, cells: int) -> None:
        self._model = model
        self._held_v = np.full(cells, np.nan)
        self._parts = np.zeros(3, STRETCH)
        self._parts["start_s"] = self._parts["end_s"] = np.nan
        self._earlier: deque[Record] = deque(maxlen=_REMEMBERED)
        self._ended: list[Cycle] = []

    def feed(self, readings: Readings) -> None:
        capacity_ah, turn_ah = float(self._model.capacity_ah), float(TURN * self._model.capacity_ah)
        most = min(len(readings), np.nansum(np.abs(readings.charge_ah)) / turn_ah + 2)
        ended = np.empty(int(most), STRETCH)
        count = cut(
            readings.time_s,
            readings.charge_ah,
            readings.voltage_v,
            readings.temperature_c,
            REST_C * capacity_ah,
            REST_S,
            turn_ah,
            self._held_v,
            self._parts,
            ended,
        )
        for stretch in ended[:count].copy():
            self._ended.append(self._row(stretch, self._efficiencies(stretch)))
            self._earlier.append(stretch)

    def take_ended(self) -> list[Cycle]:
        ended, self._ended = self._ended, []
        return ended

    def going_on(self) -> list[Cycle]:
        """The row that has begun and not ended, if there is one."""
        run = self._parts[RUN]
        begun = not math.isnan(run["start_s"]) and abs(run["ah"]) >= TURN * self._model.capacity_ah
        return [self._row(run, self._efficiencies(run))] if begun else []

    def _efficiencies(self, last: Record) -> tuple[float, float]:
        """Out over in, in Ah and in Wh, since the pack was last in the state in which `last` ends."""
        into, out = np.zeros(2), np.zeros(2)
        later = last
        for earlier in reversed(self._earlier):
            if earlier["gaps"] != last["gaps"]:
                break
            (into if later["ah"] > 0 else out)[:] += abs(later["ah"]), abs(later["wh"])
            is_deep = into[0] >= _LEAST_DEPTH * self._model.capacity_ah and into[1] > 0
            if is_deep and abs(out[0] / into[0] - 1) <= _MOST_MISMATCH and self._end_alike(earlier, last):
                return out[0] / into[0], out[1] / into[1]
            later = earlier
        return math.nan, math.nan

    def _end_alike(self, one: Record, other: Record) -> bool:
        """At one current and one voltage, on a part of the curve where the voltage tells the SOC."""
        model, side = self._model, "end_high_v" if one["ah"] > 0 else "end_low_v"
        if one["ah"] * other["ah"] < 0 or abs(one["end_a"] - other["end_a"]) > _SAME_C * model.capacity_ah:
            return False
        error_v = _VOLTAGE_ERROR_V * volts_scale(model)
        ends_v = min(one[side], other[side]) - error_v, max(one[side], other[side]) + error_v
        # The drop under load is not known, so this must hold for any part of the model's drop.
        drops_v = np.linspace(0, one["end_a"] * np.sum(model.resistance_at(0.5)), 8)
        low, high = (np.interp(end_v - drops_v, model.ocv_v, SOC_GRID) for end_v in ends_v)
        return bool((high - low).max() <= _SAME_SOC)

    @staticmethod
    def _row(stretch: Record, efficiencies: tuple[float, float]) -> Cycle:
        charging = stretch["ah"] > 0
        cell = stretch["end_high_cell" if charging else "end_low_cell"]
        return Cycle(
            kind="charge" if charging else "discharge",
            start_s=float(stretch["start_s"]),
            end_s=float(stretch["end_s"]),
            ah=float(f"{stretch['ah']:.6g}"),
            wh=float(f"{stretch['wh']:.6g}") or None,
            coulombic_efficiency=_known(efficiencies[0], 4),
            energy_efficiency=_known(efficiencies[1], 4),
            min_voltage_v=_known(stretch["min_v"], 4),
            max_voltage_v=_known(stretch["max_v"], 4),
            min_temperature_c=_known(stretch["min_c"], 1),
            max_temperature_c=_known(stretch["max_c"], 1),
            limiting_cell=None if math.isnan(cell) else int(cell),
        )


def _known(value: float, decimals: int) -> float | None:
    return round(float(value), decimals) if math.isfinite(value) else None
