import csv
import gzip
import io
import os
import subprocess

import numpy as np
import pytest

from packwatch.records.state import iso
from packwatch.storage import export
from packwatch.storage.export import Selection, csv_pieces
from packwatch.storage.location import opened
from tests.storage.made import NOON, alert, at, running, samples, voltage
from tests.support import PACKWATCH, packwatch

FORMULA = '=HYPERLINK("x","y"),\'z'


async def exported(dsn, **selection):
    async with opened(dsn) as database:
        pieces = [piece async for piece in csv_pieces(database, Selection(**selection))]
    return list(csv.DictReader(io.StringIO("".join(pieces), newline="")))


async def test_every_row_comes_once_and_in_order_however_it_is_cut_up(dsn, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_LINES_AT_ONCE", 28)
    time_s = NOON + 3570 + np.arange(0, 50, 2.5)
    sent = samples(time_s)
    sent.cells["voltage_v"][0, 0] = np.nan
    async with running(tmp_path, dsn, {"rig": 4, "van": 2}) as store:
        store.add_samples("rig", sent)
        store.add_samples("van", samples(NOON, 2))
        await store.drain()
        rows = await exported(dsn, packs=["rig"])  # with its last minute still open

    assert [(row["time"], row["cell"]) for row in rows] == [
        (iso(t), str(c)) for t in time_s for c in (1, 2, 3, 4)
    ]
    assert [row["voltage_v"] for row in rows] == [
        "",
        *(f"{v:g}" for v in sent.cells["voltage_v"].ravel()[1:]),
    ]
    assert [float(row["r0_ohm"]) for row in rows] == pytest.approx(sent.cells["r0_ohm"].ravel())
    chosen = await exported(dsn, cells=[2, 9], start=at(time_s[1]), end=at(time_s[2]))
    assert [float(row["voltage_v"]) for row in chosen] == list(voltage(time_s[1:3], 2))
    for every in ("minute", "hour"):
        rolled_up = [(row["pack"], row["samples"]) for row in await exported(dsn, every=every, cells=[1])]
        assert rolled_up == [("rig", "12"), ("rig", "8"), ("van", "1")]
        assert len(await exported(dsn, every=every)) == 10
        assert [row["samples"] for row in await exported(dsn, rows="pack", every=every)] == ["12", "8", "1"]
    pack = await exported(dsn, rows="pack", packs=["rig"])
    assert [float(row["current_a"]) for row in pack] == pytest.approx(sent.pack["current_a"])


async def test_cells_that_a_pack_once_had_are_exported(postgresql, tmp_path):
    for run, cells in enumerate((3, 2)):
        async with running(tmp_path, postgresql, {"rig": cells}) as store:
            store.add_samples("rig", samples(NOON + run, cells))
            await store.drain()
    assert [row["cell"] for row in await exported(postgresql)] == list("12312")


async def test_names_and_messages_are_never_formulas(postgresql, tmp_path):
    async with running(tmp_path, postgresql, {FORMULA: 1}) as store:
        store.add_samples(FORMULA, samples(NOON, 1))
        store.add_alert(alert(pack=FORMULA, cells=[1, 2], message="\t@SUM(1)\r\n-2"))
        await store.drain()
    (cell,), (raised,) = await exported(postgresql), await exported(postgresql, rows="alerts")
    assert cell["pack"] == raised["pack"] == f"'{FORMULA}"
    assert float(cell["current_a"]) < 0  # a number keeps its sign
    assert (raised["message"], raised["cells"], raised["cleared_at"]) == ("'\t@SUM(1)\r\n-2", "1 2", "")


async def test_the_command_reads_a_data_folder_with_and_without_its_daemon(postgresql_server, tmp_path):
    folder = tmp_path / "data"
    async with running(folder) as store:
        store.add_samples("rig", samples(NOON + np.arange(3000)))
        await store.drain()
        live = packwatch("export", "--data-dir", folder, "--cell", 2, "--end", "2026-03-01T13:00:01+01:00")
    assert [line.split(",")[:3] for line in live.stdout.splitlines()] == [
        ["pack", "time", "cell"],
        ["rig", "2026-03-01T12:00:00.000Z", "2"],
        ["rig", "2026-03-01T12:00:01.000Z", "2"],
    ]
    day = ("--start", "2026-03-01", "--end", "2026-03-01")
    assert packwatch("export", "--data-dir", folder, *day, "--out", tmp_path / "all.csv.gz").stderr == ""
    assert gzip.decompress((tmp_path / "all.csv.gz").read_bytes()).count(b"\n") == 12_001

    command = [*PACKWATCH, "export", "--data-dir", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as head:  # noqa: ASYNC220
        head.stdout.readline()
        head.stdout.close()
        assert (head.stderr.read(), head.wait()) == (b"", 0)


async def test_the_command_finds_a_dsn_and_a_mistake_leaves_the_old_file(postgresql, tmp_path):
    async with running(tmp_path, postgresql) as store:
        store.add_samples("rig", samples(NOON))
        await store.drain()
    (tmp_path / "pack.toml").write_text(f'[storage]\ndsn = "{postgresql}"\n')
    out = tmp_path / "out" / "rig.csv"
    out.parent.mkdir()
    assert packwatch("export", "--config", tmp_path / "pack.toml", "--out", out).returncode == 0
    failed = packwatch(
        "export", "--pack", "rog", "--out", out, env=os.environ | {"PACKWATCH_STORAGE__DSN": postgresql}
    )
    assert (failed.returncode, "Did you mean 'rig'?" in failed.stderr) == (2, True)
    assert (list(out.parent.iterdir()), out.read_text().count("\n")) == ([out], 5)


@pytest.mark.parametrize(
    ("flags", "message"), [((), "holds no database"), (("--start", "3 May"), "--start '3 May' is not a time")]
)
def test_a_mistake_gets_one_message_and_makes_nothing(tmp_path, flags, message):
    failed = packwatch("export", "--data-dir", tmp_path / "typo", *flags)
    assert (failed.returncode, failed.stdout, failed.stderr.count("\n")) == (2, "", 1)
    assert message in failed.stderr
    assert list(tmp_path.iterdir()) == []
