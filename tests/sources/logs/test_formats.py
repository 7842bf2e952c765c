import gzip
import json

import can
import pytest

from packwatch import InputError
from packwatch.records.frames import ERROR, EXTENDED, FD, REMOTE
from packwatch.sources.logs import is_log, log_format, read_logs
from tests.sources.logs.samples import (
    FRAMES,
    START_S,
    TEXTS,
    assert_are_the_frames,
    read,
    write_with_python_can,
)
from tests.support import SHARED, needs_shared

SAVINGS = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", TEXTS)
def test_every_format_gives_the_same_frames_whatever_the_file_is_called(tmp_path, caplog, name, saving):
    form, start_s, text = TEXTS[name]
    path = tmp_path / "pack.2026.log.gz"
    path.write_bytes(SAVINGS[saving](text))
    assert log_format(path) == form
    assert_are_the_frames(path, start_s)
    assert not caplog.text


@pytest.mark.parametrize("gzipped", [False, True])
@pytest.mark.parametrize("suffix", ["log", "asc", "blf", "trc", "csv", "mf4"])
def test_what_python_can_writes_is_read(tmp_path, suffix, gzipped):
    if suffix == "mf4":
        pytest.importorskip("asammdf")
    data = write_with_python_can(tmp_path / f"written.{suffix}").read_bytes()
    (tmp_path / "renamed.txt").write_bytes(gzip.compress(data) if gzipped else data)
    assert_are_the_frames(
        tmp_path / "renamed.txt", None if suffix == "asc" else START_S
    )  # its ASC is in local time


@pytest.mark.parametrize("suffix", ["log", "asc", "blf"])
def test_fd_remote_and_error_frames_and_buses_stay_apart(tmp_path, suffix):
    standard = {"is_extended_id": False, "arbitration_id": 0x210}
    sent = [
        can.Message(START_S, data=b"\1\2", channel=0, **standard),
        can.Message(START_S + 1, data=b"\3\4", channel=1, **standard),
        can.Message(START_S + 2, arbitration_id=0x10, is_fd=True, data=range(48), channel=0),
        can.Message(START_S + 3, is_remote_frame=True, dlc=4, channel=0, **standard),
        can.Message(START_S + 4, is_error_frame=True, channel=0),
    ]
    (first, second, fd, remote, error), damaged = read(write_with_python_can(tmp_path / f"a.{suffix}", sent))
    assert (first[3], second[3], damaged) == (b"\1\2", b"\3\4", 0)
    assert first[4] == fd[4] != second[4]
    assert fd[1:4] == (0x10, EXTENDED | FD, bytes(range(48)))
    assert remote[2:4] == (REMOTE, b"")
    assert error[2] == ERROR


def test_asc_with_a_start_of_measurement_on_an_fd_channel(tmp_path):
    path = tmp_path / "a.asc.gz"
    text = (
        "date Sun Mar 01 01:00:00.500 pm 2026\nbase hex  timestamps absolute\ninternal events logged\n"
        "Begin TriggerBlock Sun Mar 01 01:00:00.500 pm 2026\n"
        "   0.000000 CANFD Start of measurement\n"
        "   0.000000 CANFD   1 Start of measurement\n"
        "   0.000000 Start of measurement\n"
        "   0.100000 1  Statistic: D 0 R 0 XD 0 XR 0 E 0 O 0 B 0.00%\n"
        "   0.250000 CANFD   1 Rx  300  Cells  1 0 9 12 01 02 03 04 05 06 07 08 09 0a 0b 0c 1 1 303000\n"
        "   0.500000 CANFD   2 Rx  301  0 0 2 2 01 02 102203 133 200000 e0\nEnd TriggerBlock\n"
    )
    path.write_bytes(gzip.compress(text.encode()))
    fd = (START_S + 3600.75, 0x300, FD, bytes(range(1, 13)), "1")
    assert read(path) == ([fd, (START_S + 3601, 0x301, 0, b"\1\2", "2")], 0)


def test_busmaster_times_that_count_from_the_frame_before(tmp_path):
    path = tmp_path / "a.log"
    path.write_text("***BUSMASTER Ver 3***\n***RELATIVE MODE***\n" + "00:00:00:2500 Rx 1 0x1 s 1 05\n" * 3)
    assert [frame[0] for frame in read(path)[0]] == [0.25, 0.5, 0.75]


def test_a_guessed_unit_of_time_is_said(tmp_path, caplog):
    path = tmp_path / "a.csv"
    path.write_text(
        "time,id,data\n" + "".join(f"{t * 1000:.0f},{i:X},{data.hex()}\n" for t, i, data in FRAMES)
    )
    assert_are_the_frames(path, 0)
    assert "read as ms" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1512293 5F1 8 A8 16\n", r"begins '1512293 5F1 8 A8 16'.*candump.*BusMaster"),
        ("  can0  1DB   [2]  00 04\n", "without times.*candump -L"),
        ("Time Stamp,ID,Extended,Bus,LEN,D1\n", "no readable CAN frame"),
    ],
)
def test_a_log_that_cannot_be_used_says_why(tmp_path, text, message):
    (tmp_path / "a.log").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.log")


def test_files_of_different_formats_make_one_run(tmp_path):
    paths, shares = [tmp_path / "a", tmp_path / "b"], []
    for path, name in zip(paths, ["savvycan", "microchip"], strict=True):
        path.write_text(TEXTS[name][2])
    first, second = read_logs(paths, shares.append)
    assert second.time_s == pytest.approx(first.time_s + first.time_s[-1])
    assert shares == sorted(shares)
    assert 0 < shares[0] < shares[-1] == 1


@needs_shared
def test_real_logs_have_the_frames_and_duration_of_an_independent_decoding():
    folders = [path.parent for path in SHARED.glob("can/*/expected.json")]
    assert folders
    for folder in folders:
        expected = json.loads((folder / "expected.json").read_text())
        batches = list(read_logs(folder / expected["log"]))
        assert sum(map(len, batches)) == expected["frames"], folder
        assert batches[-1].time_s[-1] - batches[0].time_s[0] == pytest.approx(
            expected["duration_s"], abs=2e-3
        )


@needs_shared
@pytest.mark.parametrize(
    ("reference", "others"),
    [
        ("tesla-model-s-96s/GVRET_Log.csv", ["BusMasterLog.log", "CRTD_Log.txt", "MicrochipLog.log"]),
        ("ingo-13s-charge/candump.log.gz", ["charge.CAN.gz"]),
    ],
)
def test_one_real_recording_in_several_formats_agrees(reference, others):
    path = SHARED / "can" / reference
    wanted, _ = read(path)
    for other in others:
        got, _ = read(path.with_name(other))
        assert [frame[1:4] for frame in got] == [frame[1:4] for frame in wanted]
        assert (
            max(abs(a[0] - got[0][0] - b[0] + wanted[0][0]) for a, b in zip(got, wanted, strict=True)) < 1e-5
        )


@needs_shared
def test_no_cycler_export_is_taken_for_a_log():
    assert {is_log(path) for path in SHARED.glob("exports/*__*")} == {False}
