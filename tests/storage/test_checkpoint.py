import json
from pathlib import Path

import numpy as np
import pytest

from packwatch import InputError
from packwatch.estimators import ESTIMATORS
from packwatch.storage.checkpoint import Checkpoint, CheckpointFile
from tests.daemon.released import FIXTURES, resumed
from tests.strings import readings_of, swinging, voltages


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
        patch.setattr("packwatch.storage.checkpoint.VERSION", 2)
        file.write(checkpoint(3))
    with pytest.raises(InputError, match="newer packwatch"):
        file.read()
    assert file.path.exists()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_released_checkpoint_opens_whole_and_runs_on(estimator, tmp_path):
    paths = sorted(Path(FIXTURES).glob(f"*/{estimator}.checkpoint"))
    assert paths
    for path in paths:
        monitor, expected = (
            resumed(path, estimator, tmp_path),
            json.loads(path.with_suffix(".json").read_text()),
        )
        estimates = monitor.estimator.latest()
        for name in ("soc", "r0_ohm", "capacity_ah"):
            assert getattr(estimates, name)[0] == pytest.approx(expected[name], rel=0.01, nan_ok=True)
        assert monitor.alerts.open() == expected["alerts"] != []
        monitor.feed(readings_of(swinging(60), voltages(swinging(60), 6)))
        assert monitor.estimator.latest().soc[0] == pytest.approx(expected["soc"], abs=0.1)
