"""DBC files as they really come, and the names that a configuration gives their signals."""

import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from packwatch.common.errors import InputError
from packwatch.signals import dbc as dbc_module
from packwatch.signals.dbc import parse_dbc
from packwatch.signals.layout import Layout
from packwatch.signals.limits import ANY
from packwatch.signals.mapping import Names
from packwatch.signals.settings import SignalSettings
from packwatch.signals.table import compile_table
from packwatch.signals.units import unit_named
from tests.signals.bus import CELL_ID, HEAD, cell_frame, dbc_text, decoder_for, frame, latest, rows_of, signal

VOLTS = [3.601, 3.702, 3.803]


def read(decoder):
    return latest(rows_of(decoder, [cell_frame(0, 0, VOLTS)]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "gbk"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    comment = "电池单体电压" if encoding == "gbk" else "Zellspannung für Modul"
    text = dbc_text(3).replace("degC", "°C") + f'CM_ SG_ {CELL_ID} Cell1 "{comment}";\n'
    (tmp_path / "saved.dbc").write_bytes(text.replace("\n", ending).encode(encoding))
    decoder = decoder_for(tmp_path, 3, dbc=tmp_path / "saved.dbc", temperature="Temp")
    assert read(decoder) == pytest.approx(VOLTS)


@pytest.mark.parametrize(
    "fault",
    [
        'VAL_ 999 Gone 0 "Off" 1 "On" ;',
        "BO_ 441799690 Unflagged: 8 BMS\n" + signal("Other", "0|8@1+"),
        "BO_ 561 0x231: 5 Vector__XXX\n" + signal("A", "0|8@1+") + signal("Overlaps", "4|8@1+"),
        "BO_ 7 Other: 1 BMS\n" + signal("TooLong", "0|99@1+") + " SG_ Cut : 0|8@",
        'CM_ BO_ 512 "Once:\nBO_ 512 Cells: 8 BMS\n SG_ Cell1 : 0|8@1+ (1,0) [0|0] V BMS\nis gone";',
        'CM_ BO_ 512 "never closed;\nVAL_ 512 Cell1 36010 "Nominal" ;',
    ],
)
def test_faults_in_unused_parts_do_not_matter(tmp_path, fault):
    assert read(decoder_for(tmp_path, 3, dbc_text(3) + "\n" + fault)) == pytest.approx(VOLTS)


@pytest.mark.parametrize(
    ("sound", "spoilt", "cause"),
    [
        ("32|16@1+", "32|16@", "not of the form"),
        ("32|16@1+", "32|0@1+", "0 bits long"),
        ("32|16@1+", "600|16@1+", "beyond the longest"),
        ("32|16@1+ (0.0001", "32|16@1+ (0", "factor 0"),
        ('32|16@1+ (0.0001,0) [0|0] "V"', '32|16@1+ (0.0001,0) [0|0] "mOhm"', "unit 'mOhm'"),
    ],
)
def test_a_fault_in_a_used_signal_names_its_line(tmp_path, sound, spoilt, cause):
    text = dbc_text(3).replace(sound, spoilt)
    line = next(k for k, each in enumerate(text.splitlines(), 1) if "Cell2" in each)
    with pytest.raises(InputError, match=rf"pack\.dbc, line {line}: signal Cell2 .*{cause}"):
        decoder_for(tmp_path, 3, text)


def test_an_unflagged_29_bit_identifier_is_extended(tmp_path):
    decoder = decoder_for(tmp_path, 3, dbc_text(3).replace(f"BO_ {CELL_ID}", f"BO_ {0x1A55540A}"))
    rows = rows_of(decoder, [frame(0, 0x1A55540A, cell_frame(0, 0, VOLTS).data)])
    assert latest(rows) == pytest.approx(VOLTS)


def test_long_names_replace_the_cut_ones(tmp_path):
    text = dbc_text(3).replace("Cell3", "Cut") + f'BA_ "SystemSignalLongSymbol" SG_ {CELL_ID} Cut "Cell3";\n'
    assert read(decoder_for(tmp_path, 3, text)) == pytest.approx(VOLTS)


@pytest.mark.parametrize(
    ("symbol", "spellings"),
    [
        ("V", ["V", "_V", "Volts", "voltage:V", "[V]", "Vdc"]),
        ("mV", ["mV", "MilliVolt", "mv", "Unit_MilliVolt"]),
        ("A", ["A", "AMPs", "current:A", "Ampere"]),
        ("C", ["°C", "_ºC", "degC", "DegreeCelcius", "Â°C", "℃", "\ufffdC", "deg C"]),
        ("", ["", "-", " "]),
        ("Ah", ["Ah"]),
        ("%", ["%"]),
        ("Ω", ["Ω"]),
    ],
)
def test_units(symbol, spellings):
    assert {unit_named(each) for each in spellings} == {symbol}


def test_a_unit_can_be_stated(tmp_path):
    text = dbc_text(3).replace('(0.0001,0) [0|0] "V"', '(0.1,0) [0|0] ""')
    assert read(decoder_for(tmp_path, 3, text, units={"cell_voltage": "mV"})) == pytest.approx(VOLTS)


def found(names, *wanted, most=None):
    text = HEAD + "".join(
        f"BO_ {k} {name.split('.')[0]}: 8 BMS\n" * ("." in name) + signal(name.split(".")[-1], "0|8@1+")
        for k, name in enumerate(names.split())
    )
    return " ".join(each.name for each in Names(parse_dbc(text, Path("a.dbc"))).find("key", wanted, most))


def test_patterns_match_whole_names_in_the_order_of_their_numbers():
    assert found("M.C10 C9 C08 C9_min XC11", "C{n}") == "C08 C9 C10"
    assert found("M.C0 C1 C2 C7", "C{n}", most=3) == "C0 C1 C2"
    assert found("M.M2_C1 M1_C2 M1_C1 M2_C2", "M{n}_C{n}") == "M1_C1 M1_C2 M2_C1 M2_C2"
    assert found("M.B1 B2 Odd", "Odd", "B{n}") == "Odd B1 B2"
    assert found("Left.C1 C2 Right.C1 C2 C3", "Right.C{n}") == "C1 C2 C3"


@pytest.mark.parametrize(
    ("names", "wanted", "message"),
    [
        ("M.C1 C2 Cs3 C4", ["C{n}"], "gap between C2 and C4"),
        ("M.M1_C1 M1_C2 M2_C2", ["M{n}_C{n}"], "gap between M1_C2 and M2_C2"),
        ("Left.C1 C2 Right.C1 C2", ["C{n}"], 'as in "Left.C{n}"'),
        ("Left.I Right.I", ["I"], 'as in "Left.I"'),
        ("M.Cell_1 Cell_2", ["cell{n}"], "Did you mean 'Cell_{n}'"),
        ("M.C1 C2", ["C{n}", "C1"], "named twice"),
    ],
)
def test_names_that_do_not_fit_say_why(names, wanted, message):
    with pytest.raises(InputError) as error:
        found(names, *wanted)
    assert message in str(error.value)


def test_too_few_signals(tmp_path):
    with pytest.raises(InputError, match="names 3 signals, but cells = 4"):
        decoder_for(tmp_path, 4, dbc_text(3))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "either dbc or profile"),
        ({"dbc": "a.dbc"}, "cell_voltage is missing"),
        ({"dbc": "a.dbc", "cell_voltage": "C{n}", "current": "I"}, "current_positive is missing"),
        ({"dbc": "a.dbc", "cell_voltage": "C{n}", "poll": True}, "poll applies only together with profile"),
        ({"profile": "orion", "current": "I"}, "current applies only together with dbc"),
    ],
)
def test_settings_that_contradict(keys, message):
    with pytest.raises(ValidationError, match=message):
        SignalSettings(**keys)


