from itertools import pairwise

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import packwatch
from packwatch.pipeline.snapshot import Intake, snapshot
from tests.strings import MODEL, monitor_for, readings_of, swinging, voltages, watch

CURRENT = swinging(1200)


def troubled():
    """A bad joint, garbage, a broken sense wire, a silent cell and lost readings."""
    volts = voltages(CURRENT)
    volts[:, 1] += 0.001 * CURRENT
    volts[200, 3:6] = 1.5
    volts[400:600, 7:9] += [0.9, -0.9]
    volts[700:800, 10] = np.nan
    volts[np.random.default_rng(0).random(volts.shape) < 0.1] = np.nan
    return volts


def run_in_batches(cuts):
    monitor, rows = monitor_for(12, 7), readings_of(CURRENT, troubled())
    samples = [monitor.feed(rows[start:stop]) for start, stop in pairwise([0, *sorted(cuts), len(rows)])]
    soc = np.concatenate([each.cells["soc"] for each in samples if each])
    return soc, monitor.alerts.take_changes(), snapshot(monitor, Intake(None))


@settings(max_examples=15)
@given(st.lists(st.integers(0, 1200), max_size=30))
def test_batching_changes_no_estimate_and_no_alert(cuts):
    (soc, changes, state), (whole_soc, whole_changes, whole_state) = run_in_batches(cuts), run_in_batches([])
    np.testing.assert_array_equal(soc, whole_soc)
    assert (changes, state) == (whole_changes, whole_state)
    assert {alert["kind"] for _, alert in changes} == {"high_resistance", "sensor_fault", "stale"}


def test_the_python_api_gives_the_monitor_s_numbers():
    volts = troubled()
    result = packwatch.estimate(readings_of(CURRENT, volts).time_s, CURRENT, volts, model=MODEL)
    np.testing.assert_array_equal(result.soc, watch(CURRENT, volts).samples.cells["soc"])


def test_thinning_changes_only_what_is_returned():
    arguments = np.arange(1200.0), CURRENT, troubled()
    full, thin = (packwatch.estimate(*arguments, model=MODEL, every_s=every) for every in (None, 500))
    assert thin.time_s.tolist() == [0, 500, 1000, 1199]
    np.testing.assert_array_equal(thin.r0_ohm, full.r0_ohm[[0, 500, 1000, 1199]])


def test_no_charge_is_counted_across_a_gap():
    time_s = np.concatenate([np.arange(10.0), 86_400 + np.arange(10.0)])
    result = packwatch.estimate(time_s, np.full(20, -5.0), np.full(20, 3.7), model=MODEL, estimator="coulomb")
    assert abs(result.soc[-1, 0] - result.soc[0, 0]) < 0.02


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"time_s": [0, 2, 1]}, r"time_s\[2\] is 1.0"),
        ({"time_s": [0, np.nan, 1]}, r"time_s\[1\] is nan"),
        ({"current_a": [0, 0]}, r"current_a has the shape \(2,\)"),
        ({"voltage_v": np.ones((4, 3))}, r"It should be \(3, cells\)"),
        ({"voltage_v": [3700, 3700, 3700]}, "Is it in volts"),
        ({"current_a": ["a", "b", "c"]}, "not an array of numbers"),
        ({"model": "nmc"}, "load_model"),
        ({"estimator": "dual_ekf"}, "Did you mean 'dual-ekf'"),
        ({"initial_soc": 50}, "fraction from 0 to 1"),
    ],
)
def test_bad_arguments_are_explained(change, says):
    arguments = {"time_s": [0, 1, 2], "current_a": [0, 0, 0], "voltage_v": [3.7] * 3, "model": MODEL}
    with pytest.raises(packwatch.InputError, match=says):
        packwatch.estimate(**arguments | change)


def test_before_any_reading_everything_is_null():
    state = orjson.loads(orjson.dumps(snapshot(monitor_for(2), Intake(None), 5.0)))
    known = {key for key, value in state["cells"][0].items() if value is not None}
    assert known == {"cell", "status", "stale"}
    assert (state["time"], state["soc"], state["status"], state["weakest"]) == (None, None, "unknown", [])


def test_a_replaced_cell_starts_afresh_and_the_others_do_not():
    volts = voltages(CURRENT)
    volts[:, 1] += 0.001 * CURRENT
    seen = watch(CURRENT, volts)
    assert seen.named == [("high_resistance", [2])]
    seen.monitor.reset_cells([2], seen.samples.time_s[-1])
    assert seen.monitor.alerts.open() == []
    seen.monitor.feed(readings_of(CURRENT, voltages(CURRENT), start_s=1200))
    state = snapshot(seen.monitor, Intake(None))
    assert state["alerts"] == []
    assert state["cells"][1]["r0_ohm"] == pytest.approx(state["cells"][2]["r0_ohm"], rel=0.15)
