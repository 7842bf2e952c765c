import json
import os
import subprocess
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import httpx
import pytest
from websockets.sync.client import connect

from packwatch.api import fleet as fleet_module
from packwatch.api.fleet import Fleet
from packwatch.records.state import iso
from packwatch.storage.reader import StorageUnavailable
from tests.api.staged import make_alert, make_state
from tests.storage import made
from tests.support import PACKWATCH, eventually, free_port, packwatch

pytestmark = pytest.mark.slow


class Site:
    """A database with one pack's state in it, and the clocks of the server that reads it."""

    def __init__(self):
        self.now_s, self.state, self.down = made.NOON, None, False
        self.fleet = Fleet(self)

    def write(self, clock_error_s=0, **changes):
        self.state = make_state(time=iso(self.now_s + clock_error_s - changes.get("age_s", 0.1)), **changes)

    async def served(self, after_s):
        self.now_s += after_s
        await self.fleet.refresh()
        return self.fleet.board.packs["rig"].state

    async def states(self):
        if self.down:
            raise StorageUnavailable("the database is away")
        return [self.state]

    async def alerts(self, *_):
        return {"alerts": []}


@pytest.fixture
def site(monkeypatch):
    site = Site()
    clocks = SimpleNamespace(time=lambda: site.now_s, monotonic=lambda: site.now_s - made.NOON)
    monkeypatch.setattr(fleet_module, "time", clocks)
    return site


async def test_a_state_ages_until_it_is_stale_and_is_fresh_again_when_the_daemon_is_back(site):
    site.write()
    fresh = await site.served(after_s=2)
    assert (fresh["stale"], fresh["status"], fresh["age_s"], fresh["current_a"]) == (False, "ok", 2.1, -41.5)
    old = await site.served(after_s=10)
    assert (old["stale"], old["status"], old["age_s"], old["current_a"]) == (True, "unknown", 12.1, None)
    assert {(cell["stale"], cell["age_s"]) for cell in old["cells"]} == {(True, 12.2)}
    assert old["time"] == fresh["time"]
    site.write()
    assert not (await site.served(after_s=1))["stale"]


async def test_a_silent_bus_behind_a_living_daemon_keeps_its_own_age(site):
    site.write(age_s=500, stale=True)
    assert (await site.served(after_s=1))["age_s"] == 501


async def test_a_site_whose_clock_runs_ahead_is_believed_only_while_its_state_changes(site):
    site.write(clock_error_s=3600)
    first = await site.served(after_s=1)
    assert (first["stale"], first["age_s"]) == (True, None)
    site.write(clock_error_s=3600)
    assert not (await site.served(after_s=1))["stale"]
    assert (await site.served(after_s=11))["stale"]
    assert (await site.served(after_s=3589))["stale"]


async def test_without_the_database_states_go_stale_and_their_alerts_stay_listed(site):
    site.write(alerts=[make_alert("a")])
    await site.served(after_s=1)
    site.down = True
    state = await site.served(after_s=20)
    assert (state["stale"], state["status"]) == (True, "warning")
    assert site.fleet.problems() == ["the database is away"]
    assert [alert["id"] for alert in site.fleet.alerts()] == ["a"]


@contextmanager
def serve(*arguments, **environment):
    port = free_port()
    command = [*PACKWATCH, "serve", "--port", str(port), *arguments]
    with (
        subprocess.Popen(command, env=os.environ | environment, stderr=subprocess.PIPE, text=True) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as http,
    ):

        def answers():
            assert process.poll() is None, process.stderr.read()
            with suppress(httpx.TransportError):
                return http.get("/healthz").is_success

        try:
            eventually(answers)
            yield http
        finally:
            process.terminate()
        http.log = process.stderr.read()
    assert process.returncode == 0


def test_serve_shows_what_a_daemon_left_as_old(dsn):
    with serve("--dsn", dsn) as http:
        assert http.get("/readyz").json() == {"ready": True, "problems": []}
        [pack] = http.get("/api/v1/packs").json()
        assert (pack["stale"], pack["status"], pack["current_a"]) == (True, "unknown", None)
        assert pack["age_s"] == pytest.approx(time.time() - made.NOON, abs=60)
        assert [(weak["cell"], weak["stale"]) for weak in http.get("/api/v1/weakest").json()] == [(3, True)]
        assert len(http.get(f"/api/v1/packs/rig/history?end={iso(made.NOON + 900)}").json()["time"]) == 600
        assert 'packwatch_pack_stale{pack="rig"} 1' in http.get("/metrics").text
        assert http.post("/api/v1/packs/rig/cells/3/reset").status_code == 409

        acknowledged_at = http.post("/api/v1/alerts/a5/ack").json()["acknowledged_at"]
        with connect(f"ws://127.0.0.1:{http.base_url.port}/api/v1/packs/rig/stream", proxy=None) as stream:
            assert (
                eventually(lambda: json.loads(stream.recv(60))["alerts"][0]["acknowledged_at"])
                == acknowledged_at
            )


def test_serve_outlasts_an_absent_database_and_keeps_its_password(tmp_path):
    (tmp_path / "serve.toml").write_text('[server]\ntoken = "sesame"\n')
    dsn = f"postgresql://fleet:hunter2@127.0.0.1:{free_port()}/packs"
    with serve("--config", str(tmp_path / "serve.toml"), PACKWATCH_STORAGE__DSN=dsn) as http:
        assert http.get("/api/v1/packs").status_code == 401
        ready = http.get("/readyz", headers={"Authorization": "Bearer sesame"})
    assert ready.status_code == 503 and "127.0.0.1" in ready.json()["problems"][0]
    assert "Trying again" in http.log and "hunter2" not in ready.text + http.log


@pytest.mark.parametrize(
    ("arguments", "message"), [([], "--dsn"), (["--dsn", "mysql://fleet:hunter2@db"], "PostgreSQL URL")]
)
def test_serve_explains_a_missing_or_wrong_dsn(arguments, message):
    run = packwatch("serve", *arguments)
    assert run.returncode == 2
    assert message in run.stderr and "hunter2" not in run.stderr and "Traceback" not in run.stderr
