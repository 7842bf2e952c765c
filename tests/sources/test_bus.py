"""The reader of a live bus, on python-can's virtual interface."""

import threading

import can
import pytest
from can.interfaces.virtual import VirtualBus

from packwatch.records.frames import FD
from packwatch.sources import bus as buses
from packwatch.sources.bus import BusReader
from packwatch.sources.settings import SourceSettings
from tests.support import eventually

FRAME = can.Message(arbitration_id=0x100, data=b"\x01\x02", is_extended_id=False)


@pytest.fixture
def reader(request):
    reader = BusReader(SourceSettings(interface="virtual", channel=request.node.name))
    yield reader
    reader.stop()


@pytest.fixture
def bms(request):
    with can.Bus(request.node.name, "virtual") as bus:
        yield bus


def heard(reader, bms, message=FRAME):
    """Send until something comes through, since what is sent while the bus is closed is lost."""
    return eventually(lambda: bms.send(message) or reader.take())


def test_fd_frames_arrive_whole(reader, bms):
    reader.start()
    frames = heard(reader, bms, can.Message(arbitration_id=0x18FF0001, data=range(64), is_fd=True))
    assert (frames.can_id[0], frames.data[0].tolist()) == (0x18FF0001, list(range(64)))
    assert frames.flags[0] & FD


def test_an_adapter_that_raises_once_is_named_and_reopened(reader, bms, monkeypatch):
    errors, receive = [], VirtualBus.recv

    def flaky(bus, timeout):
        if errors:
            raise errors.pop()
        return receive(bus, timeout)

    monkeypatch.setattr(VirtualBus, "recv", flaky)
    reader.start()
    heard(reader, bms)
    errors.append(can.CanOperationError("Network is down"))
    assert "failed: Network is down" in eventually(lambda: reader.problem)
    eventually(lambda: heard(reader, bms) and reader.problem is None)
    assert reader.reopens == 1


@pytest.mark.parametrize("noise", [[], [can.Message(is_error_frame=True)] * 5], ids=["silent", "bus-off"])
def test_a_bus_with_no_good_frame_is_named_and_reopened(reader, bms, noise, monkeypatch):
    def reopened():
        for message in noise:
            bms.send(message)
        return reader.reopens >= 2

    monkeypatch.setattr(buses, "SILENCE_S", 0.3)
    reader.start()
    eventually(reopened)
    assert "is silent" in reader.problem
    eventually(lambda: heard(reader, bms) and reader.problem is None)


def test_an_absent_adapter_is_tried_ever_less_often_and_logged_once(reader, monkeypatch, caplog):
    def unplugged(*_, **__):
        raise OSError("No such device")

    def wait(stop, seconds=None):
        pauses.append(seconds)
        if len(pauses) == 8:
            stop.set()

    pauses = []
    monkeypatch.setattr(can, "Bus", unplugged)
    reader._stop = type("Hurried", (threading.Event,), {"wait": wait})()
    reader.start()
    eventually(lambda: len(pauses) == 8)
    assert pauses == sorted(pauses)
    assert (pauses[1], pauses[-1]) == (2 * pauses[0], 10)
    assert "No such device" in reader.problem
    assert caplog.text.count("No such device") == 1


def test_frames_that_nobody_takes_are_bounded_and_counted(reader, bms, monkeypatch):
    monkeypatch.setattr(buses, "MAX_WAITING", 20)
    reader.start()
    eventually(lambda: bms.send(FRAME) or reader.queued)
    for _ in range(50):
        bms.send(FRAME)
    eventually(lambda: reader.dropped > 30)
    assert reader.queued == 20
