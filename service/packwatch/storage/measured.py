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
_MOST_TIMES = 20_160
"""Two weeks of minutes. The newest are taken."""
_AROUND_A_SHORT = timedelta(seconds=evidence.AROUND_A_SHORT_S)
_ENOUGH_MINUTES, _ENOUGH_HOURS = 60, 200
_OPEN_END = datetime(3000, 1, 1, tzinfo=UTC)


async def measured(sql: Transaction, alert: Alert, first: int | None = None) -> Measured:
    """Means of minutes, up to the alert's end. While those are few, the samples themselves.

    A leak takes weeks to show, so it has means of hours once there are enough. So has an alert whose minutes
    have expired.
    """
    pack_id, count = await sql.row(
        "SELECT id, cells FROM packwatch_data.packs WHERE name = $1", alert["pack"]
    ) or (0, 1)
    raised = datetime.fromisoformat(alert["raised_at"])
    end = datetime.fromisoformat(alert["cleared_at"]) if alert["cleared_at"] else _OPEN_END
    start = await replaced_at(sql, alert["pack"], alert["cells"], raised) or EPOCH
    start = raised - timedelta(
        seconds=min(evidence.look_back_s(alert["kind"]), (raised - start).total_seconds())
    )
    choices = [("minutes", _ENOUGH_MINUTES), ("samples", 1), ("minutes", 1), ("hours", 1)]
    if alert["kind"] == "internal_short":
        end, choices = raised + _AROUND_A_SHORT, choices[1:]
    elif alert["kind"] == "self_discharge":
        choices.insert(0, ("hours", _ENOUGH_HOURS))
    for every, enough in choices:
        table, query = (
            ("samples", _SAMPLES) if every == "samples" else (f"pack_{every}", _MEANS.format(every))
        )
        if len(times := await sql.rows(_TIMES.format(table), pack_id, start, end, _MOST_TIMES)) >= enough:
            start, end = times[-1][0], times[0][0]
            break
    time_s, current_a, median_v = np.array([tuple(row)[1:] for row in times], float).reshape(-1, 3).T
    rows = evidence.choose(alert["kind"], time_s, current_a, median_v, MOST_ROWS)

    others = np.linspace(1, count, _MOST_OTHERS).round().astype(int)
    cells = np.union1d(others, evidence.shown_cells(alert, first))
    voltage_v = np.full((len(rows), len(cells)), np.nan)
    place = {times[row][0]: index for index, row in enumerate(rows.tolist())}
    for moment, numbers, volts in await sql.rows(query, pack_id, start, end, list(place), cells.tolist()):
        voltage_v[place[moment], cells.searchsorted(numbers)] = np.array(volts, float)
    return Measured(time_s[rows], current_a[rows], cells, voltage_v)


_TIMES = """
SELECT time, date_part('epoch', time), current_a, median_voltage_v FROM packwatch_data.{}
WHERE pack_id = $1 AND time BETWEEN $2 AND $3 ORDER BY time DESC LIMIT $4
"""
_MEANS = """
SELECT time, array_agg(cell), array_agg(voltage_v) FROM packwatch_data.cell_{}
WHERE pack_id = $1 AND time BETWEEN $2 AND $3 AND time = ANY($4) AND cell = ANY($5) GROUP BY time
"""
_SAMPLES = """
SELECT time, $5::integer[], ARRAY(SELECT cell_voltage_v[cell] FROM unnest($5::integer[]) AS cell)
FROM packwatch_data.samples WHERE pack_id = $1 AND time BETWEEN $2 AND $3 AND time = ANY($4)
"""
