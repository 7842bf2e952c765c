import gzip
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch import InputError
from packwatch.records.readings import MAX_CELLS
from packwatch.sources import files, tables
from packwatch.sources.logs import is_log
from packwatch.sources.tables import TableOptions, load_table, read_tables
from packwatch.sources.tables.fields import number
from tests.sources.damage import damaged
from tests.sources.tables.samples import (
    AH,
    CLEAN,
    CYCLERS,
    DATED,
    HEADER,
    LINE,
    RESAVED,
    START,
    TIME_S,
    assert_is_the_test,
    table,
    timed,
)
from tests.support import SHARED, needs_shared


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "test.csv"


@pytest.fixture
def load(path):
    def write_and_load(text, **options):
        path.write_bytes(text.encode())
        return load_table(path, TableOptions(**options))

    return write_and_load


@pytest.mark.parametrize("name", RESAVED)
def test_no_resaving_changes_the_result(load, path, caplog, name):
    got = load(RESAVED[name])
    assert_is_the_test(got)
    assert got.start_unix_s == (pytest.approx(START.timestamp(), abs=1e-3, rel=0) if name in DATED else None)
    assert not caplog.text
    assert not is_log(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_gzipped(path, encoding):
    path.write_bytes(gzip.compress(RESAVED["units row"].replace("\n", "\r\n").rstrip().encode(encoding)))
    assert_is_the_test(load_table(path))


@pytest.mark.parametrize("block_bytes", [1500, files.BLOCK_BYTES])
@pytest.mark.parametrize("name", CYCLERS)
def test_cyclers_give_the_same_units_sign_and_counter(load, caplog, monkeypatch, name, block_bytes):
    monkeypatch.setattr(files.InputFile.blocks, "__defaults__", (block_bytes,))
    got = load(CYCLERS[name])
    assert_is_the_test(got, cells=1)
    assert got.start_unix_s == START.timestamp()
    assert not caplog.text


AMBIGUOUS = {
    "--current-positive discharge": (
        table(HEADER, "{t},{out},{v},{v2},{c},{ah_out}"),
        {"current_positive": "discharge"},
    ),
    "--unit current=mA": (
        table(HEADER.replace("current_a", "current"), LINE.replace("{i}", "{ma}")),
        {"units": {"current": "mA"}},
    ),
    "--unit time=s": (timed("time", "{ms}"), {"units": {"time": "ms"}}),
    "--unit time=UNIT": (timed("time", "{minutes}"), {"units": {"time": "min"}}),
    "voltage=mV": (table(HEADER, "{t},{i},{mv},{mv2},{c},{ah}"), {"units": {"voltage": "mV"}}),
    "--column current=NAME": (table("current," + HEADER, "0," + LINE), {"columns": {"current": "current_a"}}),
    "--column voltage=NAME": (CLEAN.replace("cell_", "accu"), {"columns": {"voltage": "Accu{n}_v"}}),
}


@pytest.mark.parametrize("flag", AMBIGUOUS)
def test_an_ambiguous_table_is_refused_with_the_flag_that_settles_it(load, flag):
    text, options = AMBIGUOUS[flag]
    with pytest.raises(InputError, match=f"test.csv.*{flag}"):
        load(text)
    assert_is_the_test(load(text, **options))


def test_a_mark_that_may_be_decimal_or_thousands(load):
    text = "time_s;current_a;voltage\n0;1;3,712\n1;1;3,713\n"
    with pytest.raises(InputError, match=r"'3,712'.*--decimal comma"):
        load(text)
    assert load(text, decimal="comma").voltage_v[0] == load(text, decimal="point").voltage_v[0] == 3.712
    assert load(text.replace("voltage", "voltage_v")).voltage_v[0] == 3.712


def test_dates_that_may_start_with_day_or_month(load):
    text = "time,current_a,voltage_v\n01/02/2026 10:00,0,3.7\n01/02/2026 10:01,0,3.7\n"
    assert (load(text).time_s[-1], load(text).start_unix_s) == (60, None)
    text += "04/02/2026 10:00,0,3.7\n"
    with pytest.raises(InputError, match="--date-order"):
        load(text)
    assert load(text, date_order="dmy").time_s[-1] == 3 * 86_400


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("\n180.0,0.0", "\n180.0,about 0"), "line 4: 'current_a' holds 'about 0'"),
        (CLEAN.replace("\n180.0,0.0", "\n180.0,5 mA"), "line 4: 'current_a' holds '5 mA'"),
        (CLEAN.replace("\n180.0,0.0", "\n180.0,0,5"), "line 4: has 7 fields"),
        (CLEAN.replace("cell_2", "cell_3"), "no column for the cell between"),
        (CLEAN.replace("cell_2", "cell_01"), "are the same cell"),
        (
            CLEAN + table("current_a,time_s,cell_1_v,cell_2_v", "{i},{t},{v},{v2}"),
            "line 62: a second, different",
        ),
        (table(HEADER, LINE, [k ^ 1 for k in range(60)]), "runs backwards"),
        (table(HEADER + "\ns,mA,V,V,C,Ah", LINE), "in A by its name, but 'mA'"),
        (table(HEADER, "{t},{i},,,{c},{ah}"), "'cell_1_v' is empty"),
        (HEADER, "no rows"),
        ("Dear reader,\n", "begins 'Dear reader,'.*time_s, current_a.*candump"),
    ],
)
def test_a_faulty_table_is_refused_with_its_place(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_mistyped_column_flag_is_refused(load):
    assert load(CLEAN, columns={"ah": "none"}).ah is None
    with pytest.raises(InputError, match="Did you mean 'temperature_c'"):
        load(CLEAN, columns={"temperature": "temperatur"})


@pytest.mark.parametrize("missing", ["", "NaN", "n/a", "#DIV/0!", "-", "inf", "9.9E+37"])
def test_a_missing_reading_is_nan(load, missing):
    got = load(f"time_s,current_a,cell_1_v,cell_2_v,ah\n0,1,{missing},3.7,\n1,{missing},3.6,3.7,\n")
    np.testing.assert_array_equal(np.c_[got.current_a, got.voltage_v], [[1, np.nan, 3.7], [np.nan, 3.6, 3.7]])
    assert got.ah is None


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN + "Mean,1,3.7,3.7,25,0\n", "1 row(s) left out for want of a time, the first at line 62"),
        (CLEAN + "5400,1,3.", "cut short"),
        (table(HEADER + ",cell_3_b", LINE + ",3.7"), "'cell_3_b' is not read"),
    ],
)
def test_what_is_left_out_is_said(load, caplog, text, warning):
    assert_is_the_test(load(text))
    assert warning in caplog.text


