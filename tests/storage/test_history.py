"""What goes in comes back: as stored, in buckets, and from the roll-ups."""

from datetime import UTC, datetime

import numpy as np
import pytest

from packwatch.records import state
from packwatch.storage import columns, history
from packwatch.storage.history import CellHistory, PackHistory
from tests.storage.made import NOON, at, running, samples, times, voltage
from tests.storage.servers import fetch, value

DAY = (at(NOON - 43_200), at(NOON + 43_200))


def test_every_figure_of_a_sample_has_a_column():
    assert (columns.PACK, columns.SLOW) == (state.PACK_COLUMNS, state.SLOW_CELL_COLUMNS)


async def test_samples_that_fit_come_back_as_stored(dsn, tmp_path):
    sent = samples(NOON + 50 + np.arange(60) * 0.25)  # four a second, over the turn of a minute
    sent.cells["voltage_v"][:, 1] += 9  # a 12 V block
    sent.cells["voltage_v"][7, 1], sent.cells["soc"][8, 1], sent.pack["current_a"][9] = np.nan, np.nan, np.inf
    async with running(tmp_path, dsn) as store:
        store.add_samples("rig", sent)
        await store.drain()
        cell = await store.reader.cell_history("rig", 2, *DAY, 60)
        pack = await store.reader.pack_history("rig", *DAY, 60)

    assert (cell.keys(), pack.keys()) == (
        CellHistory.__annotations__.keys(),
        PackHistory.__annotations__.keys(),
    )
    assert cell["time"] == pack["time"] == [state.iso(time_s) for time_s in sent.time_s]
    assert cell["bucket_s"] is None
    assert cell["voltage_v"] == [None if np.isnan(v) else round(v, 4) for v in sent.cells["voltage_v"][:, 1]]
    assert (cell["soc"][8], pack["current_a"][9]) == (None, None)
    np.testing.assert_allclose(np.array(cell["soc"], float), sent.cells["soc"][:, 1], atol=5.1e-5)
    for name in columns.SLOW:
        assert cell[name] == pytest.approx(sent.cells[name][:, 1]), name
    for name in columns.PACK[1:]:
        assert pack[name] == pytest.approx(sent.pack[name]), name
    assert cell["median_voltage_v"] == pytest.approx(np.nanmedian(sent.cells["voltage_v"], axis=1))
    assert cell["median_r0_ohm"] == pytest.approx(np.median(sent.cells["r0_ohm"], axis=1))
    assert pack["cell_max_v"] == pytest.approx(np.nanmax(sent.cells["voltage_v"], axis=1))


@pytest.mark.parametrize(("most_rows", "unit_s"), [(10_000, 1), (200, 60), (1, 3600)])
async def test_buckets_are_the_same_from_samples_minutes_and_hours(
    dsn, tmp_path, monkeypatch, most_rows, unit_s
):
    monkeypatch.setattr(history, "MOST_ROWS", most_rows)
    time_s = NOON + np.sort(np.random.default_rng(1).choice(9000, 700, replace=False))
    sent = samples(time_s)
    async with running(tmp_path, dsn) as store:
        store.add_samples("rig", sent)
        await store.drain()  # leaves the last minute and the last hour open
        for points in (1, 2, 7, 30):
            cell = await store.reader.cell_history("rig", 3, *DAY, points)
            assert 0 < len(cell["time"]) <= points
            assert cell["bucket_s"] % unit_s == 0
            bucket = np.searchsorted(times(cell), time_s, side="right") - 1
            volts = [voltage(time_s[bucket == index], 3) for index in range(len(cell["time"]))]
            assert cell["voltage_v"] == pytest.approx([each.mean() for each in volts], abs=1e-6)
            assert cell["voltage_min_v"] == [each.min() for each in volts]
            assert cell["voltage_max_v"] == [each.max() for each in volts]
            assert cell["r0_ohm"] == pytest.approx([0.006] * len(volts))
            current_a = np.bincount(bucket, sent.pack["current_a"]) / np.bincount(bucket)
            assert cell["current_a"] == pytest.approx(current_a, abs=1e-6)
        pack = await store.reader.pack_history("rig", *DAY, 1)
    assert pack["discharge_limiting_cell"] == [1]
    assert pack["current_max_a"] == pytest.approx([sent.pack["current_a"].max()])


