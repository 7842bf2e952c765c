import asyncio

import pytest

from packwatch.api import limits
from packwatch.records.state import iso
from tests.api.staged import AbsentDatabase, Staged, make_alert, make_state, serving
from tests.storage import made


def listed(served, **filters):
    return [alert["id"] for alert in served.http.get("/api/v1/alerts", params=filters).json()["alerts"]]


@pytest.fixture
def merged(stored):
    """In memory, a4 has cleared since it was stored, and `new` has not been stored yet."""
    stored.backend.known = {
        "a4": made.alert("a4", made.NOON + 120, cleared_at=iso(made.NOON + 999)),
        "new": made.alert("new", made.NOON + 90, kind="stale", cells=[1, 2], severity="critical"),
    }
    return stored


@pytest.mark.parametrize(
    ("filters", "ids"),
    [
        ({}, "a4 a5 new a2 a3 a0 a1"),
        ({"open": True}, "a5 new"),
        ({"open": False}, "a4 a2 a3 a0 a1"),
        ({"kind": "stale"}, "new"),
        ({"severity": "warning", "open": True}, "a5"),
        ({"cell": 2}, "new"),
        ({"pack": "another"}, ""),
        ({"start": iso(made.NOON + 60), "end": iso(made.NOON + 90)}, "new a2 a3"),
    ],
)
def test_those_in_memory_are_merged_with_those_stored_and_win(merged, filters, ids):
    assert listed(merged, **filters) == ids.split()


@pytest.mark.parametrize("filters", [{}, {"open": True}])
@pytest.mark.parametrize("limit", [1, 3])
def test_pages_hold_every_alert_once(merged, filters, limit):
    seen, offset = [], 0
    while offset is not None:
        page = merged.http.get("/api/v1/alerts", params=filters | {"limit": limit, "offset": offset}).json()
        assert page["complete"] and 1 <= len(page["alerts"]) <= limit
        seen += [alert["id"] for alert in page["alerts"]]
        offset = page["next_offset"]
    assert seen == listed(merged, **filters)


def test_a_stored_alert_is_acknowledged_once(stored):
    first, again = (stored.http.post("/api/v1/alerts/a1/ack").json() for _ in range(2))
    assert first["acknowledged_at"] and first == again
    assert listed(stored, acknowledged=True) == ["a1"]
    assert stored.http.post("/api/v1/alerts/unheard-of/ack").status_code == 404


class HungDatabase(AbsentDatabase):
    async def alerts(self, *_):
        await asyncio.Event().wait()


@pytest.mark.parametrize("database", [AbsentDatabase, HungDatabase])
def test_alerts_are_listed_and_acknowledged_without_the_database(database, monkeypatch):
    monkeypatch.setattr(limits, "ALERTS_WAIT_S", 0.05)
    with serving(Staged(make_state(alerts=[make_alert("a")]), reader=database())) as served:
        assert served.http.post("/api/v1/alerts/a/ack").json()["acknowledged_at"]
        page = served.http.get("/api/v1/alerts?acknowledged=true").json()
        assert ([alert["id"] for alert in page["alerts"]], page["complete"]) == (["a"], False)
        assert served.http.post("/api/v1/alerts/older/ack").status_code == 503


@pytest.mark.parametrize("query", ["limit=501", "limit=0", "offset=10001", "kind=rust", "cell=0"])
def test_a_request_beyond_the_limits_is_refused(query):
    with serving() as served:
        answer = served.http.get(f"/api/v1/alerts?{query}")
    assert answer.status_code == 422
    assert answer.json()["detail"].startswith(query.partition("=")[0])