def test_a_counter_that_does_not_follow_the_current_is_not_used(load, caplog):
    assert load(table(HEADER.replace("ah", "Capacity (Ah)"), LINE.replace("{ah}", "2.9"))).ah is None
    assert "is not used" in caplog.text


@pytest.mark.parametrize(
    ("header", "line", "gap_s"),
    [(HEADER, LINE, 0), ("date," + HEADER, "{date:%Y-%m-%d %H:%M:%S}," + LINE, 86_400 - TIME_S[-1])],
)
def test_files_in_a_row_make_one_run(tmp_path, header, line, gap_s):
    (tmp_path / "a").write_text(table(header, line))
    (tmp_path / "b").write_text(table(header, line).replace("-03-14", "-03-15").replace("-03-13", "-03-14"))
    first, second = read_tables([tmp_path / "a", tmp_path / "b"])
    np.testing.assert_allclose(second.time_s, TIME_S + first.time_s[-1] + gap_s)
    np.testing.assert_allclose(second.ah, AH + first.ah[-1])


def test_files_in_a_row_need_the_same_cells(tmp_path):
    (tmp_path / "a").write_text(CLEAN)
    (tmp_path / "b").write_text(CYCLERS["arbin"])
    with pytest.raises(InputError, match="same columns"):
        list(read_tables([tmp_path / "a", tmp_path / "b"]))


def test_limits(load, monkeypatch):
    def wide(cells):
        return (
            "time_s,current_a" + "".join(f",cell_{n + 1}_v" for n in range(cells)) + "\n0,0" + ",3.7" * cells
        )

    assert load(wide(MAX_CELLS)).voltage_v.shape == (1, MAX_CELLS)
    with pytest.raises(InputError, match="the limit is 20,000"):
        load(wide(MAX_CELLS + 1))
    monkeypatch.setattr(tables, "MAX_LOADED_VALUES", 100)
    with pytest.raises(InputError, match="held in memory"):
        load(CLEAN)


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_read_back(value, marks):
    text = f"{value:,.3f}".translate(str.maketrans(",.", marks))
    assert number(text, "point" if marks[1] == "." else "comma") == float(f"{value:.3f}")


@settings(max_examples=500)
@given(damaged([text.encode() for text in (*RESAVED.values(), *CYCLERS.values())]) | st.binary())
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_bytes_give_rows_or_a_message(path, data):
    path.write_bytes(data)
    with suppress(InputError):
        got = load_table(path)
        assert got.time_s[0] == 0
        assert (np.diff(got.time_s) >= 0).all()
        assert len(got.current_a) == len(got.voltage_v) == len(got.temperature_c) == len(got)
        assert not np.isinf(got.voltage_v).any()


# Rows, seconds, the last current and voltage, and the change of a counter that never restarts.
EXPORTS = {
    "arbin__2017*": (287, 1022.8913, 1.100029, 3.4119859, 0.60309171),
    "arbin__sample*": (13, 271.2135, 2.650138, 3.599601, 0.000400839 - 2.04379e-05),
    "basytec*": (74, 70.2358, 0.4496017, 3.532850, 0.0012489),
    "bdf*": (13_086, 125628.17, -59.4591, 2.9995, None),
    "biologic*": (1397, 139.524, -0.8998264, 3.485448, -0.03237135),
    "maccor__Pred*": (333, 3.33, -4.840238, 3.862516, 0.0191579754 - 0.0236349063),
    "maccor__sample*": (15, 13.06, 28.798, 3.716, 0.024),
    "neware__neware*": (9065, 518538, 0.00099171, 0.4251, None),
    "neware__nw*": (9295, 100543, 0, 4.1544, None),
    "novonix*": (207, 3.4131889 * 3600, 0.4999939, 4.128646, 1.70652976),
}


@needs_shared
@pytest.mark.parametrize("pattern", EXPORTS)
def test_real_exports(pattern):
    (path,) = (SHARED / "exports").glob(pattern)
    got = load_table(path)
    rows, *last, counted_ah = EXPORTS[pattern]
    assert len(got) == rows
    assert [got.time_s[-1], got.current_a[-1], got.voltage_v[-1, 0]] == pytest.approx(last, rel=1e-5)
    if counted_ah:
        assert got.ah[-1] - got.ah[0] == pytest.approx(counted_ah, rel=1e-3)
    if rows > 50 and pattern != "bdf*":
        flowed_ah = np.cumsum(got.current_a * np.diff(got.time_s, prepend=0)) / 3600
        assert np.abs(got.ah - got.ah[0] - flowed_ah).max() < 0.01 * np.ptp(flowed_ah)
