import logging
import socket
import ssl

import httpx
import pytest
from pydantic import ValidationError
from starlette.responses import Response
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from packwatch.api import server
from packwatch.api.access import Gate
from packwatch.api.settings import ServerSettings
from packwatch.common.errors import InputError
from tests.api.staged import Staged, make_alert, make_state, serving

TOKEN, READ_TOKEN = "correct-horse-battery", "only-looking"
PACK = "/api/v1/packs/rig"
OTHERWISE = {
    **{("get", stored): 503 for stored in ("history", "cycles", "trends", "notes", "evidence")},
    ("get", "recording"): 404,
    ("post", "reset"): 204,
    ("post", "snooze"): 422,
    ("post", "notes"): 422,
}
"""The answers other than 200 to a request that is let in, with no database and no body."""


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def handshake(served, **options):
    try:
        with connect(served.stream_url(), proxy=None, **options) as stream:
            assert '"voltage_v"' in stream.recv(60)
            return stream.response.status_code
    except InvalidStatus as refusal:
        return refusal.response.status_code


@pytest.fixture(scope="module")
def locked():
    state = make_state(alerts=[make_alert("1")], modules=[{"module": 1, "cells": [1, 2]}])
    with serving(Staged(state), token=TOKEN, read_token=READ_TOKEN) as served:
        yield served


@pytest.fixture(scope="module")
def unlocked():
    with serving(allowed_hosts=["rig.example"], cors_origins=["https://wall.example/"]) as served:
        yield served


def operations(served):
    for path, methods in served.http.get("/openapi.json").json()["paths"].items():
        if path not in ("/healthz", "/readyz"):
            yield from ((method, path.format(name="rig", n=1, m=1, id="1")) for method in methods)


@pytest.mark.parametrize(
    "headers",
    [{}, bearer("wrong"), bearer(TOKEN[:-1]), {"Authorization": "Bearer"}, {"Authorization": TOKEN}],
)
def test_every_data_route_needs_the_token(locked, headers):
    answers = [locked.http.request(method, path, headers=headers) for method, path in operations(locked)]
    assert len(answers) >= 11
    assert {(answer.status_code, answer.headers["www-authenticate"]) for answer in answers} == {
        (401, "Bearer")
    }
    assert handshake(locked, additional_headers=headers) == 401


def test_the_token_opens_every_route(locked):
    for method, path in operations(locked):
        status = locked.http.request(method, path, headers=bearer(TOKEN)).status_code
        assert status == OTHERWISE.get((method, path.rpartition("/")[2]), 200), path


def test_the_read_token_changes_nothing():
    backend = Staged(make_state(alerts=[make_alert("1")]))
    with serving(backend, token=TOKEN, read_token=READ_TOKEN) as served:
        for method, path in operations(served):
            status = served.http.request(method, path, headers=bearer(READ_TOKEN)).status_code
            allowed = OTHERWISE.get((method, path.rpartition("/")[2]), 200)
            assert status == (allowed if method == "get" else 403), path
        assert served.http.get("/api/v1/server", headers=bearer(READ_TOKEN)).json()["read_only"]
    assert backend.resets == [] and backend.known["1"]["acknowledged_at"] is None


def test_a_browser_sends_the_token_as_a_subprotocol_and_is_not_sent_it_back(locked):
    with connect(locked.stream_url(), subprotocols=["bearer", READ_TOKEN], proxy=None) as stream:
        assert stream.subprotocol == "bearer"
        assert READ_TOKEN not in str(stream.response.headers)
    assert handshake(locked, subprotocols=["bearer", "wrong"]) == 401


def test_a_token_in_the_url_does_not_count(locked):
    assert locked.http.get(PACK, params={"token": TOKEN, "access_token": TOKEN}).status_code == 401


def test_pages_and_probes_need_no_token(locked):
    for path in ("/", "/docs", "/openapi.json", "/assets/js/main.js", "/healthz", "/readyz"):
        assert locked.http.get(path).status_code == 200, path


def test_readiness_gives_its_reasons_only_with_the_token():
    with serving(token=TOKEN) as served:
        served.backend.trouble = ["The bus of rig is silent."]
        anonymous, known = (served.http.get("/readyz", headers=headers) for headers in ({}, bearer(TOKEN)))
    assert anonymous.status_code == known.status_code == 503
    assert "rig" not in anonymous.text
    assert known.json() == {"ready": False, "problems": ["The bus of rig is silent."]}


def test_the_token_is_in_no_log_line_or_answer(locked, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.WARNING, "websockets.client")
    answers = [
        locked.http.request(method, path, headers=bearer(TOKEN)).text for method, path in operations(locked)
    ]
    assert handshake(locked, subprotocols=["bearer", TOKEN]) == 101
    assert TOKEN not in caplog.text + "".join(answers) + repr(ServerSettings(token=TOKEN))


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8080", 200),
        ("127.0.0.1", 200),
        ("[::1]:8080", 200),
        ("RIG.example:443", 200),
        ("other.example", 421),
        ("localhost.other.example", 421),
        ("127.0.0.1.other.example", 421),
        ("[", 421),
    ],
)
def test_only_known_names_reach_the_server(unlocked, host, status):
    assert unlocked.http.get(PACK, headers={"Host": host}).status_code == status


