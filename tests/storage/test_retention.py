"""Retention, compression and roll-ups, with time made to pass by moving back when things were stored."""

import numpy as np
import pytest

from packwatch.records.state import iso
from packwatch.storage import store as store_module
from tests.storage.made import NOON, alert, at, running, samples, times, until, voltage
from tests.storage.servers import execute, fetch, has_timescaledb, run_jobs, value

pytestmark = pytest.mark.slow

LONG_AGO = 1_500_001_200.0  # on the hour, in 2017
VIEWS = ("pack_samples", "cell_minutes", "cell_hours", "pack_minutes", "pack_hours", "pack_days")


async def store_log(folder, dsn, start_s, **settings):
    """Two hours, with a sample every 20 minutes and a second later."""
    async with running(folder, dsn, **settings) as store:
        store.add_samples("rig", samples(start_s + np.add.outer(np.arange(0, 7200, 1200), [0, 1]).ravel()))
        await store.drain()


async def let_days_pass(folder, dsn, days):
    for table in ("hours", "alerts"):
        await execute(
            dsn, f"UPDATE packwatch_data.{table} SET stored_at = stored_at - interval '{days} days'"
        )
    async with running(folder, dsn, write_every_s=300) as store:
        await store.drain()
        await store.drain()  # the second turn comes after the first one's upkeep
    if await has_timescaledb(dsn):
        await execute(
            dsn,
            f"UPDATE _timescaledb_catalog.chunk SET creation_time = creation_time - interval '{days} days'",
        )
        for task in ("policy_compression", "drop_expired_chunks", "policy_refresh_continuous_aggregate"):
            await run_jobs(dsn, task)


async def rows(dsn):
    return [await value(dsn, f"SELECT count(*) FROM packwatch.{view}") for view in VIEWS]


@pytest.fixture
async def timescaledb(dsn, tmp_path):
    await store_log(tmp_path, dsn, NOON)
    if not await has_timescaledb(dsn):
        pytest.skip("is about TimescaleDB")
    return dsn


async def test_an_old_log_gets_its_full_time_at_each_resolution(dsn, tmp_path):
    await store_log(tmp_path, dsn, LONG_AGO, keep_samples_days=3, keep_minutes_days=10, keep_hours_days=100)
    await let_days_pass(tmp_path, dsn, 2)  # by a run that names no periods, and so changes none
    assert await rows(dsn) == [12, 24, 8, 6, 2, 1]

    for days, left, bucket_s in ((2, [0, 24, 8, 6, 2, 1], 60), (8, [0, 0, 8, 0, 2, 1], 3600)):
        await let_days_pass(tmp_path, dsn, days)
        assert await rows(dsn) == left
        async with running(tmp_path, dsn) as store:
            cell = await store.reader.cell_history("rig", 2, at(LONG_AGO), at(LONG_AGO + 7200), 1000)
        assert (cell["bucket_s"], times(cell)[0]) == (bucket_s, LONG_AGO)
        assert None not in cell["voltage_v"] + cell["r0_ohm"] + cell["current_a"]

    await store_log(tmp_path, dsn, LONG_AGO - 365 * 86_400)  # older still, and stored later
    await let_days_pass(tmp_path, dsn, 1)
    assert await rows(dsn) == [12, 24, 16, 6, 4, 2]
    await let_days_pass(tmp_path, dsn, 131)
    assert await rows(dsn) == [0] * 6
    assert await value(dsn, "SELECT count(*) FROM packwatch_data.hours") == 0


async def test_a_late_sample_does_not_replace_the_roll_up_of_those_that_have_expired(postgresql, tmp_path):
    await store_log(tmp_path, postgresql, NOON)
    await let_days_pass(tmp_path, postgresql, 8)
    async with running(tmp_path, postgresql) as store:
        store.add_samples("rig", samples(NOON + 30))
    assert await value(postgresql, "SELECT min(samples) FROM packwatch.cell_minutes") == 2


