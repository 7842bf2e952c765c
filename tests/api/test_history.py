import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from packwatch.api import limits
from tests.api.staged import Staged, serving
from tests.storage import made
from tests.support import eventually

PACK, CELL = "/api/v1/packs/rig/history", "/api/v1/packs/rig/cells/3/history"
UNTIL = {"end": "2026-03-01T12:30:00Z"}


def test_samples_come_as_stored_if_they_fit_and_otherwise_in_buckets(stored):
    columns = stored.http.get(CELL, params=UNTIL).json()
    assert made.times(columns) == list(made.NOON + np.arange(600))
    assert columns["voltage_v"] == pytest.approx(made.voltage(made.times(columns), 3), abs=1e-6)
    buckets = stored.http.get(PACK, params=UNTIL | {"points": 50}).json()
    assert 25 < len(buckets["time"]) <= 50 and buckets["bucket_s"] >= 12


def test_the_default_period_is_the_hour_before_its_end(stored):
    columns = stored.http.get(CELL, params={"end": "2026-03-01T13:09:00Z", "fields": "soc"}).json()
    assert set(columns) == {"time", "soc"}
    assert made.times(columns)[0] == made.NOON + 540


@pytest.mark.parametrize(
    "start", ["2026-03-01T12:05:00", "2026-03-01T14:05:00%2B02:00", "2026-03-01T14:05:00+02:00", "1772366700"]
)
def test_a_time_is_read_however_it_is_written(stored, start):
    assert (
        made.times(stored.http.get(f"{CELL}?start={start}&end={UNTIL['end']}").json())[0] == made.NOON + 300
    )


@pytest.mark.parametrize(
    ("asked", "detail"),
    [
        ({"points": 10_001}, "points: Input should be less than or equal to 10000"),
        ({"points": 0}, "points: "),
        ({"start": "2024-01-01T00:00:00Z"} | UNTIL, "over 366 days"),
        ({"start": "2026-03-02T00:00:00Z"} | UNTIL, "later than end"),
        ({"start": "yesterday"}, "start: "),
        ({"end": "0001-01-01T00:00:00+01:00"}, "end: the year"),
    ],
)
def test_a_request_beyond_the_limits_is_refused_before_the_database_is_asked(asked, detail):
    with serving() as served:
        answer = served.http.get(CELL, params=asked)
    assert answer.status_code == 422
    assert detail in answer.json()["detail"]


def test_without_the_database_history_is_unavailable_and_says_why():
    with serving() as served:
        answer = served.http.get(PACK)
    assert (answer.status_code, answer.json()) == (503, {"detail": "the database is away"})
    assert "retry-after" in answer.headers


def test_requests_do_not_pile_up_on_a_slow_database(monkeypatch):
    class Slow:
        waiting, go = 0, asyncio.Event()

        async def pack_history(self, *_):
            self.waiting += 1
            await self.go.wait()
            return {"time": []}

    monkeypatch.setattr(limits, "DATABASE_REQUESTS", 2)
    slow = Slow()
    with serving(Staged(reader=slow)) as served, ThreadPoolExecutor() as pool:
        first = [pool.submit(served.http.get, PACK) for _ in range(2)]
        eventually(lambda: slow.waiting == 2)
        assert served.http.get(PACK).status_code == 429
        assert served.http.get("/api/v1/packs/rig").status_code == 200
        served.loop.call_soon_threadsafe(slow.go.set)
        assert [answer.result().status_code for answer in first] == [200, 200]
        assert served.http.get(PACK).status_code == 200
