"""What bridges publish, as readings."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packwatch.cell import load_model
from packwatch.records.messages import Message
from packwatch.records.readings import Readings
from packwatch.signals.message_decoder import MessageDecoder
from packwatch.sources.settings import SourceSettings
from tests.signals.bus import assert_same

VOLTS = [3.701, 3.712, 3.693]
MODEL = load_model("nmc", 50)
UPDATES = {
    "batmon-ha": [
        ("p/soc/current", -12.5),
        ("p/soc/soc_percent", 61.5),
        ("p/soc/balance_current", 1),
        ("p/temperatures/1", 21),
        ("p/cell_voltages/min_index", 3),
        *((f"p/cell_voltages/{n}", volts) for n, volts in enumerate(VOLTS, 1)),
    ],
    "esphome": [
        *((f"p/sensor/p_cell_voltage_{n}/state", volts) for n, volts in enumerate([*VOLTS, 0], 1)),
        ("p/sensor/cell_resistance_1/state", 3),
        ("p/sensor/temperature_1/state", 19),
        ("p/sensor/temperature_2/state", 21),
        ("p/sensor/current/state", -12.5),
        ("p/sensor/state_of_charge/state", 61.5),
        ("p/sensor/balancing_current/state", 1),
    ],
    "battery-emulator": [
        (
            "p/info",
            json.dumps({"battery_current": -12.5, "temperature_max": 21, "SOC": 70, "SOC_real": 61.5}),
        ),
        ("p/spec_data", json.dumps({"cell_voltages": VOLTS, "cell_balancing": [False, True, False]})),
    ],
    "ovms": [
        ("p/metric/v/b/c/voltage", ",".join(map(str, VOLTS))),
        ("p/metric/v/b/c/voltage/min", "3,3,3"),
        ("p/metric/v/b/c/temp", "20,21"),
        ("p/metric/v/b/soc", 61.5),
        ("p/metric/v/b/current", 12.5),
    ],
}


def decoder_for(bridge=None, **topics):
    source = SourceSettings(mqtt="mqtt://127.0.0.1", bridge=bridge, prefix="p", topics=topics)
    return MessageDecoder(source, 3, MODEL)


def at(time_s, published, retained=False):
    return [
        Message(time_s + k / 100, topic, str(payload).encode(), retained)
        for k, (topic, payload) in enumerate(published)
    ]


@pytest.mark.parametrize("bridge", UPDATES)
def test_each_update_is_one_row(bridge):
    decoder = decoder_for(bridge)
    rows = decoder.feed(at(0, UPDATES[bridge]) + at(18, UPDATES[bridge]), math.inf)
    assert rows.voltage_v.tolist() == [VOLTS] * 2
    assert (rows.current_a.tolist(), rows.temperature_c.tolist()) == ([-12.5] * 2, [[21]] * 2)
    assert decoder.net_ah == pytest.approx(-12.5 * 18 / 3600)
    assert rows.bms_soc.tolist() == [0.615] * 2
    assert rows.balancing[-1].tolist() == ([False, True, False] if bridge == "battery-emulator" else [])


@pytest.mark.parametrize(
    ("topics", "published"),
    [
        (
            {"cell_voltage": "s#cells.{n}.v", "first_n": 0},
            [("p/s", json.dumps({"cells": [{"v": v} for v in VOLTS]}))],
        ),
        ({"cell_voltage": "s#c{n}"}, [("p/s", '{"c02": "3.712", "c01": 3.701, "c03": 3.693, "c": 4}')]),
        ({"cell_voltage": "mv", "cell_voltage_unit": "mV"}, [("p/mv", "[3701, 3712, 3693]")]),
        (
            {"cell_voltage": "c/{n}#value"},
            [(f"p/c/{n}", f'{{"value": {v}}}') for n, v in enumerate(VOLTS, 1)],
        ),
    ],
)
def test_other_topics_by_a_mapping(topics, published):
    assert decoder_for(**topics).feed(at(0, published), math.inf).voltage_v.tolist() == [VOLTS]


def test_retained_cells_are_no_readings_but_an_unchanged_current_holds():
    cells = UPDATES["ovms"][:1]
    decoder = decoder_for("ovms")
    assert not len(decoder.feed(at(0, UPDATES["ovms"], retained=True), 5))
    assert decoder.feed(at(10, cells), math.inf).current_a.tolist() == [-12.5]
    gone = at(0, [("p/metric/s/v3/connected", "no"), *UPDATES["ovms"]], retained=True)
    assert np.isnan(decoder_for("ovms").feed(gone + at(10, cells), math.inf).current_a[0])


def test_a_bridge_that_repeats_itself_has_no_use_for_a_retained_current():
    messages = at(0, UPDATES["esphome"], retained=True) + at(5, UPDATES["esphome"][:3])
    assert np.isnan(decoder_for("esphome").feed(messages, math.inf).current_a).tolist() == [True]


def test_what_is_left_out_is_unchanged_until_it_is_too_old():
    changed = [("p/cell_voltages/2", 3.7)]
    messages = at(0, UPDATES["batmon-ha"]) + at(5, changed) + at(6, [("p/soc/current", 1)]) + at(100, changed)
    rows = decoder_for("batmon-ha").feed(messages, math.inf)
    nan = np.nan
    np.testing.assert_array_equal(rows.voltage_v[1:], [[3.701, 3.7, 3.693], [nan] * 3, [nan, 3.7, nan]])
    np.testing.assert_allclose(rows.charge_ah[1:] * 3600, [-62.5, -12.5, nan])


@pytest.mark.parametrize("lost", [("p/status", "offline"), ("", ""), ("p/info", '{"bms_status": "FAULT"}')])
def test_no_charge_is_counted_while_the_battery_is_away(lost):
    update = UPDATES["battery-emulator"]
    rows = decoder_for("battery-emulator").feed(at(0, update) + at(1, [lost]) + at(50, update), math.inf)
    assert np.isnan(rows.charge_ah[-1])


PAYLOADS = st.binary(max_size=8) | st.sampled_from(
    [b"3.7", b"nan", b"", b"1e999", b"off", b'{"c": [[], null]}']
)
TOPICS = st.sampled_from(["", "p/0", "p/1", "p/999999", "p/s", "p/up"])


@given(st.lists(st.tuples(st.floats(0, 1), TOPICS, PAYLOADS, st.booleans())))
def test_any_messages_give_the_same_rows_however_they_are_cut(sent):
    times_s = np.cumsum([step_s for step_s, *_ in sent]).tolist()
    messages = [Message(time_s, *rest) for time_s, (_, *rest) in zip(times_s, sent, strict=True)]
    keys = {"cell_voltage": "{n}", "temperature": "s#c", "availability": "up", "changes_only": True}
    whole, single = (decoder_for(current="s", current_positive="charge", **keys) for _ in range(2))
    pieces = [single.feed([message], message.time_s) for message in messages]
    assert_same(whole.feed(messages, math.inf), Readings.joined([*pieces, single.feed([], math.inf)]))
