import numpy as np
import pytest

from packwatch.alerts.rules import DEFAULTS
from packwatch.pipeline.snapshot import Intake, snapshot
from packwatch.records.readings import Readings
from packwatch.screening.screen import Screened
from packwatch.screening.watch import Watch
from tests.strings import MODEL, START_S, monitor_for, readings_of, voltages, watch

REST = np.zeros(1500)
LIMITED = {"min_voltage_v": 3.5, "estimator": "coulomb"}


def resting_at(volts):
    """Twelve cells that drift down together, so that no reading is a jump."""
    return np.repeat(np.asarray(volts, float)[:, None], 12, axis=1) + np.linspace(0, 0.011, 12)


def test_a_silent_module_is_one_alert_about_its_own_cells():
    volts = voltages(REST)
    volts[1400:, 4:8] = np.nan
    seen = watch(REST, volts)
    assert seen.named == [("stale", [5, 6, 7, 8])]
    assert [cell["cell"] for cell in seen.state["cells"] if cell["stale"]] == [5, 6, 7, 8]
    assert (seen.state["cells"][4]["age_s"], seen.state["cells"][4]["voltage_v"]) == (100, volts[1399, 4])
    assert np.isnan(seen.samples.cells["voltage_v"][-1, 4:8]).all()
    assert seen.state["voltage_v"] is None


def test_a_lossy_scan_is_not_stale():
    volts = voltages(REST, 96)
    volts[np.random.default_rng(0).random(volts.shape) < 0.18] = np.nan
    assert watch(REST, volts).named == []


@pytest.mark.parametrize(("amps", "severity"), [(-0.5, "info"), (-10, "warning"), (np.nan, "warning")])
def test_a_silent_bus_warns_unless_it_was_at_rest_and_shows_nothing_as_fresh(amps, severity):
    monitor = monitor_for(12)
    monitor.feed(readings_of(REST + amps, voltages(REST)))
    monitor.wait_until(START_S + 1600)
    state = snapshot(monitor, Intake(None), START_S + 1600)
    (alert,) = (alert for alert in state["alerts"] if alert["kind"] != "setup")
    assert (alert["kind"], alert["cells"], alert["severity"]) == ("stale", [], severity)
    assert ("Check" in alert["message"]) == (severity == "warning")
    assert (state["stale"], state["age_s"], state["current_a"], state["voltage_v"]) == (True, 101, None, None)


