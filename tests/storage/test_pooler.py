"""Through a real PgBouncer in transaction mode."""

import os
import shutil

import numpy as np
import pytest

from packwatch.common.errors import InputError
from packwatch.storage.backup import backup_lines
from packwatch.storage.location import opened
from tests.storage.made import NOON, alert, at, running, samples, state, times
from tests.storage.servers import Link, pgbouncer

PGBOUNCER = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
pytestmark = pytest.mark.skipif(not PGBOUNCER, reason="needs pgbouncer")


@pytest.fixture
async def pooled(postgresql):
    async with Link(postgresql) as link:
        with pgbouncer(PGBOUNCER, link) as dsn:
            yield dsn


async def test_everything_is_written_read_and_backed_up(pooled, tmp_path, caplog):
    async with running(tmp_path, pooled) as store:
        store.add_alert(alert())
        store.set_state(state())
        for first in range(0, 150, 50):
            store.add_samples("rig", samples(NOON + first + np.arange(50)))
            await store.drain()
            history = await store.reader.cell_history("rig", 2, at(NOON), at(NOON + 200), 1000)
            assert times(history) == list(NOON + np.arange(first + 50))
        assert (await store.reader.acknowledge("a1"))["acknowledged_at"]
        assert await store.reader.states() == [state()]
    async with opened(pooled) as database:
        assert b'"cell_hours"' in b"".join([line async for line in backup_lines(database)])
    assert caplog.messages == []


async def test_a_setting_that_the_pooler_does_not_pass_on_is_refused_at_start(pooled, tmp_path):
    with pytest.raises(InputError, match=r"work_mem.*take it out"):
        async with running(tmp_path, f"{pooled}?work_mem=8MB"):
            pass
