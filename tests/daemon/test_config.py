import pytest

from packwatch import InputError
from packwatch.daemon.config import load_config

PACK = '[[packs]]\nname = "rig"\ncells = 4\nmodel = "nmc"\ncapacity_ah = 50\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "pack.toml").write_text(text, encoding)
        return load_config(tmp_path / "pack.toml")

    return load


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (PACK.replace("cells", "cels"), "packs[1].cels is not a known key. Did you mean 'cells'?"),
        (
            PACK + "[packs.source]\ninterfase = 'x'",
            "packs[1].source.interfase is not a known key. Did you mean",
        ),
        ("[sever]\n" + PACK, "Did you mean 'server'?"),
        (
            PACK + "[notify.ops]\nwebhok = 'x'",
            "notify.ops.webhok is not a known key. Did you mean 'webhook'?",
        ),
        (PACK.replace('model = "nmc"', ""), "packs[1].model is missing"),
        (PACK.replace("[[packs]]", "[packs]"), "two pairs of brackets"),
        (PACK.replace("4", "0"), "packs[1].cells: the value should be greater than or equal to 1"),
        (PACK + "initial_soc = 50", "packs[1].initial_soc"),
        (PACK + "estimator = 'dualekf'", "Did you mean 'dual-ekf'?"),
        (PACK + "exclude_cells = [5]", "names cell 5, but cells run from 1 to 4"),
        (PACK + "[packs.alerts.stail]", "Did you mean 'stale'?"),
        (PACK + "[packs.source]\nchannel = 'can0'", "either a bus"),
        (PACK.replace("rig", "a/b"), "leave out slashes"),
        (PACK + PACK, "2 packs are named 'rig'"),
        (PACK + "cells = = 1", "line 6"),
    ],
)
def test_a_mistake_is_one_message_that_names_the_file_and_the_key(load, text, says):
    with pytest.raises(InputError, match=r"pack\.toml") as refusal:
        load(text)
    assert says in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_usual_encoding_is_read(load, encoding):
    assert load(PACK.replace("rig", "Prüfstand"), encoding).packs[0].name == "Prüfstand"


def test_paths_are_relative_to_the_file(load, tmp_path):
    pack = load(PACK.replace('"nmc"', '"cell.toml"') + "[packs.source]\nlog = 'logs/a.log'").packs[0]
    assert (pack.model, pack.source.log) == (str(tmp_path / "cell.toml"), tmp_path / "logs/a.log")


def test_secrets_come_from_the_environment_and_are_never_shown(load, monkeypatch):
    monkeypatch.setenv("PACKWATCH_SERVER__TOKEN", "a-long-enough-hidden-word")
    monkeypatch.setenv("PACKWATCH_NOTIFY__OPS__WEBHOOK", "http://127.0.0.1/hidden")
    config = load(PACK)
    assert config.server.token.get_secret_value() == "a-long-enough-hidden-word"
    assert config.notify["ops"].webhook.get_secret_value() == "http://127.0.0.1/hidden"
    assert "hidden" not in repr(config)
    monkeypatch.setenv("PACKWATCH_NOTIFY__OPS__WEBHOOK", "hidden")
    with pytest.raises(InputError, match="must be a URL") as refusal:
        load(PACK)
    assert "hidden" not in str(refusal.value)


def test_a_preset_needs_a_capacity(load):
    with pytest.raises(InputError, match="capacity_ah"):
        load(PACK.replace("capacity_ah = 50", "")).packs[0].load_model()


def test_one_of_several_packs_must_be_picked(load):
    config = load(PACK + PACK.replace("rig", "car"))
    assert config.pack("car").name == "car"
    with pytest.raises(InputError, match="--pack: rig, car"):
        config.pack(None)
