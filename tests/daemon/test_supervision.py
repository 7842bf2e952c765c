import asyncio
import json
import logging
import time
from contextlib import asynccontextmanager

import can
import pytest

from packwatch.daemon import pack as packs
from packwatch.daemon import station as stations
from packwatch.daemon.config import load_config
from packwatch.daemon.logs import start_logging
from packwatch.daemon.station import Station
from packwatch.daemon.supervisor import Supervisor
from packwatch.daemon.warm_up import warm_up
from packwatch.records.state import iso
from packwatch.storage.checkpoint import CheckpointFile
from packwatch.storage.reader import AlertFilter
from packwatch.storage.store import Store
from tests.signals.bus import LEAF_MV, LEAF_REPLY, reply_frames
from tests.storage import made
from tests.support import eventually, free_port

pytestmark = pytest.mark.slow


def until(condition):
    return asyncio.to_thread(eventually, condition)


@asynccontextmanager
async def running(folder):
    """The daemon of the folder's pack.toml, without its HTTP server."""
    config, data_dir = load_config(folder / "pack.toml"), folder / "data"
    data_dir.mkdir(exist_ok=True)
    store = Store(config.storage, data_dir, {pack.name: pack.cells for pack in config.packs})
    await store.start()
    try:
        station = Station(config, store, data_dir)
        warm_up(station.packs.values())
        station.start(resume=True)
        yield station, store
        await station.stop()
    finally:
        await store.close()


def absent_database(more=""):
    return f'[storage]\ndsn = "postgresql://me@127.0.0.1:{free_port()}/none"\n{more}'


@pytest.fixture
async def station(rig, monkeypatch):
    monkeypatch.setattr(stations, "_RESTART_AFTER_S", 1)
    rig.configure(rig.pack_table("other", estimator="coulomb"), estimator="coulomb")
    async with running(rig.folder) as (station, _):
        await until(lambda: station.board.packs["rig"].state["soc"] and not station.problems())
        yield station


async def test_one_pack_s_failure_is_named_spares_the_other_and_mends_itself(station, rig, caplog):
    def state(name):
        return station.board.packs[name].state

    rig.feed.amps = 50
    await until(lambda: state("rig")["net_ah"] > 0.05)
    station.packs["rig"].monitor.feed = lambda readings: 1 / 0
    await until(lambda: state("rig")["stale"])
    before = state("rig")
    assert station.problems() == ["Pack rig: it failed with ZeroDivisionError, and is starting again."]
    assert "ZeroDivisionError" in caplog.text
    frames = state("other")["frames_received"]
    await until(lambda: not state("rig")["stale"] and not station.problems())
    assert state("other")["frames_received"] > frames
    assert all(state("rig")[count] >= before[count] for count in ("frames_received", "net_ah"))
    counters = station.counters().packs["rig"]
    assert counters.counts["frames"] + counters.frames_lost >= frames


async def test_lost_frames_raise_data_loss(station):
    station.packs["rig"].source.bus.reader.dropped = 7
    alert, *_ = await until(station.alerts)
    assert (alert["kind"], alert["evidence"]["frames"]) == ("data_loss", 7)


async def test_samples_dropped_at_the_spool_s_limit_raise_data_loss(rig):
    rig.configure(absent_database("spool_limit_mb = 0.02"), estimator="coulomb")
    async with running(rig.folder) as (station, store):
        for second in range(400):
            store.add_samples("rig", made.samples(made.NOON + second))
        (alert,) = await until(station.alerts)
        assert alert["kind"] == "data_loss"
        assert 0 < alert["evidence"]["samples"] <= station.counters().samples_lost


async def test_an_alert_raised_before_the_clock_is_set_gets_its_true_time_everywhere(rig, monkeypatch):
    async def stored():
        return (await station.reader.alerts(AlertFilter(kind="over_voltage")))["alerts"]

    webhook = f'[notify.ops]\nwebhook = "http://127.0.0.1:{free_port()}"\ngroup_s = 0\n'
    rig.configure(webhook, estimator="coulomb", max_voltage_v=3.0, min_voltage_v=2.0)
    began_s, true_time = time.time(), time.time
    monkeypatch.setattr(time, "time", lambda: true_time() - began_s + 60)
    async with running(rig.folder) as (station, _):
        (early,) = await until(station.alerts)
        assert early["raised_at"].startswith("1970")
        monkeypatch.undo()
        (alert,) = await until(
            lambda: [each for each in station.alerts() if each["raised_at"] > iso(began_s)]
        )
        assert (alert["id"], alert["raised_at"] < iso(time.time())) == (early["id"], True)
        assert (await made.until(stored))[0]["raised_at"] == alert["raised_at"]
    (event,) = json.loads((rig.folder / "data/outbox.json").read_text())["routes"]["ops"]["sending"]["events"]
    assert event["alert"]["raised_at"] == alert["raised_at"]


