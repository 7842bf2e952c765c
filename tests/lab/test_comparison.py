import re

import numpy as np
import pytest
from typer import Typer
from typer.testing import CliRunner

from packwatch.cell import load_model
from packwatch.cli.compare import compare
from packwatch.common.errors import InputError
from packwatch.estimators import ESTIMATORS
from packwatch.lab.comparison import converged_s
from tests.estimators.per_cell.duties import drive, simulate

pytestmark = pytest.mark.slow

MODEL = ("--model", "nmc", "--capacity-ah", "2")


def write_test(path, first_soc=1.0, columns=("time_s", "current_a", "voltage_v", "ah")):
    time_s = np.arange(3600.0)
    readings = simulate(load_model("nmc", 2), time_s, drive(time_s, 1, -1.0), [first_soc]).readings
    values = {"time_s": time_s, "current_a": readings.current_a, "ah": readings.charge_ah.cumsum()}
    table = np.transpose([values.get(column, readings.voltage_v[:, 0]) for column in columns])
    np.savetxt(path, table, fmt="%.6f", delimiter=",", header=",".join(columns), comments="")
    return path


def run(*arguments):
    """All that the command prints, and each estimator's RMSE and worst error."""
    app = Typer()
    app.command()(compare)
    text = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout
    _, *rows = text.split("\n\n")[1].splitlines()
    return text, {name: (float(rmse), float(worst)) for name, rmse, worst, *_ in map(str.split, rows)}


def test_every_estimator_is_scored_and_drawn(tmp_path):
    test, plot = write_test(tmp_path / "cost $a$.csv"), tmp_path / "plot.svg"
    text, scores = run(test, *MODEL, "--join-at-soc", 0.8, "--guess-error", -0.2, "--plot", plot)
    assert "from 80 % to 50 % SOC, with a guess of 60 %" in text
    assert set(scores) == set(ESTIMATORS)
    assert list(scores)[-1] == "coulomb"
    assert scores["coulomb"][0] == pytest.approx(20, abs=0.1)
    assert scores["dual-ekf"][0] < 5
    assert all(name in plot.read_text() for name in (*ESTIMATORS, "cost $a$.csv"))


def test_a_sensor_offset_reaches_the_estimator_and_not_the_reference(tmp_path):
    arguments = "--estimator", "coulomb", "--guess-error", 0, "--current-offset-a", -0.1
    text, scores = run(write_test(tmp_path / "a.csv"), *MODEL, *arguments)
    assert "a current offset of -0.1 A" in text
    assert "flatters" not in text
    assert scores["coulomb"][1] == pytest.approx(5, abs=0.1)


def test_what_is_assumed_about_the_truth_is_said(tmp_path, caplog):
    test = write_test(tmp_path / "a.csv", 0.7, ("time_s", "current_a", "voltage_v"))
    assert "from 70 %" in run(test, *MODEL, "--estimator", "coulomb")[0]
    assert "no Ah counter" in caplog.text
    assert "does not start full" in caplog.text
    assert "from 65 %" in run(test, *MODEL, "--estimator", "coulomb", "--reference-soc", 0.65)[0]


def test_an_easy_test_is_said_to_flatter_counting(tmp_path):
    assert "flatters coulomb" in run(write_test(tmp_path / "a.csv"), *MODEL, "--estimator", "coulomb")[0]


@pytest.mark.parametrize(
    ("model", "capacity_ah", "is_doubted"), [("nmc", 2, False), ("lfp", 2, True), ("nmc", 50, True)]
)
def test_the_model_of_another_cell_is_doubted(tmp_path, caplog, model, capacity_ah, is_doubted):
    flags = "--model", model, "--capacity-ah", capacity_ah, "--reference-soc", 1, "--estimator", "coulomb"
    run(write_test(tmp_path / "a.csv"), *flags)
    assert ("mV from its voltage" in caplog.text) == is_doubted


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--model", "nmc"), "Give --capacity-ah"),
        (("--model", "lead-acid-12v", "--capacity-ah", 2), "Choose the model of this cell"),
        (("--model", "nmc", "--capacity-ah", 0.5), "Correct --capacity-ah"),
        ((*MODEL, "--estimator", "dual_ekf"), "Did you mean 'dual-ekf'"),
        ((*MODEL, "--join-at-soc", 0.2), "never reaches an SOC of 0.2"),
        ((*MODEL, "--guess-error", 20), "--guess-error is 20"),
        ((*MODEL, "--current-offset-a", "nan"), "--current-offset-a is nan"),
        ((*MODEL, "--settling-s", 9000), "nothing is left to score"),
        ((*MODEL, "--plot", "plot.doc"), "must end in one of .png"),
        ((*MODEL, "--plot", "no/such/folder/plot.png"), "cannot be written"),
    ],
)
def test_bad_input_is_named(tmp_path, arguments, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(write_test(tmp_path / "a.csv"), *arguments)


def test_a_table_of_several_cells_is_refused(tmp_path):
    test = write_test(tmp_path / "a.csv", columns=("time_s", "current_a", "cell_1_v", "cell_2_v"))
    with pytest.raises(InputError, match="has 2 cells"):
        run(test, *MODEL)
    assert run(test, *MODEL, "--estimator", "coulomb", "--column", "voltage=cell_2_v")[1]["coulomb"][0] < 2


def test_passing_through_the_truth_is_not_converging():
    time_s = np.arange(3000.0)
    error = np.where(((time_s >= 100) & (time_s < 200)) | (time_s >= 1000), 0.01, 0.1)
    assert converged_s(time_s, error) == 1000
    assert converged_s(time_s[:1000], error[:1000]) is None
