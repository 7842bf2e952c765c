"""History over any range at a bounded cost, from the finest of samples, minutes and hours that allows it."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, cast

import numpy as np
import orjson
from typing_extensions import TypedDict

from packwatch.storage import columns
from packwatch.storage.columns import each, summed_up
from packwatch.storage.database import Transaction
from packwatch.storage.records import EPOCH

Column = list[float | None]
MOST_ROWS = 10_000
"""Rather than sum up more rows than this, or four for each point, the next roll-up is read."""
SECOND, MINUTE, HOUR = (timedelta(seconds=seconds) for seconds in (1, 60, 3600))
_AS_STORED = timedelta(milliseconds=1)


class History(TypedDict):
    """Columns of equal length, oldest first. A bucket holds means, and extremes where the name says so."""

    time: list[str]
    """Of the sample, or the start of the bucket."""
    bucket_s: float | None
    """None when the samples come as they were stored."""
    current_a: Column
    voltage_v: Column
    soc: Column
    soc_sigma: Column
    temperature_c: Column
    median_voltage_v: Column
    """Of the pack's cells."""
    median_soc: Column


class PackHistory(History):
    current_min_a: Column
    current_max_a: Column
    cell_min_v: Column
    cell_max_v: Column
    soc_mean: Column
    discharge_limiting_cell: list[int | None]
    """In a bucket, the cell that it was most often."""
    charge_limiting_cell: list[int | None]
    remaining_ah: Column
    remaining_wh: Column
    soh_capacity: Column
    soh_resistance: Column
    charge_power_w: Column
    discharge_power_w: Column
    balance_gain_ah: Column
    current_offset_a: Column
    bms_soc: Column


class CellHistory(History):
    """Voltage, SOC and current are of each sample. The other figures have one value a minute."""

    voltage_min_v: Column
    voltage_max_v: Column
    r0_ohm: Column
    r0_sigma_ohm: Column
    capacity_ah: Column
    capacity_sigma_ah: Column
    leak_a: Column
    leak_sigma_a: Column
    bleed_ah: Column
    median_r0_ohm: Column
    median_capacity_ah: Column
    median_leak_a: Column
    median_temperature_c: Column


_PACK_FIGURES = (*columns.PACK, *columns.ACROSS_CELLS, *columns.CURRENT_RANGE)
_CELL_FIGURES = (*columns.CELL, *columns.SLOW)
_BESIDE_CELL = ("current_a", "median_voltage_v", "median_soc", *columns.SLOW_MEDIANS)


@dataclass(frozen=True)
class _Survey:
    """Of a roll-up: its rows that touch a range, and the samples behind those that lie wholly in it."""

    rows: int
    samples: int
    first: datetime | None
    last: datetime | None


@dataclass(frozen=True)
class _Plan:
    pack_id: int
    first: datetime
    last: datetime
    source: timedelta
    """What a row that is read stands for: SECOND for a sample."""
    bucket: timedelta
    origin: datetime = EPOCH


async def pack_history(
    sql: Transaction, name: str, start: datetime, end: datetime, points: int
) -> PackHistory:
    plan = await _plan(sql, name, start, end, points)
    rows = await _read(sql, plan, _PACK_FIGURES, cell=None)
    history = _as_columns(plan, start, rows, _PACK_FIGURES)
    for limiting in ("discharge_limiting_cell", "charge_limiting_cell"):
        history[limiting] = [None if cell is None else int(cell) for cell in history[limiting]]
    return cast(PackHistory, history)


async def cell_history(
    sql: Transaction, name: str, cell: int, start: datetime, end: datetime, points: int
) -> CellHistory:
    plan = await _plan(sql, name, start, end, points)
    own, absent = await _read(sql, plan, _CELL_FIGURES, cell), (None,) * len(_CELL_FIGURES)
    beside = await _read(sql, plan, _BESIDE_CELL, cell=None)
    rows = {moment: own.get(moment, absent) + values for moment, values in beside.items()}
    return cast(CellHistory, _as_columns(plan, start, rows, _CELL_FIGURES + _BESIDE_CELL))


