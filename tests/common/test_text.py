import gzip
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from packwatch import InputError
from packwatch.common.text import read_text, read_toml
from tests.sources.damage import damaged

TOML = '# at 25 °C\n[[packs]]\nname = "rig"\ncells = 96\n'
PARSED = {"packs": [{"name": "rig", "cells": 96}]}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "pack.toml"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end(path, caplog, encoding, end):
    path.write_bytes(TOML.replace("\n", end).encode(encoding))
    assert (read_text(path), read_toml(path), caplog.text) == (TOML, PARSED, "")


@pytest.mark.parametrize(
    ("data", "text"),
    [
        ('CM_ "单体电压";'.encode("gbk"), 'CM_ "单体电压";'),
        ("Größe in °C".encode("cp1252"), "Größe in °C"),
        ("Größe in ".encode() + b"\xb0C", "Größe in °C"),
        (gzip.compress(b"packed", mtime=0), "packed"),
    ],
)
def test_code_pages_and_gzip(path, data, text):
    path.write_bytes(data)
    assert read_text(path) == text


def test_a_value_in_a_guessed_code_page_is_shown(path, caplog):
    path.write_bytes('name = "Prüfstand"'.encode("cp1252"))
    assert read_toml(path) == {"name": "Prüfstand"}
    assert "line 1" in caplog.text


def test_text_pasted_from_a_page(path):
    path.write_text("```toml\n" + TOML.replace(" = ", "\xa0=\xa0") + "```\n", encoding="utf-8")
    assert read_toml(path) == PARSED


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("model = “nmc”", "curly quotes"),
        (r'dbc = "C:\Users\a.dbc"', "forward slashes"),
        ("capacity_ah = 2,5", "with a point"),
        ("capacity_ah = 60 Ah", "number alone"),
        ("poll = True", "lower case"),
        ("model = nmc", "between quotes"),
        ("cells = 4", "once"),
    ],
)
def test_a_slip_is_shown_with_its_line_and_remedy(path, line, remedy):
    path.write_text(f"{TOML}{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"pack.toml, line 5: .*{remedy}"):
        read_toml(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a" * 1001, "larger than"),
        (gzip.compress(b"a" * 1001, mtime=0), "larger than"),
        (b"PK\3\4\0\0\0a", "not a text"),
    ],
)
def test_refusals(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(path, 1000)


@given(damaged([TOML.encode(), TOML.encode("utf-16"), gzip.compress(TOML.encode(), mtime=0)]) | st.binary())
def test_any_bytes_give_a_table_or_a_message(path, data):
    path.write_bytes(data)
    with suppress(InputError):
        assert isinstance(read_toml(path), dict)


@pytest.mark.parametrize(
    "line",
    [
        'dsn = "postgresql://me:hunter2@127.0.0.1/packs',
        "token = hunter2",
        "password: hunter2",
        'broker = "mqtt://me:hunter2@127.0.0.1" x',
        '"tgram://hunter2/1",',
        'options = { psk_key = "hunter2" ',
        'password = "hunter2é',
    ],
)
def test_a_broken_line_is_named_but_no_secret_in_it_is_shown(tmp_path, caplog, line):
    (tmp_path / "pack.toml").write_bytes(f"[storage]\n{line}\n".encode("cp1252"))
    with pytest.raises(InputError, match="line 2") as raised:
        read_toml(tmp_path / "pack.toml")
    assert "hunter2" not in str(raised.value) + caplog.text
