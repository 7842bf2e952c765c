import asyncio
import os
import uuid
from types import SimpleNamespace

import can
import numpy as np
import pytest

import packwatch
from packwatch.daemon.recorder import AFTER_S, BEFORE_S, Recorder
from packwatch.records.frames import Frames
from packwatch.records.readings import Readings
from packwatch.sources.logs import read_logs
from packwatch.storage.recordings import Recordings, unpacked

ONE, TWO, THREE = (str(uuid.UUID(int=number)) for number in (1, 2, 3))


class Bench:
    def __init__(self, folder, limit_bytes=10**6):
        self.folder, self.now_s, self.files = folder, 0.0, Recordings(folder, limit_bytes)
        clock = SimpleNamespace(now=lambda: self.now_s, wall=lambda time_s: 1.8e9 + time_s)
        self.recorder = Recorder("rig", clock, self.files, asyncio.Lock())

    def rows_until(self, end_s):
        while self.now_s < end_s:
            self.now_s += 1
            volts = np.array([[3.7, np.nan if self.now_s % 2 else 3.6]])
            self.recorder.take_in(
                Readings.of(np.full(1, self.now_s), np.full(1, -2.5), volts, np.full((1, 2), 21.5))
            )

    async def saved(self, alert, name):
        await self.recorder.write()
        (self.folder / name).write_bytes(b"".join(unpacked(self.files.find(alert))))
        return self.folder / name


async def test_rows_around_an_alert_read_back_as_a_table_which_a_second_alert_shares(tmp_path):
    bench = Bench(tmp_path)
    bench.rows_until(2000)
    bench.recorder.record(ONE)
    await bench.recorder.write()
    bench.rows_until(2050)
    bench.recorder.record(TWO)
    bench.rows_until(2500)
    log = packwatch.read(await bench.saved(TWO, "alert.csv"))
    assert bench.files.find(ONE) == bench.files.find(TWO)
    assert set(np.diff(log.time_s)) == {1}
    assert 0 <= log.time_s[-1] - (BEFORE_S + 50 + AFTER_S) < 60
    assert log.start_unix_s + log.time_s[-1] == 1.8e9 + 2050 + AFTER_S
    assert (set(log.current_a), log.voltage_v[-1].tolist()) == ({-2.5}, [3.7, 3.6])
    assert log.temperature_c[-1].tolist() == [21.5, 21.5]


async def test_frames_of_every_kind_read_back_as_they_came(tmp_path):
    kinds = [
        {"arbitration_id": 0x123, "is_extended_id": False, "data": b"\x01\xab"},
        {"arbitration_id": 0x45, "data": b""},
        {"arbitration_id": 0x1ABCDEF, "is_fd": True, "data": bytes(range(24)), "channel": "can1"},
        {"arbitration_id": 0x7, "is_extended_id": False, "is_remote_frame": True},
    ]
    sent = [can.Message(timestamp=0.25 * n, **{"channel": "can0"} | kinds[n % 4]) for n in range(120)]
    bench = Bench(tmp_path)
    for message in sent:
        bench.recorder.take_in(Frames.from_messages([message]))
    bench.recorder.record(ONE)
    read = Frames.joined(list(read_logs([await bench.saved(ONE, "alert.log")], None)))
    wanted = Frames.from_messages(sent)
    assert (read.channels, read.damaged) == (wanted.channels, 0)
    for name in ("can_id", "flags", "length", "data", "channel"):
        assert np.array_equal(getattr(read, name), getattr(wanted, name)), name
    assert read.time_s - 1.8e9 == pytest.approx(wanted.time_s)


def test_the_oldest_go_at_the_cap_and_none_passes_it(tmp_path):
    files, noise = Recordings(tmp_path, 2500), np.random.default_rng(0).bytes(1000)
    for age, alert in enumerate((ONE, TWO, THREE)):
        assert files.append(alert, [alert], ".log", [noise])
        os.utime(files.find(alert), (age, age))
    assert [bool(files.find(alert)) for alert in (ONE, TWO, THREE, "*")] == [False, True, True, False]
    assert not files.append(THREE, [], ".log", [noise, noise])
    assert sum(path.stat().st_size for path in tmp_path.rglob("*.gz")) <= 2500


def test_a_recording_that_a_power_cut_ended_gives_its_whole_lines(tmp_path):
    files, lines = Recordings(tmp_path, 10**6), [f"{n**3}\n".encode() for n in range(2000)]
    files.append(ONE, [ONE], ".log", [b"".join(lines[:1000]), b"".join(lines[1000:])])
    os.truncate(files.find(ONE), files.find(ONE).stat().st_size - 500)
    kept = b"".join(unpacked(files.find(ONE))).splitlines(keepends=True)
    assert 1000 <= len(kept) < 2000
    assert kept == lines[: len(kept)]
