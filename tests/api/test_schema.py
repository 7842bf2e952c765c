import os
import subprocess
import sys

import pytest

from tests.api.staged import make_alert, make_state

pytestmark = pytest.mark.slow

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Most requests name things that exist, so that they get past the 404 and into the database.
CONFIGURATION = """
[dictionaries]
names = { values = ["rig"] }
cells = { values = [1, 4] }
ids = { values = ["a0", "open"] }
ends = { values = ["2026-03-01T12:30:00Z"] }

[parameters]
"path.name" = { dictionary = "names", probability = 0.8 }
"path.n" = { dictionary = "cells", probability = 0.8 }
"path.id" = { dictionary = "ids", probability = 0.5 }
"query.end" = { dictionary = "ends", probability = 0.5 }
"""


def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(stored, tmp_path):
    stored.post(make_state(alerts=[make_alert("open")]))
    stored.backend.known["open"] = make_alert("open")
    (tmp_path / "schemathesis.toml").write_text(CONFIGURATION)
    options = (
        f"--checks {CHECKS} --phases coverage,fuzzing --max-examples 20 --seed 1 --suppress-health-check all"
    )
    run = subprocess.run(
        [sys.executable, "-m", "schemathesis.cli", "run", f"{stored.url}/openapi.json", *options.split()],
        cwd=tmp_path,
        env=os.environ | {"no_proxy": "*"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert stored.backend.resets, "no request got as far as a cell that exists"
