"""Learning as a user meets it: the state, the alerts, `auto` and the model file."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import packwatch
from packwatch.cell.reading import parse_model
from packwatch.common.errors import InputError
from packwatch.pipeline.learned import model_file
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.pipeline.snapshot import Intake, snapshot
from packwatch.records.readings import Readings
from packwatch.simulator.pack import SimulatedPack


def cycled(chemistry, hours=10, capacity_ah=50):
    return SimulatedPack(4, chemistry, capacity_ah, "cycling", step_s=10.0, seed=2).run(hours * 3600).readings


def watched(readings, model, capacity_ah=50, rows=None, **keys):
    settings = PackSettings(name="rig", cells=4, model=model, capacity_ah=capacity_ah, **keys)
    monitor = Monitor(settings, settings.load_model(), 600)
    for start in range(0, len(readings), rows or len(readings)):
        monitor.feed(readings[start : start + (rows or len(readings))])
    return monitor, snapshot(monitor, Intake(None))


def resting(*volts):
    voltage_v = np.repeat(np.array(volts, float), 120, axis=0)
    return Readings.of(np.arange(len(voltage_v), dtype=float), np.zeros(len(voltage_v)), voltage_v)


def test_the_state_says_what_is_learned_and_what_to_do_for_the_rest():
    _, early = watched(resting([3.8] * 4), "nmc")
    assert early["measured"] is None and early["learning"]["curve_share"] == 0
    assert "one charge from below 20 % to full" in early["learning"]["summary"]
    _, late = watched(cycled("nmc"), "nmc")
    assert late["learning"]["curve_share"] >= 0.7 and not late["alerts"]
    assert (
        late["measured"]["ah"] > 35 and 3.2 < late["measured"]["from_v"] < 3.6 < 4 < late["measured"]["to_v"]
    )
    assert late["measured"]["time"] <= late["time"]


def test_an_estimator_that_does_not_learn_says_so():
    monitor, state = watched(resting([3.8] * 4), "nmc", estimator="coulomb")
    assert state["measured"] is state["learning"] is None
    with pytest.raises(InputError, match="shared-gain"):
        model_file(monitor.estimator.learner, "rig")
    with pytest.raises(InputError, match="Name a preset"):
        watched(resting([3.8] * 4), "auto", estimator="coulomb")
    with pytest.raises(InputError, match="nameplate"):
        packwatch.load_model("auto")


@pytest.mark.parametrize(("truth", "named", "severity"), [("lfp", "nmc", "warning"), ("lmo", "nmc", "info")])
def test_a_refuted_preset_gets_one_alert_that_names_a_better_one(truth, named, severity):
    (alert,) = watched(cycled(truth), named)[1]["alerts"]
    assert (alert["kind"], alert["severity"], alert["cells"]) == ("setup", severity, [])
    assert f'model = "{truth}"' in alert["message"]


@pytest.mark.parametrize("configured_ah", [30, 130])
def test_a_capacity_far_from_the_nameplate_gets_one_alert(configured_ah):
    monitor, state = watched(cycled("nmc", 20), "nmc", configured_ah)
    assert len({alert["id"] for _, alert in monitor.alerts.take_changes() if alert["kind"] == "setup"}) == 1
    assert [alert["kind"] for alert in state["alerts"]].count("setup") == 1
    assert state["cells"][0]["capacity_ah"] == pytest.approx(50, rel=0.08)


def test_auto_raises_only_the_limit_alerts_that_hold_for_every_possible_chemistry():
    def kinds(readings, **keys):
        return [alert["kind"] for alert in watched(readings, "auto", **keys)[1]["alerts"]]

    # At rest on 3.3 V this is probably LFP, for which 3.8 V is too much, but it may be an empty NMC pack.
    assert "over_voltage" not in kinds(resting([3.3] * 4, [3.3, 3.3, 3.3, 3.8]))
    assert "over_voltage" in kinds(resting([4.1] * 4, [4.1, 4.1, 4.1, 4.35]))
    assert "over_voltage" in kinds(resting([3.3] * 4, [3.3, 3.3, 3.3, 3.8]), max_voltage_v=3.65)
    assert kinds(resting([12.6] * 4)) == []
    monitor, state = watched(cycled("lfp"), "auto")
    assert (monitor.model.min_voltage_v, monitor.model.max_voltage_v) == (2.0, 3.7)
    assert (state["model"], state["learning"]["based_on"], state["alerts"]) == ("auto", "lfp", [])


def test_learning_does_not_depend_on_the_batches():
    readings = cycled("lco", 5)
    assert json.dumps(watched(readings, "auto", rows=7)[1]["cells"]) == json.dumps(
        watched(readings, "auto")[1]["cells"]
    )


def test_one_pack_can_teach_another():
    monitor, _ = watched(cycled("nca", 15), "auto", 55)
    model = parse_model(tomllib.loads(model_file(monitor.estimator.learner, 'rig "1"')), Path("rig.toml"))
    assert model.name == 'rig "1"' and not model.generic
    run = SimulatedPack(4, "nca", 50, "commuting", step_s=10.0, seed=2).run(86_400)
    read = run.readings
    result = packwatch.estimate(read.time_s, read.current_a, read.voltage_v, model=model)
    assert np.abs(result.soc - run.soc)[1000:].mean() < 0.02


@pytest.mark.slow
def test_learn_writes_a_model_and_a_plot_or_says_why_not(tmp_path):
    def learn(read, *flags):
        columns = np.column_stack([read.time_s, read.current_a, read.voltage_v])
        header = "time_s,current_a," + ",".join(f"cell_{n}_v" for n in range(1, 5))
        np.savetxt(tmp_path / "log.csv", columns, "%.4f", ",", header=header, comments="")
        command = [sys.executable, "-m", "packwatch", "learn", "log.csv", "--out", "cell.toml", *flags]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    for read, flags, words in (
        (resting([3.8] * 4), ["--capacity-ah", "50"], "too little"),
        (cycled("lmo"), [], "nameplate"),
    ):
        refused = learn(read, *flags)
        assert refused.returncode == 2 and words in refused.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]
    done = learn(cycled("lmo"), "--capacity-ah", "60")
    assert "preset lmo" in done.stdout, done.stderr
    assert packwatch.load_model(tmp_path / "cell.toml").capacity_ah == pytest.approx(50, rel=0.05)
    assert (tmp_path / "cell.curve.png").read_bytes().startswith(b"\x89PNG")
