"""Writing a model file, laid out for people to read and edit."""

from collections.abc import Sequence

import numpy as np
import tomli_w

from packwatch.cell.curves import FORMULAS, corners
from packwatch.cell.model import SOC_GRID, CellModel
from packwatch.cell.reading import VERSION
from packwatch.common.arrays import Floats

OCV_FORMS = {"table": 0, "chebyshev": 15, "polynomial": 11, "five_term": 5}
"""The forms that the OCV can be written in, and how many coefficients each gets."""

_PER_LINE = 5


def model_text(model: CellModel, ocv_form: str = "table", comments: Sequence[str] = ()) -> str:
    facts = {
        "version": VERSION,
        "name": model.name,
        "description": model.description,
        "credit": model.credit,
        "chemistry": model.chemistry,
        "generic": model.generic,
        "capacity_ah": _rounded(model.capacity_ah),
        "min_voltage_v": _rounded(model.min_voltage_v),
        "max_voltage_v": _rounded(model.max_voltage_v),
        "charge_efficiency": _rounded(model.charge_efficiency),
        "discharge_efficiency": _rounded(model.discharge_efficiency),
    }
    lines = [
        "# A packwatch cell model. Lists of points are [soc, value]. Resistances are at 25 degrees C.",
        *(f"# {''.join(c if c.isprintable() else ' ' for c in comment)}" for comment in comments),
        tomli_w.dumps({key: value for key, value in facts.items() if value != ""}),
        "[ocv]",
        f"hysteresis_rate = {_rounded(model.hysteresis_rate, 3)}",
        _ocv("discharge_v", model.ocv_v - model.hysteresis_v, ocv_form),
        _ocv("charge_v", model.ocv_v + model.hysteresis_v, ocv_form),
    ]
    for row, table_ohm in enumerate(model.resistance_ohm):
        if table_ohm.any():
            lines += ["", "[[rc]]", f"tau_s = {_rounded(model.tau_s[row - 1], 4)}"] if row else ["", "[r0]"]
            lines.append(f"activation_k = {model.activation_k[row]:.0f}")
            lines.append(_points("resistance_ohm", table_ohm, 0.01 * np.median(table_ohm[table_ohm > 0]), 4))
    lines += ["", "[fit]", _points("error_v", model.error_v, 0.05 * model.error_v.min(), 3)]
    if zero_state := model.fitted_zero_state:
        lines += [
            "",
            "[zero_state]",
            f"five_term = {[_rounded(k, 7) for k in zero_state.five_term]}",
            f"charge_ohm = {_rounded(zero_state.charge_ohm, 4)}",
            f"discharge_ohm = {_rounded(zero_state.discharge_ohm, 4)}",
            f"hysteresis_v = {_rounded(zero_state.hysteresis_v, 4)}",
            f"error_v = {_rounded(zero_state.error_v, 3)}",
        ]
    return "\n".join(lines) + "\n"


def _rounded(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def _ocv(key: str, volts: Floats, form: str) -> str:
    if form == "table":
        return _points(key, volts, 5e-5 * np.median(volts), 6)
    coefficients = np.linalg.lstsq(FORMULAS[form](SOC_GRID, OCV_FORMS[form]), volts)[0]
    return _listed(f"{key}.{form}", [str(_rounded(value, 12)) for value in coefficients])


def _points(key: str, values: Floats, tolerance: float, digits: int) -> str:
    if np.ptp(values) == 0:
        return f"{key} = {_rounded(values[0], digits)}"
    kept = corners(values, tolerance)
    return _listed(key, [f"[{round(SOC_GRID[n], 5)}, {_rounded(values[n], digits)}]" for n in kept])


def _listed(key: str, items: list[str]) -> str:
    rows = (", ".join(items[n : n + _PER_LINE]) for n in range(0, len(items), _PER_LINE))
    return f"{key} = [\n" + "".join(f"    {row},\n" for row in rows) + "]"
