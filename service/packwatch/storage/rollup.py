"""Minutes from samples, and hours from minutes.

A minute or hour is marked open in the transaction that adds to it, and is later worked out again
whole. So samples may come twice, late or years old, and a kill at any moment leaves nothing out.
Where retention has taken part of what a stored roll-up was made from, the fuller one stays.
"""

from collections.abc import Collection
from datetime import datetime

from packwatch.storage import columns
from packwatch.storage.columns import each, summed_up
from packwatch.storage.database import Transaction

MINUTES_AT_ONCE = 20
Period = tuple[int, datetime]
"""A pack's id, and the start of a minute or an hour."""


async def open_minutes(sql: Transaction, pack_ids: Collection[int]) -> set[Period]:
    query = "SELECT pack_id, time FROM packwatch_data.open_minutes WHERE pack_id = ANY($1)"
    return set(map(tuple, await sql.rows(query, list(pack_ids))))


async def open_hours(sql: Transaction, pack_ids: Collection[int]) -> set[Period]:
    query = "SELECT pack_id, time FROM packwatch_data.hours WHERE open AND pack_id = ANY($1)"
    return set(map(tuple, await sql.rows(query, list(pack_ids))))


async def close_minutes(sql: Transaction, minutes: Collection[Period]) -> None:
    await sql.execute(_PLAN_EACH)
    for statement in (_PACK_MINUTE, _CELL_MINUTE, _OPEN_HOUR):
        await sql.for_each(statement, minutes)


async def close_hours(sql: Transaction, hours: Collection[Period]) -> None:
    await sql.execute(_PLAN_EACH)
    for statement in (_PACK_HOUR, _CELL_HOUR):
        await sql.for_each(statement, hours)


def _keep_fuller(fast: tuple[str, ...], slow: tuple[str, ...]) -> str:
    return f"""
DO UPDATE SET {each("{0} = excluded.{0}", ("samples", *fast))},
              {each("{0} = coalesce(excluded.{0}, stored.{0})", slow)}
WHERE excluded.samples >= stored.samples
"""


_PLAN_EACH = "SET LOCAL plan_cache_mode = force_custom_plan"  # so that only one chunk is looked at
_THIS = "pack_id = $1 AND time = $2"
_IN_MINUTE = "pack_id = $1 AND time >= $2 AND time < $2::timestamptz + interval '1 minute'"
_IN_HOUR = _IN_MINUTE.replace("1 minute", "1 hour")
_PER_SAMPLE = (*columns.PACK, *columns.ACROSS_CELLS)
_PACK_FAST = (*_PER_SAMPLE, *columns.CURRENT_RANGE)

_PACK_MINUTE = f"""
INSERT INTO packwatch_data.pack_minutes AS stored
    (pack_id, time, samples, {each("{}", (*_PACK_FAST, *columns.SLOW_MEDIANS))})
SELECT pack_id, time, fast.*, {each("{}", columns.SLOW_MEDIANS)}
FROM packwatch_data.open_minutes, (
    SELECT count(*) AS samples, {summed_up(_PACK_FAST)}
    FROM (
        SELECT 1 AS samples, {each("{}", _PER_SAMPLE)}, {each("current_a AS {}", columns.CURRENT_RANGE)}
        FROM packwatch_data.samples WHERE {_IN_MINUTE}
    ) AS sample
) AS fast
WHERE {_THIS} AND fast.samples > 0
ON CONFLICT (pack_id, time) {_keep_fuller(_PACK_FAST, columns.SLOW_MEDIANS)}
"""

_CELL_MINUTE = f"""
INSERT INTO packwatch_data.cell_minutes AS stored
    (pack_id, time, cell, samples, {each("{}", (*columns.CELL, *columns.SLOW))})
SELECT $1::integer, $2::timestamptz, *
FROM (
    SELECT cell, count(*), avg(voltage_v), min(voltage_v), max(voltage_v),
           avg(soc_e4)::float8 / {columns.SOC_STEPS}
    FROM (
        SELECT generate_series(1, cardinality(cell_voltage_v)) AS cell,
               unnest(cell_voltage_v) AS voltage_v, unnest(cell_soc_e4) AS soc_e4
        FROM packwatch_data.samples WHERE {_IN_MINUTE}
    ) AS reading
    GROUP BY cell
) AS fast
LEFT JOIN (
    SELECT generate_series(1, cardinality(r0_ohm)) AS cell, {each("unnest({0}) AS {0}", columns.SLOW)}
    FROM packwatch_data.open_minutes WHERE {_THIS}
) AS slow USING (cell)
ON CONFLICT (pack_id, cell, time) {_keep_fuller(columns.CELL, columns.SLOW)}
"""

_OPEN_HOUR = f"""
WITH closed AS (DELETE FROM packwatch_data.open_minutes WHERE {_THIS})
INSERT INTO packwatch_data.hours AS stored (pack_id, time, cells)
SELECT $1, date_bin('1 hour', $2, timestamptz 'epoch'), coalesce(max(cardinality(cell_voltage_v)), 0)
FROM packwatch_data.samples WHERE {_IN_MINUTE}
ON CONFLICT (pack_id, time) DO UPDATE
SET cells = greatest(stored.cells, excluded.cells), stored_at = now(), open = true,
    has_samples = true, has_minutes = true
"""

_PACK_HOUR = f"""
INSERT INTO packwatch_data.pack_hours AS stored
    (pack_id, time, samples, {each("{}", (*_PACK_FAST, *columns.SLOW_MEDIANS))})
SELECT pack_id, $2::timestamptz, sum(samples), {summed_up((*_PACK_FAST, *columns.SLOW_MEDIANS))}
FROM packwatch_data.pack_minutes WHERE {_IN_HOUR}
GROUP BY pack_id
ON CONFLICT (pack_id, time) {_keep_fuller(_PACK_FAST, columns.SLOW_MEDIANS)}
"""

_CELL_HOUR = f"""
WITH closed AS (UPDATE packwatch_data.hours SET open = false WHERE {_THIS} RETURNING cells)
INSERT INTO packwatch_data.cell_hours AS stored
    (pack_id, time, cell, samples, {each("{}", (*columns.CELL, *columns.SLOW))})
SELECT $1, $2, cell, sum(samples), {summed_up((*columns.CELL, *columns.SLOW))}
FROM packwatch_data.cell_minutes
WHERE {_IN_HOUR} AND cell = ANY(ARRAY(SELECT generate_series(1, cells) FROM closed))
GROUP BY cell
ON CONFLICT (pack_id, cell, time) {_keep_fuller(columns.CELL, columns.SLOW)}
"""