async def test_a_log_stored_beside_data_that_is_about_to_expire_is_kept(dsn, tmp_path):
    await store_log(tmp_path, dsn, NOON)
    await let_days_pass(tmp_path, dsn, 6)
    await store_log(tmp_path, dsn, NOON + 7200)
    await let_days_pass(tmp_path, dsn, 2)
    assert (
        await value(dsn, "SELECT count(*) FROM packwatch.pack_samples WHERE time >= $1", at(NOON + 7200))
        == 12
    )


async def test_only_cleared_alerts_expire(dsn, tmp_path):
    async with running(tmp_path, dsn, keep_hours_days=5) as store:
        store.add_alert(alert("open"))
        store.add_alert(alert("cleared", cleared_at=iso(NOON + 1)))
        await store.drain()
    for days, left in ((4, ["cleared", "open"]), (2, ["open"])):
        await let_days_pass(tmp_path, dsn, days)
        assert await value(dsn, "SELECT array_agg(id ORDER BY id) FROM packwatch.alerts") == left


async def test_compressed_chunks_are_read_and_take_late_and_repeated_samples(timescaledb, tmp_path):
    await store_log(tmp_path, timescaledb, NOON, keep_samples_days=99, keep_minutes_days=99)
    await let_days_pass(tmp_path, timescaledb, 40)
    chunks = (
        "SELECT is_compressed FROM timescaledb_information.chunks WHERE hypertable_schema = 'packwatch_data'"
    )
    assert [row[0] for row in await fetch(timescaledb, chunks)] == [True] * 5
    async with running(tmp_path, timescaledb) as store:
        store.add_samples("rig", samples(NOON + np.arange(3)))
        await store.drain()
        cell = await store.reader.cell_history("rig", 2, at(NOON), at(NOON + 60), 1000)
    assert cell["voltage_v"] == list(voltage(NOON + np.arange(3), 2))
    await run_jobs(timescaledb, "policy_refresh_continuous_aggregate")
    for view in VIEWS[1:]:
        assert await value(timescaledb, f"SELECT sum(samples) FROM packwatch.{view}") == (
            52 if "cell" in view else 13
        )


async def test_a_late_sample_in_a_compressed_chunk_may_unpack_more_than_the_servers_limit(
    timescaledb, tmp_path
):
    """The limit is lowered to this small pack's size: by default it takes 100 cells and a day to reach it."""
    await store_log(tmp_path, timescaledb, NOON, keep_samples_days=99, keep_minutes_days=99)
    await let_days_pass(tmp_path, timescaledb, 40)
    limit = "timescaledb.max_tuples_decompressed_per_dml_transaction"
    await execute(timescaledb, f"SET {limit} = 5")  # in WebAssembly, all connections are one session
    try:
        async with running(tmp_path, f"{timescaledb}{'&' if '?' in timescaledb else '?'}{limit}=5") as store:
            store.add_samples("rig", samples(NOON + 2))
            await store.drain()
    finally:
        await execute(timescaledb, f"RESET {limit}")
    assert await value(timescaledb, "SELECT sum(samples) FROM packwatch.cell_hours") == 52


async def test_a_failed_job_is_a_problem_until_it_succeeds(timescaledb, tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "UPKEEP_EVERY_S", 0)
    jobs = "SELECT job_id FROM timescaledb_information.jobs WHERE proc_name LIKE 'policy_refresh%'"
    job = await value(timescaledb, jobs)
    await execute(timescaledb, f"SELECT alter_job({job}, next_start => now() + interval '1 day')")
    outcome = f"""
        UPDATE _timescaledb_internal.bgw_job_stat
        SET last_start = now(), last_finish = now(), last_run_success = $1 WHERE job_id = {job}
    """
    async with running(tmp_path, timescaledb) as store:
        await store.drain()

        async def reported(succeeded):
            await execute(timescaledb, outcome, succeeded)  # each time, as a run under way would undo it
            return bool(store.health().problems) != succeeded

        await until(lambda: reported(False))
        assert f"TimescaleDB job {job} (policy_refresh_continuous_aggregate" in store.health().problems[0]
        await until(lambda: reported(True))
