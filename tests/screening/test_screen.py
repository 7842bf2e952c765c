from dataclasses import replace

import numpy as np
import pytest

from tests.strings import monitor_for, readings_of, swinging, voltages, watch

REST = np.zeros(900)


@pytest.mark.parametrize("cells", [1, 2, 3, 12, 100])
@pytest.mark.parametrize("amps", [0, 50, 150])
def test_a_healthy_pack_loses_no_reading_and_raises_nothing(cells, amps):
    current = swinging(900, amps)
    seen = watch(current, voltages(current, cells))
    assert (seen.state["readings_rejected"], seen.named) == (0, [])


def test_junk_at_start_up_seeds_no_state():
    volts, current = voltages(REST), REST.copy()
    clean = watch(REST, volts)
    volts[0], volts[1], current[0] = 0.0, 6.5, 16_383
    seen = watch(current, volts)
    assert (seen.state["readings_rejected"], seen.named) == (25, [])
    assert seen.state["soc_mean"] == pytest.approx(clean.state["soc_mean"], abs=0.002)


@pytest.mark.parametrize("amps", [0, 50])
def test_garbage_payloads_are_rejected(amps):
    current = swinging(900, amps)
    volts = voltages(current)
    clean = watch(current, volts)
    rows = np.arange(105, 900, 40)
    volts[rows, 3:6] = np.random.default_rng(1).choice([1.2, 2.1, 2.9, 4.4, 5.2], (len(rows), 3))
    seen = watch(current, volts)
    assert (seen.state["readings_rejected"], seen.named) == (3 * len(rows), [])
    assert np.abs(seen.samples.cells["voltage_v"] - clean.samples.cells["voltage_v"]).max() < 0.01
    assert np.abs(seen.samples.cells["soc"] - clean.samples.cells["soc"]).max() < 0.002


def test_a_lone_current_spike_moves_no_charge():
    current = REST.copy()
    current[400] = -2000
    seen = watch(current, voltages(REST), estimator="coulomb")
    assert (seen.state["readings_rejected"], seen.named) == (1, [])
    assert np.ptp(seen.samples.pack["soc_mean"]) < 1e-6


def test_a_step_that_the_voltages_follow_late_loses_no_charge():
    current = np.where(np.arange(130) >= 100, -1000.0, 0)
    volts = voltages(np.roll(current / 8, 1) * (np.arange(130) > 0))
    seen = watch(current, volts, estimator="coulomb")
    assert np.ptp(seen.samples.pack["soc_mean"]) == pytest.approx(30 * 1000 / 3600 / 50, rel=0.005)


@pytest.mark.parametrize(("cells", "amps"), [(12, 0), (12, 25), (2, 0), (1, 0)])
def test_a_lasting_fall_is_accepted_within_a_few_readings_and_alerts(cells, amps):
    current = swinging(900, amps)
    volts = voltages(current, cells)
    volts[505:, -1] -= 0.4
    seen = watch(current, volts)
    assert seen.samples.cells["voltage_v"][508, -1] == volts[508, -1]
    (alert,) = (alert for alert in seen.alerts if alert["kind"] == "internal_short")
    assert (alert["cells"], alert["severity"]) == ([cells], "critical")
    assert alert["raised_s"] < 515
    assert alert["evidence"]["fall_v"] == pytest.approx(0.4, abs=0.03)


def test_a_fall_over_half_a_minute_is_still_sudden():
    volts = voltages(REST)
    volts[500:, 4] -= np.minimum(0.01 * np.arange(400), 0.3)
    assert watch(REST, volts).named[0] == ("internal_short", [5])


def test_a_bad_joint_is_a_resistance_and_no_short():
    current = swinging(1500)
    volts = voltages(current)
    volts[:, 6] += 0.006 * current
    assert watch(current, volts).named == [("high_resistance", [7])]


def test_a_payload_that_repeats_under_load_is_a_sensor_fault():
    current = swinging(900)
    volts = voltages(current)
    volts[410:, 3:6] = volts[410, 3:6]
    seen = watch(current, volts)
    assert seen.named == [("sensor_fault", [4, 5, 6])]
    assert [cell["status"] for cell in seen.state["cells"][3:6]] == ["unknown"] * 3


def test_constant_values_at_rest_are_fine():
    assert watch(REST, np.full((900, 12), 3.7)).named == []


def test_a_bms_that_repeats_each_value_for_a_few_seconds_is_fine():
    current = swinging(900)
    volts = np.repeat(voltages(current)[1::4], 4, axis=0)
    assert "sensor_fault" not in dict(watch(current, volts).named)


@pytest.mark.parametrize("start", [0, 300])
def test_opposite_neighbours_name_the_sense_wire(start):
    current = swinging(2000, 25)
    volts = voltages(current)
    volts[start:1200, 6:8] += [0.9, -0.9]
    seen = watch(current, volts)
    assert seen.named == [("sensor_fault", [7, 8])]
    assert "sense wire" in seen.alerts[0]["message"]
    assert seen.alerts[0]["cleared_at"] is not None
    assert np.ptp(seen.samples.cells["soc"][-1]) < 0.03


@pytest.mark.parametrize("neighbours_v", [0.02, -0.02])
@pytest.mark.parametrize("flagged", [False, True])
def test_balancing_is_no_weak_cell(flagged, neighbours_v):
    current = np.concatenate([swinging(1000), np.zeros(8000), swinging(1000)])
    volts, bled = voltages(current), np.zeros((len(current), 12), bool)
    bled[1500:5000, 5] = bled[5100:8500, 5] = True
    volts[bled[:, 5], 4:7] += [neighbours_v, -0.1, neighbours_v]
    monitor, rows = monitor_for(12, 0), readings_of(current, volts)
    if flagged:
        rows = replace(rows, balancing=bled)
    samples = monitor.feed(rows)
    assert monitor.alerts.take_changes() == []
    assert np.ptp(samples.cells["soc"][1000:], axis=1).max() < 0.03
    assert samples.cells["voltage_v"][4000, 5] == volts[4000, 5]


def test_a_lone_cell_held_at_its_top_voltage_and_then_emptied_hard_has_no_fault():
    current = np.concatenate([np.geomspace(50, 2, 600), np.zeros(60), np.full(430, -400.0)])
    soc = 1 + np.cumsum(np.minimum(current, 0)) / 3600 / 50
    loaded_v = np.interp(soc, [0.04, 0.07, 0.1, 0.15, 0.3, 0.9, 1], [3.0, 3.25, 3.38, 3.46, 3.55, 3.83, 3.95])
    volts = np.select([current > 0, current == 0], [4.2, 4.19], loaded_v)
    assert watch(current, volts[:, None]).named == []


def test_a_reversed_current_is_a_setup_alert_and_blames_no_cell():
    current = swinging(1500)
    seen = watch(-current, voltages(current), estimator="coulomb")
    assert seen.named == [("setup", [])]
    assert "current_positive" in seen.alerts[0]["message"]


def test_a_long_link_can_be_declared_or_its_cell_excluded():
    current = swinging(1500)
    volts = voltages(current)
    volts[:, 6] += 0.001 * current
    assert watch(current, volts).named == [("high_resistance", [7])]

    declared = watch(current, volts, extra_resistance_ohm={7: 0.001})
    assert declared.named == []
    assert declared.state["cells"][6]["voltage_v"] == volts[-1, 6]

    excluded = watch(current, volts, exclude_cells=[7])
    cell = excluded.state["cells"][6]
    assert excluded.named == []
    assert (cell["voltage_v"], cell["soc"], cell["status"]) == (volts[-1, 6], None, "unknown")