async def test_a_torn_outbox_raises_data_loss_and_open_alerts_are_sent_again(rig):
    webhook = f'[notify.ops]\nwebhook = "http://127.0.0.1:{free_port()}"\n'
    rig.configure(absent_database(webhook), estimator="coulomb", max_voltage_v=3.0, min_voltage_v=2.0)
    async with running(rig.folder) as (station, _):
        (alert,) = await until(station.alerts)
    outbox = rig.folder / "data" / "outbox.json"
    outbox.write_bytes(outbox.read_bytes()[:60])
    async with running(rig.folder) as (station, _):
        (loss,) = await until(lambda: [each for each in station.alerts() if each["kind"] == "data_loss"])
        assert loss["message"].startswith("The outbox was damaged")
    assert alert["id"] in outbox.read_text()


async def test_an_acknowledgement_made_in_the_database_reaches_the_daemon(station):
    station.packs["rig"].source.bus.reader.dropped = 7
    alert, *_ = await until(station.alerts)
    stored = await made.until(lambda: station.reader.acknowledge(alert["id"]))
    (seen,) = await until(lambda: [each for each in station.alerts() if each["acknowledged_at"]])
    assert (seen["id"], seen["acknowledged_at"]) == (alert["id"], stored["acknowledged_at"])


async def test_a_reset_cell_is_forgotten_in_the_checkpoint_too(station, rig):
    await until(lambda: all(cell["soc"] for cell in station.board.packs["rig"].state["cells"]))
    rig.feed.silent = True
    await until(lambda: station.board.packs["rig"].state["age_s"] > 2)
    await station.reset_cells("rig", [3])
    station.packs["rig"].restart()
    assert [cell["cell"] for cell in station.packs["rig"].state()["cells"] if cell["soc"] is None] == [3]


async def test_checkpoints_recur_and_a_disk_that_refuses_them_stops_nothing(rig, monkeypatch):
    assert packs.CHECKPOINT_EVERY_S <= 10
    monkeypatch.setattr(packs, "CHECKPOINT_EVERY_S", packs._SOONEST_CHECKPOINT_S)
    monkeypatch.setattr("packwatch.daemon.saving.SLOW_EVERY_S", 0.5)
    rig.configure(absent_database(), estimator="coulomb")
    file = CheckpointFile(rig.folder / "data", "rig")
    async with running(rig.folder) as (station, _):
        file.path.parent.write_text("in the way")
        await until(lambda: "checkpoint cannot be written" in str(station.problems()))
        file.path.parent.unlink()
        await until(lambda: file.path.with_suffix(".previous").exists())
        assert "checkpoint" not in str(station.problems())
        assert station.supervisor.restarts == 0
    assert file.read().time_s == pytest.approx(
        station.packs["rig"].source.clock.wall(station.packs["rig"].monitor.last.time_s[0]), abs=0.01
    )


async def test_the_alerts_of_a_removed_pack_are_cleared_and_kept(rig):
    async def stored(is_open):
        page = await station.reader.alerts(AlertFilter(kind="over_voltage", open=is_open))
        return {alert["pack"] for alert in page["alerts"]}

    async def have(is_open, packs):
        return await stored(is_open) == packs

    keys = {"estimator": "coulomb", "max_voltage_v": 3.0, "min_voltage_v": 2.0}
    rig.configure(rig.pack_table("other", **keys), **keys)
    async with running(rig.folder) as (station, _):
        await made.until(lambda: have(True, {"rig", "other"}))
    rig.configure(**keys)
    async with running(rig.folder) as (station, _):
        await made.until(lambda: have(False, {"other"}))
        assert await stored(True) == {"rig"}
        await until(lambda: CheckpointFile(rig.folder / "data", "other").read().alerts == [])


@pytest.mark.parametrize("poll", [False, True])
async def test_the_daemon_sends_on_the_bus_only_with_poll(tmp_path, request, poll):
    (tmp_path / "pack.toml").write_text(
        '[[packs]]\nname = "rig"\ncells = 96\nmodel = "nmc"\ncapacity_ah = 60\nestimator = "coulomb"\n'
        f'source = {{interface = "virtual", channel = "{request.node.name}"}}\n'
        f'signals = {{profile = "nissan-leaf", poll = {json.dumps(poll)}}}\n{absent_database()}'
    )
    sent = set()

    def exchange():
        """The BMS answers whoever asked, which may be a tester that the daemon does not hear."""
        for message in reply_frames(0, 0x7BB, LEAF_REPLY):
            bms.send(message)
        sent.update(message.arbitration_id for message in iter(lambda: bms.recv(0), None))
        state = station.board.packs["rig"].state
        return state["cells"][95]["voltage_v"] == LEAF_MV[95] / 1e3 and state["frames_received"] > 1000

    with can.Bus(request.node.name, "virtual") as bms:
        async with running(tmp_path) as (station, _):
            await until(lambda: exchange() and (sent or not poll))
        exchange()
    assert sent == ({0x79B} if poll else set())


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