@pytest.mark.parametrize("live", [True, False])
def test_a_rolling_scan_that_sleeps_and_wakes_blames_no_module(live):
    monitor, volts = monitor_for(12), voltages(REST[:300])
    volts[np.arange(300)[:, None] % 4 != np.arange(12) // 3] = np.nan
    for start_s in (0, 1000, 2000):
        monitor.feed(readings_of(REST[:300], volts, start_s=start_s))
        for second in range(300, 1000 * live):
            monitor.wait_until(START_S + start_s + second)
    assert {alert["severity"] for _, alert in monitor.alerts.take_changes()} == ({"info"} if live else set())


def test_one_cell_that_falls_silent_between_others_is_the_cell_or_its_wire():
    volts = voltages(REST)
    volts[1400:, 5] = np.nan
    (alert,) = watch(REST, volts).alerts
    assert (alert["cells"], alert["severity"]) == ([6], "critical")
    assert "the cell or its wire" in alert["message"]


def test_the_hold_starts_again_for_each_dip():
    level = np.full(1500, 3.51)
    level[100:102] = level[700:702] = 3.495
    held = {"under_voltage": {"hold_s": 60}}
    assert watch(REST, resting_at(level), alerts=held, **LIMITED).named == []
    level[1000:1100] = 3.495
    (alert,) = watch(REST, resting_at(level), alerts=held, **LIMITED).alerts
    assert (alert["kind"], alert["raised_s"]) == ("under_voltage", 1060)


def test_a_value_that_hovers_at_a_limit_is_one_alert():
    level = 3.5 + 0.004 * np.sin(np.arange(3600) / 30)
    (alert,) = watch(np.zeros(3600), resting_at(level), **LIMITED).alerts
    assert alert["cleared_at"] is None


def test_a_whole_pack_over_its_limit_is_one_alert_that_escalates_and_clears():
    level = MODEL.max_voltage_v + np.interp(np.arange(1500), [0, 700, 1499], [-0.1, 0.1, -0.2])
    (alert,) = watch(REST, resting_at(level), estimator="coulomb").alerts
    assert (alert["kind"], alert["severity"], alert["cells"]) == ("over_voltage", "critical", [])
    assert alert["cleared_at"] is not None


def test_a_hot_sensor_names_its_cells():
    degrees = np.full((1500, 3), 30.0)
    degrees[1000:, 1] = 58
    seen = watch(REST, voltages(REST), degrees)
    assert seen.named == [("over_temperature", [5, 6, 7, 8])]
    assert "sensor 2 reads 58.0 °C" in seen.alerts[0]["message"]
    assert [cell["temperature_c"] for cell in seen.state["cells"][3:5]] == [30, 58]


def test_with_no_current_there_are_voltages_a_wide_soc_and_a_setup_alert():
    seen = watch(np.full(1500, np.nan), voltages(REST))
    assert seen.named == [("setup", [])]
    cell = seen.state["cells"][0]
    assert abs(cell["soc"] - 0.6) < min(2 * cell["soc_sigma"], 0.1)
    assert cell["soc_sigma"] > 0.03
    assert seen.state["current_a"] is None


def test_resetting_a_cell_does_not_silence_a_limit_that_it_is_still_beyond():
    volts = resting_at(np.full(1500, 3.51))
    volts[:, 0] -= 0.02
    monitor = watch(REST, volts, **LIMITED).monitor
    monitor.reset_cells([1], START_S + 1499)
    assert monitor.alerts.open() == []
    monitor.feed(readings_of(REST, volts, start_s=1500))
    assert [(alert["kind"], alert["cells"]) for alert in monitor.alerts.open()] == [("under_voltage", [1])]


@pytest.mark.parametrize("seed", range(4))
def test_the_watch_sees_the_same_whether_or_not_rows_take_its_short_cut(seed):
    """A cell that is excluded and never read keeps every row off the short cut."""
    rng = np.random.default_rng(seed)
    time_s = np.cumsum(rng.choice([1.0, 1.2, 400.0], 900, p=[0.7, 0.295, 0.005]))
    volts = resting_at(MODEL.max_voltage_v - 0.05 + 0.07 * np.sin(np.arange(900) / 60))
    volts[rng.integers(900, size=5), rng.integers(12, size=5)] = volts[600:660, 3:6] = np.nan
    seen = []
    for read_v in (volts, np.c_[volts, np.full(900, np.nan)]):
        cells, kept, found = read_v.shape[1], [], []
        watcher = Watch(MODEL, np.arange(cells) < 12, DEFAULTS)
        watcher.start(time_s[0])
        for part in np.split(np.arange(900), np.sort(rng.choice(np.arange(1, 900), 9, replace=False))):
            rows = Readings.of(time_s[part], np.zeros(len(part)), read_v[part])
            screened = Screened(rows.voltage_v, rows.voltage_v, rows, [], [])
            kept_v, reports = watcher.feed(rows.voltage_v, screened, np.flatnonzero(part % 7 == 0))
            kept.append(kept_v[:, :12])
            found += [(at_s, [(f.kind, f.cells, f.severity) for f in each]) for at_s, each in reports]
        seen.append((found, np.concatenate(kept), watcher.cells.read_s[:12]))
    assert {kind for _, each in seen[0][0] for kind, *_ in each} == {"over_voltage", "stale"}
    np.testing.assert_equal(*seen)
