"""Which column is a table's time, and how to read it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.sources import stamps
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.column import Column, Found
from packwatch.sources.tables.columns import explain_missing, only
from packwatch.sources.tables.header import Header
from packwatch.sources.tables.sample import Sample, typical
from packwatch.sources.tables.units import UNITS, Unit

_SECONDS, _DAYS = UNITS["time"]["s"], UNITS["time"]["d"]
_SERIAL_DAYS = (25_000, 75_000)  # 1968 to 2105, as a spreadsheet counts


@dataclass(slots=True)
class Clock:
    column: Column
    """It has a unit."""
    parse: Callable[[str], float] | None = None
    """For times that are not plain numbers."""
    day: Column | None = None
    """The date that goes in front of a time of day."""
    wrap_s: float | None = None
    start_unix_s: float | None = None
    unit_is_assumed: bool = False


def clock_of(header: Header, found: Found, sample: Sample, options: TableOptions) -> Clock:
    dates = [column for column in found.get("date", ()) if sample.texts(column)]
    candidates = [*found.get("time?", ()), *_written_as_times(header, found, sample)]
    hinted = [column for column in candidates if _tells_the_date(column, sample)]
    date = max([*dates, *hinted], key=lambda column: _merit(column, sample), default=None)
    time = only(found, "time")
    if not time and (not date or stamps.is_bare_date(sample.texts(date)[0])):
        time = next((each for each in candidates if _tells_the_time(each, sample)), None)
    if date and (not time or not sample.texts(time) or _dates_are_better(time, date, sample)):
        time = date
    if not (time := time or next(iter(found.get("date", ())), None)):
        raise ValueError(explain_missing(header.names, "time", options))

    first = next((text for text in sample.texts(time) if any(map(str.isdigit, text))), "")
    has_day = stamps.is_clock(first) and date and all(map(stamps.is_bare_date, sample.texts(date)))
    if has_day or stamps.is_date(first):
        return _dated(time, date if has_day else None, first, sample, options)
    dates_s, known = _dates_s(date, sample, options) if date and date != time else (None, False)
    if stamps.is_clock(first):
        short_unit_s = {"s": 1, "min": 60}.get(time.unit.name) if time.unit else None
        clock = Clock(replace(time, unit=_SECONDS), partial(stamps.clock_s, short_unit_s=short_unit_s))
        clock.wrap_s = 3600.0 if first.count(":") == 1 and short_unit_s != 60 else None
    else:
        named_as_date = time == date and "time" not in options.units
        clock = _counted(time, named_as_date, dates_s, sample, header.started, options)
    if dates_s is not None and known and np.isfinite(dates_s).any():
        clock.start_unix_s = _first(dates_s)
    return clock


def _written_as_times(header: Header, found: Found, sample: Sample) -> list[Column]:
    """The columns that hold dates or times of day under an unknown name, if none is plainly named."""
    if "time" in found or not sample.rows:
        return []
    taken = {column.index for kind, some in found.items() if kind != "cells?" for column in some}
    return [
        Column(index, name, "time", None)
        for index, (name, text) in enumerate(zip(header.names, sample.rows[0], strict=False))
        if index not in taken and (stamps.is_date(text) or (text.count(":") > 1 and stamps.is_clock(text)))
    ]


def _tells_the_date(column: Column, sample: Sample) -> bool:
    if not (texts := sample.texts(column)):
        return False
    return stamps.is_date(texts[0]) or bool(stamps.epoch_unit_s(_first(sample.values(column))))


def _tells_the_time(column: Column, sample: Sample) -> bool:
    """A time of day, or a rising number in a unit of time."""
    if not (texts := sample.texts(column)):
        return False
    return stamps.is_clock(texts[0]) or bool(
        column.unit and np.mean(np.diff(sample.values(column)) >= 0) > 0.9
    )


def _fineness(column: Column, sample: Sample) -> float:
    """The share of the rows that have a time of their own. One that steps to and fro has none."""
    steps = np.diff(sample.values(column))
    if min(np.sum(steps < 0), np.sum(steps > 0)) > 0.1 * len(sample.rows):
        return 0.0
    return len(set(sample.texts(column))) / len(sample.rows)


def _merit(date: Column, sample: Sample) -> tuple[float, bool, float]:
    """The finest is best; then a Unix time, which has no zone to doubt; then the start of a scan."""
    first = _first(sample.values(date))
    return round(_fineness(date, sample), 1), math.isfinite(first), -np.nan_to_num(first)


def _dated(time: Column, day: Column | None, first: str, sample: Sample, options: TableOptions) -> Clock:
    order, known = _date_order(day or time, sample, options)
    clock = Clock(replace(time, unit=_SECONDS), partial(stamps.date_s, order=order), day)
    with suppress(ValueError):
        whole = f"{sample.texts(day)[0]} {first}" if day else first
        clock.start_unix_s = stamps.date_s(whole, order) if known else None
    return clock


def _counted(
    time: Column,
    named_as_date: bool,
    dates_s: Floats | None,
    sample: Sample,
    started: str,
    options: TableOptions,
) -> Clock:
    values = sample.values(time)
    unit = _calendar_unit(values, time, named_as_date) or time.unit
    unit = unit or (_unit_by_dates(values, dates_s) if dates_s is not None else None)
    step = typical(np.diff(values))
    if unit is None and step and not 1e-3 <= step < 100:
        raise ValueError(
            f"{time.name!r} has no unit, and its usual step of {step:g} is an odd one for seconds. "
            "Give the unit with --unit time=s (or ms, min, h)."
        )
    is_assumed, unit = unit is None, unit or _SECONDS
    clock = Clock(replace(time, unit=unit), unit_is_assumed=is_assumed)
    start_s = _first(values) * unit.times / unit.per + unit.plus
    if stamps.epoch_unit_s(start_s) == 1:
        clock.start_unix_s = start_s
    elif len(orders := _orders([started], options)) == 1:
        with suppress(ValueError):
            clock.start_unix_s = stamps.date_s(started, orders[0]) + start_s
    return clock


def _dates_are_better(time: Column, date: Column, sample: Sample) -> bool:
    """Whether the time is much coarser, or starts again at each step as in older Neware exports."""
    if len(set(sample.texts(time))) < 0.5 * _fineness(date, sample) * len(sample.rows):
        return True
    try:
        elapsed_s = [stamps.clock_s(text) for text in sample.texts(time)]
    except ValueError:
        return False
    dates = sample.texts(date)
    distinct = all(map(stamps.is_date, dates)) and len(set(dates)) > 0.9 * len(sample.rows)
    return distinct and any(after < before / 2 for before, after in pairwise(elapsed_s))


def _first(values: Floats) -> float:
    return float(next(iter(values[np.isfinite(values)]), np.nan))


def _date_order(column: Column, sample: Sample, options: TableOptions) -> tuple[stamps.DateOrder, bool]:
    """An order that gives the right intervals, and whether it is known to give the right dates too."""
    if options.date_order:
        return options.date_order, True
    orders, days = stamps.date_orders(row[column.index] for row in sample.all_rows())
    if len(orders) > 1 and days > 1:
        raise ValueError(
            f"{sample.texts(column)[0]!r} may start with the day or the month. "
            "Say which with --date-order dmy or --date-order mdy."
        )
    return orders[0], len(orders) == 1


def _orders(dates: list[str], options: TableOptions) -> list[stamps.DateOrder]:
    return [options.date_order] if options.date_order else stamps.date_orders(dates)[0]


def _dates_s(date: Column, sample: Sample, options: TableOptions) -> tuple[Floats, bool]:
    """A second column of time, which is only a help: NaN where it cannot be read."""
    texts = [row[date.index] for row in sample.rows]
    if not any(map(stamps.is_date, texts)):
        values = sample.values(date)
        unit = _calendar_unit(values, date, named_as_date=True)
        return values * unit.times / unit.per + unit.plus if unit else values * np.nan, True
    orders = _orders(texts, options)
    dates_s = np.full(len(sample.rows), np.nan)
    for at, text in enumerate(texts):
        with suppress(ValueError):
            dates_s[at] = stamps.date_s(text, orders[0])
    return dates_s, len(orders) == 1


def _calendar_unit(values: Floats, column: Column, named_as_date: bool) -> Unit | None:
    """The unit of numbers that are Unix times or a spreadsheet's serial dates."""
    first, step = _first(values), typical(np.diff(values))
    if column.unit in (None, _DAYS) and _SERIAL_DAYS[0] < first < _SERIAL_DAYS[1]:
        as_days = column.unit or step < (0.05 if named_as_date else 1e-3)
        return replace(_DAYS, plus=stamps.SPREADSHEET_EPOCH_S) if as_days else None
    if unit_s := stamps.epoch_unit_s(first):
        stated = None if named_as_date else column.unit
        if stated and first * stated.times / stated.per < stamps.EPOCH_RANGE_S[1]:
            return stated
        return next(unit for unit in UNITS["time"].values() if math.isclose(unit.per * unit_s, 1))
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
