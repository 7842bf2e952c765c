"""What a restart keeps, with the daemon's own order of calls but no process and no waiting."""

from unittest.mock import patch

import numpy as np
import pytest

from packwatch import load_model
from packwatch.cell.writing import model_text
from packwatch.daemon.resume import checkpoint_of, resume, setup_of
from packwatch.notify.outbox import Outbox
from packwatch.notify.settings import RouteSettings
from packwatch.storage.checkpoint import CheckpointFile
from tests.signals.bus import decoder_for
from tests.strings import START_S, monitor_for, readings_of, swinging, voltages

REST = np.zeros(300)
LIMITED = {"min_voltage_v": 3.5, "estimator": "coulomb"}


def restarted(monitor, folder, gap_s=5, setup=None, **settings):
    """A new monitor that has resumed from this one's checkpoint, and has not had a frame yet."""
    file, decoder, saved_s = CheckpointFile(folder, "rig"), decoder_for(folder, 12), monitor.last.time_s[0]
    file.write(checkpoint_of(monitor, decoder, setup_of(monitor.settings), float(saved_s)))
    resumed = monitor_for(12, **settings)
    with patch("time.time", return_value=saved_s + gap_s):
        resume(file, resumed, decoder, setup_of(resumed.settings) | (setup or {}), saved_s + 0.5)
    resumed.wait_until(saved_s + 0.5)
    return resumed


def fed(volts, current=REST, **settings):
    monitor = monitor_for(12, **settings)
    monitor.feed(readings_of(current, volts))
    return monitor


def ailing(kind):
    """The voltages and temperatures of a resting pack with one fault."""
    volts, degrees = voltages(REST), np.full((len(REST), 1), 60.0 if kind == "over_temperature" else 25.0)
    if kind == "stale":
        volts[:, 4:8] = np.nan
    if kind == "under_voltage":
        volts += 3.49 - volts.mean()
    return volts, degrees


@pytest.mark.parametrize("kind", ["stale", "under_voltage", "over_temperature"])
def test_an_alert_whose_cause_went_while_the_daemon_was_down_clears(kind, tmp_path):
    monitor = monitor_for(12, **LIMITED)
    monitor.feed(readings_of(REST, *ailing(kind)))
    (alert,) = monitor.alerts.open()
    resumed = restarted(monitor, tmp_path, **LIMITED)
    assert (alert["kind"], resumed.alerts.open()) == (kind, [alert])
    resumed.feed(readings_of(REST, *ailing(None), start_s=300))
    assert (resumed.alerts.open(), [each["id"] for each in resumed.alerts.cleared]) == ([], [alert["id"]])


def test_a_bus_that_stays_silent_after_a_restart_clears_nothing(tmp_path):
    monitor = fed(ailing("under_voltage")[0], **LIMITED)
    resumed = restarted(monitor, tmp_path, **LIMITED)
    for second in range(300, 900, 5):
        resumed.wait_until(START_S + second)
    assert [alert["kind"] for alert in resumed.alerts.open()] == ["under_voltage", "stale"]
    resumed.feed(readings_of(REST, voltages(REST), start_s=900))
    assert resumed.alerts.open() == []


def test_alerts_whose_causes_last_stay_open_as_themselves(tmp_path):
    volts, degrees = ailing("stale")[0], ailing("over_temperature")[1]
    monitor = monitor_for(12, **LIMITED)
    monitor.feed(readings_of(REST, volts, degrees))
    resumed = restarted(monitor, tmp_path, **LIMITED)
    resumed.feed(readings_of(REST, volts, degrees, start_s=300))
    assert len(monitor.alerts.open()) == 2
    assert [each["id"] for each in resumed.alerts.open()] == [each["id"] for each in monitor.alerts.open()]
    assert resumed.alerts.take_changes() == []


@pytest.mark.parametrize("restart_s", [1750, 1850], ids=["over the limit", "under it"])
def test_an_hour_at_a_limit_with_a_restart_is_one_alert_and_one_notification(restart_s, tmp_path):
    volts = np.repeat(3.5 + 0.004 * np.sin(np.arange(3600) / 30)[:, None], 12, axis=1)
    path, routes = tmp_path / "outbox.json", {"ops": RouteSettings(webhook="http://127.0.0.1:1")}
    monitor = fed(volts[:restart_s], np.zeros(restart_s), **LIMITED)
    resumed = restarted(monitor, tmp_path, **LIMITED)
    resumed.feed(readings_of(np.zeros(3600 - restart_s), volts[restart_s:], start_s=restart_s))
    for run in (monitor, resumed):
        outbox = Outbox(path, routes)
        for _, alert in run.alerts.take_changes():
            outbox.add(alert)
        path.write_bytes(outbox.encode())
    (alert,) = resumed.alerts.open()
    events = outbox.next_group("ops")["events"]
    assert [(event["event"], event["alert"]["id"]) for event in events] == [("raised", alert["id"])]


def test_sigma_grows_with_the_time_away_and_a_clock_that_went_back_counts_as_a_day(tmp_path):
    current = swinging(300)
    monitor, sigma = fed(voltages(current), current), {}
    for gap_s in (5, 86_400, -600):
        resumed = restarted(monitor, tmp_path, gap_s)
        resumed.feed(readings_of(REST[:1], np.full((1, 12), np.nan), start_s=300))
        sigma[gap_s] = resumed.estimator.latest().soc_sigma.mean()
    assert sigma[5] < sigma[86_400] == sigma[-600]


@pytest.mark.parametrize(
    ("key", "value"),
    [("model", "nca"), ("capacity_ah", 60), ("estimator", "dual-ekf"), ("current_positive", "discharge")],
)
def test_a_changed_set_up_starts_afresh_and_says_what_changed(key, value, tmp_path):
    resumed = restarted(fed(voltages(REST), **LIMITED), tmp_path, setup={key: value}, **LIMITED)
    (alert,) = resumed.alerts.open()
    assert alert["kind"] == "setup"
    assert f"{key} was" in alert["message"] and f"is {value}" in alert["message"]
    assert np.isnan(resumed.estimator.latest().soc).all()


def test_a_model_file_counts_by_its_values_and_not_by_its_place_or_comments(tmp_path):
    def setup(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return setup_of(monitor_for(1).settings.model_copy(update={"model": str(tmp_path / name)}))

    first, other = (model_text(load_model("nmc", capacity_ah)) for capacity_ah in (50, 51))
    assert setup("a.toml", first) == setup("b.toml", f"# Moved.\n{first}") != setup("a.toml", other)


def test_a_pack_with_a_configured_latency_resumes(tmp_path):
    monitor, decoder = fed(voltages(REST), **LIMITED), decoder_for(tmp_path, 12, latency_s=0.1)
    file, setup, resumed = (
        CheckpointFile(tmp_path, "rig"),
        setup_of(monitor.settings),
        monitor_for(12, **LIMITED),
    )
    file.write(checkpoint_of(monitor, decoder, setup, START_S))
    assert resume(file, resumed, decoder, setup, START_S) == START_S
    assert decoder.latency_s == 0.1
