"""How to read a table's columns, settled from its header, its first rows and the user's flags."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.sources import stamps
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables import fields
from packwatch.sources.tables.columns import (
    Column,
    Found,
    cell_left_out,
    check_flags,
    in_order,
    only,
    with_units,
)
from packwatch.sources.tables.header import Header
from packwatch.sources.tables.units import UNITS, Unit

Rows = list[list[str]]
_SECONDS, _DAYS = UNITS["time"]["s"], UNITS["time"]["d"]
_OVERLOAD = 1e30
_HIGHEST_V = 1500.0
_HIGHEST_CELL_V = 100.0
_SERIAL_DAYS = (25_000, 75_000)  # 1968 to 2105, as a spreadsheet counts


@dataclass(slots=True)
class Layout:
    """Every column here has a unit."""

    header: Header
    decimal: fields.Decimal
    time: Column
    current: Column
    cells: list[Column]
    temperatures: list[Column]
    counters: list[Column]
    """None, one, or what was charged and what was discharged."""
    counter_is_net: bool
    state: Column | None
    parse_time: Callable[[str], float] | None = None
    """For times that are not plain numbers."""
    day: Column | None = None
    """The date that goes in front of a time of day."""
    wrap_s: float | None = None
    start_unix_s: float | None = None
    assumed: dict[str, str] = field(default_factory=dict)
    """The name of each column whose unit is only the usual one, by role."""
    doubts: list[str] = field(default_factory=list)

    @property
    def numbers(self) -> list[Column]:
        return [self.current, *self.cells, *self.temperatures, *self.counters]


def settle(
    header: Header, rows: Rows, all_rows: Callable[[], Iterator[list[str]]], options: TableOptions
) -> Layout:
    """`rows` is a sample from the start. `all_rows` is called only if the order of a date stays in doubt."""
    check_flags(header.names, options)
    found = with_units(header.found, header.units_row, options)
    found = {
        kind: [_with_unit_in_fields(column, rows) for column in columns] for kind, columns in found.items()
    }
    time, current = only(found, "time") or found["date"][0], only(found, "current")
    assert current
    decimal = options.decimal or _decimal(found, rows)
    values = partial(_values, rows, decimal)
    cells = in_order(_cells(found, values))
    temperatures = sorted([*found.get("temperature", ()), *found.get("degrees", ())], key=lambda c: c.number)
    counters, is_net = _counters(found)
    state = found["state"][0] if "state" in found else None
    layout = Layout(header, decimal, time, current, cells, temperatures, counters, is_net, state)
    date = next((column for column in found.get("date", ()) if _texts(rows, column)), None)
    _settle_time(layout, date, rows, all_rows, options)
    _settle_units(layout, values)
    if len(cells[0].number) == 1 and "voltage" not in options.columns:
        if cells[0].number > (1,):
            layout.doubts.append(f"the first cell column is {cells[0].name!r}, and is reported as cell 1")
        if name := cell_left_out(header.names, cells):
            layout.doubts.append(
                f"{name!r} is not read as a cell's voltage. If it is one, name it like the others"
            )
    return layout


def _texts(rows: Rows, column: Column) -> list[str]:
    return [row[column.index] for row in rows if not fields.is_missing(row[column.index])]


def _values(rows: Rows, decimal: fields.Decimal, column: Column) -> Floats:
    values = np.full(len(rows), np.nan)
    for at, row in enumerate(rows):
        with suppress(ValueError):
            values[at] = fields.number(row[column.index], decimal, column.role, column.unit)
    return np.where(np.abs(values) < _OVERLOAD, values, np.nan)


def _typical(values: Floats) -> float:
    """The median size of the values that are neither missing nor zero, or 0."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 0.0


def _with_unit_in_fields(column: Column, rows: Rows) -> Column:
    if column.unit or not column.role or not (texts := _texts(rows[:20], column)):
        return column
    return replace(column, unit=fields.unit_beside(texts[0], column.role))


def _decimal(found: Found, rows: Rows) -> fields.Decimal:
    columns = [column for kind, some in found.items() if kind != "state" for column in some[:4]]
    marks, example = fields.decimals_allowed(row[column.index] for row in rows for column in columns)
    if len(marks) == 1 or not example:
        return marks[0]
    # Every number could have thousands marks, as 3,712 could. The voltage's unit tells.
    voltage = (found.get("cells") or found.get("voltage") or found["taps"])[0]
    if voltage.unit and (written := "".join(_texts(rows, voltage))).count(",") + written.count("."):
        return "comma" if ("," in written) == (voltage.unit.name == "V") else "point"
    if "," not in example and not any("," in row[column.index] for row in rows for column in columns):
        return "point"
    raise ValueError(
        f"{example!r} may have a decimal mark or a thousands mark. "
        "Say which with --decimal comma or --decimal point."
    )


