import asyncio
import json
import logging

import pytest

from packwatch.config import load_config
from packwatch.daemon import station as stations
from packwatch.daemon.logs import start_logging
from packwatch.daemon.station import Station
from packwatch.daemon.supervisor import Supervisor
from packwatch.storage.store import Store
from tests.support import eventually


def until(condition):
    return asyncio.to_thread(eventually, condition)


@pytest.fixture
async def station(rig, monkeypatch):
    monkeypatch.setattr(stations, "_RESTART_AFTER_S", 1)
    rig.configure(rig.pack_table("other", estimator="coulomb"), estimator="coulomb")
    config, data_dir = load_config(rig.folder / "pack.toml"), rig.folder / "data"
    data_dir.mkdir()
    store = Store(config.storage, data_dir, {"rig": 12, "other": 12})
    await store.start()
    station = Station(config, store, data_dir)
    for pack in station.packs.values():
        pack.warm_up()
    station.start(resume=True)
    await until(lambda: station.board.packs["rig"].state["soc"] and not station.problems())
    yield station
    await station.stop()
    await store.close()


async def test_one_pack_s_failure_is_named_spares_the_other_and_mends_itself(station, caplog):
    def state(name):
        return station.board.packs[name].state

    station.packs["rig"].monitor.feed = lambda readings: 1 / 0
    await until(lambda: state("rig")["stale"])
    assert station.problems() == ["Pack rig: it failed with ZeroDivisionError, and is starting again."]
    assert "ZeroDivisionError" in caplog.text
    frames = state("other")["frames_received"]
    await until(lambda: not state("rig")["stale"] and not station.problems())
    assert state("other")["frames_received"] > frames


async def test_lost_frames_raise_data_loss(station):
    station.packs["rig"].source.dropped = 7
    alert, *_ = await until(station.alerts)
    assert (alert["kind"], alert["evidence"]["frames"]) == ("data_loss", 7)


async def test_a_task_that_fails_is_named_and_started_again():
    supervisor, runs = Supervisor(), []

    async def work():
        runs.append(None)
        if len(runs) == 1:
            raise ZeroDivisionError

    supervisor.start("work", work)
    await asyncio.sleep(0)
    assert supervisor.failing == {"work": "ZeroDivisionError"}
    await until(lambda: len(runs) > 1 and not supervisor.failing)
    assert supervisor.restarts == 1


def test_a_message_that_repeats_is_logged_once_a_minute_with_its_count(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    start_logging("json")
    for now_s in (100, 101, 102, 170):
        monkeypatch.setattr("packwatch.daemon.logs.time.monotonic", lambda now_s=now_s: now_s)
        logging.getLogger("packwatch.test").error("The disk is full")
    lines = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert [(line["message"], line.get("repeats")) for line in lines] == [
        ("The disk is full", None),
        ("The disk is full", 2),
    ]
