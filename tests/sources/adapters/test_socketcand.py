"""Servers on loopback that behave, stall, close and refuse."""

import socket
import threading
from contextlib import contextmanager

import can
import pytest

from packwatch.common.errors import InputError
from packwatch.sources.adapters import frames_lost, open_bus, socketcand
from packwatch.sources.settings import SourceSettings
from tests.support import free_port


def source(port):
    return SourceSettings(interface="socketcand", channel="can0", options={"host": "127.0.0.1", "port": port})


@contextmanager
def server(*replies):
    """Sends the first reply at once and each other after a request. None closes the connection."""

    def serve():
        with listener.accept()[0] as client:
            for number, reply in enumerate(replies):
                if number:
                    client.recv(99)
                if reply is None:
                    return
                client.sendall(reply)
            client.recv(99)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield source(listener.getsockname()[1])


def test_frames_right_behind_the_greeting_are_read_and_a_close_is_an_error():
    stream = b"< ok >< frame 123 5.5 BEEF >< frame 1G3 5.6 00 >\n"
    stream += b"< frame 00000123 5.7  >< error 004 5.8 >< frame 7F"
    with server(b"< hi >", b"< ok >", stream, b"F 5.9 01 >", None) as settings, open_bus(settings) as bus:
        messages = [bus.recv(30) for _ in range(3)]
        bus.send(can.Message())
        messages.append(bus.recv(30))
        assert [(m.arbitration_id, m.is_extended_id, m.is_error_frame, m.data) for m in messages] == [
            (0x123, False, False, b"\xbe\xef"),
            (0x123, True, False, b""),
            (4, False, True, b""),
            (0x7FF, False, False, b"\x01"),
        ]
        assert (messages[0].timestamp, frames_lost(bus)) == (5.5, 1)
        bus.send(can.Message())
        with pytest.raises(can.CanError, match="closed the connection"):
            bus.recv(30)


@pytest.mark.parametrize(
    ("replies", "cause"),
    [
        ([], "does not answer"),
        ([b"< hi >", b""], "does not answer"),
        ([None], "closed the connection"),
        ([b"< hi >", b"< error could not open bus >"], "could not open bus"),
    ],
)
def test_a_server_that_does_not_serve_is_named(replies, cause, monkeypatch):
    monkeypatch.setattr(socketcand, "PATIENCE_S", 0.5 if cause == "does not answer" else 30)
    with server(*replies) as settings, pytest.raises(InputError, match=cause), open_bus(settings):
        pass


def test_a_refused_connection_is_not_retried_in_a_spin(caplog):
    with pytest.raises(InputError, match="refused"), open_bus(source(free_port())):
        pass
    assert "Failed to connect" not in caplog.text
