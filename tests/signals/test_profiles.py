"""The profiles that ship, and those that users write."""

import contextlib
import json
import subprocess
import sys
import tomllib

import cantools
import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from packwatch.common.errors import InputError
from packwatch.daemon.config import load_config
from packwatch.signals.decoder import Decoder
from packwatch.signals.profile import load_profile, profile_names
from packwatch.sources.logs import read_logs
from tests.signals.bus import (
    LEAF_MV,
    LEAF_REPLY,
    assert_same,
    batch,
    decoder_for,
    frame,
    in_batches,
    joined,
    latest,
    reply_frames,
    rows_of,
)
from tests.support import SHARED, needs_shared


@needs_shared
@pytest.mark.parametrize(
    "path", sorted(SHARED.glob("can/*/expected*.json")), ids=lambda path: path.parent.name
)
def test_real_logs_agree_with_an_independent_decoding(path):
    expected, pack = json.loads(path.read_text()), load_config(path.with_name("pack.toml")).pack(None)
    signals = pack.signals.model_copy(update={"base_id": 0x200} if "0x200" in path.name else {})
    decoder = Decoder(signals, pack.cells, pack.load_model())
    rows = joined([*map(decoder.feed, read_logs([path.with_name(expected["log"])])), decoder.flush()])
    assert latest(rows) == pytest.approx(
        np.array(expected["latest_valid_cells_V"], float), abs=1e-5, nan_ok=True
    )
    assert np.nanmin(rows.voltage_v) == pytest.approx(expected["cell_min_V"], abs=1e-5)
    assert np.nanmax(rows.voltage_v) == pytest.approx(expected["cell_max_V"], abs=1e-5)
    if expected["net_Ah"] is not None:
        assert decoder.net_ah == pytest.approx(expected["net_Ah"], abs=1e-4)


def encoded(message, values):
    """The frames of a multiplexed message that hold these values; any other signal is 0."""
    selector = next((each.name for each in message.signals if each.is_multiplexer), None)
    pages = {tuple(each.multiplexer_ids or ()) for each in message.signals if each.name in values}
    for page in sorted(pages):
        present = [each for each in message.signals if tuple(each.multiplexer_ids or page) == page]
        data = {each.name: values.get(each.name, each.offset) for each in present}
        yield frame(
            0, message.frame_id, message.encode(data | ({selector: page[0]} if page else {}), strict=False)
        )


@needs_shared
def test_model_3_on_frames_encoded_from_its_dbc(tmp_path):
    database = cantools.database.load_file(SHARED / "can/dbc/Model3CAN.dbc", strict=False)
    volts = 3.6 + np.arange(108) / 1000
    pack = {"SmoothBattCurrent132": 123.4, "BattVoltage132": 395.5}
    messages = [*encoded(database.get_message_by_frame_id(0x132), pack)]
    messages += encoded(database.get_message_by_frame_id(0x401), {f"Cell{k}": v for k, v in enumerate(volts)})
    rows = rows_of(
        decoder_for(tmp_path, 108, profile="tesla-model-3", current_positive="discharge"), messages
    )
    volts[[33, 34]] = volts[[34, 33]]  # The DBC names these two out of turn.
    assert latest(rows) == pytest.approx(volts)
    assert (rows.current_a[-1], rows.pack_voltage_v[-1]) == pytest.approx((-123.4, 395.5))


@needs_shared
def test_foxbms_on_frames_encoded_from_its_dbc(tmp_path):
    database = cantools.database.load_file(SHARED / "can/dbc/foxbms.dbc")
    values = {"Current": -55.25, "BatteryVoltage": 799.9}
    for k in range(216):
        values |= {f"CellVoltage_{k:03}": 3500 + k, f"CellVoltage_{k:03}_invalidFlag": int(k != 6)}
        values |= {f"CellTemperature_{k:03}": k % 50 - 9, f"CellTemperature_{k:03}_invalidFlag": int(k != 8)}
    messages = [
        m for i in (0x233, 0x260, 0x250) for m in encoded(database.get_message_by_frame_id(i), values)
    ]
    rows = rows_of(decoder_for(tmp_path, 216, profile="foxbms", current_positive="charge"), messages)
    assert latest(rows) == pytest.approx(
        [3.5 + k / 1e3 if k != 6 else np.nan for k in range(216)], nan_ok=True
    )
    assert rows.temperature_c[-1] == pytest.approx(
        [k % 50 - 9 if k != 8 else np.nan for k in range(180)], nan_ok=True
    )
    assert (rows.current_a[-1], rows.pack_voltage_v[-1]) == pytest.approx((-55.25, 799.9))


