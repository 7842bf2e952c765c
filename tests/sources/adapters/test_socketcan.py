"""SocketCAN on a UDP socket of the real kernel, which queues, drops and counts in the same way."""

import json
import socket
import sys

import can
import pytest
from can.interfaces.socketcan import socketcan as python_can

from packwatch.common.errors import InputError
from packwatch.sources.adapters import frames_lost, open_bus, socketcan
from packwatch.sources.settings import SourceSettings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
FRAME = python_can.build_can_frame(can.Message(arbitration_id=0x123, data=b"\x01"))


class StandIn(socket.socket):
    takes_fd = False

    def setsockopt(self, level, option, value):
        if level != socket.SOL_CAN_RAW:
            super().setsockopt(level, option, value)
        elif option == socket.CAN_RAW_FD_FRAMES:
            self.takes_fd = bool(value)


@pytest.fixture(autouse=True)
def on_udp(monkeypatch):
    monkeypatch.setattr(python_can, "create_socket", lambda: StandIn(type=socket.SOCK_DGRAM))
    monkeypatch.setattr(python_can, "bind_socket", lambda sock, _: sock.bind(("127.0.0.1", 0)))


def can0(**keys):
    return open_bus(SourceSettings(interface="socketcan", channel="can0", **keys))


def test_every_frame_is_received_or_counted(monkeypatch):
    monkeypatch.setattr(socketcan, "BUFFER_BYTES", 20_000)
    with can0() as bus, socket.socket(type=socket.SOCK_DGRAM) as bms:
        for _ in range(500):
            bms.sendto(FRAME, bus.socket.getsockname())
        received = len(list(iter(lambda: bus.recv(0.1), None)))
        assert 0 < received < 500
        assert frames_lost(bus) == 500 - received


def test_the_buffer_is_enlarged_and_fd_frames_are_taken():
    with can0() as bus, socket.socket(type=socket.SOCK_DGRAM) as plain:
        ours, usual = (each.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) for each in (bus.socket, plain))
        assert ours > usual
        assert bus.socket.takes_fd


def test_listen_only_is_checked_against_the_device(tmp_path, monkeypatch):
    def device(**link):
        (tmp_path / "ip").write_text(f"#!/bin/sh\necho '{json.dumps([{'linkinfo': link}])}'")
        (tmp_path / "ip").chmod(0o755)
        return can0(listen_only=True)

    monkeypatch.setenv("PATH", str(tmp_path))
    with device(info_kind="can", info_data={"ctrlmode": ["LISTEN-ONLY", "FD"]}), device(info_kind="vcan"):
        pass
    with pytest.raises(InputError, match="type can listen-only on"), device(info_kind="can", info_data={}):
        pass
