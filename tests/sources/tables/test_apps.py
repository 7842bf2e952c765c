"""A drive of eight cells, as phone apps and loggers write it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from packwatch import InputError
from packwatch.sources import files
from packwatch.sources.tables import TableOptions, load_table, long

START = datetime(2026, 4, 6, 7, 41, tzinfo=UTC)
TIME_S = np.arange(240) * 2.0
CURRENT_A = (-40 + 35 * np.sin(TIME_S / 9) + 20 * np.sin(TIME_S / 4)).round(1)
NET_AH = CURRENT_A[1:].sum() * 2 / 3600
VOLTAGE_V = (3.9 + 1e-3 * CURRENT_A[:, None] - 1e-4 * TIME_S[:, None] + np.arange(8) * 0.004).round(3)
OTHER_A = np.random.default_rng(0).normal(8, 3, 240).round(1)
TEXT_ORDER = [0, 7, 1, 2, 3, 4, 5, 6]

LANGUAGES = {
    "English": ("[BMS] Cell #{}", "[BMS] HV Battery Current", "[VCU] Charge current", "V", "A"),
    "German": ("[BMS] Zellspannung {:02}", "[BMS] Batteriestrom", "[VCU] Ladestrom", "V", "A"),
    "Russian": ("Напряжение ячейки {}", "Ток батареи", "Ток 12В", "В", "А"),
    "unknown": ("Foltedd {}", "Cerrynt y prif", "Cerrynt arall", "V", "A"),
}


def readings(language):
    """Time, name, value and unit. Each request is answered at its own time."""
    cell, current, other, volts, amps = LANGUAGES[language]
    for time_s, current_a, other_a, cells_v in zip(
        TIME_S + 46_000, CURRENT_A, OTHER_A, VOLTAGE_V, strict=True
    ):
        yield time_s, other, other_a, amps
        yield time_s + 0.1, current, -current_a, amps
        yield from (
            (time_s + 0.2 + k // 4 / 10, cell.format(n + 1), cells_v[n], volts)
            for k, n in enumerate(TEXT_ORDER)
        )
        yield time_s + 0.5, "OBD Module Voltage", 14.5, volts
        yield time_s + 0.6, "Vehicle speed", 50, "km/h"


def long_table(language="English"):
    rows = [("SECONDS", "PID", "VALUE", "UNITS"), *readings(language)]
    return "".join("".join(f'"{field}";' for field in row) + "\n" for row in rows)


def wide_table(language="English"):
    names = list(dict.fromkeys(f"{name} ({unit})" for _, name, _, unit in readings(language)))
    lines = [",".join(["time", *names, ""])]
    for time_s, name, value, unit in readings(language):
        clock = f"{time_s // 3600:.0f}:{time_s % 3600 // 60:02.0f}:{time_s % 60:06.3f}"
        lines.append(",".join([clock, *(str(value) * (each == f"{name} ({unit})") for each in names), ""]))
    return "\n".join(lines) + "\n"


def dense(header, row, rows=range(240)):
    """`row` gives the fields from a date, the current out of the pack, and the cells in mV."""
    made = (
        row(
            START + timedelta(seconds=TIME_S[k]),
            -CURRENT_A[k],
            (VOLTAGE_V[k] * 1e3).round().astype(int).tolist(),
        )
        for k in rows
    )
    return "".join(",".join(map(str, fields)) + "\n" for fields in (header, *made))


def numbered(form, count=8, first=1):
    return [form.format(n) for n in range(first, first + count)]


def leaf_spy(rows=range(240)):
    """With its date cut to minutes, a shunt on, and two more fields in its later rows."""

    def row(date, out_a, mv):
        grown = [0, 0] * (date.minute > 44)
        return [
            f"{date:%m/%d/%Y %H:%M}",
            200,
            31,
            out_a,
            77,
            25,
            -mv[0],
            *mv[1:],
            1.5,
            date.timestamp(),
            1,
            *grown,
        ]

    start = ["Date/Time", "Gids", "Pack Volts", "Pack Amps", "Pack T1 F", "Pack T1 C"]
    return dense([*start, *numbered("CP{}"), "12v Bat Amps", "epoch time", "Gear"], row, rows)


def home_assistant():
    dates = [(START + timedelta(seconds=time_s)).isoformat() for time_s in TIME_S]
    series = {f"sensor.bms_cell_voltage_{n + 1}": VOLTAGE_V[:, n] for n in TEXT_ORDER}
    series |= {"sensor.bms_current": CURRENT_A, "sensor.bms_cell_resistance_1": OTHER_A}
    rows = (
        f"{name},{value},{date}\n"
        for name, values in series.items()
        for value, date in zip(values, dates, strict=True)
    )
    return "entity_id,state,last_changed\n" + "".join(rows)


def own_export(packs=("rig",)):
    return "pack,time,cell,current_a,voltage_v,soc,temperature_c\n" + "".join(
        f"{pack},{START + timedelta(seconds=time_s):%FT%T.000Z},{n + 1},{current_a},{volts},0.5,2{n}\n"
        for pack in packs
        for time_s, current_a, cells_v in zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True)
        for n, volts in enumerate(cells_v)
    )


def listed(mark=", ", around="[{}]"):
    def row(date, out_a, mv):
        return [date, -out_a, f'"{around.format(mark.join(map(str, mv)))}"', '"[20, 21]"']

    return dense(["timestamp", "current (A)", "cell_voltages", "temperatures"], row)


def by_name(heading, form, names):
    """Name by name, each from the oldest."""
    series = zip(names, [*VOLTAGE_V.T, CURRENT_A], strict=True)
    return heading + "".join(
        form.format(time=f"{START + timedelta(seconds=time_s):%FT%TZ}", name=name, value=value)
        for name, values in series
        for time_s, value in zip(TIME_S, values, strict=True)
    )


def plain(*start, cells="Cell {} (mV)", date="{:%F %T}", rows=range(240), fields=lambda out_a: [out_a]):
    names = numbered(cells) if isinstance(cells, str) else cells
    return dense([*start, *names], lambda at, out_a, mv: [date.format(at), *fields(out_a), *mv], rows)


SPLIT = ("Time", "Charge current (A)", "Discharge current (A)")
EXPORTS = {
    "a current for each way": plain(*SPLIT, fields=lambda a: [max(-a, 0), max(a, 0)]),
    "a current for each way, empty in turn": plain(*SPLIT, fields=lambda a: [-a, ""] if a < 0 else ["", -a]),
    "a current in steps": plain("Time", "Current (0.1A)", fields=lambda a: [round(10 * a)]),
    "a current headed by its unit": plain("Time", "A"),
    "lettered cells": plain("Time", "I (A)", cells=[f"Module {m} Cell {c}" for m in "12" for c in "ABCD"]),
    "lettered cells in a language": plain("Aika", "Virta (A)", cells=[f"Kenno {c} (mV)" for c in "ABCDEFGH"]),
    "Grafana's means": plain("Time", "bms.current_a.mean", cells="bms.cell_{}.mean"),
    "two rows of headings": ",".join(["timestamp", *["Monitor [512]"] * 9])
    + "\n"
    + plain("Europe/Berlin (+02:00)", "Current (A)"),
    "newest first": plain("Time", "I (A)", rows=range(239, -1, -1)),
    "a date run together": plain("time", "I (A)", date="{:%Y%m%d%H%M%S}"),
    "a time under another name": dense(
        ["No.", "Tijdstip", "Stroom (A)", *numbered("Cel {} (mV)")], lambda at, a, mv: [1, at, a, *mv]
    ),
    "taps in mV, and a pack in V": dense(
        ["time_ms", "Volt", "Curr (A)", *numbered("V{}", 10)],
        lambda at, a, mv: [(at - START).seconds * 1000, sum(mv) / 1e3, a, *mv, 65535, 65535],
    ),
    "cells in 0.1 mV": dense(
        ["Date", "I (A)", *numbered("Cell {}")], lambda at, a, mv: [at, a, *(10 * each for each in mv)]
    ),
    "cells as a list": listed(),
    "cells between bars": listed("|", "{}"),
    "InfluxDB": by_name(
        "#group,false,false,true,false,false,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string\n"
        "#default,_result,,,,,\n,result,table,_start,_time,_value,_field\n",
        ",,0,2026-04-06T00:00:00Z,{time},{value},{name}\n",
        [*numbered("cell_{}"), "current"],
    ),
    "MQTT topics": by_name(
        "time,topic,payload\n",
        "{time},{name},{value}\n",
        [*numbered("bat/cell_voltages/{}"), "bat/soc/current"],
    ),
    "a row for each module and cell": "time_s,module,cell,voltage_v,current_a\n"
    + "".join(
        f"{time_s},{n // 4 + 1},{n % 4 + 1},{volts},{current_a}\n"
        for time_s, current_a, cells_v in zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True)
        for n, volts in enumerate(cells_v)
    ),
    **{f"long, {language}": long_table(language) for language in LANGUAGES},
    **{f"wide, {language}": wide_table(language) for language in LANGUAGES},
    "long, decimal comma": long_table().replace(".", ","),
    "long, other headings": long_table().replace('"PID";"VALUE";"UNITS"', '"Name";"Messung";"Einheit"'),
    "LeafSpy": leaf_spy(),
    "Home Assistant": home_assistant(),
    "own export": own_export(),
    "padded, from 0": dense(
        [
            "gps.time_s",
            "scan_time_ms",
            "ldc.out_A",
            "battery.DC_A",
            *numbered("battery.cell_voltage{}_mV", 11, 0),
        ],
        lambda date, out_a, mv: [
            date.timestamp() // 10 * 1e4,
            date.timestamp() * 1e3,
            9,
            out_a,
            *mv,
            0,
            0,
            0,
        ],
    ),
    "no units": dense(
        ["ts", "Current", *numbered("Cell{}")], lambda date, out_a, mv: [date.timestamp(), out_a, *mv]
    ),
    "two readings a row": dense(
        ["unix time", "current (A)", *numbered("cell {} mv")] * 2,
        lambda date, out_a, mv: [date.timestamp(), -out_a, *mv, date.timestamp() + 1, 0, *[3900] * 8],
    ),
    "Java's dates, cut to ten seconds": dense(
        ["Time", "Pack Amperage (Current)", *numbered("000_Cell Voltage {:02}(mV)")],
        lambda date, out_a, mv: [f"{date:%a %b %d %H:%M}:{date.second // 10}0 CST 2026", out_a, *mv],
    ),
}


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, **options):
        (tmp_path / "export.csv").write_text(text, encoding="utf-8")
        return load_table(tmp_path / "export.csv", TableOptions(**options))

    return write_and_load


def net_ah(table):
    return np.nansum(table.current_a[1:] * np.diff(table.time_s)) / 3600


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_loads_with_no_flag(load, name):
    got = load(EXPORTS[name])
    np.testing.assert_allclose([volts[np.isfinite(volts)] for volts in got.voltage_v.T], VOLTAGE_V.T)
    assert got.time_s[-1] == pytest.approx(TIME_S[-1], abs=0.5)
    assert net_ah(got) == pytest.approx(NET_AH, rel=0.005)


@pytest.mark.parametrize("text", [long_table(), wide_table()], ids=["long", "wide"])
def test_the_rows_do_not_depend_on_the_blocks(load, monkeypatch, text):
    whole = load(text)
    monkeypatch.setattr(files.InputFile.blocks, "__defaults__", (9000,))
    monkeypatch.setattr(long, "_BLOCK_CHARACTERS", 5000)
    np.testing.assert_array_equal(load(text).current_a, whole.current_a)


def test_what_was_guessed_is_said(load, caplog):
    load(long_table())
    assert "'[BMS] HV Battery Current (A)' is taken for the pack's current" in caplog.text
    assert "is taken as discharge, as the voltage shows" in caplog.text
    load(EXPORTS["padded, from 0"])
    assert "taken for padding, which leaves 8 cells" in caplog.text


def test_a_known_app_needs_no_guess_even_in_three_rows(load, caplog):
    got = load(leaf_spy(range(3)))
    assert (got.current_a.tolist(), got.start_unix_s) == (CURRENT_A[:3].tolist(), START.timestamp())
    assert got.temperature_c.tolist() == [[25]] * 3
    assert not caplog.text


def test_an_export_keeps_its_temperatures_and_is_of_one_pack(load, caplog):
    assert load(own_export()).temperature_c[-1].tolist() == list(range(20, 28))
    assert not caplog.text
    with pytest.raises(InputError, match=r"holds 2 packs \('a', 'b'\).*--pack"):
        load(own_export("ab"))


def steady(rise_mv, currents=("HV current (A)",)):
    def row(date, *_):
        return [
            date.timestamp(),
            *[20] * len(currents),
            *[3700 + rise_mv * (date - START).seconds // 480] * 8,
        ]

    return dense(["epoch", *currents, *numbered("Cell {} (mV)")], row)


def test_a_steady_current_takes_its_sign_from_the_drift_or_is_asked_about(load):
    assert (load(steady(15)).current_a[0], load(steady(-15)).current_a[0]) == (20, -20)
    with pytest.raises(InputError, match=r"nothing shows whether.*--current-positive"):
        load(steady(0))
    assert load(steady(0), current_positive="discharge").current_a[0] == -20


def test_currents_that_cannot_be_told_apart_are_asked_about(load):
    with pytest.raises(InputError, match="--column current=NAME"):
        load(steady(15, ["First (A)", "Second (A)"]))


def test_cells_with_no_current_load_and_say_so(load, caplog):
    got = load(steady(15, []))
    assert got.voltage_v.shape == (240, 8)
    assert np.isnan(got.current_a).all()
    assert "has no current" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "".join(line for line in long_table().splitlines(True) if "Cell" not in line or "#1" in line).replace(
            "Cell #1", "12V"
        ),
        "".join(line for line in long_table().splitlines(True) if "Cell" not in line),
        "Time,Pack Amperage (Current)\n12:00:00,0.5\n12:00:01,0.5\n",
        dense(
            ["Time", "Current (A)", *numbered("Tyre {}", 4)], lambda date, out_a, _: [date, out_a, *[36] * 4]
        ),
    ],
    ids=["long, with a 12 V battery", "long", "a current alone", "other numbered columns"],
)
def test_a_file_with_no_cells_is_refused_for_that_reason(load, text):
    with pytest.raises(InputError, match="has no cell voltages"):
        load(text)


def test_a_last_cell_that_dies_or_wakes_is_no_padding(load):
    def row(date, out_a, mv):
        return [date, out_a, *mv[:7], mv[7] * (date.minute == 48 and date.second == 2)]

    assert load(dense(["Date", "Amps", *numbered("Cell {} (mV)")], row)).voltage_v.shape[1] == 8


def test_a_fault_in_a_long_table_is_named_by_its_own_line(load):
    lines = long_table().splitlines()
    lines[1202] = lines[1202].replace(f'"{-CURRENT_A[100]}"', '"lots"')
    with pytest.raises(InputError, match=r"line 1203: .*Current.* holds 'lots'"):
        load("\n".join(lines))


def test_rows_from_the_newest_start_at_the_oldest_date(load, caplog):
    assert load(EXPORTS["newest first"]).start_unix_s == START.timestamp()
    assert "read in reverse" in caplog.text


def test_a_list_of_another_length_is_not_spread_over_the_wrong_cells(load):
    lines = listed().splitlines()
    lines[100] = lines[100].replace(f"[{VOLTAGE_V[99, 0] * 1e3:.0f}, ", "[")
    got = load("\n".join(lines))
    assert np.flatnonzero(np.isnan(got.voltage_v).all(axis=1)).tolist() == [99]
    assert got.temperature_c[0].tolist() == [20, 21]
    lines[200] = lines[200].replace("[3", "[3900, 3", 1)
    with pytest.raises(InputError, match="line 201: 'cell_voltages' lists 9 values"):
        load("\n".join(lines))


def test_several_packs_are_not_read_as_one(load):
    in_turn = dense(
        ["Time", "Pack No", "I (A)", *numbered("Cell {} (mV)")],
        lambda date, out_a, mv: [date, date.second // 2 % 2 + 1, out_a, *mv],
    )
    with pytest.raises(InputError, match="several packs in turn"):
        load(in_turn)
    cells = [f"Pack {pack} Cell {n} (mV)" for pack in (1, 2) for n in range(1, 5)]
    beside = plain("Time", "Pack 1 Current (A)", "Pack 2 Current (A)", cells=cells, fields=lambda a: [a, a])
    with pytest.raises(InputError, match="2 packs side by side"):
        load(beside)
    chosen = {"voltage": "Pack 1 Cell {n} (mV)", "current": "Pack 1 Current (A)"}
    np.testing.assert_allclose(load(beside, columns=chosen).voltage_v, VOLTAGE_V[:, :4])


def test_a_temperature_that_may_be_in_fahrenheit_is_pointed_out(load, caplog):
    load(plain("Time", "I (A)", "Temp1", fields=lambda out_a: [out_a, 80]))
    assert "--unit temperature=F" in caplog.text
