"""Clients that connect and then do nothing cost neither files nor the others' places."""

import resource
import socket
import time
from contextlib import ExitStack, suppress

import pytest
from websockets.sync.client import connect

from packwatch.api import limits
from tests.api.staged import make_state, serving
from tests.support import eventually

PLOTLY = b"GET /assets/vendor/plotly.js HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"


def client(served, sends=b""):
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    sock.connect(("127.0.0.1", served.port))
    sock.sendall(sends)
    return sock


def dropped(sock):
    try:
        return sock.recv(1, socket.MSG_DONTWAIT) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


@pytest.mark.parametrize("tls", [False, True])
def test_the_longest_idle_make_room_for_a_client_that_asks(monkeypatch, request, tls):
    monkeypatch.setattr(limits, "most_connections", lambda _: 8)
    with serving(**request.getfixturevalue("certificate") if tls else {}) as served, ExitStack() as stack:
        idle = [stack.enter_context(client(served)) for _ in range(40)]
        assert served.http.get("/healthz").status_code == 200
        eventually(lambda: [dropped(sock) for sock in idle] == [True] * 33 + [False] * 7)


def test_a_stream_keeps_its_place_and_has_no_idle_time(monkeypatch):
    monkeypatch.setattr(limits, "most_connections", lambda _: 4)
    monkeypatch.setattr(limits, "IDLE_S", 0.3)
    with serving() as served, connect(served.stream_url(), proxy=None) as stream, ExitStack() as stack:
        stream.recv()
        idle = [stack.enter_context(client(served)) for _ in range(10)]
        eventually(lambda: all(map(dropped, idle)))
        served.post(make_state(soc=0.125))
        assert '"soc":0.125' in stream.recv(30)


def test_a_request_that_comes_a_byte_at_a_time_is_dropped(monkeypatch):
    monkeypatch.setattr(limits, "IDLE_S", 0.3)
    with serving() as served, client(served, b"GET /healthz HTTP/1.1\r\nX-Slow: ") as sock:

        def dripped():
            with suppress(ConnectionError):
                sock.send(b"x")
            return dropped(sock)

        eventually(dripped)


def test_an_answer_that_is_not_read_is_dropped(monkeypatch):
    monkeypatch.setattr(limits, "IDLE_S", 0.3)
    with serving() as served, client(served, 4 * PLOTLY) as sock:
        assert sock.recv(12) == b"HTTP/1.1 200"
        time.sleep(2)
        received = 0
        with suppress(ConnectionError):
            while data := sock.recv(1 << 20):
                received += len(data)
        assert received < 3 * len(served.http.get(PLOTLY.split()[1].decode()).content)


@pytest.mark.parametrize(
    ("files", "max_streams", "connections", "streams"),
    [(1024, 256, 512, 256), (1024, 5000, 768, 576), (256, 256, 128, 96), (65_536, 5000, 5256, 5000)],
)
def test_files_are_kept_in_reserve(monkeypatch, files, max_streams, connections, streams):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (files, files))
    assert (limits.most_connections(max_streams), limits.most_streams(max_streams)) == (connections, streams)
