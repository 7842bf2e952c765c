import numpy as np
import pytest

from packwatch import InputError
from packwatch.cell.model import SOC_GRID
from packwatch.estimators import ESTIMATORS
from packwatch.storage.checkpoint import Checkpoint, CheckpointFile
from packwatch.storage.checkpoint_upgrades import VERSION
from tests.daemon.released import FIGURES, FIXTURES, copied, expected_of, fresh, resumed
from tests.strings import START_S, readings_of


def checkpoint(time_s):
    return Checkpoint(setup={"cells": 2}, time_s=time_s, alerts=[], stages={"a": {"b/c": np.arange(3.0)}})


@pytest.fixture
def file(tmp_path):
    file = CheckpointFile(tmp_path, "../rig")
    file.write(checkpoint(1))
    file.write(checkpoint(2))
    return file


def test_the_newest_is_read_back_from_inside_the_data_folder(file, tmp_path):
    read = file.read()
    assert (read.time_s, read.stages["a"]["b/c"].tolist()) == (2, [0, 1, 2])
    assert file.path.parent == tmp_path / "checkpoints"


@pytest.mark.parametrize("at", [0, 9, 20, 300, -1])
def test_any_damage_falls_back_to_the_one_before(file, at):
    content = bytearray(file.path.read_bytes())
    content[at] ^= 1
    file.path.write_bytes(content)
    assert file.read().time_s == 1


def test_a_newer_format_is_refused_and_left_alone(file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("packwatch.storage.checkpoint.VERSION", VERSION + 1)
        file.write(checkpoint(3))
    with pytest.raises(InputError, match="newer packwatch"):
        file.read()
    assert file.path.exists()


every_fixture = pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.checkpoint")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_version_has_a_fixture_of_every_estimator(version):
    assert {path.stem for path in FIXTURES.glob(f"v{version}/*.checkpoint")} == set(ESTIMATORS)


@every_fixture
def test_a_checkpoint_of_any_version_opens_whole(path, tmp_path):
    monitor, expected = resumed(path, tmp_path), expected_of(path)
    for name in set(FIGURES) & set(expected):
        found, allowed = getattr(monitor.estimator.latest(), name)[0], 0.002 if name == "soc" else 1e-9
        share = 0.05 if name == "soc_sigma" else 1e-3
        np.testing.assert_allclose(
            found, np.array(expected[name], float), rtol=share, atol=allowed, err_msg=name
        )
    added = {"modules": [], "snoozed_until": None}
    assert monitor.alerts.open() == [added | alert for alert in expected["alerts"]] != []


@every_fixture
def test_a_migrated_checkpoint_has_the_quantities_that_are_saved_today(path, tmp_path):
    migrated = copied(path, tmp_path).read().stages
    for stage, saved in resumed(path, tmp_path).save().items():
        # Version 1 had no learner, and kept some things of its curve that nothing uses now.
        ours, theirs = (
            {key for key in keys if not key.startswith(("learning/", "curve/slope"))}
            for keys in (saved, migrated[stage])
        )
        assert ours == theirs


@every_fixture
def test_a_resumed_pack_runs_on_with_its_verdicts(path, tmp_path):
    monitor, expected = resumed(path, tmp_path), expected_of(path)
    volts = expected.get("voltage_v") or monitor.model.open_circuit_at(np.array(expected["soc"]))
    start_s = expected["time_s"] + 1 - START_S
    monitor.feed(readings_of(np.zeros(600), np.tile(volts, (600, 1)), start_s=start_s))
    assert monitor.estimator.latest().soc[0] == pytest.approx(expected["soc"], abs=0.05)
    weak = {
        alert["id"] for alert in expected["alerts"] if alert["kind"] in ("high_resistance", "low_capacity")
    }
    assert weak <= {alert["id"] for alert in monitor.alerts.open()}


def test_the_learned_curve_of_version_1_is_carried_over(tmp_path):
    path = FIXTURES / "v1-learned" / "shared-gain.checkpoint"
    monitor, drawn_v = resumed(path, tmp_path), np.array(expected_of(path)["curve_v"])
    saved, model = monitor.estimator.save(), monitor.model
    learned_v = np.interp(SOC_GRID, saved["curve/soc"], saved["curve/ocv_v"])
    driven = (SOC_GRID > 0.3) & (SOC_GRID < 0.9)
    assert np.ptp((learned_v - drawn_v)[driven]) < 0.008 < 0.02 < np.ptp((model.ocv_v - drawn_v)[driven])


@pytest.mark.parametrize("estimator", ["shared-gain", "dual-ekf"])
def test_only_the_estimates_themselves_are_required(estimator, tmp_path):
    path = FIXTURES / f"v{VERSION}" / f"{estimator}.checkpoint"
    saved, expected = copied(path, tmp_path).read().stages["estimator"], expected_of(path)
    optional = ("curve/", "string/uncorrected", "string/rest_s", "cells/model_", "cells/u1_v")
    monitor = fresh(expected["pack"], tmp_path)[0]
    monitor.restore({"estimator": {k: v for k, v in saved.items() if not k.startswith(optional)}}, 1.0)
    assert monitor.estimator.latest().soc[0] == pytest.approx(expected["soc"], abs=0.005)
