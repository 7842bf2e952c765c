import json

import pytest

from tests.api.staged import Staged, make_alert, make_state, serving

PACK = "/api/v1/packs/rig"
MODULES = [{"module": 1, "cells": [1, 2]}, {"module": 2, "cells": [3, 4]}]


@pytest.mark.slow
def test_the_longest_note_comes_back_also_when_sent_in_chunks(stored):
    body = json.dumps({"text": (text := "🔋" * 1000), "cells": [2, 2]}).encode()
    sent = stored.http.post(
        f"{PACK}/notes", content=iter([body[:9], body[9:]]), headers={"content-type": "application/json"}
    )
    assert (sent.status_code, sent.json()["text"], sent.json()["cells"]) == (201, text, [2])
    assert stored.http.get(f"{PACK}/notes").json() == {"notes": [sent.json()]}


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        (f"{PACK}/notes", {"text": " "}, 422),
        (f"{PACK}/notes", {"text": "a\0"}, 422),
        (f"{PACK}/notes", {"text": "\ud800"}, 422),
        (f"{PACK}/notes", {"text": "a" * 1001}, 422),
        (f"{PACK}/notes", {"text": "a", "cells": [5]}, 422),
        (f"{PACK}/notes", {"text": "with no database"}, 503),
        ("/api/v1/alerts/a/snooze", {"for_s": -1}, 422),
        ("/api/v1/alerts/a/snooze", {"for_s": float("nan")}, 422),
        ("/api/v1/alerts/b/snooze", {"for_s": 1}, 404),
        (f"{PACK}/modules/1/reset", None, 404),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_reason(path, body, status):
    with serving(Staged(make_state(alerts=[make_alert("a")]))) as served:
        answer = served.http.post(
            path, content=json.dumps(body), headers={"content-type": "application/json"}
        )
    assert (answer.status_code, bool(answer.json()["detail"])) == (status, True)


def test_only_the_writing_token_changes_anything_and_a_recording_needs_one():
    backend = Staged(make_state(alerts=[make_alert("a")], modules=MODULES))
    with serving(backend, token="writing-token", read_token="reading-token") as served:
        for path in (f"{PACK}/notes", f"{PACK}/modules/2/reset", "/api/v1/alerts/a/snooze"):
            assert (
                served.http.post(path, headers={"authorization": "Bearer reading-token"}).status_code == 403
            )
        assert served.http.get("/api/v1/alerts/a/recording").status_code == 401
        served.http.post(f"{PACK}/modules/2/reset", headers={"authorization": "Bearer writing-token"})
    assert backend.resets == [("rig", 3), ("rig", 4)]
