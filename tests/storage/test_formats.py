"""A database, a backup and a spool of each version there has been. Every later version opens them whole.

All hold the same eight samples of three cells, and one alert. A new version adds files, and changes none.
"""

import shutil
from pathlib import Path

import pytest

from packwatch.storage import backup, spool
from tests.storage.made import NOON, alert, at, running, samples, state, times, voltage
from tests.storage.servers import execute, has_timescaledb, value
from tests.support import packwatch

FORMATS = Path(__file__).parent / "formats"
KEEP = ("keep_samples_days", "keep_minutes_days", "keep_hours_days")
TIME_S = [NOON + 3580 + 5 * step for step in range(8)]


async def assert_whole(dsn, folder, states):
    (folder / "site-id").write_text("version-1\n")
    # The files grow old, which retention must not hold against them.
    async with running(folder, dsn, {"rig": 3}, **dict.fromkeys(KEEP, 36_500)) as store:
        await store.drain()
        cell = await store.reader.cell_history("rig", 2, at(NOON), at(NOON + 7200), 100)
        pack = await store.reader.pack_history("rig", at(NOON), at(NOON + 7200), 100)
        assert (await store.reader.alerts())["alerts"] == [alert()]
        assert await store.reader.states() == states
    assert times(cell) == TIME_S
    assert cell["voltage_v"] == [None if step == 2 else voltage(t, 2) for step, t in enumerate(TIME_S)]
    assert (cell["r0_ohm"], cell["bleed_ah"], pack["charge_limiting_cell"]) == (
        [0.004] * 8,
        [0.018] * 8,
        [3] * 8,
    )
    assert None not in cell["soc"] + pack["current_offset_a"]
    assert await value(dsn, "SELECT sum(samples) FROM packwatch.cell_hours") == 24
    return pack


@pytest.mark.parametrize("dump", sorted(FORMATS.glob("database-*.sql")), ids=lambda path: path.stem)
async def test_a_database_is_upgraded_whole(dump, dsn, tmp_path):
    await execute(dsn, dump.read_text())
    await assert_whole(dsn, tmp_path, [state(cells=3)])
    if await has_timescaledb(dsn):  # which the dump was made without
        assert await value(dsn, "SELECT count(*) FROM timescaledb_information.hypertables") == 5


@pytest.mark.parametrize("version", range(1, backup.VERSION + 1))
async def test_a_backup_is_restored_whole(version, postgresql, tmp_path):
    assert packwatch("restore", FORMATS / f"backup-{version}.gz", "--dsn", postgresql).returncode == 0
    await assert_whole(postgresql, tmp_path, [state(cells=3)])


@pytest.mark.parametrize("version", range(1, spool.VERSION + 1))
async def test_a_spool_is_written_whole(version, postgresql, tmp_path):
    for kind in ("samples", "alerts"):
        (folder := tmp_path / "spool" / kind).mkdir(parents=True)
        shutil.copy(FORMATS / f"{kind}-{version}.spool", folder / "000000000001.spool")
    pack = await assert_whole(postgresql, tmp_path, [])
    stated = pytest.approx(list(samples(TIME_S).pack["bms_soc"]), rel=1e-5)
    assert pack["bms_soc"] == (stated if version > 1 else [None] * 8)