async def _plan(sql: Transaction, name: str, start: datetime, end: datetime, points: int) -> _Plan | None:
    """A table will do if it has few enough rows, and retention has not taken any that a roll-up counts."""
    pack_id = await sql.value("SELECT id FROM packwatch_data.packs WHERE name = $1", name)
    if pack_id is None or end < start:
        return None
    most = max(MOST_ROWS, 4 * points)

    async def survey(table: str, unit: timedelta, limit: int | None) -> _Survey:
        return _Survey(
            *await sql.row(_SURVEY.format(table), pack_id, _floor(start, unit), end, start, unit, limit)
        )

    hours, minutes = await survey("pack_hours", HOUR, None), await survey("pack_minutes", MINUTE, most + 1)
    minutes_will_do = minutes.rows <= most and minutes.samples >= hours.samples
    if (rolled_up := max(hours.samples, minutes.samples)) <= most:
        samples, first, last = await sql.row(_SURVEY_SAMPLES, pack_id, start, end, most + 1)
        if rolled_up <= samples <= most:
            if samples > points:
                return _bucketed(pack_id, first, last, SECOND, points)
            return _Plan(pack_id, first, last, SECOND, _AS_STORED) if samples else None

    unit, closed = (MINUTE, minutes) if minutes_will_do else (HOUR, hours)
    still_open = _SURVEY_OPEN_MINUTES if minutes_will_do else _SURVEY_OPEN_HOURS
    ends = (closed.first, closed.last, *await sql.row(still_open, pack_id, _floor(start, unit), end))
    known = [_floor(moment, unit) for moment in ends if moment]
    return _bucketed(pack_id, min(known), max(known), unit, points)


