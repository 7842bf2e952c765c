import gc
import json
import socket
import weakref
from contextlib import contextmanager

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from packwatch.api import limits
from tests.api.staged import Staged, make_state, serving
from tests.support import eventually

LARGE = make_state(cells=400, frames_received=0)


def received(stream):
    return json.loads(stream.recv(60))


def streams(served):
    return next(
        float(line.split()[1])
        for line in served.http.get("/metrics?cells=false").text.splitlines()
        if line.startswith("packwatch_streams")
    )


@contextmanager
def sluggard(served):
    """A client that takes from its socket only when asked, and has room for little."""
    with socket.socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768)
        sock.connect(("127.0.0.1", served.port))
        with connect(
            served.stream_url(), sock=sock, max_queue=1, close_timeout=0, ping_interval=None
        ) as stream:
            yield stream


def test_the_state_comes_at_once_and_then_on_every_change():
    with serving() as served, connect(served.stream_url(), proxy=None) as stream:
        assert received(stream)["soc"] == 0.61
        for soc in (0.5, 0.4):
            served.post(make_state(soc=soc))
            assert received(stream)["soc"] == soc
        assert "Sec-WebSocket-Extensions" not in stream.response.headers


def test_a_client_may_ask_for_fewer_fields_and_fewer_states():
    with serving() as served, connect(served.stream_url() + "?fields=soc&every_s=3600", proxy=None) as stream:
        assert set(received(stream)) == {"name", "time", "soc"}
        served.post(make_state(soc=0.5))
        with pytest.raises(TimeoutError):
            stream.recv(0.3)


@pytest.mark.parametrize(
    ("pack", "query", "status"), [("absent", "", 404), ("rig", "?fields=x", 422), ("rig", "?every_s=-1", 422)]
)
def test_a_wrong_request_is_refused_at_the_handshake(pack, query, status):
    with serving() as served, pytest.raises(InvalidStatus, match=str(status)):
        connect(served.stream_url(pack) + query, proxy=None)


def test_clients_are_limited_and_one_that_leaves_makes_room():
    with serving(max_streams=1) as served:
        with connect(served.stream_url(), proxy=None), pytest.raises(InvalidStatus, match="429"):
            connect(served.stream_url(), proxy=None)
        eventually(lambda: streams(served) == 0)
        with connect(served.stream_url(), proxy=None) as stream:
            assert received(stream)["name"] == "rig"


def test_a_large_message_ends_the_stream():
    with serving() as served, connect(served.stream_url(), proxy=None) as stream:
        received(stream)
        stream.send("x" * (limits.BODY_BYTES + 1))
        with pytest.raises(ConnectionClosed, match="1009"):
            received(stream)


def test_a_client_that_stops_reading_holds_up_no_one_and_then_gets_the_newest_state():
    with (
        serving(Staged(LARGE)) as served,
        sluggard(served) as slow,
        connect(served.stream_url(), proxy=None) as quick,
    ):
        received(quick)
        posted = []
        for number in range(1, 201):
            served.post(LARGE | {"frames_received": number})
            posted.append(weakref.ref(served.backend.board.packs["rig"]))
            assert received(quick)["frames_received"] == number
        gc.collect()
        assert sum(state() is not None for state in posted) <= 3
        backlog = list(iter(lambda: received(slow)["frames_received"], 200))
        assert len(backlog) < (12 if hasattr(socket, "TCP_NOTSENT_LOWAT") else 60)


def test_a_client_that_never_reads_is_dropped(monkeypatch):
    monkeypatch.setattr(limits, "STREAM_STALL_S", 0.2)
    with serving(Staged(LARGE)) as served, sluggard(served):
        assert eventually(lambda: served.post(dict(LARGE)) or streams(served) == 0, seconds=15)


def test_stopping_does_not_wait_for_a_client_that_never_reads(caplog):
    with serving(Staged(LARGE)) as served, sluggard(served):
        for _ in range(60):
            served.post(dict(LARGE))
        served.loop.call_soon_threadsafe(served.stop.set)
        served.thread.join()
    assert [record.message for record in caplog.records if record.name.startswith("uvicorn")] == []