def _cells(found: Found, values: Callable[[Column], Floats]) -> list[Column]:
    """Columns such as V1 are the cells if they add up to the voltage, and else spare inputs of a cycler."""
    if "cells" in found:
        return found["cells"]
    whole, taps = only(found, "voltage"), found.get("taps", [])
    if whole is None:
        return taps

    def volts(column: Column) -> float:
        return _typical(values(column)) / (column.unit.per if column.unit else 1)

    return (
        taps if len(taps) > 1 and math.isclose(sum(map(volts, taps)), volts(whole), rel_tol=0.05) else [whole]
    )


def _counters(found: Found) -> tuple[list[Column], bool]:
    if "net" in found:
        return found["net"][:1], True
    if "charged" in found and "discharged" in found:
        return [found["charged"][0], found["discharged"][0]], False
    return found.get("amount", [])[:1], False


def _settle_units(layout: Layout, values: Callable[[Column], Floats]) -> None:
    """Give a unit to each column that states none, and refuse a stated one that cannot be right."""
    some = layout.cells[:: len(layout.cells) // 8 + 1]
    in_millivolts = False
    for column in some:
        typical, highest = _typical(values(column)), _HIGHEST_CELL_V if column.number else _HIGHEST_V
        in_millivolts |= column.unit is None and typical > highest
        if column.unit and (typical / column.unit.per > highest or (column.unit.per > 1 and 1 < typical < 5)):
            raise ValueError(
                f"{column.name!r} holds values near {typical:g}, which cannot be {column.unit.name}. "
                "Settle it with --unit voltage=V or voltage=mV, or with --decimal."
            )
    volt = UNITS["voltage"]["mv" if in_millivolts else "v"]
    layout.cells = [column if column.unit else replace(column, unit=volt) for column in layout.cells]

    if layout.current.unit is None:
        name, largest = layout.current.name, np.nanmax(np.abs(values(layout.current)), initial=0)
        if largest > 2000 or (in_millivolts and largest > 0):
            raise ValueError(
                f"{name!r} has no unit, and its values up to {largest:g} may be mA. "
                "Say which with --unit current=A or --unit current=mA."
            )
        if largest > 50:
            layout.doubts.append(f"{name!r} has no unit and is read as A. If it is mA, add --unit current=mA")
        layout.current, layout.assumed["current"] = replace(layout.current, unit=UNITS["current"]["a"]), name
    for at, column in enumerate(layout.temperatures):
        if column.unit is None:
            unit = UNITS["temperature"]["k" if 230 < _typical(values(column)) < 400 else "c"]
            layout.temperatures[at] = replace(column, unit=unit)
    for at, column in enumerate(layout.counters):
        if column.unit is None:
            layout.counters[at], layout.assumed["ah"] = replace(column, unit=UNITS["ah"]["ah"]), column.name


def _settle_time(
    layout: Layout,
    date: Column | None,
    rows: Rows,
    all_rows: Callable[[], Iterator[list[str]]],
    options: TableOptions,
) -> None:
    if date and (not _texts(rows, layout.time) or _dates_are_better(layout.time, date, rows)):
        layout.time = date
    time, texts = layout.time, _texts(rows, layout.time)
    first = next((text for text in texts if any(map(str.isdigit, text))), "")
    if stamps.is_clock(first) and date and all(_is_bare_date(text) for text in _texts(rows, date)):
        layout.day = date
    if layout.day or stamps.is_date(first):
        dated = layout.day or time
        order, known = _date_order(dated, rows, all_rows, options)
        layout.parse_time = partial(stamps.date_s, order=order)
        layout.time = replace(time, unit=_SECONDS)
        with suppress(ValueError):
            whole = f"{_texts(rows, dated)[0]} {first}" if layout.day else first
            layout.start_unix_s = stamps.date_s(whole, order) if known else None
        return
    dates_s, known = _dates_s(date, rows, layout.decimal, options) if date and date != time else (None, False)
    if stamps.is_clock(first):
        short_unit_s = {"s": 1, "min": 60}.get(time.unit.name) if time.unit else None
        layout.parse_time = partial(stamps.clock_s, short_unit_s=short_unit_s)
        layout.time = replace(time, unit=_SECONDS)
        layout.wrap_s = 3600.0 if first.count(":") == 1 and short_unit_s != 60 else None
    else:
        values = _values(rows, layout.decimal, time)
        unit = _calendar_unit(values, time, named_as_date=time == date) or time.unit
        unit = unit or (_unit_by_dates(values, dates_s) if dates_s is not None else None)
        if unit is None:
            unit, layout.assumed["time"] = _SECONDS, time.name
            step = _typical(np.diff(values))
            if step and not 1e-3 <= step < 100:
                raise ValueError(
                    f"{time.name!r} has no unit, and its usual step of {step:g} is an odd one for seconds. "
                    "Give the unit with --unit time=s (or ms, min, h)."
                )
        layout.time = replace(time, unit=unit)
        start_s = _first(values) * unit.times / unit.per + unit.plus
        if stamps.epoch_unit_s(start_s) == 1:
            layout.start_unix_s = start_s
        elif len(orders := _orders([layout.header.started], options)) == 1:
            with suppress(ValueError):
                layout.start_unix_s = stamps.date_s(layout.header.started, orders[0]) + start_s
    if dates_s is not None and known and np.isfinite(dates_s).any():
        layout.start_unix_s = _first(dates_s)


def _dates_are_better(time: Column, date: Column, rows: Rows) -> bool:
    """Whether the time starts again at each step, as in older Neware exports, while each row has its date."""
    try:
        elapsed_s = [stamps.clock_s(text) for text in _texts(rows, time)]
    except ValueError:
        return False
    dates = _texts(rows, date)
    distinct = all(map(stamps.is_date, dates)) and len(set(dates)) > 0.9 * len(rows)
    return distinct and any(after < before / 2 for before, after in pairwise(elapsed_s))


def _first(values: Floats) -> float:
    return float(next(iter(values[np.isfinite(values)]), np.nan))


def _is_bare_date(text: str) -> bool:
    return ":" not in text and stamps.is_date(text)


def _date_order(
    column: Column, rows: Rows, all_rows: Callable[[], Iterator[list[str]]], options: TableOptions
) -> tuple[stamps.DateOrder, bool]:
    """An order that gives the right intervals, and whether it is known to give the right dates too."""
    if options.date_order:
        return options.date_order, True
    orders, days = stamps.date_orders(row[column.index] for row in all_rows())
    if len(orders) > 1 and days > 1:
        raise ValueError(
            f"{_texts(rows, column)[0]!r} may start with the day or the month. "
            "Say which with --date-order dmy or --date-order mdy."
        )
    return orders[0], len(orders) == 1


def _orders(dates: list[str], options: TableOptions) -> list[stamps.DateOrder]:
    return [options.date_order] if options.date_order else stamps.date_orders(dates)[0]


def _dates_s(date: Column, rows: Rows, decimal: fields.Decimal, options: TableOptions) -> tuple[Floats, bool]:
    """A second column of time, which is only a help: NaN where it cannot be read."""
    texts = [row[date.index] for row in rows]
    if not any(map(stamps.is_date, texts)):
        values = _values(rows, decimal, date)
        unit = _calendar_unit(values, date, named_as_date=True)
        return values * unit.times / unit.per + unit.plus if unit else values * np.nan, True
    orders = _orders(texts, options)
    dates_s = np.full(len(rows), np.nan)
    for at, text in enumerate(texts):
        with suppress(ValueError):
            dates_s[at] = stamps.date_s(text, orders[0])
    return dates_s, len(orders) == 1


def _calendar_unit(values: Floats, column: Column, named_as_date: bool) -> Unit | None:
    """The unit of numbers that are Unix times or a spreadsheet's serial dates."""
    first, step = _first(values), _typical(np.diff(values))
    if column.unit in (None, _DAYS) and _SERIAL_DAYS[0] < first < _SERIAL_DAYS[1]:
        as_days = column.unit or step < (0.05 if named_as_date else 1e-3)
        return replace(_DAYS, plus=stamps.SPREADSHEET_EPOCH_S) if as_days else None
    if unit_s := stamps.epoch_unit_s(first):
        return column.unit or next(
            unit for unit in UNITS["time"].values() if math.isclose(unit.per * unit_s, 1)
        )
    return None


def _unit_by_dates(values: Floats, dates_s: Floats) -> Unit | None:
    """The unit in which elapsed time keeps pace with the dates. A median is not misled by a pause."""
    stride = max(1, len(values) // 5)
    passed, passed_s = values[stride:] - values[:-stride], dates_s[stride:] - dates_s[:-stride]
    usable = (passed > 0) & (passed_s >= 2)
    if usable.sum() < 0.5 * len(passed) or not usable.any():
        return None
    pace = np.median(passed_s[usable] / passed[usable])
    return next((unit for unit in UNITS["time"].values() if 0.5 < pace * unit.per / unit.times < 2), None)
