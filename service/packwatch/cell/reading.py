"""Reading a model file. docs/model.md describes the format."""

from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from packwatch.cell import chemistry
from packwatch.cell.curves import FORMULAS, middle_and_half_gap
from packwatch.cell.model import BRANCHES, GRID, SOC_GRID, CellModel
from packwatch.cell.zero_state import ZeroStateModel
from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError, suggest
from packwatch.common.text import read_toml

VERSION = 1

_TOP_KEYS = (
    *("version", "name", "description", "credit", "chemistry", "generic", "capacity_ah"),
    *("min_voltage_v", "max_voltage_v", "charge_efficiency", "discharge_efficiency"),
    *("ocv", "r0", "rc", "fit", "zero_state"),
)
_OCV_KEYS = ("voltage_v", "discharge_v", "charge_v", "hysteresis_rate")
_R0_KEYS = ("resistance_ohm", "activation_k")
_RC_KEYS = ("tau_s", *_R0_KEYS)
_ZERO_STATE_KEYS = ("five_term", "charge_ohm", "discharge_ohm", "hysteresis_v", "error_v")


class _Table:
    """One TOML table, whose values are checked as they are taken."""

    def __init__(self, path: Path, place: str, values: Any, keys: tuple[str, ...]) -> None:
        self.path, self.place, self.values = path, place, values
        if not isinstance(values, dict):
            raise InputError(f"{path}: {place.rstrip('.')}: must be a table with the keys {', '.join(keys)}.")
        for key in values:
            if key not in keys:
                self.refuse(key, f"unknown key. {suggest(key, keys)}")

    def refuse(self, key: str, why: str) -> NoReturn:
        raise InputError(f"{self.path}: {self.place}{key}: {why}")

    def take(self, key: str, default: Any = None) -> Any:
        if key not in self.values and default is None:
            self.refuse(key, "is missing. Add it; `packwatch models nmc` prints a complete file.")
        return self.values.get(key, default)

    def table(self, key: str, keys: tuple[str, ...], default: Any = None) -> "_Table":
        return _Table(self.path, f"{self.place}{key}.", self.take(key, default), keys)

    def text(self, key: str, default: str) -> str:
        if not isinstance(value := self.take(key, default), str):
            self.refuse(key, f"must be text in quotes, not {value!r}.")
        return value

    def number(self, key: str, low: float, high: float, default: float | None = None) -> float:
        value = self.take(key, default)
        if not (_is_number(value) and low <= value <= high):
            self.refuse(key, f"must be a number from {low:g} to {high:g}, not {value!r}.")
        return float(value)

    def coefficients(self, key: str) -> Floats:
        values = self.take(key)
        if not (isinstance(values, list) and values and all(map(_is_number, values))):
            self.refuse(key, "must be a list of numbers, the constant term first.")
        if key == "five_term" and len(values) != 5:
            self.refuse(key, f"must be the five numbers K0 to K4, not {len(values)}.")
        return np.array(values, dtype=float)

    def curve(self, key: str, low: float, high: float, default: float | None = None) -> Floats:
        """A function of SOC on the grid, from a constant, a list of points or a formula."""
        value = self.take(key, default)
        if _is_number(value):
            curve = np.full(GRID, float(value))
        elif isinstance(value, list):
            curve = np.interp(SOC_GRID, *self._points(key, value))
        elif isinstance(value, dict) and len(value) == 1:
            (form,) = value
            coefficients = self.table(key, tuple(FORMULAS)).coefficients(form)
            curve = FORMULAS[form](SOC_GRID, len(coefficients)) @ coefficients
        else:
            self.refuse(key, f"must be a number, a list of [soc, value] or one of {', '.join(FORMULAS)}.")
        if (outside := ~((low <= curve) & (curve <= high))).any():
            found = f"{curve[outside][0]:.4g} at SOC {SOC_GRID[outside][0]:.2f}"
            self.refuse(key, f"is {found}, but must stay from {low:g} to {high:g}. Check the values' unit.")
        return curve

    def _points(self, key: str, points: list[Any]) -> tuple[Floats, Floats]:
        for point in points or [points]:
            if not (isinstance(point, list) and len(point) == 2 and all(map(_is_number, point))):
                self.refuse(key, f"{point!r} is not a point. Write each as [soc, value], like [0.5, 3.7].")
            if not 0 <= point[0] <= 1:
                self.refuse(key, f"the SOC of {point!r} is not from 0 to 1. Give a fraction, not percent.")
        soc, values = np.array(sorted(points), dtype=float).T
        if (repeated := soc[1:][np.diff(soc) == 0]).size:
            self.refuse(key, f"has two points at SOC {repeated[0]:g}. Remove one.")
        return soc, values


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e100


def read_model(path: Path) -> CellModel:
    return parse_model(read_toml(path), path)


