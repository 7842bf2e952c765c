"""Which of the candidate columns are the cells, the current and the temperatures, judged by their values."""

import math
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.sources.tables import hints
from packwatch.sources.tables.apps import App
from packwatch.sources.tables.column import Column, Found
from packwatch.sources.tables.columns import LONE_LETTER, in_order, only
from packwatch.sources.tables.sample import Sample, typical
from packwatch.sources.tables.units import UNITS, Unit, fold

_CELL_V = (0.8, 20.0)
"""From a NiMH cell to a hybrid's block of twelve."""
_LITHIUM_V = (2.0, 4.5)
_NO_CELL = 0xFFFF

_FOLLOWED = 0.3
"""A correlation of steps from which the cells are taken to follow a current."""
_AS_WELL = 0.1


class NoCellsError(ValueError):
    """None of the numbered columns turned out to hold cells."""


def without_second_reading(found: Found, doubts: list[str]) -> Found:
    """Some loggers put two readings in a row, under the same headings."""
    names = [column.name for column in found.get("current", ())]
    if len(names) < 2 or len(set(names)) > 1:
        return found
    doubts.append(f"{names[0]!r} heads {len(names)} columns. Where a heading repeats, the first is read")
    return {
        kind: list({column.name: column for column in reversed(columns)}.values())[::-1]
        for kind, columns in found.items()
    }


def cells_of(found: Found, sample: Sample) -> list[Column]:
    """In order. Columns such as V1 are cells if they add up to the voltage, else a cycler's spare inputs."""
    if "cells" in found:
        return in_order(found["cells"])
    taps, voltages = found.get("taps", []), found.get("voltage", [])
    if taps and not voltages:
        return in_order(taps)
    whole_v = _stated_v(voltages[0], sample) if voltages else math.inf
    if len(taps) > 1:
        fitted = [volts for tap in taps if (volts := _stated_v(tap, sample)) != _NO_CELL]
        scales = (1,) if taps[0].unit else (1, 1e3)
        if any(math.isclose(sum(fitted) / per, whole_v, rel_tol=0.05) for per in scales):
            return in_order(taps)
    for family in sorted(_families(found.get("cells?", [])), key=_promise, reverse=True):
        if 0 < (cell_v := _cell_v(family, sample)) < (whole_v or math.inf) / 1.5:
            return in_order(family)
        if cell_v == 0 and family[0].unit and hints.says_cell(family[0].name):
            return in_order(family)  # They are not read until later.
    if whole := only(found, "voltage"):
        return [whole]
    raise NoCellsError


def _stated_v(column: Column, sample: Sample) -> float:
    return typical(sample.values(column)) / (column.unit.per if column.unit else 1)


def _families(columns: list[Column]) -> list[list[Column]]:
    """Columns whose names differ only in their numbers. A number that all share is not one of them."""
    alike = defaultdict(list)
    for column in columns:
        form = re.sub(r"\d{1,6}", "#", fold(column.name))
        is_lettered = len(column.number) > form.count("#")
        alike[LONE_LETTER.sub("#", form) if is_lettered else form].append(column)
    families = []
    for family in alike.values():
        varies = [len(set(place)) > 1 for place in zip(*(each.number for each in family), strict=False)]
        numbers = [tuple(n for n, kept in zip(each.number, varies, strict=False) if kept) for each in family]
        families.append([replace(each, number=number) for each, number in zip(family, numbers, strict=True)])
    return families


def _promise(family: list[Column]) -> tuple[bool, bool, int]:
    name = family[0].name
    return bool(family[0].unit) or hints.says_voltage(name), hints.says_cell(name), len(family)


def _cell_v(family: list[Column], sample: Sample) -> float:
    """The voltage that these columns have in common: 0 if they are empty, NaN if they are not like cells."""
    is_voltage, is_cell, count = _promise(family)
    if count < (2 if is_cell else 3 if is_voltage else 4):
        return math.nan
    first = sorted(family, key=lambda column: column.number)[:8]
    sizes = np.array([typical(sample.values(column)) for column in first])
    if not (usual := typical(sizes)):
        return 0.0
    volts = usual / (family[0].unit.per if family[0].unit else counts_per_volt(usual))
    low, high = _CELL_V if is_voltage or is_cell else _LITHIUM_V
    return volts if low < volts < high and np.mean(np.abs(sizes - usual) < 0.2 * usual) > 0.6 else math.nan


def counts_per_volt(usual: float) -> float:
    """For cells with no unit: V, mV, or the 0.1 mV in which cell monitor chips count."""
    return 1e4 if usual > 1e3 * _CELL_V[1] else 1e3 if usual > 100 else 1


def without_padding(cells: list[Column], sample: Sample, doubts: list[str]) -> list[Column]:
    """Apps have columns for more cells than most packs, and fill the last with a value that is none."""
    usual = typical(np.concatenate([sample.values(column) for column in cells[:3]]))
    fillers: list[tuple[Column, float]] = []
    for column in reversed(cells[1:]):
        seen = set((values := sample.values(column))[np.isfinite(values)].tolist()) or {0.0}
        if not usual or len(seen) > 1 or abs(abs(filler := seen.pop()) - usual) < 0.3 * usual:
            break
        fillers.append((column, filler))
    for row in sample.all_rows() if fillers else ():
        used = (
            k for k, (column, filler) in enumerate(fillers) if abs(sample.value(row, column) - filler) > 0
        )
        if not (fillers := fillers[: next(used, None)]):
            break
    if fillers:
        doubts.append(
            f"the last {len(fillers)} cell column(s), from {fillers[-1][0].name!r}, never hold a voltage and "
            f"are taken for padding, which leaves {len(cells) - len(fillers)} cells"
        )
    return cells[: len(cells) - len(fillers)]


