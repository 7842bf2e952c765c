"""Serial adapters, played on a pseudo-terminal."""

import os
import select

import can
import pytest

from packwatch.common.errors import InputError
from packwatch.daemon.config import load_config
from packwatch.sources.adapters import frames_lost, open_bus
from packwatch.sources.bus import BusReader
from packwatch.sources.settings import SourceSettings
from tests.support import eventually

pty = pytest.importorskip("pty", reason="needs pseudo-terminals")
GOOD = b"t1232BEEF\r"


@pytest.fixture
def terminal():
    """The adapter's end, and the name of the port."""
    adapter, port = pty.openpty()
    yield adapter, os.ttyname(port)
    os.close(adapter)
    os.close(port)


def slcan(port, **keys):
    return SourceSettings(interface="slcan", channel=port, options={"sleep_after_open": 0}, **keys)


def received(bus):
    return list(iter(lambda: bus.recv(0.1), None))


def told(adapter):
    said = b""
    while select.select([adapter], [], [], 0.1)[0]:
        said += os.read(adapter, 999)
    return said.split(b"\r")


def test_good_lines_are_read_as_python_can_reads_them(terminal):
    adapter, port = terminal
    lines = [
        GOOD,
        b"T18FF00010\r",
        b"x000000011AA\r",
        b"r7FF8\r",
        b"R1FFFFFFF0\r",
        b"t1231AAEA5F\r",
        b"\rz\r\a",
    ]
    lines += [b"d123A" + b"01" * 16 + b"\r", b"B00000123F" + b"fe" * 64 + b"\r", b"V1013\r"]
    with can.Bus(port, "slcan", sleep_after_open=0) as theirs:
        os.write(adapter, b"".join(lines))
        expected = received(theirs)
    with open_bus(slcan(port)) as ours:
        os.write(adapter, b"".join(lines))
        messages = received(ours)
        assert frames_lost(ours) == 0
    assert len(expected) == 8
    assert all(a.equals(b, timestamp_delta=None) for a, b in zip(messages, expected, strict=True))


@pytest.mark.parametrize(
    "line",
    [b"t40\xffZ18", b"t1232BE", b"t12", b"u1232BEEF", b"t1232BEEFt1232BEEF", b"t123901", b"\xff" * 3000],
)
def test_a_garbled_line_costs_one_frame_and_is_counted(terminal, line):
    adapter, port = terminal
    with open_bus(slcan(port)) as bus:
        os.write(adapter, b"32BEEF\r" + GOOD + line + b"\r" + GOOD)
        assert [message.data for message in received(bus)] == [b"\xbe\xef"] * 2
        assert frames_lost(bus) == 1


def test_the_reader_counts_it_and_keeps_the_port_open(terminal):
    adapter, port = terminal
    reader = BusReader(slcan(port))
    reader.start()
    eventually(lambda: b"O" in told(adapter))
    os.write(adapter, GOOD + b"t40\xffZ18\r" + GOOD)
    eventually(lambda: reader.dropped)
    reader.stop()
    assert (reader.queued, reader.dropped, reader.reopens) == (2, 1, 0)


def test_so_does_a_garbled_message_of_the_plain_serial_interface(terminal):
    adapter, port = terminal
    good = b"\xaa\0\0\0\0\x01\x23\x01\0\0\x07\xbb"
    with open_bus(SourceSettings(interface="serial", channel=port)) as bus:
        os.write(adapter, good + good[:-1] + b"\0" + good[:5] + b"\x63" + good)
        assert (len(received(bus)), frames_lost(bus)) == (2, 2)


def test_listen_only_never_opens_the_channel_for_sending(terminal):
    adapter, port = terminal
    with open_bus(slcan(port, listen_only=True)):
        assert told(adapter) == [b"L", b""]


def test_a_port_that_is_in_use_is_left_alone(terminal):
    adapter, port = terminal
    with open_bus(slcan(port)):
        with pytest.raises(InputError, match="another program has the port"), open_bus(slcan(port)):
            pass
        assert told(adapter) == [b"O", b""]


def test_two_packs_on_one_port_share_it_or_are_refused(terminal, tmp_path):
    def configured(*sources):
        packs = (
            f'[[packs]]\nname = "p{n}"\ncells = 1\nmodel = "nmc"\nsource = {{interface = "slcan", {keys}}}\n'
            for n, keys in enumerate(sources)
        )
        (tmp_path / "pack.toml").write_text("".join(packs))
        return {pack.source.bus_key for pack in load_config(tmp_path / "pack.toml").packs}

    (link := tmp_path / "by-id").symlink_to(terminal[1])
    first = f'channel = "{terminal[1]}", options = {{ bitrate = 500000, rtscts = true }}'
    assert len(configured(first, f'channel = "{link}", options = {{ rtscts = true, bitrate = 500000 }}')) == 1
    with pytest.raises(InputError, match="'p0' and 'p1' are both on"):
        configured(first, f'channel = "{link}"')