def test_limits_on_size(tmp_path, monkeypatch):
    with (tmp_path / "huge.dbc").open("wb") as file:
        file.truncate(dbc_module.MAX_DBC_BYTES + 1)
    with pytest.raises(InputError, match="larger than 32 MiB"):
        dbc_module.load_dbc(tmp_path / "huge.dbc")
    with pytest.raises(InputError, match="over 1,000,000 lines"):
        parse_dbc("\n" * 2_000_000, Path("a.dbc"))
    monkeypatch.setattr(dbc_module, "MAX_SIGNALS", 10)
    with pytest.raises(InputError, match="over 10 signals"):
        parse_dbc(dbc_text(12), Path("a.dbc"))


SOUND = dbc_text(6) + (
    f'VAL_ {CELL_ID} Cell1 65535 "SNA" -1 "Error";\nSIG_VALTYPE_ 256 Current : 1;\n'
    f"SG_MUL_VAL_ {CELL_ID} Cell2 Group 0-0, 2-9;\nSG_MUL_VAL_ {CELL_ID} Cell3 Cell2 1-2;\n"
)
PIECES = st.text(max_size=3) | st.sampled_from(
    ["9" * 19, "9" * 5000, "1e999", "-", '"', "\n", "M", "m1M", "Cell3"]
)


@given(st.lists(st.tuples(st.integers(0, len(SOUND)), st.integers(0, 6), PIECES), max_size=6), st.binary())
def test_any_text_gives_signals_or_a_clear_error(edits, noise):
    text = SOUND
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    for each in (text, noise.decode("latin-1")):
        signals = []
        with contextlib.suppress(InputError):
            dbc = parse_dbc(each, Path("a.dbc"))
            for entry in dbc.signals:
                with contextlib.suppress(InputError):
                    signals.append(dbc.signal(entry))
        table = compile_table(Layout({"cell_voltage": signals}), {"cell_voltage": ANY})
        assert all(bits["position"] + bits["length"] <= 512 for bits in table.fields["bits"])