def current_of(found: Found, cells: list[Column], sample: Sample, doubts: list[str]) -> Column | None:
    """Of several, the one that the cells follow; if they follow none, the one that is named most like it."""
    if "current" in found:
        return only(found, "current")
    ours = [column for column in found.get("current?", ()) if _belonging(column, cells[0]) >= 0]
    rivals = [column for column in ours if np.isfinite(sample.values(column)).any()]
    volts = [np.abs(sample.values(cell)) for cell in cells[:: len(cells) // 3 + 1]] if rivals else []
    followed = {rival: np.mean([_following(sample.values(rival), v) for v in volts]) for rival in rivals}
    best = max(followed.values(), default=0)
    likely = [rival for rival in rivals if best <= _FOLLOWED or followed[rival] > best - _AS_WELL]
    if not likely:
        return None
    first, *rest = sorted(likely, key=lambda rival: -_belonging(rival, cells[0]))
    if rest and best <= _FOLLOWED and _belonging(first, cells[0]) == _belonging(rest[0], cells[0]):
        only({"current": [first, *rest]}, "current")
    if len(rivals) > 1:
        why = "the cells follow it" if best > _FOLLOWED else "of its name"
        doubts.append(f"{first.name!r} is taken for the pack's current, because {why}. See --column")
    return first


def split_current(cells: list[Column], found: Found, sample: Sample) -> tuple[Column, Column] | None:
    """Some loggers split the current: one column for charging, and one for discharging, each 0 in turn."""
    ours = [column for column in found.get("current?", ()) if _belonging(column, cells[0]) >= 0]
    charge = next((each for each in ours if hints.says_charging(each.name)), None)
    discharge = next((each for each in ours if hints.says_discharging(each.name)), None)
    if len(ours) != 2 or not charge or not discharge or charge == discharge or charge.unit != discharge.unit:
        return None
    charge_a, discharge_a = np.nan_to_num(sample.values(charge)), np.nan_to_num(sample.values(discharge))
    is_one_way = all(each.min() * each.max() >= 0 for each in (charge_a, discharge_a))
    return (charge, discharge) if is_one_way and np.mean(charge_a * discharge_a == 0) > 0.95 else None


def _following(current: Floats, volts: Floats) -> float:
    """From 0 to 1, how well the steps of a cell's voltage go with those of a current in other rows."""
    with_current, with_volts = np.flatnonzero(np.isfinite(current)), np.flatnonzero(volts > 0)
    if len(with_volts) < 10:
        return 0.0
    step_a = np.diff(np.interp(with_volts, with_current, current[with_current]))
    step_v = np.diff(volts[with_volts])
    size = np.linalg.norm(step_a) * np.linalg.norm(step_v)
    correlation = float(abs(step_a @ step_v) / size) if size else 0.0
    return correlation if correlation**2 * len(step_v) > 9 else 0.0


def _belonging(column: Column, cell: Column) -> int:
    """How surely the name says that a column is about the battery that this cell is in."""
    name = column.name
    is_other = hints.is_other_device(name) or bool(re.search(r"(?<!\d)12 ?[vв]", fold(name)))
    shares_source = hints.words(name)[:1] == hints.words(cell.name)[:1]
    return hints.says_battery(name) + hints.says_cell(name) + shares_source - 4 * is_other


def temperatures_of(found: Found, cells: list[Column], sample: Sample) -> list[Column]:
    """Those plainly named, or else the battery's largest family of sensors."""
    plain = [*found.get("temperature", ()), *found.get("degrees", ())]
    if not plain and len(cells) > 1:
        ours = [
            each
            for each in found.get("temperature?", ())
            if _belonging(each, cells[0]) > 0 or hints.is_only_a_temperature(each.name)
        ]
        families = _families([each for each in ours if np.isfinite(sample.values(each)).any()])
        plain = max(families, key=_sensor_promise, default=[])
    return sorted(plain, key=lambda column: column.number)


def _sensor_promise(family: list[Column]) -> tuple[int, bool, bool]:
    name, unit = family[0].name, family[0].unit
    return (
        len(family),
        not any(w.startswith(("min", "low")) for w in hints.words(name)),
        not (unit and unit.plus),
    )


def soc_of(found: Found, sample: Sample, app: App) -> Column | None:
    """The BMS's own SOC. With no unit it is in percent, unless its values are plainly fractions."""
    for column in found.get("soc", ()):
        if column.number or (column.name == "soc" and app.soc_is_ours):
            continue
        values = sample.values(column)
        values = values[np.isfinite(values)]
        if column.unit is None and app.full_soc:
            return replace(column, unit=Unit("%", per=app.full_soc))
        is_fraction = values.max() <= 1.01 and values.any() if len(values) else False
        unit = column.unit or UNITS["soc"]["fraction" if is_fraction else "%"]
        if len(values) and typical(values) <= 1.01 * unit.per:
            return replace(column, unit=unit)
    return None
