"""Backup and restore, which is also the move from the embedded database to TimescaleDB."""

import asyncio
import gzip
import shutil

import numpy as np
import pytest

from packwatch.records.notes import new_note
from packwatch.storage.location import opened
from tests.storage.made import NOON, alert, cycle, running, samples, state
from tests.storage.servers import value
from tests.support import packwatch

pytestmark = pytest.mark.slow

VIEWS = (
    "pack_samples",
    "cell_samples",
    "pack_minutes",
    "cell_minutes",
    "pack_hours",
    "cell_hours",
    "alerts",
    "weakest_cells",
    "cycles",
    "notes",
)


async def contents(where):
    async with opened(where) as database, database.transaction() as sql:
        return {
            v: list(map(tuple, await sql.rows(f"SELECT * FROM packwatch.{v} ORDER BY 1, 2, 3")))
            for v in VIEWS
        }


@pytest.fixture(scope="module")
def site(postgresql_server, tmp_path_factory):
    """An embedded database, a backup made while its daemon ran, and what it held in the end."""

    async def fill():
        sent = samples(NOON + np.arange(0, 4000, 200.0) + 5)
        sent.cells["voltage_v"][3, 1] = np.nan
        async with running(folder, packs={"rig": 4, "van": 2}) as store:
            store.add_samples("rig", sent)
            store.add_samples("van", samples(NOON + np.arange(3), 2))
            store.add_alert(alert(message='"Ω"\n', modules=[1], snoozed_until="2026-03-02T00:00:00.000Z"))
            store.add_entry("cycles", "rig", cycle())
            store.add_entry("notes", "rig", new_note("rig", NOON, "note", [3], '"Ω"\n'))
            store.set_state(state())
            await store.drain()
            await store.drain()
            assert packwatch("backup", file, "--data-dir", folder).returncode == 0
        return await contents(folder)

    folder, file = tmp_path_factory.mktemp("site"), tmp_path_factory.mktemp("backup") / "site.backup.gz"
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        return folder, file, runner.run(fill())


async def test_the_move_to_a_server_keeps_every_row_and_the_daemon_carries_on(site, dsn, tmp_path):
    _, file, held = site
    for _ in range(2):
        restored = packwatch("restore", file, "--dsn", dsn, timeout=120)
        assert restored.returncode == 0, restored.stderr
        assert await contents(dsn) == held
    assert all(held.values())
    async with running(tmp_path, dsn) as store:
        store.add_samples("rig", samples(NOON + 3806))
        await store.drain()
    assert await value(dsn, "SELECT sum(samples) FROM packwatch.pack_minutes WHERE pack = 'rig'") == 21


async def test_a_backup_restores_into_a_new_data_folder(site, tmp_path):
    _, file, held = site
    assert packwatch("restore", file, "--data-dir", tmp_path / "new").returncode == 0
    assert await contents(tmp_path / "new") == held


async def test_a_copy_of_a_stopped_data_folder_is_a_backup_too(site, tmp_path):
    folder, _, held = site
    assert await contents(shutil.copytree(folder, tmp_path / "copy")) == held


async def test_a_restore_joins_up_with_newer_history_only_once_the_name_is_released(
    site, postgresql, tmp_path
):
    _, file, _ = site
    async with running(tmp_path, postgresql) as store:
        store.add_samples("rig", samples(NOON + 6))  # in a minute that the backup has a sample of
        await store.drain()
    refused = packwatch("restore", file, "--dsn", postgresql)
    assert (refused.returncode, "belongs to another site" in refused.stderr) == (2, True)
    assert await value(postgresql, "SELECT count(*) FROM packwatch.pack_samples") == 1

    assert packwatch("release", "rig", "--dsn", postgresql).returncode == 0
    assert packwatch("restore", file, "--dsn", postgresql).returncode == 0
    for view in ("cell_minutes", "cell_hours"):
        total = f"SELECT sum(samples) FROM packwatch.{view} WHERE pack = 'rig' AND cell = 1"
        assert await value(postgresql, total) == 21


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda whole: whole[:-20], "damaged or cut short"),
        (lambda whole: gzip.decompress(whole).rpartition(b'{"end"')[0], "cut short"),
        (lambda whole: b"time,cell\n", "not a packwatch backup"),
        (lambda whole: gzip.decompress(whole).replace(b'"version":1', b'"version":2'), "newer packwatch"),
    ],
)
async def test_a_spoilt_file_is_refused(site, postgresql, tmp_path, spoil, message):
    (file := tmp_path / "spoilt.gz").write_bytes(spoil(site[1].read_bytes()))
    failed = packwatch("restore", file, "--dsn", postgresql)
    assert (failed.returncode, failed.stderr.count("\n")) == (2, 1)
    assert message in failed.stderr
