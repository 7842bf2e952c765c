"""A point a day, for as long as the hours are kept."""

from datetime import UTC, datetime, timedelta
from typing import Literal, cast

import numpy as np
from typing_extensions import TypedDict

from packwatch.health.trends import days_to_reach
from packwatch.records.state import iso
from packwatch.storage.database import Transaction
from packwatch.storage.history import Column
from packwatch.storage.logbook import replaced_at
from packwatch.storage.records import EPOCH

Wear = Literal["low_capacity", "high_resistance"]
_DAY_S = timedelta(days=1).total_seconds()
_MOST_VALUES = 200_000


class Forecast(TypedDict):
    """When a cell will reach the critical level, if its trend goes on."""

    kind: Wear
    level: float
    """As a share of the typical cell's capacity or resistance."""
    earliest: str
    latest: str


class Trends(TypedDict):
    """Columns with the last stored hour of each day, oldest first. A cell's are null for the pack."""

    time: list[str]
    median_capacity_ah: Column
    median_r0_ohm: Column
    soc_spread: Column
    """From the emptiest cell to the fullest. For a large, old pack only some days have it."""
    capacity_ah: Column
    r0_ohm: Column
    soc_offset: Column
    """The cell's SOC less the median cell's."""
    forecasts: list[Forecast]
    """For a cell, those of its trends since it was fitted that are clear."""


async def trends(sql: Transaction, pack: str, cell: int | None, levels: dict[Wear, float]) -> Trends:
    pack_id, cells = await sql.row("SELECT id, cells FROM packwatch_data.packs WHERE name = $1", pack) or (
        0,
        1,
    )
    days = await sql.rows(_DAYS, pack_id)
    times = [day[0] for day in days]
    own = {row[0]: tuple(row)[1:] for row in await sql.rows(_CELL, pack_id, times, cell)} if cell else {}
    some = times[:: -1 - len(times) * cells // _MOST_VALUES]
    spreads = dict(map(tuple, await sql.rows(_SPREAD, pack_id, some, cells)))
    rows = [(*tuple(day)[1:], spreads.get(day[0]), *own.get(day[0], (None,) * 3)) for day in days]
    median_ah, median_ohm, median_soc, spread, ah, ohm, soc = np.array(rows, float).reshape(-1, 7).T
    columns = (median_ah, median_ohm, spread, ah, ohm, soc - median_soc)

    time_s, forecasts = np.array([moment.timestamp() for moment in times]), []
    fitted = cell and await replaced_at(sql, pack, [cell], datetime.now(UTC))
    since = time_s > (fitted or EPOCH).timestamp()
    with np.errstate(all="ignore"):
        effects = {"low_capacity": 1 - ah / median_ah, "high_resistance": ohm / median_ohm - 1}
    for kind, level in levels.items():
        if reach := days_to_reach(level, time_s[since] / _DAY_S, effects[kind][since]):
            earliest, latest = (iso(time_s[-1] + _DAY_S * each) for each in reach)
            forecasts.append(Forecast(kind=kind, level=level, earliest=earliest, latest=latest))
    listed = ([float(f"{v:.5g}") if v == v else None for v in column.tolist()] for column in columns)
    values = (list(map(iso, time_s)), *listed, forecasts)
    return cast(Trends, dict(zip(Trends.__annotations__, values, strict=True)))


_DAYS = """
SELECT DISTINCT ON (date_bin('1 day', time, timestamptz 'epoch'))
       time, median_capacity_ah, median_r0_ohm, median_soc
FROM packwatch_data.pack_hours WHERE pack_id = $1 AND median_soc IS NOT NULL
ORDER BY date_bin('1 day', time, timestamptz 'epoch'), time DESC
"""
_CELL = """
SELECT time, capacity_ah, r0_ohm, soc FROM packwatch_data.cell_hours
WHERE pack_id = $1 AND time = ANY($2) AND cell = $3
"""
_SPREAD = """
SELECT time, max(soc) - min(soc) FROM packwatch_data.cell_hours
WHERE pack_id = $1 AND time = ANY($2) AND cell = ANY(ARRAY(SELECT generate_series(1, $3::integer)))
GROUP BY time
"""
