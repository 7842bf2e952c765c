"""What `packwatch check` says about a log, a live bus and a database."""

import threading
from contextlib import nullcontext
from dataclasses import replace

import can
import numpy as np
import pytest
import tomli_w
import typer

from packwatch.cli.check import check
from packwatch.common.errors import InputError
from packwatch.simulator.demo import DemoPack
from packwatch.simulator.duty import Leg
from packwatch.simulator.log import write_log
from packwatch.simulator.pack import SimulatedPack
from tests.onboarding.test_init import saved
from tests.signals.bus import CELL_ID, LEAF_REPLY, SIGNALS, cell_frame, dbc_text, drive, frame, reply_frames
from tests.storage.conftest import postgresql_server  # noqa: F401 (a fixture)
from tests.support import free_port

pytestmark = pytest.mark.slow


@pytest.fixture
def checked(tmp_path, capsys):
    """Runs the command; gives its report, and just the problems with their remedies."""

    def run(messages=None, cells=12, source=None, storage=None, seconds=None, **signals):
        (tmp_path / "bms.dbc").write_text(dbc_text(24))
        if "profile" not in signals:
            signals = {"dbc": "bms.dbc", "pack_voltage": "PackVoltage", **SIGNALS, **signals}
        pack = {"name": "rig", "cells": cells, "model": "nmc", "capacity_ah": 50, "signals": signals}
        config = {"packs": [pack | ({"source": source} if source else {})], "storage": storage or {}}
        (tmp_path / "pack.toml").write_text(tomli_w.dumps(config))
        code = 0
        try:
            check(tmp_path / "pack.toml", log=messages and [saved(tmp_path, messages)], seconds=seconds)
        except typer.Exit as done:
            code = done.exit_code
        lines = (report := capsys.readouterr().out).splitlines()
        problems = [
            " ".join((line + lines[k + 1]).split()[1:]) for k, line in enumerate(lines) if "PROBLEM" in line
        ]
        assert code == bool(problems)
        return report, problems

    return run


def test_a_sound_set_up(checked):
    report, problems = checked(drive(latency_s=0.3))
    assert not problems
    for fact in (
        "12 of 12 read",
        "every 0.92 s",
        "0.690 s of skew",
        "50 Hz",
        "0.3 s, as learned",
        "right: the cells",
    ):
        assert fact in report


@pytest.mark.parametrize(
    ("sign", "configured", "remedy"), [(-1, "charge", "discharge"), (1, "discharge", "charge")]
)
def test_a_backward_sign(checked, sign, configured, remedy):
    (problem,) = checked(drive(sign=sign), current_positive=configured)[1]
    assert problem.startswith("sign backwards") and f'current_positive = "{remedy}"' in problem


def test_too_few_cells_show_in_the_sum(checked):
    (problem,) = checked(drive(30), cells=9)[1]
    assert problem.startswith("sum") and "suits 12 cells" in problem


def test_cells_that_are_silent_or_only_junk(checked):
    kept = [m for m in drive(30) if m.arbitration_id != CELL_ID or m.data[0] not in (1, 3)]
    problems = checked([*kept, cell_frame(1, 3, [0, 3.7, 0])])[1]
    assert problems[0].startswith("cells never a valid reading: cells 10, 12 ")
    assert problems[1].startswith("cells never heard: cells 4-6 ")


def test_the_wrong_bus_and_an_ambiguous_one(checked):
    messages = drive(10)
    for message in messages:
        message.channel = "can1"
    assert "on 'can1', not 'can0'" in checked(messages, channel="can0")[1][0]
    assert "several buses" in checked([*messages, cell_frame(5, 0, 3.7, channel="can2")])[1][0]


def test_an_interface_that_does_not_exist_is_found_with_a_log_too(checked):
    (problem,) = checked(drive(10), source={"interface": "socketcam", "channel": "can0"})[1]
    assert "no interface 'socketcam'" in problem and "'socketcan'" in problem


