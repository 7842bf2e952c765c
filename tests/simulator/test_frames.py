import json
import re
import socket
import subprocess
import time

import can
import cantools
import numpy as np
import pytest

from packwatch.common.errors import InputError
from packwatch.daemon.config import load_config
from packwatch.simulator.demo import SPEED, DemoPack, Sender, planted_faults
from packwatch.simulator.log import write_log
from packwatch.simulator.pack import FAULT_SIZES
from tests.support import PACKWATCH, packwatch


@pytest.mark.parametrize(("cells", "chemistry"), [(1, "lead-acid-12v"), (50, "nmc"), (300, "lfp")])
def test_cantools_decodes_the_frames_to_the_readings(cells, chemistry):
    pack = DemoPack(cells, chemistry=chemistry)
    database = cantools.database.load_string(pack.wire.dbc())
    (frames,) = pack.scans(1000.0, pack.pack.step_s)
    decoded = {k: v for f in frames for k, v in database.decode_message(f.arbitration_id, f.data).items()}
    read = DemoPack(cells, chemistry=chemistry).pack.run(0).readings
    np.testing.assert_allclose([decoded[f"Cell{n + 1}_Voltage"] for n in range(cells)], read.voltage_v[0])
    assert decoded["PackCurrent"] == pytest.approx(read.current_a[0], abs=0.001)
    assert decoded["PackVoltage"] == pytest.approx(read.pack_voltage_v[0], abs=0.01)
    assert decoded["Module1_Temperature"] == pytest.approx(read.temperature_c[0, 0])


@pytest.mark.parametrize("cells", [192, 256, 4000])
def test_the_demo_needs_a_few_thousand_frames_a_second_in_order(cells):
    frames = [frame for scan in DemoPack(cells).scans(0.0, 30) for frame in scan]
    assert len(frames) / 30 * SPEED < 5000
    assert (np.diff([frame.timestamp for frame in frames]) > 0).all()


def test_there_is_a_fault_of_each_kind_unless_the_pack_is_too_small():
    faults = planted_faults(192)
    assert {fault.kind for fault in faults} == set(FAULT_SIZES)
    assert len({fault.cell for fault in faults}) == 4
    assert [len(planted_faults(cells)) for cells in (1, 4, 16)] == [0, 1, 4]


def test_the_sender_puts_simulated_time_on_a_virtual_bus():
    expected = [frame for scan in DemoPack(6).scans(5000.0, 100) for frame in scan]
    sender = Sender(DemoPack(6), "simulator-test", start_s=5000.0)
    with can.Bus("simulator-test", "virtual") as bus:
        began = time.monotonic()
        sender.start()
        received = [bus.recv(60) for _ in expected]
        assert time.monotonic() - began > 0.8 * 100 / SPEED
        sender.stop()
    assert not sender.is_alive()
    assert [(f.timestamp, f.data) for f in received] == [(f.timestamp, f.data) for f in expected]


@pytest.mark.parametrize("name", ["a.log", "a.log.gz", "a.asc", "a.BLF", "a.blf.gz", "a.csv", "a.trc"])
def test_a_log_of_any_format_holds_the_frames(tmp_path, name):
    scans = list(DemoPack(6).scans(1.7e9, 30))
    count = write_log(tmp_path / name, scans, fd=False)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    with can.LogReader(tmp_path / name) as log:
        assert [frame.data for frame in log] == [frame.data for scan in scans for frame in scan]
    assert count == sum(map(len, scans))


@pytest.mark.parametrize(
    ("name", "fd", "message"),
    [("a.lgo", False, "Did you mean '.log'"), ("a.trc", True, "CAN FD"), ("no/a.log", False, "Cannot write")],
)
def test_a_log_that_cannot_be_written_is_refused(tmp_path, name, fd, message):
    with pytest.raises(InputError, match=message):
        write_log(tmp_path / name, [], fd)
    assert not list(tmp_path.iterdir())


def test_the_default_log_is_long_enough_to_name_every_planted_fault(tmp_path):
    log, summary = tmp_path / "drive.log", tmp_path / "summary.json"
    made = packwatch("simulate", "--out", log, "--config-dir", tmp_path, "--cells", 24)
    planted = {(int(cell), kind) for cell, kind in re.findall(r"Cell (\d+): (\w+)", made.stdout)}
    assert len(planted) == 4, made.stderr
    packwatch("replay", log, "--config", tmp_path / "pack.toml", "--summary", summary)
    alerts = json.loads(summary.read_text())["alerts"]
    assert {(cell, alert["kind"]) for alert in alerts for cell in alert["cells"]} == planted


def test_a_written_log_replays_with_the_written_configuration(tmp_path):
    log, summary = tmp_path / "drive.log.gz", tmp_path / "summary.json"
    flags = ("--cells", 24, "--hours", 1, "--fault", "7:high_resistance:1", "--config-dir", tmp_path / "rig")
    made = packwatch("simulate", "--out", log, *flags)
    assert made.stdout == "Cell 7: high_resistance of 1\n", made.stderr
    config = tmp_path / "rig" / "pack.toml"
    assert load_config(config).pack(None).source.log.resolve() == log.resolve()
    replayed = packwatch("replay", log, "--config", config, "--summary", summary)
    assert replayed.returncode == 0, replayed.stderr
    assert np.argmax([cell["r0_ohm"] for cell in json.loads(summary.read_text())["cells"]]) == 6

    before = log.read_bytes()
    again = packwatch("simulate", "--out", log)
    assert (again.returncode, log.read_bytes()) == (2, before)
    assert "--force" in again.stderr


def test_the_pack_is_sent_on_a_bus_until_it_is_stopped():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        options = ("--option", "host=127.0.0.1", "--option", f"port={server.getsockname()[1]}")
        command = (*PACKWATCH, "simulate", "--interface", "socketcand", "--channel", "can0", *options)
        with subprocess.Popen((*command, "--cells", "3"), stderr=subprocess.PIPE) as process:
            try:
                with server.accept()[0] as client:
                    client.settimeout(120)
                    for reply in (b"< hi >", b"< ok >", b"< ok >"):
                        client.sendall(reply)
                        heard = client.recv(256)
                    process.terminate()
                    assert process.wait(60) == 0
            finally:
                process.kill()
    assert heard.startswith(b"< send 100 8 ")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "either --out"),
        (("--out", "a.log", "--hours", "0"), "--hours"),
        (("--out", "a.log", "--fault", "7:leak"), "CELL:KIND:SIZE"),
        (("--interface", "nonesuch"), "Cannot open nonesuch"),
    ],
)
def test_a_bad_command_gets_one_message(tmp_path, flags, message):
    result = packwatch("simulate", *flags, cwd=tmp_path)
    assert result.returncode == 2
    assert message in result.stderr
    assert "Traceback" not in result.stderr
