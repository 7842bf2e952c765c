import csv
import gzip
import io
import json
import os
import tracemalloc

import numpy as np
import pytest

from packwatch.cli.progress import progress
from packwatch.daemon.config import load_config
from packwatch.replay.run import Replay
from packwatch.replay.trace import Trace
from packwatch.simulator.demo import DemoPack
from packwatch.sources.tables import TableOptions
from tests.strings import swinging, voltages, watch
from tests.support import packwatch

pytestmark = pytest.mark.slow

PRESET = ("--model", "nmc", "--capacity-ah", 50)
CURRENT = swinging(1200)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    volts = voltages(CURRENT)
    volts[:, 6] += 0.001 * CURRENT
    path = tmp_path_factory.mktemp("table") / "<b>rig.csv.gz"
    with gzip.open(path, "wt") as file:
        header = ",".join(["time_s", "current_a", *(f"cell_{n}_v" for n in range(1, 13))])
        np.savetxt(
            file, np.c_[100 + np.arange(1200), CURRENT, volts], "%.4f", ",", header=header, comments=""
        )
    return path, volts.round(4)


@pytest.fixture(scope="module")
def replayed(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("replayed")
    outputs = ("--out", folder / "out.csv", "--summary", folder / "s.json", "--report", folder / "r.html")
    done = packwatch("replay", table[0], *PRESET, "--every", 60, *outputs)
    assert done.returncode == 0, done.stderr
    return folder, done.stdout


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder, pack = tmp_path_factory.mktemp("log"), DemoPack(12, 1, faults=[])
    with (folder / "drive.log").open("w") as log:
        for frame in (frame for scan in pack.scans(1.7e9, 600) for frame in scan):
            log.write(f"({frame.timestamp:.6f}) can0 {frame.arbitration_id:03X}#{frame.data.hex()}\n")
    return folder / "drive.log", pack.write_files(folder, {"log": "drive.log"})


def test_the_table_s_rows_are_the_monitor_s_numbers(table, replayed):
    rows = list(csv.DictReader((replayed[0] / "out.csv").read_text().splitlines()))
    assert list(rows[0]) == ["time_s", "cell", "voltage_v", "soc", "soc_sigma", "r0_ohm", "capacity_ah"]
    seventh = [row for row in rows if row["cell"] == "7"]
    times = [int(row["time_s"]) for row in seventh]
    assert times == [*range(0, 1200, 60), 1199]
    expected = watch(CURRENT, table[1]).samples.cells["soc"][times, 6]
    assert [float(row["soc"]) for row in seventh] == pytest.approx(expected, abs=1e-6)


def test_the_summary_and_the_printed_verdict_name_the_cell(replayed):
    folder, printed = replayed
    (alert,) = json.loads((folder / "s.json").read_text())["alerts"]
    assert (alert["kind"], alert["cells"]) == ("high_resistance", [7])
    assert 0 < alert["raised_s"] < 1200
    assert "Cell 7 needs attention." in printed


def test_the_verdict_is_printed_in_a_locale_that_lacks_its_signs(table):
    done = packwatch("replay", table[0], *PRESET, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0, done.stderr
    assert "Cell 7 needs attention." in done.stdout


def test_the_report_stands_alone_with_the_verdict_first_and_names_as_text(replayed):
    page = (replayed[0] / "r.html").read_text(encoding="utf-8")
    parts = ["Cell 7 needs attention.", "<svg", "Weakest cells", "Quality of the data"]
    assert sorted(parts, key=page.index) == parts
    assert "&lt;b&gt;rig" in page
    assert not any(text in page for text in ("<b>rig", "<script", "src=", 'href="http'))


def test_a_log_is_decoded_and_sampled_once_a_second(simulated, tmp_path):
    log, config = simulated
    done = packwatch("replay", log, "--config", config, "--out", tmp_path / "o", "--summary", tmp_path / "s")
    assert done.returncode == 0, done.stderr
    state = json.loads((tmp_path / "s").read_text())
    assert state["frames_received"] == len(log.read_text().splitlines())
    assert (state["alerts"], state["time"][:10]) == ([], "2023-11-14")
    assert len((tmp_path / "o").read_text().splitlines()) // 12 == pytest.approx(600, abs=2)


@pytest.mark.parametrize(("patience_s", "shown"), [(0, ["Replaying: 100%"]), (3600, [])])
def test_only_a_long_replay_shows_its_progress(simulated, patience_s, shown, monkeypatch, capsys):
    monkeypatch.setattr("packwatch.cli.progress._LINE_EVERY_S", patience_s)
    log, config = simulated
    with progress("Replaying") as show:
        list(Replay([log], load_config(config).pack(None), TableOptions(), show).samples(None))
    assert capsys.readouterr().err.splitlines()[-1:] == shown


def test_an_old_log_is_stored_once_however_often_it_is_replayed(simulated, tmp_path):
    log, config = simulated
    for _ in range(2):
        done = packwatch("replay", log, "--config", config, "--store", "--data-dir", tmp_path)
        assert done.returncode == 0, done.stderr
    span = ("--start", "2023-11-14T00:00Z", "--end", "2023-11-15T00:00Z")
    exported = packwatch("export", "--data-dir", tmp_path, "--pack", "demo", *span)
    times = [row["time"] for row in csv.DictReader(io.StringIO(exported.stdout)) if row["cell"] == "1"]
    assert len(times) == len(set(times)) == pytest.approx(600, abs=2), exported.stderr


def test_memory_does_not_grow_with_the_log(simulated, tmp_path):
    log, config = simulated
    lines = [line.split(") ") for line in log.read_text().splitlines()]

    def peak(repeats):
        path = tmp_path / "long.log"
        with path.open("w") as file:
            for k in range(repeats):
                file.writelines(f"({float(stamp[1:]) + 600 * k:.6f}) {rest}\n" for stamp, rest in lines)
        tracemalloc.start()
        for _ in Replay([path], load_config(config).pack(None), TableOptions()).samples(1):
            pass
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(90) < 1.3 * peak(30)


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ((), "Give --config"),
        (("--model", "nmc"), "--capacity-ah"),
        (("--model", "nmk", "--capacity-ah", 1), "nmc"),
        ((*PRESET, "--initial-soc", 60), "initial_soc"),
        (("--model", "lead-acid", "--capacity-ah", 50), "no voltage is plausible"),
    ],
)
def test_a_mistake_is_one_line_and_spares_the_old_output(table, tmp_path, arguments, says):
    (tmp_path / "out.csv").write_text("earlier")
    done = packwatch("replay", table[0], *arguments, "--out", tmp_path / "out.csv")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert says in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_input_is_never_overwritten(table):
    done = packwatch("replay", table[0], *PRESET, "--out", table[0])
    assert (done.returncode, "already an input" in done.stderr) == (2, True)


def test_a_thinned_trace_keeps_every_dip():
    current = swinging(5000)
    samples, trace = watch(current, voltages(current), estimator="coulomb").samples, Trace(12)
    samples.cells["voltage_v"][1234, 3] = 2.0
    trace.add(samples)
    assert len(trace.columns["time_s"]) <= 901
    assert (trace.columns["low_v"].min(), trace.columns["time_s"][-1]) == (2.0, samples.time_s[-1])