async def test_the_range_includes_both_ends_and_nothing_else(dsn, tmp_path):
    async with running(tmp_path, dsn, {"rig": 4, "other": 4}) as store:
        store.add_samples("rig", samples(NOON + np.arange(200)))
        store.add_samples("other", samples(NOON + 0.5 + np.arange(200)))
        await store.drain()
        read = store.reader.cell_history
        assert times(await read("rig", 1, at(NOON + 58), at(NOON + 61), 9)) == list(NOON + np.arange(58, 62))
        assert times(await read("rig", 1, at(NOON + 7), at(NOON + 190), 9))[0] == NOON + 7
        assert (await read("rig", 1, at(NOON + 0.1), at(NOON + 0.9), 9))["time"] == []
        assert (await read("rig", 1, at(NOON + 9), at(NOON), 9))["time"] == []
        assert (await read("no\0ne'; --", 1, *DAY, 9))["time"] == []
        always = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)
        assert (await read("rig", 10**30, *always, 10**30))["voltage_v"] == [None] * 200


async def test_a_clock_that_steps_back_overwrites_nothing(dsn, tmp_path):
    first, again = samples(NOON + np.arange(0, 180, 2)), samples(NOON + np.arange(30, 90))
    again.cells["voltage_v"][:] = 3.0
    async with running(tmp_path, dsn) as store:
        for sent in (first, again, samples(NOON + 3 * 86_400)):
            store.add_samples("rig", sent)
            await store.drain()
        cell = await store.reader.cell_history("rig", 1, *DAY, 1000)
        assert (store.health().written_samples, store.health().duplicate_samples) == (121, 30)

    stored = dict(zip(times(cell), cell["voltage_v"], strict=True))
    assert [stored.pop(time_s) for time_s in first.time_s] == list(voltage(first.time_s, 1))
    assert list(stored.values()) == [3.0] * 30
    minutes = await fetch(
        dsn, "SELECT samples, voltage_min_v = 3 FROM packwatch.cell_minutes WHERE cell = 1 ORDER BY time"
    )
    assert list(map(tuple, minutes)) == [(45, True), (45, True), (30, False), (1, False)]


async def test_a_clock_that_is_not_set_makes_no_rows(postgresql, tmp_path):
    async with running(tmp_path, postgresql) as store:
        store.add_samples("rig", samples([12.0, 13.0]))
        await store.drain()
        assert (store.health().lost_samples, "clock" in store.health().problems[0]) == (2, True)
        store.add_samples("rig", samples(NOON))
        await store.drain()
        assert store.health().problems == []
    assert await value(postgresql, "SELECT min(time) FROM packwatch.pack_samples") == at(NOON)


async def test_a_pack_may_change_its_cell_count_between_runs(dsn, tmp_path):
    for run, cells in enumerate((4, 6, 3)):
        async with running(tmp_path, dsn, {"rig": cells}) as store:
            store.add_samples("rig", samples(NOON + 10 * run + np.arange(2), cells))
            await store.drain()
            fifth = await store.reader.cell_history("rig", 5, *DAY, 1000)
    assert fifth["voltage_v"] == [None, None, *voltage(NOON + np.array([10, 11]), 5), None, None]
    hours = await fetch(dsn, "SELECT cell, r0_ohm FROM packwatch.cell_hours ORDER BY cell")
    assert dict(hours) == pytest.approx({cell: cell * 0.002 for cell in range(1, 7)})


async def test_extreme_values_do_not_stop_the_roll_ups(dsn, tmp_path):
    sent = samples(NOON + np.arange(4))
    sent.pack["current_a"][:] = [1.5e-45, 0, 0, 0]
    sent.pack["voltage_v"][:] = 3e38
    sent.cells["soc"][:] = 1e300
    async with running(tmp_path, dsn) as store:
        store.add_samples("rig", sent)
        await store.drain()
    (minute,) = await fetch(dsn, "SELECT current_a, voltage_v, median_soc FROM packwatch.pack_minutes")
    assert tuple(minute) == (0, None, None)
