"""The DBC reader and the decode kernel together give what cantools gives, for any layout and payload."""

import math
from pathlib import Path

import cantools
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.signals.dbc import load_dbc, parse_dbc
from packwatch.signals.decode import FRAME_COUNTS, READING_COUNTS, SAMPLE, decode_frames
from packwatch.signals.layout import Layout
from packwatch.signals.table import compile_table
from tests.signals.bus import HEAD, batch, frame, signal
from tests.support import SHARED, needs_shared


class NoLimits:
    def of(self, _):
        return -math.inf, math.inf


def decoded(dbc, entries, messages):
    """For each frame, the values by name."""
    layout = Layout({"cell_voltage": [dbc.signal(entry) for entry in entries]})
    table, frames = compile_table(layout, {"cell_voltage": NoLimits()}), batch(messages)
    samples = np.zeros((table.most_per_frame + 2) * len(frames) + 1, SAMPLE)
    counts = (
        np.zeros(len(FRAME_COUNTS), np.int64),
        np.zeros((len(entries) + 1, len(READING_COUNTS)), np.int64),
    )
    columns = frames.time_s, frames.can_id, frames.flags, frames.length, frames.data.view(np.uint64)
    done, count, _ = decode_frames(
        table, *columns, frames.channel, np.ones(256, bool), 0, samples, 0, math.inf, len(entries), *counts
    )
    assert done == len(frames)
    values = [{} for _ in messages]
    for time_s, value, slot in samples[:count].tolist():
        assert entries[slot].name not in values[int(time_s)]
        values[int(time_s)][entries[slot].name] = value
    return values


@st.composite
def layouts(draw):
    """A DBC with one message. Its first byte is a multiplexer, which may lead to another in the second."""
    size, extended = draw(st.sampled_from([3, 5, 8, 12, 24, 64])), draw(st.booleans())
    can_id = draw(st.integers(0, 0x1FFFFFFF if extended else 0x7FF))
    number, depth = can_id | extended << 31, draw(st.integers(0, 2))
    text, tail = HEAD + f"BO_ {number} Message: {size} BMS\n", ""
    text += signal("Outer M", "0|2@1+") * (depth > 0) + signal("Inner m1M", "15|2@0+") * (depth > 1)
    tail += f"SG_MUL_VAL_ {number} Inner Outer 1-1;\n" * (depth > 1)
    for k in range(draw(st.integers(1, 6))):
        is_float = size >= 8 and draw(st.integers(0, 4)) == 0
        length = draw(st.sampled_from([32, 64]) if is_float else st.integers(1, min(64, 8 * size)))
        position, big_endian = draw(st.integers(0, 8 * size - length)), draw(st.booleans())
        start = 8 * (position // 8) + 7 - position % 8 if big_endian else position
        page = draw(st.none() | st.integers(0, 3)) if depth else None
        bits = f"{start}|{length}@{int(not big_endian)}{draw(st.sampled_from('+-'))}"
        scale, offset = draw(st.sampled_from([1, 0.001, -0.05, 2.5e-4])), draw(st.sampled_from([0, -40, 2.1]))
        text += signal(f"S{k}" if page is None else f"S{k} m{page}", bits, scale, offset)
        tail += f"SIG_VALTYPE_ {number} S{k} : {length // 32};\n" * is_float
        if page is not None and depth > 1:
            ranges = draw(st.sampled_from([f"{page}-{page}", f"{page}-3", f"0-1, {page}-{page}"]))
            tail += f"SG_MUL_VAL_ {number} S{k} {draw(st.sampled_from(['Outer', 'Inner']))} {ranges};\n"
    payloads = draw(st.lists(st.binary(min_size=size, max_size=size), min_size=4, max_size=12))
    return text + "\n" + tail, [
        frame(k, can_id, data, is_extended_id=extended) for k, data in enumerate(payloads)
    ]


@settings(max_examples=200)
@given(layouts())
def test_any_layout_decodes_as_in_cantools(case):
    text, messages = case
    dbc = parse_dbc(text, Path("any.dbc"))
    oracle = cantools.database.load_string(text, "dbc", strict=False).messages[0]
    for message, ours in zip(messages, decoded(dbc, dbc.signals, messages), strict=True):
        expected = expected_values(oracle, bytes(message.data))
        assert ours == pytest.approx(
            {k: v for k, v in expected.items() if not math.isnan(v)}, rel=1e-12, abs=1e-9
        )


def expected_values(oracle, data):
    """cantools cannot decode overlapping signals together, so it is given one at a time."""

    def alone(each, scaling):
        copy = cantools.database.Signal(
            each.name, each.start, each.length, each.byte_order, each.is_signed, conversion=each.conversion
        )
        message = cantools.database.Message(1, "Alone", len(data), [copy], strict=False)
        return message.decode(data, decode_choices=False, scaling=scaling)[each.name]

    def is_present(each):
        if each.multiplexer_signal is None:
            return True
        parent = oracle.get_signal_by_name(each.multiplexer_signal)
        return is_present(parent) and alone(parent, scaling=False) in each.multiplexer_ids

    return {each.name: alone(each, scaling=True) for each in oracle.signals if is_present(each)}


@needs_shared
@pytest.mark.parametrize("name", ["dbc/foxbms.dbc", "dbc/Volt_BMS.dbc", "nissan-leaf-62kwh/EV-can_ZE1.dbc"])
def test_real_files_are_read_as_by_cantools(name):
    path = SHARED / "can" / name
    ours = {
        (each.message.name, each.name): (
            each.bits.length,
            each.bits.big_endian,
            each.signed,
            each.scale,
            each.offset,
        )
        for each in load_dbc(path).signals
        if each.message.name != "VECTOR__INDEPENDENT_SIG_MSG"
    }
    theirs = {
        (message.name, s.name): (s.length, s.byte_order == "big_endian", s.is_signed, s.scale, s.offset)
        for message in cantools.database.load_file(path, strict=False).messages
        for s in message.signals
    }
    assert ours == theirs