def test_imiev_cells_are_numbered_past_the_short_modules(tmp_path):
    def raw(module, cell):
        return 0 if module in (6, 12) and cell >= 4 else 200 + 10 * module + cell

    messages = [
        frame(
            0,
            0x6E1 + pair,
            [module, 0, 0, 0, *np.array([raw(module, 2 * pair + k) for k in (0, 1)], ">u2").tobytes()],
        )
        for module in range(1, 13)
        for pair in range(4)
    ]
    expected = [
        2.1 + raw(module, cell) / 200 for module in range(1, 13) for cell in range(8) if raw(module, cell)
    ]
    assert latest(rows_of(decoder_for(tmp_path, 88, profile="mitsubishi-imiev"), messages)) == pytest.approx(
        expected
    )


def test_niro_cells_come_from_four_replies(tmp_path):
    raw = bytes(range(105, 203))
    replies = [b"\x62\x01\x01" + bytes(10) + (-305).to_bytes(2, signed=True) + (3000).to_bytes(2) + bytes(40)]
    replies += [bytes([0x62, 1, 2 + k]) + bytes(4) + raw[32 * k : 32 * k + 32] for k in range(3)]
    replies += [b"\x62\x01\x05" + bytes(34) + raw[96:] + bytes(7)]
    messages = [each for k, reply in enumerate(replies) for each in reply_frames(k / 5, 0x7EC, reply)]
    rows = rows_of(decoder_for(tmp_path, 98, profile="kia-niro"), messages)
    assert latest(rows) == pytest.approx(np.array(list(raw)) * 0.02)
    assert (rows.current_a[-1], rows.pack_voltage_v[-1]) == pytest.approx((30.5, 300))


def test_orion_marks_a_cell_that_is_being_shunted(tmp_path):
    messages = [frame(0, 0x36, [k, 0x9C, 0x40, 0x10 | k << 7, 0x12, 0, 0, 0]) for k in (0, 1)]
    rows = rows_of(decoder_for(tmp_path, 2, profile="orion"), messages)
    assert rows.balancing[-1].tolist() == [False, True]


def leaf_drive(replies):
    currents = [frame(k / 100, 0x1DB, (k << 5).to_bytes(2) + bytes(6)) for k in range(500)]
    return currents + replies


def test_a_reply_is_one_row_at_the_time_of_its_first_frame(tmp_path):
    others = reply_frames(0.5, 0x7BB, b"\x61\x06" + b"\x0f" * 200) + reply_frames(1.0, 0x7BB, b"\x7f\x21\x12")
    messages = leaf_drive(others + reply_frames(1.5, 0x7BB, LEAF_REPLY))
    rows = rows_of(decoder_for(tmp_path, 96, profile="nissan-leaf"), messages)
    (row,) = np.flatnonzero(np.isfinite(rows.voltage_v).any(axis=1))
    assert rows.voltage_v[row] == pytest.approx(LEAF_MV / 1e3)
    assert (rows.time_s[row], rows.current_a[row]) == pytest.approx((1.5, 75))


@pytest.mark.parametrize("lost", [0, 1, 16, 28])
def test_a_reply_that_lost_a_frame_gives_nothing_and_spoils_no_other(tmp_path, lost):
    broken = reply_frames(1, 0x7BB, b"\x61\x02" + b"\x0f" * 196)
    del broken[lost]
    decoder = decoder_for(tmp_path, 96, profile="nissan-leaf")
    volts = rows_of(decoder, broken + reply_frames(1.5, 0x7BB, LEAF_REPLY)).voltage_v
    assert volts[np.isfinite(volts)] == pytest.approx(LEAF_MV / 1e3)
    assert decoder.counts["broken_replies"] == (lost > 0)


def test_replies_do_not_depend_on_batching(tmp_path):
    messages = leaf_drive(
        [each for time_s in (0.3, 1.3, 2.0, 4.1) for each in reply_frames(time_s, 0x7BB, LEAF_REPLY)]
    )
    whole, single = (decoder_for(tmp_path, 96, profile="nissan-leaf") for _ in range(2))
    assert_same(rows_of(whole, messages), in_batches(single, batch(messages), range(len(messages))))


@given(
    st.lists(st.binary(max_size=9) | st.sampled_from([b"\x10\x08\x61\x02\x0f\x0f\x0f\x0f", b"\x21\x0f\x0f"]))
)
def test_any_bytes_on_a_reply_identifier_are_survived(payloads):
    decoder = decoder_for(None, 3, profile="nissan-leaf")
    volts = rows_of(decoder, [frame(k / 100, 0x7BB, data) for k, data in enumerate(payloads)]).voltage_v
    assert decoder.counts["frames"] == len(payloads)
    assert not ((volts < 0.4) | (volts > 5.5)).any()


