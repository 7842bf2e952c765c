"""Subscribing, `init --mqtt` and `check`, with a real Mosquitto."""

import getpass
import shutil
import subprocess
import threading
from contextlib import contextmanager

import pytest
import typer

from packwatch import InputError
from packwatch.cli.check import check
from packwatch.cli.init import init
from packwatch.common.validation import checked
from packwatch.daemon.config import load_config
from packwatch.onboarding import from_broker
from packwatch.sources.broker import Subscription
from packwatch.sources.settings import SourceSettings
from tests.notify.broker import MOSQUITTO, Broker
from tests.signals.test_message_decoder import UPDATES
from tests.support import eventually, free_port

pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="needs mosquitto")


def subscribed(url, **keys):
    source = SourceSettings(mqtt=url, bridge="ovms", prefix="p", **keys)
    return Subscription(source, source.filters())


@contextmanager
def publishing(broker, messages):
    done = threading.Event()

    def send():
        while not done.wait(0.1):
            broker.publish(messages)

    with broker:
        (sender := threading.Thread(target=send)).start()
        try:
            yield f"mqtt://127.0.0.1:{broker.port}"
        finally:
            done.set()
            sender.join()


@pytest.mark.slow
def test_it_hears_only_the_battery_says_nothing_and_outlasts_a_restart(tmp_path):
    broker = Broker(tmp_path)
    with (subscription := subscribed(f"mqtt://127.0.0.1:{broker.port}")) as inbox:
        eventually(lambda: "cannot be reached" in subscription.problem)
        with broker as heard:
            broker.publish([("p/metric/v/b/voltage", "54")], retain=True)
            eventually(lambda: subscription.problem is None and len(inbox))
            broker.publish([("p/metric/v/p/latitude", "51"), ("p/metric/v/b/current", "1")])
            eventually(lambda: len(inbox) == 2 and len(heard) == 3)
        eventually(lambda: subscription.problem)
        with broker:
            eventually(lambda: subscription.problem is None)
            broker.publish([("p/metric/v/b/current", "2")])
            eventually(lambda: len(inbox) == 4)
    assert [message.payload for message in inbox.take()[:4]] == [b"54", b"1", b"", b"2"]


@pytest.mark.skipif(
    not (shutil.which("openssl") and shutil.which("mosquitto_passwd")), reason="needs openssl"
)
def test_tls_and_a_password(tmp_path):
    key, certificate, users, port = *(tmp_path / name for name in ("key", "cert", "users")), free_port()
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=t -addext"
    command = [*make.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "ann", "s/cret"], check=True, capture_output=True)
    (tmp_path / "password").write_text("s/cret\n")
    more = f"listener {port} 127.0.0.1\ncertfile {certificate}\nkeyfile {key}\npassword_file {users}\n"

    def problem(url, **keys):
        with (subscription := subscribed(f"{url}127.0.0.1:{port}", **keys)):
            eventually(lambda: subscription.has_failed or subscription.problem is None)
            return subscription.problem

    with Broker(tmp_path, f"{more}user {getpass.getuser()}\n"):
        assert problem("mqtts://ann:s%2Fcret@", ca_file=certificate) is None
        assert problem("mqtts://ann@", ca_file=certificate, password_file=tmp_path / "password") is None
        refused = problem("mqtts://ann:hunter2@", ca_file=certificate)
        assert "Check the user name and the password" in refused
        assert "hunter2" not in refused
        assert "Check ca_file" in problem("mqtts://ann:s%2Fcret@")
        assert "mqtt:// or mqtts://" in problem("mqtt://ann:s%2Fcret@")


@pytest.mark.slow
def test_init_finds_each_bridge_and_check_agrees(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(from_broker, "SETTLED_S", 0.5)
    prefixes = {"batmon-ha": "shed/one", "battery-emulator": "BE", "esphome": "jk", "ovms": "ovms/me/CAR"}
    messages = [
        (prefixes[bridge] + topic[1:].replace("/p_", "/jk_"), payload)
        for bridge, update in UPDATES.items()
        for topic, payload in update
    ]
    messages += [("plug/sensor/temperature_1/state", 20), ("plug/info", "{}")]
    with publishing(Broker(tmp_path), messages) as url:
        init("nmc", tmp_path / "pack.toml", capacity_ah=50.0, mqtt=url.replace("//", "//ann:secret@"))
        packs = load_config(tmp_path / "pack.toml").packs
        assert {pack.source.bridge: pack.source.prefix for pack in packs} == prefixes
        assert {pack.cells for pack in packs} == {3}
        assert (tmp_path / "pack.toml").stat().st_mode & 0o077 == 0
        check(tmp_path / "pack.toml", seconds=0.6)
        said = capsys.readouterr()
        assert said.out.count("3 of 3 read, from 3.693 to 3.712 V") == 4
        assert "secret" not in said.out + said.err

        text = (tmp_path / "pack.toml").read_text()
        (tmp_path / "pack.toml").write_text(text.replace("cells = 3", "cells = 2").replace('"BE"', '"EB"'))
        with pytest.raises(typer.Exit):
            check(tmp_path / "pack.toml", seconds=0.6)
    said = capsys.readouterr().out
    assert (said.count("Set cells = 3."), said.count("Check prefix")) == (3, 1)


def test_init_gives_up_on_a_broker_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match=r"cannot be reached.*refused"):
        init("nmc", tmp_path / "pack.toml", capacity_ah=50.0, mqtt=f"mqtt://127.0.0.1:{free_port()}")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mqtt": "ann:secret@host"}, "write mqtt://HOST"),
        ({"mqtt": "mqtt://ann:secret/@host"}, "%2F"),
        ({"bridge": "batmon"}, "Did you mean 'batmon-ha'"),
        ({"prefix": "a/#"}, r"without \+ or #"),
        ({"prefix": None}, "give bridge and prefix"),
        ({"bridge": None, "topics": {"cell_voltage": "a", "current": "b"}}, "current_positive is missing"),
        ({"interface": "virtual"}, "give either"),
    ],
)
def test_faulty_settings(keys, message):
    with pytest.raises(InputError, match=message) as error:
        checked(SourceSettings, {"mqtt": "mqtt://host", "bridge": "ovms", "prefix": "p"} | keys, "pack.toml")
    assert "secret" not in str(error.value)
