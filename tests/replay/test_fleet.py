import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest

from packwatch.replay import fleet, fleet_table
from packwatch.replay.fleet import Outcome
from packwatch.sources.tables import TableOptions
from tests.strings import swinging, voltages
from tests.support import packwatch

PRESET = ("--model", "nmc", "--capacity-ah", 50)
CURRENT = swinging(7200)


def write(path, volts):
    header = ",".join(["time_s", "current_a", *(f"cell_{n + 1}_v" for n in range(volts.shape[1]))])
    columns = np.c_[np.arange(len(volts)), CURRENT[: len(volts)], volts]
    np.savetxt(path, columns, "%.4f", ",", header=header, comments="")


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, weak = tmp_path_factory.mktemp("fleet"), voltages(CURRENT)
    weak[:, 6] += 0.001 * CURRENT
    write(folder / "van-1.csv", voltages(CURRENT, cells=16, seed=1))
    write(folder / "van-12_march.csv", weak)
    write(folder / "=brief.csv", voltages(CURRENT[:20]))
    (folder / "broken.csv").write_text("a shopping list\n")
    return folder


@pytest.mark.slow
def test_each_file_is_judged_as_by_replay_and_bad_ones_stop_no_other(folder):
    files = ("broken.csv", "van-1.csv", "missing.csv", "=brief.csv", "van-12_march.csv", "./van-1.csv")
    done = packwatch("screen", *files, *PRESET, "--out", "ranking.csv", cwd=folder)
    assert done.returncode == 2 and "2 of 5 files failed" in done.stderr and "Traceback" not in done.stderr
    rows = rows_of(folder / "ranking.csv")
    assert [(row["rank"], row["file"], row["cells"]) for row in rows] == [
        ("1", "van-12_march.csv", "12"),
        ("2", "'=brief.csv", "12"),
        ("3", "van-1.csv", "16"),
        ("", "broken.csv", ""),
        ("", "missing.csv", ""),
    ]
    assert [row["status"] for row in rows[1:]] == ["unknown", "ok", "failed", "failed"]
    assert rows[0]["weak_cells"] == "7" and "high_resistance in cell 7" in done.stdout.splitlines()[1]

    packwatch("replay", "van-12_march.csv", *PRESET, "--summary", "alone.json", cwd=folder, check=True)
    alone = json.loads((folder / "alone.json").read_text())
    assert rows[0]["status"] == alone["status"]
    assert rows[0]["weakest_reason"] == alone["weakest"][0]["reason"]
    assert float(rows[0]["weakest_score"]) == alone["weakest"][0]["score"]


@pytest.mark.slow
def test_a_file_gets_the_configured_pack_that_it_is_named_after(folder):
    pack = '[[packs]]\nname = "{}"\ncells = {}\nmodel = "nmc"\ncapacity_ah = 50\n'
    (folder / "fleet.toml").write_text(pack.format("van-1", 16) + pack.format("van-12", 12))
    flags = ("--config", "fleet.toml", "--jobs", 1, "--out", "named.csv")
    packwatch("screen", "van-1.csv", "van-12_march.csv", "=brief.csv", *flags, cwd=folder)
    rows = rows_of(folder / "named.csv")
    assert [row["cells"] for row in rows] == ["12", "16", ""]
    assert "no pack of the configuration has its name" in rows[2]["finding"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "Give --config"),
        (("--model", "nmc"), "--capacity-ah"),
        ((*PRESET, "--out", "van-1.csv"), "is an input"),
        ((*PRESET, "--out", "nowhere/ranking.csv"), "cannot be written"),
    ],
)
def test_what_is_wrong_for_all_files_is_said_before_any_is_read(folder, flags, message):
    done = packwatch("screen", "van-1.csv", *flags, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "") and message in done.stderr


def test_the_order_of_the_ranking():
    def outcome(name, status, score, **more):
        return Outcome(Path(name), status, "", weakest={"score": score}, **more)

    ranked = [
        outcome("g", "critical", 0.1),
        outcome("f", "warning", 1.5, weak_cells=[3]),
        outcome("e", "warning", 1.1, weak_cells=[3]),
        outcome("d", "warning", 2.0),
        outcome("c", "ok", 0.1, past_severities=frozenset(["critical"])),
        outcome("b", "ok", 0.8),
        Outcome(Path("a"), "failed", ""),
    ]
    assert sorted([*ranked[1::2], *ranked[::2]], key=fleet.rank) == ranked


def test_a_fault_of_our_own_is_the_outcome_of_its_file_alone(monkeypatch):
    monkeypatch.setattr(fleet, "_replayed", lambda *_: 1 / 0)
    outcome = fleet.examine(fleet.Job(Path("a.csv"), {}, TableOptions()), print)
    assert outcome.status == "failed" and "ZeroDivisionError" in outcome.finding


def test_any_name_of_a_file_stays_on_its_line():
    outcomes = [Outcome(Path("a\nb" + os.fsdecode("é".encode("latin-1"))), "failed", "why")]
    assert len(fleet_table.as_text(outcomes).encode().splitlines()) == 4
    (row,) = csv.DictReader(fleet_table.as_csv(outcomes).decode().splitlines(keepends=True))
    assert row["file"].startswith("a\nb") and row["finding"] == "why"