OWN = """format = 1
base_id = 0x300
current_positive = "discharge"

[[cell_voltage]]
id = [0, 1]
index = { bits = "0|8@1+", first = 1, count = 2 }
bits = "8|16@1+"
repeat = 2
scale = 0.001
valid = { bits = "40|1@1+", when = 0 }

[current]
id = 0x10
reply = "62 F0"
bits = "23|16@0-"
scale = 0.1
"""


def test_a_profile_beside_the_configuration(tmp_path):
    (tmp_path / "own.toml").write_text(OWN)
    (tmp_path / "pack.toml").write_text(
        '[[packs]]\nname = "a"\ncells = 8\nmodel = "nmc"\ncapacity_ah = 50\n'
        'signals = { profile = "own.toml", base_id = 0x400 }'
    )
    pack = load_config(tmp_path / "pack.toml").pack(None)
    messages = reply_frames(0, 0x410, b"\x62\xf0\x00\x64")
    for k in range(4):
        cells = np.array([3600 + 2 * k, 3601 + 2 * k], "<u2").tobytes()
        messages.append(frame(0, 0x400 + k % 2, [1 + k // 2, *cells, k == 3]))
    rows = rows_of(Decoder(pack.signals, 8, pack.load_model()), messages)
    assert latest(rows) == pytest.approx([*(3.6 + np.arange(6) / 1e3), np.nan, np.nan], nan_ok=True)
    assert rows.current_a[-1] == pytest.approx(-10)


@pytest.mark.parametrize(
    ("sound", "spoilt", "message"),
    [
        ("format = 1", "format = 3", "upgrade packwatch"),
        ("repeat", "repeats", "Did you mean 'repeat'"),
        ("8|16@1+", "8,16", "as a DBC does"),
        ("repeat = 2", "repeat = 40", "beyond the longest frame"),
        ("count = 2", "count = 300", "must fit in index.bits"),
        ("0x300", "0x1FFFFFFF", "beyond 29 bits"),
        (
            "[current]",
            '[[request]]\nid = 1\nreply_id = 2\nevery_s = 1\ndata = "2E 01"\n[current]',
            "only reads",
        ),
    ],
)
def test_a_faulty_profile_says_what_is_wrong(tmp_path, sound, spoilt, message):
    (tmp_path / "own.toml").write_text(OWN.replace(sound, spoilt))
    with pytest.raises(InputError, match=message):
        decoder_for(tmp_path, 8, profile=str(tmp_path / "own.toml"))


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (96, {"profile": "nisan-leaf"}, "Did you mean 'nissan-leaf'"),
        (97, {"profile": "nissan-leaf"}, "has 96 at most"),
        (96, {"profile": "nissan-leaf", "base_id": 1}, "fixed identifiers"),
        (16, {"profile": "jk"}, "does not know the sign"),
        (16, {"profile": "daly"}, "does not know the sign"),
        (96, {"profile": "foxbms"}, "does not know the sign"),
    ],
)
def test_settings_that_do_not_suit_the_profile(cells, keys, message):
    with pytest.raises(InputError, match=message):
        decoder_for(None, cells, **keys)


VALUES = st.recursive(
    st.integers(-2, 2**63 - 1)
    | st.floats()
    | st.booleans()
    | st.sampled_from(["0|64@1-", "504|8@0+", "", "62", 1, 64]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["bits", "id", "count"]), inner)
    ),
    max_leaves=4,
)


@given(st.sampled_from([None, "cell_voltage", "current"]), st.data())
def test_any_value_in_a_profile_gives_a_decoder_or_a_clear_error(tmp_path_factory, table, data):
    content, path = tomllib.loads(OWN), tmp_path_factory.getbasetemp() / "any.toml"
    changed = {None: content, "cell_voltage": content["cell_voltage"][0], "current": content["current"]}[
        table
    ]
    changed[data.draw(st.sampled_from([*changed, "invalid_raw", "offset"]))] = data.draw(VALUES)
    path.write_text(tomli_w.dumps(content))
    with contextlib.suppress(InputError):
        decoder = decoder_for(None, 4, profile=str(path))
        assert rows_of(decoder, [frame(0, 0x300, b"\x01" * 8)]).cells == 4


@pytest.mark.parametrize("name", profile_names())
def test_every_shipped_profile_has_room_for_its_usual_pack(name):
    profile = load_profile(name)
    cells = profile.cells or profile.most("cell_voltage")
    assert (
        decoder_for(None, cells, profile=name, current_positive="charge").layout.count("cell_voltage")
        == cells
    )


def test_decoding_imports_neither_cantools_nor_python_can():
    code = "import sys, packwatch.signals.decoder; sys.exit(bool({'cantools', 'can'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
