"""Figures for the whole pack, from the estimates of its cells."""

from functools import lru_cache

import numpy as np

from packwatch.cell.arrhenius import REFERENCE_C, arrhenius_factor
from packwatch.cell.model import GRID, CellModel
from packwatch.common.arrays import Bools, Floats, Ints
from packwatch.records.estimates import Estimates

PULSE_S = 10.0
"""How long the power limits can be held."""


def pack_figures(
    model: CellModel, estimates: Estimates, temperature_c: Floats, included: Bools, extra_ohm: Floats
) -> tuple[dict[str, Floats], Floats]:
    """The pack's figures, each (times,), and the charge to bleed from each cell, (times, cells).

    A cell that is excluded or not yet read limits nothing, and adds the energy and power of an average
    one. Where the estimator gives no capacity or resistance the model's is used, and there is no state
    of health. `temperature_c` is (times, cells), and `extra_ohm` is the resistance of each cell's link.
    """
    known = included & np.isfinite(estimates.soc)
    count = known.sum(axis=1)
    soc = np.where(known, np.clip(estimates.soc, 0, 1), np.nan)
    estimated_ah = np.where(known & (estimates.capacity_ah > 0), estimates.capacity_ah, np.nan)
    capacity_ah = np.where(known & np.isnan(estimated_ah), model.capacity_ah, estimated_ah)

    stored_ah = soc * capacity_ah
    room_ah = capacity_ah - stored_ah
    remaining_ah, emptiest = _least(stored_ah)
    fits_ah, fullest = _least(room_ah)
    smallest_ah = np.fmin.reduce(capacity_ah, axis=1)
    times = np.arange(len(soc))

    with np.errstate(invalid="ignore", divide="ignore"):
        usable = np.where(remaining_ah == 0, 0.0, remaining_ah / (remaining_ah + fits_ah))
        to_whole_pack = soc.shape[1] / count

        def total(values: Floats) -> Floats:
            summed: Floats = np.sum(values, axis=1, where=known) * to_whole_pack
            return summed

        curves, here = _curves(model), _place(soc)
        at_end = _place(soc - remaining_ah[:, None] / capacity_ah)
        energy_wh = capacity_ah * (_read(curves["energy_v"], here) - _read(curves["energy_v"], at_end))

        pulse_ohm, growth, typical_growth = _resistances(model, estimates.r0_ohm, here, temperature_c, known)
        pulse_ohm += _read(curves["slope_v"], here) * PULSE_S / 3600 / capacity_ah
        pack_ohm = total(pulse_ohm) + extra_ohm.sum()
        ocv_v = _read(model.ocv_v, here)
        pack_v = total(ocv_v)
        charge_a = _pulse_a((model.max_voltage_v - ocv_v) / pulse_ohm, fits_ah)
        # Past half of the pack's voltage, more current gives less power.
        discharge_a = _pulse_a((ocv_v - model.min_voltage_v) / pulse_ohm, remaining_ah)
        discharge_a = np.minimum(discharge_a, pack_v / (2 * pack_ohm))

        sigma = estimates.soc_sigma
        figures = {
            "soc": usable,
            "soc_mean": total(soc) / soc.shape[1],
            "soc_sigma": (1 - usable) * sigma[times, emptiest] + usable * sigma[times, fullest],
            "discharge_limiting_cell": np.where(count > 0, emptiest + 1.0, np.nan),
            "charge_limiting_cell": np.where(count > 0, fullest + 1.0, np.nan),
            "remaining_ah": remaining_ah,
            "remaining_wh": total(energy_wh),
            "soh_capacity": np.fmin.reduce(estimated_ah, axis=1) / model.capacity_ah,
            "soh_resistance": (typical_growth if model.generic else 1.0) / np.fmax.reduce(growth, axis=1),
            "charge_power_w": charge_a * (pack_v + charge_a * pack_ohm),
            "discharge_power_w": discharge_a * (pack_v - discharge_a * pack_ohm),
            "balance_gain_ah": np.maximum(smallest_ah - remaining_ah - fits_ah, 0),
        }
    # The least bleeding after which the smallest cell can use its whole range.
    bleed_ah = np.maximum((smallest_ah - remaining_ah)[:, None] - room_ah, 0)
    return figures, bleed_ah


def _resistances(
    model: CellModel, r0_ohm: Floats, here: tuple[Ints, Floats], temperature_c: Floats, known: Bools
) -> tuple[Floats, Floats, Floats]:
    """Each cell's resistance to the pulse, its R0 over the model's, and the median of that ratio."""
    curves = _curves(model)
    cell_c = np.where(np.isnan(temperature_c), REFERENCE_C, np.clip(temperature_c, -50, 100))
    model_ohm = _read(model.resistance_ohm[0], here) * arrhenius_factor(model.activation_k[0], cell_c)
    growth = np.where(known & (r0_ohm > 0), r0_ohm / model_ohm, np.nan)
    typical = row_medians(growth)
    scale = np.where(np.isnan(typical), 1.0, typical)[:, None]
    branches_ohm = _read(curves["branches_ohm"], here) * arrhenius_factor(curves["branches_k"], cell_c)
    return np.where(np.isnan(growth), scale, growth) * model_ohm + scale * branches_ohm, growth, typical


def _pulse_a(each_a: Floats, charge_ah: Floats) -> Floats:
    """The current that every cell allows, and that the charge lasts for."""
    allowed_a: Floats = np.fmin.reduce(each_a, axis=1)
    return np.clip(allowed_a, 0, charge_ah * 3600 / PULSE_S)


@lru_cache(maxsize=64)
def _curves(model: CellModel) -> dict[str, Floats]:
    discharge_v = model.ocv_v - model.hysteresis_v
    branches_ohm = -np.expm1(-PULSE_S / model.tau_s)[:, None] * model.resistance_ohm[1:]
    return {
        "energy_v": np.r_[0, np.cumsum(discharge_v[1:] + discharge_v[:-1])] / (2 * (GRID - 1)),
        "slope_v": np.gradient(model.ocv_v) * (GRID - 1),
        "branches_ohm": branches_ohm.sum(axis=0),
        "branches_k": np.average(model.activation_k[1:], weights=branches_ohm.mean(axis=1) + 1e-30),
    }


def _place(soc: Floats) -> tuple[Ints, Floats]:
    """The row of the model's tables at or below each SOC, and the share of the way to the next."""
    position = soc * (GRID - 1)
    row = np.fmin(np.fmax(position, 0), GRID - 2).astype(np.int64)
    return row, position - row


def _read(table: Floats, place: tuple[Ints, Floats]) -> Floats:
    row, share = place
    low = table.take(row)
    return low + share * (table[1:].take(row) - low)


def _least(values: Floats) -> tuple[Floats, Ints]:
    """The least of each row and its index, passing over NaN."""
    least = np.fmin.reduce(values, axis=1)
    return least, (values == least[:, None]).argmax(axis=1)


def row_medians(values: Floats) -> Floats:
    """Passes over NaN. Several times quicker than `np.nanmedian`, and silent."""
    ordered, count, rows = np.sort(values, axis=1), np.isfinite(values).sum(axis=1), np.arange(len(values))
    median: Floats = (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
    return median
