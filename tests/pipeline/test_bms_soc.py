"""The SOC that the BMS states is read and shown, and changes nothing else."""

import numpy as np
import pytest

import packwatch
from packwatch.sources.tables import TableOptions, load_table
from tests.signals.bus import (
    CURRENT_ID,
    cell_frame,
    current_frame,
    dbc_text,
    decoder_for,
    frame,
    rows_of,
    signal,
)

SOC_ID = CURRENT_ID + 1


def table(folder, heading, values):
    rows = [f"{k},{-10 - k % 7},{3.7 - 0.001 * (k % 7):.3f},{values[k % len(values)]}" for k in range(300)]
    (path := folder / "drive.csv").write_text("\n".join([f"time_s,current_a,voltage_v,{heading}", *rows]))
    return path


@pytest.mark.parametrize(
    ("heading", "values", "expected"),
    [
        ("bms_soc", [0.62], [0.62] * 2),
        ("bms_soc", [62], [0.62] * 2),
        ("SOC", [62, 61], [0.62, 0.61]),
        ("[VCU] State of charge (%)", [0.5], [0.005] * 2),
        ("SOC (%)", [62, 62, 255], [0.62, 0.62, np.nan]),
        ("SOC (%)", [62, "unavailable"], [0.62, np.nan]),
    ],
)
def test_a_table_states_it_as_a_percentage_or_a_fraction(tmp_path, heading, values, expected):
    stated = load_table(table(tmp_path, heading, values)).bms_soc
    assert stated[: len(expected)] == pytest.approx(expected, nan_ok=True)


def test_a_column_that_is_no_soc_or_is_left_out_gives_none(tmp_path):
    assert load_table(table(tmp_path, "SOC", [5400])).bms_soc is None
    assert load_table(table(tmp_path, "SOC", [54]), TableOptions({"soc": "none"})).bms_soc is None


def test_it_is_shown_and_never_taken_as_truth(tmp_path):
    low, high, without = (
        packwatch.diagnose(packwatch.read(table(tmp_path, *column)), model="nmc", capacity_ah=50).state
        for column in (("SOC", [3]), ("SOC", [97]), ("speed", [97]))
    )
    assert [state["bms_soc"] for state in (low, high, without)] == [0.03, 0.97, None]
    for key in ("soc", "soc_sigma", "cells", "status"):
        assert low[key] == high[key] == without[key]


def test_a_dbc_signal_holds_until_it_is_old_and_makes_no_row(tmp_path):
    text = dbc_text(3) + f"\nBO_ {SOC_ID} Charge: 8 BMS\n" + signal("Soc", "0|8@1+", 0.5, unit="%")
    others = [each for t in range(400) for each in (current_frame(t, -5), cell_frame(t + 0.1, 0, 3.7))]
    frames = [*others, frame(2.5, SOC_ID, [123, *bytes(7)]), frame(300.5, SOC_ID, [255, *bytes(7)])]
    rows, plain = (rows_of(decoder_for(tmp_path, 3, text, **keys), frames) for keys in ({"soc": "Soc"}, {}))
    assert np.array_equal(rows.time_s, plain.time_s)
    assert np.array_equal(rows.voltage_v, plain.voltage_v, equal_nan=True)
    assert rows.bms_soc[(rows.time_s > 3) & (rows.time_s < 120)] == pytest.approx(0.615)
    assert np.isnan([rows.bms_soc[0], *rows.bms_soc[rows.time_s > 125], *plain.bms_soc]).all()
