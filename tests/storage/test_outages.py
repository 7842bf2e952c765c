"""Samples and alerts outlast a database that is gone, hung or forgetful, and are written once."""

import asyncio
import logging
import shutil

import numpy as np
import pytest

from packwatch.common.errors import InputError
from packwatch.storage import reader as reader_module
from packwatch.storage import store as store_module
from packwatch.storage.reader import StorageUnavailable
from tests.storage.made import NOON, alert, at, running, samples, until
from tests.storage.servers import Link, fetch, value

pytestmark = pytest.mark.slow


async def stored(dsn):
    """The seconds after noon of every stored sample, having checked that the roll-ups count each once."""
    rows = await fetch(dsn, "SELECT time FROM packwatch.pack_samples ORDER BY time")
    assert await value(dsn, "SELECT sum(samples) FROM packwatch.cell_hours WHERE cell = 1") == len(rows)
    return [row[0].timestamp() - NOON for row in rows]


def add(store, seconds):
    for second in seconds:
        store.add_samples("rig", samples(NOON + second))


async def test_a_database_that_is_gone_at_start_and_later_gets_everything(dsn, tmp_path, caplog):
    async with Link(dsn) as link:
        link.cut()
        async with running(tmp_path, link.dsn) as store:
            add(store, range(40))
            store.add_alert(alert())
            await until(lambda: store.health().spooled_bytes)
            health = store.health()
            assert (health.connected, health.queued_samples) == (False, 40)
            assert "127.0.0.1" in health.problems[0]
            with pytest.raises(StorageUnavailable):
                await store.reader.alerts()
            assert await store.acknowledged_elsewhere(["a1"]) == {}

        link.down = False
        caplog.clear()
        async with running(tmp_path, link.dsn) as store:
            await store.drain()
            link.cut()
            add(store, range(40, 90))
            await until(lambda: not store.health().connected)
            await asyncio.sleep(1)  # several attempts
            link.down = False
            await store.drain()
            assert store.health().problems == []
            assert (await store.reader.alerts())["alerts"] == [alert()]

    assert await stored(dsn) == list(range(90))
    assert len([record for record in caplog.records if record.levelno >= logging.WARNING]) == 1
    assert list((tmp_path / "spool").rglob("*.spool")) == []


async def test_a_commit_whose_reply_is_lost_is_not_written_twice(dsn, tmp_path):
    async with Link(dsn) as link, running(tmp_path, link.dsn, write_every_s=300) as store:
        await store.drain()
        await asyncio.sleep(0.5)
        link.lose_next_commit_reply = True
        add(store, range(70))
        await store.drain()
        assert not link.lose_next_commit_reply
    assert await stored(dsn) == list(range(70))


async def test_a_hung_database_holds_up_nothing_and_a_kill_then_loses_nothing(
    postgresql, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader_module, "PATIENCE_S", 0.2)
    monkeypatch.setattr(store_module, "LATE_S", 0.2)
    monkeypatch.setattr(store_module, "FLUSH_S", 0.2)
    async with Link(postgresql) as link, running(tmp_path / "live", link.dsn) as store:
        await store.drain()
        link.flowing.clear()
        for first in (0, 30):  # the first are stuck on their way, and the rest behind them
            add(store, range(first, first + 30))
            before = store.health().spooled_bytes
            await until(lambda before=before: store.health().spooled_bytes > before)
            await until(lambda: any("behind" in problem for problem in store.health().problems))
        with pytest.raises(StorageUnavailable, match="did not answer"):
            await store.reader.pack_history("rig", at(NOON), at(NOON + 60), 100)
        shutil.copytree(tmp_path / "live", tmp_path / "as a kill leaves it")

    monkeypatch.undo()
    async with running(tmp_path / "as a kill leaves it", postgresql) as store:
        await store.drain()
    assert await stored(postgresql) == list(range(60))


async def test_what_the_limit_drops_is_counted_and_alerts_are_kept(postgresql, tmp_path):
    async with Link(postgresql) as link:
        link.cut()
        async with running(tmp_path, link.dsn, spool_limit_mb=0.02) as store:
            store.add_alert(alert())
            add(store, range(400))
            await until(lambda: store.health().lost_samples)
            link.down = False
            await store.drain()
            lost = store.health().lost_samples
    assert await stored(postgresql) == list(range(lost, 400))
    assert await value(postgresql, "SELECT id FROM packwatch.alerts") == "a1"


async def test_a_spool_that_cannot_be_written_does_not_keep_samples_from_the_database(postgresql, tmp_path):
    (tmp_path / "spool").write_text("in the way")
    async with running(tmp_path, postgresql) as store:
        add(store, range(250))
        await store.drain()
        (tmp_path / "spool").unlink()
        await until(lambda: not store.health().problems)
    assert await stored(postgresql) == list(range(250))


async def test_a_record_that_the_database_refuses_is_set_aside(postgresql, tmp_path):
    async with running(tmp_path, postgresql) as store:
        for each in (alert("a"), alert("b", raised_at="yesterday-ish"), alert("c")):
            store.add_alert(each)
        await store.drain()
        assert {each["id"] for each in (await store.reader.alerts())["alerts"]} == {"a", "c"}
    assert b"yesterday-ish" in (tmp_path / "spool" / "alerts" / "refused").read_bytes()


async def test_samples_between_two_writes_go_in_one_transaction(postgresql, tmp_path):
    async with running(tmp_path, postgresql, write_every_s=300) as store:
        await store.drain()
        await asyncio.sleep(0.5)
        for second in range(3):
            before = store.health().spooled_bytes
            add(store, [second])
            await until(lambda before=before: store.health().spooled_bytes > before)
        await store.drain()
    counts = "SELECT count(*), count(DISTINCT xmin::text) FROM packwatch_data.samples"
    assert tuple((await fetch(postgresql, counts))[0]) == (3, 1)


async def test_closing_writes_what_was_just_added(postgresql, tmp_path):
    async with running(tmp_path, postgresql, write_every_s=300) as store:
        await store.drain()
        store.add_samples("rig", samples(NOON + np.arange(5)))
    assert await stored(postgresql) == list(range(5))


async def test_draining_gives_up_on_a_database_that_stays_away(postgresql, tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "DRAIN_PATIENCE_S", 0.3)
    async with Link(postgresql) as link:
        link.cut()
        async with running(tmp_path, link.dsn) as store:
            add(store, range(3))
            with pytest.raises(InputError, match="3 samples wait in"):
                await store.drain()
