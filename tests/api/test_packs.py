import subprocess
import sys
from urllib.parse import quote

import pytest

from packwatch.common.errors import InputError
from tests.api.staged import Staged, make_alert, make_state, serving

PACK = "/api/v1/packs/rig"
ODD_NAME = 'Bank #2 "süd" 50%?'


@pytest.fixture(scope="module")
def served():
    rig = make_state(alerts=[make_alert("a")])
    other = make_state(ODD_NAME, 6, [make_alert("b", ODD_NAME, cells=[5], severity="critical")], stale=True)
    with serving(Staged(rig, other)) as served:
        yield served


def test_the_state_is_served_as_posted(served):
    state = served.backend.board.packs["rig"].state
    assert served.http.get(PACK).json() == state
    assert served.http.get(f"{PACK}/cells/4").json() == state["cells"][3]
    listed = served.http.get("/api/v1/packs").json()
    assert [pack["name"] for pack in listed] == [ODD_NAME, "rig"]
    assert listed[1] == {key: value for key, value in state.items() if key not in ("cells", "modules")}


def test_a_name_may_hold_what_a_url_must_escape(served):
    assert served.http.get(f"/api/v1/packs/{quote(ODD_NAME)}").json()["cell_count"] == 6


@pytest.mark.parametrize(
    ("path", "status", "detail"),
    [
        ("/api/v1/packs/rigg", 404, "Did you mean 'rig'?"),
        (f"{PACK}/cells/0", 404, "cells 1 to 4"),
        (f"{PACK}/cells/-1", 404, "cells 1 to 4"),
        (f"{PACK}/cells/5", 404, "cells 1 to 4"),
        (f"{PACK}/cells/one", 422, "n: "),
        (f"{PACK}?fields=cells.volts_v", 422, "Did you mean 'cells.voltage_v'?"),
        ("/api/v1/packs?fields=cells", 422, "no field 'cells'"),
    ],
)
def test_a_wrong_request_is_told_what_is_right(served, path, status, detail):
    answer = served.http.get(path)
    assert answer.status_code == status
    assert detail in answer.json()["detail"]


def test_fields_are_selected_and_keep_what_they_are_about(served):
    part = served.http.get(PACK, params={"fields": "soc,cells.r0_ohm"}).json()
    assert set(part) == {"name", "time", "soc", "cells"}
    assert [set(cell) for cell in part["cells"]] == [{"cell", "r0_ohm"}] * 4
    assert served.http.get(f"{PACK}/cells/2?fields=status").json() == {"cell": 2, "status": "warning"}
    assert set(served.http.get("/api/v1/packs?fields=stale").json()[0]) == {"name", "time", "stale"}


@pytest.mark.parametrize("path", [PACK, f"{PACK}?fields=soc", "/api/v1/packs"])
def test_a_poller_gets_304_until_its_answer_changes(path):
    with serving() as served:
        state = served.backend.board.packs["rig"].state
        known = {"If-None-Match": served.http.get(path).headers["etag"]}
        served.post(dict(state))
        unchanged = served.http.get(path, headers=known)
        assert (unchanged.status_code, unchanged.content) == (304, b"")
        served.post(state | {"soc": 0.25})
        changed = served.http.get(path, headers=known)
        assert changed.status_code == 200 and '"soc":0.25' in changed.text


def test_the_weakest_cells_are_ranked_across_packs(served):
    ranked = served.http.get("/api/v1/weakest").json()
    assert [(weak["pack"], weak["cell"], weak["stale"]) for weak in ranked] == [
        (ODD_NAME, 5, True),
        ("rig", 2, False),
    ]
    assert len(served.http.get("/api/v1/weakest?limit=1").json()) == 1


def test_only_a_cell_that_exists_is_reset(served):
    assert [served.http.post(f"{PACK}/cells/{cell}/reset").status_code for cell in (3, 0, 5)] == [
        204,
        404,
        404,
    ]
    assert served.backend.resets == [("rig", 3)]


def test_a_reset_that_cannot_be_done_says_why(served, monkeypatch):
    async def refuse(*_):
        raise InputError("The pack is starting again.")

    monkeypatch.setattr(served.backend, "reset_cells", refuse)
    answer = served.http.post(f"{PACK}/cells/1/reset")
    assert (answer.status_code, answer.json()) == (409, {"detail": "The pack is starting again."})


def test_pages_carry_their_policy_and_are_cached_by_tag(served):
    page = served.http.get("/")
    assert "script-src 'self';" in page.headers["content-security-policy"]
    assert served.http.get("/", headers={"If-None-Match": page.headers["etag"]}).status_code == 304
    plain = served.http.get("/", headers={"Accept-Encoding": "identity"})
    assert "content-encoding" not in plain.headers and plain.text == page.text
    assert served.http.get("/assets/%2e%2e/api/access.py").status_code == 404


def test_taking_the_port_does_not_wait_for_the_web_framework():
    script = "import sys, packwatch.api.server; print({'fastapi', 'uvicorn', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_schema_says_what_fields_mean(served):
    schemas = served.http.get("/openapi.json").json()["components"]["schemas"]
    assert schemas["PackState"]["properties"]["current_a"]["description"] == "Positive when charging."
    assert "typical cell" in schemas["CellState"]["properties"]["leak_a"]["description"]