def parse_model(document: dict[str, Any], path: Path) -> CellModel:
    _check_version(path, document.get("version"))
    top = _Table(path, "", document, _TOP_KEYS)
    ocv = top.table("ocv", _OCV_KEYS)
    ocv_v, hysteresis_v = _open_circuit(ocv)
    middle_v = float(ocv_v[GRID // 2])
    kind = top.text("chemistry", chemistry.recognise(ocv_v)).lower()
    if kind not in chemistry.NAMES:
        top.refuse("chemistry", f"{kind!r} is not known. {suggest(kind, chemistry.NAMES)}")
    usual = chemistry.typical(kind, middle_v)
    resistance_ohm, tau_s, activation_k = _resistances(top, usual.activation_k)
    capacity_ah = top.number("capacity_ah", 1e-6, 1e6)
    for row, drop_v in enumerate(np.median(resistance_ohm, axis=1) * capacity_ah):
        if drop_v > 2 * middle_v:
            key = f"rc[tau_s = {tau_s[row - 1]:g}].resistance_ohm" if row else "r0.resistance_ohm"
            top.refuse(key, f"would drop {drop_v:.3g} V at 1C. Give ohms, not milliohms, and capacity in Ah.")
    if not isinstance(generic := top.take("generic", False), bool):
        top.refuse("generic", f"must be true or false, not {generic!r}.")
    return CellModel(
        name=top.text("name", path.stem),
        description=top.text("description", ""),
        credit=top.text("credit", ""),
        chemistry=kind,
        generic=generic,
        capacity_ah=capacity_ah,
        min_voltage_v=top.number("min_voltage_v", 0.0, middle_v, usual.min_voltage_v),
        max_voltage_v=top.number("max_voltage_v", middle_v, 100.0, usual.max_voltage_v),
        charge_efficiency=top.number("charge_efficiency", 0.5, 1.0, 1.0),
        discharge_efficiency=top.number("discharge_efficiency", 0.5, 1.5, 1.0),
        ocv_v=ocv_v,
        hysteresis_v=hysteresis_v,
        hysteresis_rate=ocv.number("hysteresis_rate", 0.0, 1e4, 20.0),
        resistance_ohm=resistance_ohm,
        tau_s=tau_s,
        activation_k=activation_k,
        error_v=top.table("fit", ("error_v",), {}).curve("error_v", 1e-6, middle_v, 0.003 * middle_v),
        fitted_zero_state=_zero_state(top) if "zero_state" in document else None,
    )


def _check_version(path: Path, version: Any) -> None:
    if version is None:
        raise InputError(f"{path}: version: is missing. If this is a cell model, begin it with version = 1.")
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: version: must be a whole number such as {VERSION}, not {version!r}.")
    if version > VERSION:
        raise InputError(
            f"{path}: version: the file has format {version}, and this packwatch reads up to {VERSION}. "
            "Upgrade packwatch, or fit the model again with this one."
        )


def _open_circuit(ocv: _Table) -> tuple[Floats, Floats]:
    has_branches = "discharge_v" in ocv.values or "charge_v" in ocv.values
    if has_branches and "voltage_v" in ocv.values:
        ocv.refuse("voltage_v", "give either this, or discharge_v and charge_v.")
    keys = ("discharge_v", "charge_v") if has_branches else ("voltage_v", "voltage_v")
    discharge_v, charge_v = (ocv.curve(key, 0.01, 100.0) for key in keys)
    for key, volts in zip(keys, (discharge_v, charge_v), strict=True):
        if volts[-GRID // 4 :].mean() <= volts[: GRID // 4].mean():
            ocv.refuse(key, "must rise with SOC. Check that it is not given by depth of discharge.")
        # A formula may well turn over near an end. In a table, a large fall is a slip of the finger.
        fall_v = np.maximum.accumulate(volts) - volts
        if isinstance(ocv.values[key], list) and fall_v.max() > 0.01 * np.median(volts):
            found = f"{fall_v.max():.3f} V on the way to SOC {SOC_GRID[fall_v.argmax()]:.2f}"
            ocv.refuse(key, f"must rise with SOC, but falls by {found}. Check the points there.")
    if np.median(discharge_v - charge_v) > 1e-3:
        ocv.refuse("charge_v", "lies below discharge_v. Swap the two.")
    return middle_and_half_gap(discharge_v, charge_v)


def _resistances(top: _Table, usual_k: float) -> tuple[Floats, Floats, Floats]:
    listed = top.take("rc", [])
    if not isinstance(listed, list) or len(listed) > BRANCHES:
        top.refuse("rc", f"give up to {BRANCHES} branches, each under its own [[rc]].")
    branches = [_Table(top.path, f"rc[{n}].", values, _RC_KEYS) for n, values in enumerate(listed, 1)]
    branches.sort(key=lambda branch: branch.number("tau_s", 1e-3, 1e6))
    tau_s = [branch.number("tau_s", 1e-3, 1e6) for branch in branches]
    if len(set(tau_s)) < len(tau_s):
        top.refuse("rc", "two branches have the same tau_s. Make them one, adding their resistances.")
    while len(tau_s) < BRANCHES:
        tau_s.append(10 * max(tau_s, default=1.0))
    resistance_ohm, activation_k = np.zeros((1 + BRANCHES, GRID)), np.full(1 + BRANCHES, usual_k)
    for row, table in enumerate([top.table("r0", _R0_KEYS), *branches]):
        resistance_ohm[row] = table.curve("resistance_ohm", 0.0 if row else 1e-9, 1e4)
        activation_k[row] = table.number("activation_k", 0.0, 15000.0, usual_k)
    return resistance_ohm, np.array(tau_s), activation_k


def _zero_state(top: _Table) -> ZeroStateModel:
    table = top.table("zero_state", _ZERO_STATE_KEYS)
    return ZeroStateModel(
        five_term=table.coefficients("five_term"),
        charge_ohm=table.number("charge_ohm", 0.0, 1e4),
        discharge_ohm=table.number("discharge_ohm", 0.0, 1e4),
        hysteresis_v=table.number("hysteresis_v", 0.0, 10.0),
        error_v=table.number("error_v", 0.0, 100.0, 0.02),
    )
