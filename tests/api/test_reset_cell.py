import pytest
import tomli_w

from packwatch.cli.reset_cell import reset_cell
from packwatch.common.errors import InputError
from tests.api.staged import Staged, make_state, serving
from tests.support import free_port

NAME = "bank #2"


@pytest.fixture
def configured(tmp_path):
    def write(**server):
        pack = {"name": NAME, "cells": 4, "model": "nmc", "capacity_ah": 60}
        (tmp_path / "pack.toml").write_text(tomli_w.dumps({"server": server, "packs": [pack]}))
        return tmp_path / "pack.toml"

    return write


def test_it_reaches_the_daemon_with_the_configured_token_and_certificate(configured, certificate, capsys):
    with serving(Staged(make_state(NAME)), token="sesame", **certificate) as served:
        reset_cell(
            configured(port=served.port, token="sesame", **{k: str(v) for k, v in certificate.items()}), 3
        )
    assert served.backend.resets == [(NAME, 3)]
    assert "Cell 3" in capsys.readouterr().out


def test_each_refusal_is_explained(configured):
    with pytest.raises(InputError, match="No daemon answers"):
        reset_cell(configured(port=free_port()), 1)
    with serving(Staged(make_state(NAME)), token="sesame") as served:
        with pytest.raises(InputError, match="another token"):
            reset_cell(configured(), 1, port=served.port)
        with pytest.raises(InputError, match="cells 1 to 4"):
            reset_cell(configured(token="sesame"), 9, port=served.port)
    assert served.backend.resets == []
