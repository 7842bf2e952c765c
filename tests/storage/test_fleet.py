"""Several sites on one database."""

import asyncio
import shutil

import pytest

from packwatch.common.errors import InputError
from packwatch.storage.reader import StorageUnavailable, open_reader
from packwatch.storage.schema import migrations
from tests.storage.made import NOON, running, samples, state, until
from tests.storage.servers import Link, execute, fetch, has_timescaledb, value
from tests.support import packwatch

pytestmark = pytest.mark.slow


async def visit(folder, dsn, name, time_s=NOON):
    async with running(folder, dsn, {name: 4}) as store:
        store.add_samples(name, samples(time_s))
        await store.drain()


async def counts(dsn):
    return dict(await fetch(dsn, "SELECT pack, count(*) FROM packwatch.pack_samples GROUP BY pack"))


async def test_sites_that_start_together_migrate_once(dsn, tmp_path, caplog):
    await asyncio.gather(*(visit(tmp_path / str(site), dsn, f"pack {site}") for site in range(6)))
    assert await counts(dsn) == {f"pack {site}": 1 for site in range(6)}
    timescaledb = await has_timescaledb(dsn)
    applied = [row[0] for row in await fetch(dsn, "SELECT number FROM packwatch_data.migrations ORDER BY 1")]
    assert applied == [each.number for each in migrations() if timescaledb or not each.needs_timescaledb]
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


async def test_of_sites_that_race_for_a_name_one_gets_it(dsn, tmp_path):
    ends = await asyncio.gather(
        *(visit(tmp_path / str(n), dsn, "rig", NOON + n) for n in range(4)), return_exceptions=True
    )
    assert sorted(type(end).__name__ for end in ends) == ["InputError"] * 3 + ["NoneType"]
    assert await counts(dsn) == {"rig": 1}


async def test_a_name_is_refused_to_another_site_until_it_is_released(postgresql, tmp_path):
    await visit(tmp_path / "old", postgresql, "rig")
    with pytest.raises(InputError, match=r"'rig' belongs to another site.*packwatch release"):
        async with running(tmp_path / "new", postgresql, {"a free name": 4, "rig": 4}) as store:
            await store.drain()
    assert await value(postgresql, "SELECT array_agg(pack) FROM packwatch.packs") == ["rig"]

    mistyped = packwatch("release", "rog", "--dsn", postgresql)
    assert (mistyped.returncode, "Did you mean 'rig'?" in mistyped.stderr) == (2, True)
    assert packwatch("release", "rig", "--dsn", postgresql).returncode == 0
    await visit(tmp_path / "new", postgresql, "rig", NOON + 1)
    assert await counts(postgresql) == {"rig": 2}
    with pytest.raises(InputError, match="another site"):
        await visit(tmp_path / "old", postgresql, "rig", NOON + 2)


async def test_a_clash_found_after_an_outage_never_mixes_two_packs(postgresql, tmp_path):
    await visit(tmp_path / "first", postgresql, "rig")
    async with Link(postgresql) as link:
        link.cut()
        async with running(tmp_path / "second", link.dsn) as store:
            store.add_samples("rig", samples(NOON + 1))
            link.down = False
            await until(lambda: "another site" in store.health().problems[0])
    await visit(tmp_path / "second", postgresql, "renamed")
    assert await counts(postgresql) == {"rig": 1, "renamed": 1}
    assert (tmp_path / "second" / "spool" / "samples" / "refused").exists()


async def test_two_copies_of_one_data_folder_do_not_both_write(postgresql, tmp_path):
    async with running(tmp_path / "card", postgresql) as original:
        await original.drain()
        shutil.copytree(tmp_path / "card", tmp_path / "clone")
        await visit(tmp_path / "clone", postgresql, "rig")
        original.add_samples("rig", samples(NOON + 1))
        with pytest.raises(InputError, match="a copy of this data folder"):
            await original.drain()
        assert original.health().queued_samples == 1
    assert await counts(postgresql) == {"rig": 1}


async def test_a_newer_schema_is_refused(postgresql, tmp_path):
    await visit(tmp_path, postgresql, "rig")
    await execute(postgresql, "INSERT INTO packwatch_data.migrations VALUES (9999, 'from the future')")
    with pytest.raises(InputError, match=r"schema version 9999.*Upgrade"):
        await visit(tmp_path, postgresql, "rig")
    with pytest.raises(StorageUnavailable, match="schema version 9999"):
        await open_reader(postgresql).states()


async def test_a_reader_gets_the_newest_state_of_every_site(dsn, tmp_path):
    reader = open_reader(dsn)
    with pytest.raises(StorageUnavailable, match="no packwatch daemon has written"):
        await reader.states()
    async with running(tmp_path / "a", dsn, {"van": 3}) as van, running(tmp_path / "b", dsn) as rig:
        van.set_state(state("van", cells=3))
        rig.set_state(state(time_s=NOON - 1))
        rig.set_state(state())
        await asyncio.gather(van.drain(), rig.drain())
        before = await reader.states()
        assert before == [state(), state("van", cells=3)]
        rig.set_state(state(time_s=NOON + 1))
    after = await reader.states()
    await reader.close()
    assert after[0] == state(time_s=NOON + 1)
    assert after[1] is before[1]
