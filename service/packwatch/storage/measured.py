"""The stored voltages behind an alert, at a cost that does not grow with the pack or its history."""

from datetime import UTC, datetime, timedelta

import numpy as np

from packwatch.health import evidence
from packwatch.health.evidence import Measured
from packwatch.records.state import Alert
from packwatch.storage.database import Transaction
from packwatch.storage.logbook import replaced_at
from packwatch.storage.records import EPOCH

MOST_ROWS = 600
_MOST_OTHERS = 100
_LOOK_BACK = timedelta(days=14)
_AROUND_A_SHORT = timedelta(minutes=10)
_ENOUGH_MINUTES = 60


async def measured(sql: Transaction, alert: Alert) -> Measured:
    """Means of minutes, up to the alert's end. While those are few, the samples themselves."""
    pack_id, count = await sql.row(
        "SELECT id, cells FROM packwatch_data.packs WHERE name = $1", alert["pack"]
    ) or (0, 1)
    raised = datetime.fromisoformat(alert["raised_at"])
    end = datetime.fromisoformat(alert["cleared_at"]) if alert["cleared_at"] else datetime.now(UTC)
    start = max(end - _LOOK_BACK, await replaced_at(sql, alert["pack"], alert["cells"], raised) or EPOCH)
    if alert["kind"] == "internal_short":
        start, end = raised - _AROUND_A_SHORT, raised + _AROUND_A_SHORT
    times = await sql.rows(_TIMES.format("pack_minutes"), pack_id, start, end)
    query = _MINUTES
    if len(times) < _ENOUGH_MINUTES and (
        samples := await sql.rows(_TIMES.format("samples"), pack_id, start, end)
    ):
        times, query = samples, _SAMPLES
    time_s, current_a, median_v = np.array([tuple(row)[1:] for row in times], float).reshape(-1, 3).T
    rows = evidence.choose(alert["kind"], time_s, current_a, median_v, MOST_ROWS)

    cells = np.union1d(np.linspace(1, count, _MOST_OTHERS).round().astype(int), evidence.shown_cells(alert))
    voltage_v = np.full((len(rows), len(cells)), np.nan)
    place = {times[row][0]: index for index, row in enumerate(rows.tolist())}
    for moment, numbers, volts in await sql.rows(query, pack_id, start, end, list(place), cells.tolist()):
        voltage_v[place[moment], cells.searchsorted(numbers)] = np.array(volts, float)
    return Measured(time_s[rows], current_a[rows], cells, voltage_v)


_TIMES = """
SELECT time, date_part('epoch', time), current_a, median_voltage_v FROM packwatch_data.{}
WHERE pack_id = $1 AND time BETWEEN $2 AND $3 ORDER BY time DESC LIMIT 25000
"""
_MINUTES = """
SELECT time, array_agg(cell), array_agg(voltage_v) FROM packwatch_data.cell_minutes
WHERE pack_id = $1 AND time BETWEEN $2 AND $3 AND time = ANY($4) AND cell = ANY($5) GROUP BY time
"""
_SAMPLES = """
SELECT time, $5::integer[], ARRAY(SELECT cell_voltage_v[cell] FROM unnest($5::integer[]) AS cell)
FROM packwatch_data.samples WHERE pack_id = $1 AND time BETWEEN $2 AND $3 AND time = ANY($4)
"""
