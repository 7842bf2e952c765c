"""Every query of the provisioned dashboard runs, with no rights but to the views, and finds data."""

import json
import re
import uuid
from pathlib import Path

import numpy as np
import pytest

from packwatch.records.notes import new_note
from packwatch.records.state import iso
from tests.storage.made import NOON, alert, cycle, running, samples, state
from tests.storage.servers import connected, execute, fetch

pytestmark = pytest.mark.slow

DASHBOARD = json.loads(
    (Path(__file__).parents[2] / "service/deploy/grafana/dashboards/packwatch.json").read_text()
)
MIDNIGHT = NOON - 43_200
PACK = "the lab's rig"


def expanded(query, span_s):
    """As Grafana's PostgreSQL data source expands its macros and variables."""
    start, end = f"'{iso(MIDNIGHT)}'", f"'{iso(MIDNIGHT + span_s)}'"
    for macro, sql in {
        "$__timeFrom()": start,
        "$__timeTo()": end,
        "$__timeGroupAlias(time, $__interval)": 'floor(extract(epoch from time)/60)*60 AS "time"',
        "${pack:sqlstring}": "'" + PACK.replace("'", "''") + "'",
        "${cell:sqlstring}": "'3'",
    }.items():
        query = query.replace(macro, sql)
    return re.sub(r"\$__timeFilter\((\w+)\)", rf"\1 BETWEEN {start} AND {end}", query)


async def test_every_query_finds_data_at_every_zoom(dsn, tmp_path):
    async with running(tmp_path, dsn, {PACK: 4}) as store:
        store.add_samples(PACK, samples(MIDNIGHT + np.arange(0, 120, 10)))
        store.add_alert(alert(pack=PACK))
        store.add_entry("cycles", PACK, cycle(MIDNIGHT, MIDNIGHT + 110))
        store.add_entry("notes", PACK, new_note(PACK, MIDNIGHT, "note", [3], "Tightened"))
        store.set_state(state(PACK))
        await store.drain()

    queries = [(variable["name"], variable["query"]) for variable in DASHBOARD["templating"]["list"]]
    queries += [
        (panel["title"], target["rawSql"]) for panel in DASHBOARD["panels"] for target in panel["targets"]
    ]
    role = f"grafana_{uuid.uuid4().hex}"
    async with connected(dsn) as connection:
        await connection.execute(f"""
            BEGIN;
            CREATE ROLE {role};
            GRANT USAGE ON SCHEMA packwatch TO {role};
            GRANT SELECT ON ALL TABLES IN SCHEMA packwatch TO {role};
            SET LOCAL ROLE {role}
        """)
        for title, query in queries:
            for span_s in (3600, 86_400, 90 * 86_400):
                rows = await connection.fetch(expanded(query, span_s))
                assert rows, title
                if "GROUP BY" in query:
                    assert None not in tuple(rows[0]), title
        await connection.execute("ROLLBACK")


async def test_a_pack_that_is_silent_or_whose_daemon_has_gone_shows_no_figures(postgresql, tmp_path):
    async with running(tmp_path, postgresql, dict.fromkeys(("gone", "live", "new", "quiet"), 4)) as store:
        store.set_state(state("gone") | {"status": "ok"})
        store.set_state(state("live"))
        store.set_state(state("quiet") | {"stale": True})
        await store.drain()
    await execute(
        postgresql,
        "UPDATE packwatch_data.states SET stored_at = 'yesterday' WHERE summary->>'name' = 'gone'",
    )
    rows = await fetch(postgresql, DASHBOARD["panels"][0]["targets"][0]["rawSql"])
    assert [(row["Status"], row["Current"], row["SOC"] is None) for row in rows] == [
        ("silent", None, True),
        ("warning", -41.5, False),
        ("silent", None, True),
        ("silent, warning", None, True),
    ]