def _bucketed(pack_id: int, first: datetime, last: datetime, source: timedelta, points: int) -> _Plan:
    """Buckets lie on a fixed grid, so that a chart that polls does not shimmer."""
    until = last if source == SECOND else last + source - _AS_STORED
    if points == 1:
        origin = _floor(first, source)
        return _Plan(pack_id, first, until, source, source * ((last - origin) // source + 1), origin)
    return _Plan(
        pack_id, first, until, source, source * max(math.ceil((last - first) / source / (points - 1)), 1)
    )


async def _read(
    sql: Transaction, plan: _Plan | None, names: tuple[str, ...], cell: int | None
) -> dict[int, tuple[Any, ...]]:
    """The figures of each bucket, by its start in Unix ms."""
    if plan is None:
        return {}
    query = f"""
        SELECT (date_part('epoch', date_bin($4, time, $5::timestamptz)) * 1000)::bigint, {summed_up(names)}
        FROM ({" UNION ALL ".join(_sources(plan.source, names, cell))}) AS source GROUP BY 1 ORDER BY 1
    """
    rows = await sql.rows(query, plan.pack_id, plan.first, plan.last, plan.bucket, plan.origin)
    return {row[0]: row[1:] for row in map(tuple, rows)}


def _sources(source: timedelta, names: tuple[str, ...], cell: int | None) -> list[str]:
    """A roll-up, with what is still open in it taken from the finer tables."""
    kind, this_cell = ("pack", "") if cell is None else ("cell", f"AND cell = {cell:d}")

    def closed(table: str, still_open: str) -> str:
        return f"""
            SELECT time, samples, {each("{}", names)} FROM packwatch_data.{table}
            WHERE pack_id = $1 AND time BETWEEN $2 AND $3 {this_cell} AND time NOT IN ({still_open})
        """

    def within(periods: str, length: str, rows: str) -> str:
        # OFFSET 0 keeps the planner from reading the whole range and then filtering it.
        return f"""
            SELECT finer.* FROM ({periods}) AS period, LATERAL (
                SELECT * FROM ({rows}) AS finer
                WHERE time >= period.time AND time < period.time + interval '1 {length}' OFFSET 0
            ) AS finer
        """

    samples = f"""
        SELECT sample.time, 1 AS samples, {", ".join(f"{_of_sample(name, cell)} AS {name}" for name in names)}
        FROM packwatch_data.samples AS sample
        LEFT JOIN packwatch_data.open_minutes AS open
            ON open.pack_id = $1 AND open.time = date_bin('1 minute', sample.time, timestamptz 'epoch')
        LEFT JOIN packwatch_data.{kind}_minutes AS minute
            ON minute.pack_id = $1 AND minute.time = date_bin('1 minute', sample.time, timestamptz 'epoch')
            AND minute.time BETWEEN $2::timestamptz - interval '1 minute' AND $3 {this_cell}
        WHERE sample.pack_id = $1 AND sample.time BETWEEN $2 AND $3
    """
    if source == SECOND:
        return [f"{samples} OFFSET 0"]  # or whole arrays are carried through the sort
    minutes, newest = closed(f"{kind}_minutes", _OPEN_MINUTES), within(_OPEN_MINUTES, "minute", samples)
    if source == MINUTE:
        return [minutes, newest]
    return [closed(f"{kind}_hours", _OPEN_HOURS), within(_OPEN_HOURS, "hour", minutes), newest]


def _of_sample(name: str, cell: int | None) -> str:
    if cell is None:
        if name in columns.SLOW_MEDIANS:
            return f"coalesce(open.{name}, minute.{name})"
        return "sample.current_a" if name in columns.CURRENT_RANGE else f"sample.{name}"
    if name in columns.SLOW:
        return f"coalesce(open.{name}[{cell:d}], minute.{name})"
    if name == "soc":
        return f"(cell_soc_e4[{cell:d}]::float8 / {columns.SOC_STEPS})::real"
    return f"cell_voltage_v[{cell:d}]"


def _as_columns(
    plan: _Plan | None, start: datetime, rows: dict[int, tuple[Any, ...]], names: tuple[str, ...]
) -> dict[str, Any]:
    time_ms = np.maximum(np.fromiter(rows, np.int64), math.ceil((start - EPOCH) / _AS_STORED))
    values = np.array(list(rows.values()), np.float32).reshape(len(rows), len(names))
    # By way of JSON, 3.701 stays 3.701 rather than 3.7009999752, and NaN becomes None.
    listed = orjson.loads(orjson.dumps(np.ascontiguousarray(values.T), option=orjson.OPT_SERIALIZE_NUMPY))
    return {
        "time": np.datetime_as_string(time_ms.astype("datetime64[ms]"), timezone="UTC").tolist(),
        "bucket_s": None if plan is None or plan.bucket == _AS_STORED else plan.bucket.total_seconds(),
        **dict(zip(names, listed, strict=True)),
    }


def _floor(moment: datetime, unit: timedelta) -> datetime:
    return moment - (moment - EPOCH) % unit


_SURVEY = """
SELECT count(*), coalesce(sum(samples) FILTER (WHERE time >= $4 AND time + $5 - interval '1 ms' <= $3), 0),
       min(time), max(time)
FROM (SELECT time, samples FROM packwatch_data.{} WHERE pack_id = $1 AND time BETWEEN $2 AND $3 LIMIT $6) AS _
"""
_SURVEY_SAMPLES = """
SELECT count(*), min(time), max(time)
FROM (SELECT time FROM packwatch_data.samples WHERE pack_id = $1 AND time BETWEEN $2 AND $3 LIMIT $4) AS _
"""
_OPEN_MINUTES = "SELECT time FROM packwatch_data.open_minutes WHERE pack_id = $1 AND time BETWEEN $2 AND $3"
_OPEN_HOURS = "SELECT time FROM packwatch_data.hours WHERE open AND pack_id = $1 AND time BETWEEN $2 AND $3"
_SURVEY_OPEN_MINUTES = f"SELECT min(time), max(time) FROM ({_OPEN_MINUTES}) AS _"
_SURVEY_OPEN_HOURS = f"SELECT min(time), max(time) FROM ({_OPEN_MINUTES} UNION ALL {_OPEN_HOURS}) AS _"