@pytest.mark.parametrize(
    ("mistake", "chemistry", "duty", "says"),
    [
        (None, "nmc", "commuting", None),
        ("sign", "lfp", lambda _: iter([Leg(1e6, -0.008, 0.004, 900)]), "sign"),
        ("bypass", "nmc", "cycling", "load seems to bypass"),
        ("capacity", "nmc", "cycling", "far too large"),
        ("chemistry", "lfp", "solar", "the preset lfp fits"),
    ],
)
def test_a_long_log_shows_what_is_wrong_with_the_set_up(tmp_path, capsys, mistake, chemistry, duty, says):
    demo = DemoPack(4, chemistry=chemistry, faults=[])
    rows = SimulatedPack(4, chemistry, 60, duty, step_s=20).run(86_400).readings
    current_a = {"sign": -rows.current_a, "bypass": np.maximum(rows.current_a, 0)}.get(
        mistake, rows.current_a
    )
    write_log(tmp_path / "day.log", demo.wire.scans(replace(rows, current_a=current_a), 20, 1.7e9), fd=False)
    config = demo.write_files(tmp_path, {"log": "day.log"})
    typed = {"capacity": ("= 60", "= 60000"), "chemistry": ('"lfp"', '"nmc"')}.get(mistake, ("", ""))
    config.write_text(config.read_text().replace(*typed))
    with pytest.raises(typer.Exit) if mistake else nullcontext():
        check(config)
    report = capsys.readouterr().out
    problems = [line for line in report.splitlines() if "PROBLEM" in line]
    assert [says in line for line in problems] == [True] * bool(mistake), report
    assert ("ok       set-up" in report) == (not mistake)


def test_a_table_is_checked_by_the_monitor(tmp_path, capsys):
    rows = SimulatedPack(4, "nmc", 60, step_s=10).run(7200).readings
    header = "time_s,current_a,cell_1_v,cell_2_v,cell_3_v,cell_4_v"
    table = np.c_[rows.time_s, rows.current_a, rows.voltage_v]
    np.savetxt(tmp_path / "day.csv", table, "%.3f", ",", header=header, comments="")
    pack = {"name": "rig", "cells": 4, "model": "nmc", "capacity_ah": 60_000}
    (tmp_path / "pack.toml").write_text(tomli_w.dumps({"packs": [pack]}))
    with pytest.raises(typer.Exit):
        check(tmp_path / "pack.toml", log=[tmp_path / "day.csv"])
    assert "60000 Ah looks far too large" in capsys.readouterr().out


def test_a_database_that_does_not_answer_keeps_its_password(checked):
    report, (problem,) = checked(
        drive(10), storage={"dsn": f"postgresql://me:hunter2@127.0.0.1:{free_port()}/db"}
    )
    assert problem.startswith("database") and "hunter2" not in report


def test_a_database_that_answers(checked, postgresql_server):  # noqa: F811 (the fixture)
    report, problems = checked(drive(10), storage={"dsn": postgresql_server})
    assert "answers: PostgreSQL 1" in report and not problems


def test_with_no_source_it_asks_for_one(checked):
    with pytest.raises(InputError, match="give --log"):
        checked()


@pytest.fixture
def leaf(request):
    """A BMS on a virtual bus that broadcasts its current and answers requests. Gives what it was sent."""
    received, stop = [], threading.Event()

    def serve(bus):
        first, *rest = reply_frames(0, 0x7BB, LEAF_REPLY)
        while not stop.is_set():
            bus.send(frame(0, 0x1DB, bytes(8)))
            if (message := bus.recv(0.01)) is not None:
                received.append(message)
                for answer in [first] if message.data[0] == 2 else rest:
                    bus.send(answer)

    with can.Bus(request.node.name, "virtual") as bus:
        thread = threading.Thread(target=serve, args=[bus])
        thread.start()
        yield {"interface": "virtual", "channel": request.node.name}, received
        stop.set()
        thread.join()


def test_a_live_bms_is_asked_with_poll(checked, leaf):
    report, problems = checked(cells=96, source=leaf[0], seconds=3, profile="nissan-leaf", poll=True)
    assert "96 of 96 read" in report and not problems


def test_nothing_is_sent_without_poll(checked, leaf):
    source, received = leaf
    (problem,) = checked(cells=96, source=source, seconds=1, profile="nissan-leaf")[1]
    assert "poll = true" in problem
    assert received == []


def test_a_silent_bus(checked):
    (problem,) = checked(source={"interface": "virtual", "channel": "nobody"}, seconds=0.1)[1]
    assert problem.startswith("frames none arrived")