@pytest.mark.parametrize(
    "origin", ["https://other.example", "null", "http://127.0.0.1:1", "http://wall.example"]
)
def test_pages_of_other_sites_can_neither_read_nor_act(unlocked, origin):
    assert unlocked.http.get(PACK, headers={"Origin": origin}).status_code == 403
    assert unlocked.http.post(f"{PACK}/cells/1/reset", headers={"Origin": origin}).status_code == 403
    assert handshake(unlocked, origin=origin) == 403
    assert unlocked.backend.resets == []


def test_the_dashboard_and_listed_origins_are_let_in(unlocked):
    assert (
        handshake(unlocked, origin=unlocked.url) == handshake(unlocked, origin="https://wall.example") == 101
    )
    answer = unlocked.http.get(PACK, headers={"Origin": "https://wall.example"})
    assert answer.headers["access-control-allow-origin"] == "https://wall.example"
    assert "etag" in answer.headers["access-control-expose-headers"]


def test_a_preflight_needs_no_token():
    asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "authorization"}
    with serving(token=TOKEN, cors_origins=["https://wall.example"]) as served:
        for origin, status in (("https://wall.example", 200), ("https://other.example", 400)):
            assert served.http.options(PACK, headers={"Origin": origin, **asking}).status_code == status


@pytest.mark.parametrize(("size", "status"), [(2, 204), (20_000, 413)])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_body_is_refused(locked, size, status, chunked):
    body = iter([b" " * size]) if chunked else b" " * size
    assert (
        locked.http.post(f"{PACK}/cells/1/reset", content=body, headers=bearer(TOKEN)).status_code == status
    )


@pytest.mark.parametrize("host", ["0.0.0.0", "::"])
def test_listening_beyond_loopback_needs_a_token_or_leave(host, monkeypatch):
    bound = []
    monkeypatch.setattr(socket, "create_server", lambda address, **_: bound.append(address[0]))
    with pytest.raises(InputError, match="no token"):
        server.listen(ServerSettings(host=host))
    assert bound == []
    server.listen(ServerSettings(host=host, token=TOKEN))
    server.listen(ServerSettings(host=host, allow_unauthenticated=True))
    assert bound == [host, host]


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({"token": TOKEN}, 200),
        ({"token": TOKEN, "allowed_hosts": ["a"]}, 421),
        ({"allow_unauthenticated": True}, 421),
    ],
)
async def test_on_a_network_a_token_stands_in_for_a_list_of_names(settings, status):
    gate = Gate(Response(), ServerSettings(host="0.0.0.0", **settings))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(gate), trust_env=False) as client:
        assert (await client.get(f"http://other.example{PACK}", headers=bearer(TOKEN))).status_code == status


def test_a_busy_port_is_named(unlocked):
    with pytest.raises(InputError, match=f"port {unlocked.port}: the port is in use"):
        server.listen(ServerSettings(port=unlocked.port))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"token": "se cret"}, "cannot send"),
        ({"token": ""}, "is empty"),
        ({"read_token": "secret"}, "no token"),
        ({"token": "secret", "read_token": "secret"}, "its own"),
        ({"tls_key": "key.pem"}, "no tls_cert"),
        ({"cors_origins": ["*"]}, "no token"),
        ({"cors_origins": ["wall.example"]}, "not an origin"),
        ({"allowed_hosts": ["https://rig.example"]}, "not a host name"),
    ],
)
def test_unsound_settings_are_refused_without_quoting_a_secret(settings, message):
    with pytest.raises(ValidationError, match=message) as refusal:
        ServerSettings(**settings)
    assert "cret" not in str(refusal.value)


def test_tls_serves_both_rest_and_the_stream(certificate):
    trust = ssl.create_default_context(cafile=certificate["tls_cert"])
    with serving(host="localhost", **certificate) as served:
        assert served.url.startswith("https://localhost:")
        assert httpx.get(served.url + PACK, verify=trust, trust_env=False).json()["name"] == "rig"
        assert handshake(served, ssl=trust) == 101


def test_an_unusable_certificate_is_named_before_anything_starts(certificate, tmp_path):
    with pytest.raises(InputError, match=r"tls_key: cannot read .*absent\.pem"):
        server.listen(
            ServerSettings(port=0, tls_cert=certificate["tls_cert"], tls_key=tmp_path / "absent.pem")
        )
    with pytest.raises(InputError, match="not a certificate and its key"):
        server.listen(ServerSettings(port=0, tls_cert=certificate["tls_cert"]))
