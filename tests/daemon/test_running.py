import json
import os
import signal
import socket
import time
from datetime import datetime

import numpy as np
import pytest
from jinja2 import Template

from packwatch.simulator.demo import DemoPack
from tests.daemon.rig import PACK
from tests.notify.broker import MOSQUITTO, Broker
from tests.notify.receiver import Receiver
from tests.support import eventually, packwatch

pytestmark = pytest.mark.slow


def problems(rig):
    return json.dumps(rig.http.get("/readyz").json())


def test_it_serves_stores_and_on_sigterm_flushes_and_exits_0(rig, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        address = f"packwatch-test-{os.getpid()}"
        systemd.bind("\0" + address)
        rig.start("--log-format", "json", env=os.environ | {"NOTIFY_SOCKET": "@" + address})
        assert {systemd.recv(99), systemd.recv(99)} == {b"READY=1", b"WATCHDOG=1"}
    eventually(lambda: rig.get("/readyz") and len(rig.history()[0]) >= 3)
    last_scan = rig.feed.scan_of(rig.get()["voltage_v"])

    second = packwatch(*rig.arguments)
    assert (second.returncode, "another packwatch" in second.stderr) == (2, True)
    elsewhere = packwatch(*rig.arguments[:-1], tmp_path / "other")
    assert (elsewhere.returncode, str(rig.port) in elsewhere.stderr) == (2, True)

    assert rig.stop() == 0
    assert all(json.loads(line)["level"] == "info" for line in rig.log.splitlines())
    rig.start()
    assert min(abs(scan - last_scan) for scan in rig.history()[1]) <= rig.feed.scans_per_s


def test_a_kill_loses_neither_the_estimates_nor_an_alert_and_notifies_once(rig):
    with Receiver() as receiver:
        route = f'[notify.ops]\nwebhook = "{receiver.url}"\ngroup_s = 0\n'
        rig.configure(route, initial_soc=0.42, min_voltage_v=3.2901)
        rig.feed.shift_v = {3: -0.002}
        rig.start()
        (alert,) = rig.when(lambda state: state["alerts"])["alerts"]
        rig.http.post(f"/api/v1/alerts/{alert['id']}/ack").raise_for_status()
        acknowledged_s, folder = time.time(), rig.folder / "data" / "checkpoints"
        eventually(
            lambda: any(path.stat().st_mtime > acknowledged_s + 0.5 for path in folder.glob("*.previous"))
        )
        before = rig.get()
        rig.stop(signal.SIGKILL)

        (newest,) = folder.glob("*.checkpoint")
        newest.write_bytes(newest.read_bytes()[:500])
        rig.configure(route, initial_soc=0.9, min_voltage_v=3.2901)
        rig.start()
        after = rig.when(lambda state: state["frames_received"] > 150)
    assert after["soc_mean"] == pytest.approx(before["soc_mean"], abs=0.02)
    assert [(each["id"], bool(each["acknowledged_at"])) for each in after["alerts"]] == [(alert["id"], True)]
    assert receiver.events == [("raised", alert["id"])]
    assert "is damaged" in rig.log


def test_a_changed_set_up_is_explained_and_its_old_alerts_are_closed(rig):
    rig.configure(min_voltage_v=3.4)
    rig.start()
    (old,) = rig.when(lambda state: state["alerts"])["alerts"]
    rig.stop()
    rig.configure(cells=9)
    (alert,) = rig.start()["alerts"]
    assert (alert["kind"], "cells was 12 and is 9" in alert["message"]) == ("setup", True)
    assert len(list((rig.folder / "data" / "checkpoints").glob("*.old"))) == 1
    eventually(
        lambda: any(a["id"] == old["id"] and a["cleared_at"] for a in rig.get("/api/v1/alerts")["alerts"])
    )


def test_a_bus_that_is_absent_or_goes_away_is_reported_and_reopened(rig):
    rig.feed.plugged = False
    rig.launch()
    rig.when(lambda state: "Cannot open the bus" in problems(rig), 400)
    rig.feed.plugged = True
    rig.when(lambda state: state["frames_received"] > 50)
    rig.feed.plugged = False
    state = rig.when(lambda state: state["stale"] and state["alerts"] and "bus" in problems(rig))
    assert (state["current_a"], [alert["kind"] for alert in state["alerts"]]) == (None, ["stale"])
    rig.feed.plugged = True
    rig.when(lambda state: not state["stale"] and rig.get("/readyz"))
    assert "Traceback" not in rig.log


def test_the_wall_clock_changes_no_charge_and_puts_no_row_in_1970(rig):
    rig.feed.amps = 50
    rig.set_clock(1000 - time.time())
    first = rig.start()
    assert "clock is not set" in problems(rig)
    for count, offset_s in enumerate((0, -600, 3 * 86_400, None), 1):
        last = rig.when(
            lambda state, count=count: state["frames_received"] > first["frames_received"] + 75 * count
        )
        if offset_s is not None:
            rig.set_clock(offset_s)
    first_scan, last_scan = (rig.feed.scan_of(state["voltage_v"]) for state in (first, last))
    elapsed_s = rig.feed.sent_at[last_scan] - rig.feed.sent_at[first_scan]
    assert last["net_ah"] - first["net_ah"] == pytest.approx(50 * elapsed_s / 3600, rel=0.15)
    assert datetime.fromisoformat(last["time"]).timestamp() > time.time() + 2 * 86_400
    scans = eventually(lambda: (stored := sorted(rig.history()[1])) and stored[-1] >= last_scan and stored)
    assert scans[0] <= first_scan + 5
    assert 0 < np.diff(scans).min() <= np.diff(scans).max() <= 15


def test_with_database_and_webhook_hung_it_estimates_alerts_keeps_its_secrets_and_exits_0(rig):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        place = f"me:sesame@127.0.0.1:{deaf.getsockname()[1]}"
        rig.configure(
            f'[storage]\ndsn = "postgresql://{place}/none"\n'
            f'[notify.ops]\nwebhook = "http://{place}/sesame"\ngroup_s = 0\n',
            min_voltage_v=3.4,
        )
        rig.start()
        (alert,) = rig.when(lambda state: state["soc"] is not None and state["alerts"])["alerts"]
        eventually(lambda: "did not answer" in problems(rig))
        listed = rig.get("/api/v1/alerts")
        assert ([each["id"] for each in listed["alerts"]], listed["complete"]) == ([alert["id"]], False)
        said = "".join(rig.http.get(path).text for path in ("/readyz", "/metrics", f"{PACK}/history"))
        assert rig.stop() == 0
    assert "sesame" not in said + rig.log
    assert alert["id"] in (rig.folder / "data" / "outbox.json").read_text()

    rig.configure(min_voltage_v=3.4)
    rig.start()
    eventually(lambda: (scans := rig.history()[1]) and scans[0] <= rig.feed.scans_per_s)


def test_two_packs_share_one_bus(rig):
    rig.configure(rig.pack_table("half", cells=6, estimator="coulomb"))
    rig.start()
    half = rig.get(PACK.replace("rig", "half"))
    assert (len(half["cells"]), half["stale"], half["estimator"]) == (6, False, "coulomb")
    assert rig.log.count("Reading socketcand") == 1


def test_with_no_home_the_kernels_are_kept_in_the_data_folder(rig):
    (rig.folder / "file").touch()
    homeless = {"HOME": str(rig.folder / "file" / "home"), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    rig.configure(estimator="coulomb")
    rig.start(env=os.environ | homeless)
    assert list((rig.folder / "data" / "kernels").rglob("*.nbi"))


def test_a_log_is_played_at_its_speed_to_its_end(rig):
    pack = DemoPack(6, 1, faults=[])
    frames = [frame for scan in pack.scans(0, 300) for frame in scan]
    lines = (
        f"({frame.timestamp:.6f}) can0 {frame.arbitration_id:03X}#{frame.data.hex()}\n" for frame in frames
    )
    (rig.folder / "drive.log").write_text("".join(lines))
    config = pack.write_files(rig.folder, {"log": "drive.log", "speed": 100})
    config.write_text(config.read_text().replace('"demo"', '"rig"'))
    rig.launch()
    rig.when(lambda state: state["stale"] and "has ended" in problems(rig), 400)
    packwatch("replay", rig.folder / "drive.log", "--config", config, "--summary", rig.folder / "s.json")
    replayed = json.loads((rig.folder / "s.json").read_text())
    state = rig.when(lambda state: state["age_s"] > 2)
    assert (state["frames_received"], state["net_ah"]) == (len(frames), replayed["net_ah"])
    assert [cell["soc"] for cell in state["cells"]] == [cell["soc"] for cell in replayed["cells"]]


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('"socketcand"', '"socketkan"', "Did you mean 'socketcan'"),
        ('"Current"', '"Currant"', "Currant"),
        ('"pack.dbc"', '"absent.dbc"', "absent.dbc"),
    ],
)
def test_a_mistake_in_the_set_up_is_one_message(rig, old, new, says):
    config = rig.folder / "pack.toml"
    config.write_text(config.read_text().replace(old, new))
    done = packwatch(*rig.arguments)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert says in done.stderr.splitlines()[-1]


@pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto")
def test_mqtt_gets_state_alerts_discovery_and_a_will_from_a_broker_that_starts_late(rig):
    name, broker = "a+b #{{1}}", Broker(rig.folder)
    rig.configure(
        rig.pack_table(name, min_voltage_v=3.4) + f'[mqtt]\nhost = "127.0.0.1"\nport = {broker.port}\n'
    )
    rig.start()
    eventually(lambda: "MQTT broker" in rig.log)
    with broker as heard:
        topic = "packwatch/packs/a%2Bb%20%23%7B%7B1%7D%7D"
        state = eventually(lambda: (s := json.loads(heard.get(f"{topic}/state", "0"))) and s["alerts"] and s)
        assert json.loads(eventually(lambda: heard.get(f"{topic}/alert")))["kind"] == "under_voltage"
        assert (state["name"], heard["packwatch/status"]) == (name, "online")
        entities = [json.loads(value) for key, value in heard.items() if key.startswith("homeassistant/")]
        shown = {
            entity["name"]: Template(entity["value_template"]).render(value_json=state)
            for entity in entities
            if entity["state_topic"] == f"{topic}/state"
        }
        assert float(shown["State of charge"]) == pytest.approx(100 * state["soc"], abs=0.01)
        assert (shown["Temperature"], shown["Problem"], shown["Open alerts"]) == ("None", "ON", "1")
        rig.stop(signal.SIGKILL)
        eventually(lambda: heard["packwatch/status"] == "offline")
