"""What is dropped on the way from frames to readings, and how it is counted."""

import numpy as np
import pytest

from packwatch.common.errors import InputError
from tests.signals.bus import (
    CELL_ID,
    CURRENT_ID,
    HEAD,
    cell_frame,
    current_frame,
    dbc_text,
    decoder_for,
    frame,
    latest,
    rows_of,
    signal,
)


def counted(decoder):
    return {name: count for name, count in decoder.counts.items() if count and name != "frames"}


def test_start_up_junk_is_dropped_and_counted(tmp_path):
    decoder = decoder_for(tmp_path, 3, capacity_ah=135)
    junk = [current_frame(0, 1638.3), cell_frame(0.01, 0, [0, 6.5, 6.5535])]
    rows = rows_of(decoder, [*junk, current_frame(1, 2), cell_frame(1.01, 0, 3.7), current_frame(2, 2)])
    assert set(rows.voltage_v[np.isfinite(rows.voltage_v)].round(4)) == {3.7}
    assert decoder.net_ah == pytest.approx(2 / 3600)
    assert counted(decoder) == {"rejected_implausible": 4}


def test_a_failing_cell_and_a_broken_sense_wire_get_through(tmp_path):
    assert latest(rows_of(decoder_for(tmp_path, 3), [cell_frame(0, 0, [0.7, 5.0, 2.3])])) == pytest.approx(
        [0.7, 5, 2.3]
    )


def test_declared_ranges_are_not_trusted(tmp_path):
    decoder = decoder_for(tmp_path, 3, dbc_text(3).replace('[0|0] "A"', '[-400|200] "A"'))
    rows_of(decoder, [current_frame(0, -430)])
    assert decoder.current_a == pytest.approx(-430)


def test_the_limit_on_current_can_be_raised(tmp_path):
    decoder = decoder_for(tmp_path, 3, max_current_a=3000)
    rows_of(decoder, [current_frame(0, -2500)])
    assert decoder.current_a == pytest.approx(-2500)


TWELVE_BITS = HEAD + "BO_ 1 Cells: 2 BMS\n" + signal("Cell1", "0|12@1+", 1, 0, "mV")
ONE_CELL = {"current": None, "current_positive": None}


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        (TWELVE_BITS, {}, None),
        (TWELVE_BITS, {"invalid_raw": {"cell_voltage": [0xFFF]}}, "rejected_sentinel"),
        (TWELVE_BITS + 'VAL_ 1 Cell1 4095 "Not_Available" ;', {}, "rejected_sentinel"),
        (TWELVE_BITS + 'VAL_ 1 Cell1 4095 "Full" ;', {}, None),
        (TWELVE_BITS, {"model": "lfp"}, "rejected_implausible"),
    ],
)
def test_all_ones_that_decode_to_a_believable_voltage(tmp_path, text, options, reason):
    decoder = decoder_for(tmp_path, 1, text, **ONE_CELL, **options)
    rows = rows_of(decoder, [frame(0, 1, b"\xff\x0f")])
    assert rows.voltage_v.ravel() == pytest.approx([] if reason else [4.095])
    assert counted(decoder) == ({reason: 1} if reason else {})


@pytest.mark.parametrize("sentinel", [-100, 0xFFFF9C])
def test_a_sentinel_may_be_written_with_or_without_its_sign(tmp_path, sentinel):
    decoder = decoder_for(tmp_path, 3, invalid_raw={"current": sentinel})
    rows_of(decoder, [current_frame(0, -1)])
    assert counted(decoder) == {"rejected_sentinel": 1}


def test_a_sentinel_that_can_never_come_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not fit in the signal's 12 bits"):
        decoder_for(tmp_path, 1, TWELVE_BITS, **ONE_CELL, invalid_raw={"cell_voltage": [0xFFFF]})


FLAGGED = (
    HEAD + "BO_ 1 Cells: 5 BMS\n" + signal("Cell1", "0|16@1+", 0.001) + signal("Cell2", "16|16@1+", 0.001)
)
FLAGGED += signal("Ok1", "32|1@1+") + signal("Ok2", "33|1@1+") + signal("Bleeding", "39|2@0+")
FLAGGED += "BO_ 2 Status: 1 BMS\n" + signal("Ready", "0|8@1+")


def flagged_frame(time_s, last_byte):
    return frame(time_s, 1, [*np.array([3700, 3800], "<u2").tobytes(), last_byte])


@pytest.mark.parametrize(("when", "expected"), [(1, [3.7, np.nan]), (0, [np.nan, 3.8])])
def test_a_flag_for_each_cell_in_either_polarity(tmp_path, when, expected):
    decoder = decoder_for(
        tmp_path, 2, FLAGGED, **ONE_CELL, valid={"cell_voltage": {"flag": "Ok{n}", "when": when}}
    )
    assert latest(rows_of(decoder, [flagged_frame(0, 0b01)])) == pytest.approx(expected, nan_ok=True)
    assert counted(decoder) == {"rejected_flagged": 1}


def test_one_flag_in_another_message_holds_until_it_changes(tmp_path):
    decoder = decoder_for(
        tmp_path, 2, FLAGGED, **ONE_CELL, valid={"cell_voltage": {"flag": "Ready", "when": 3}}
    )
    rows = rows_of(
        decoder, [*(flagged_frame(k, 0) for k in range(4)), frame(0.5, 2, [3]), frame(2.5, 2, [0])]
    )
    assert rows.time_s.tolist() == [1, 2]


@pytest.mark.parametrize(("names", "byte"), [("Ok{n}", 0b10), ("Bleeding", 0b1000_0000)])
def test_balancing_flags_and_masks_travel_with_the_reading(tmp_path, names, byte):
    decoder = decoder_for(tmp_path, 2, FLAGGED, **ONE_CELL, balancing=names)
    rows = rows_of(decoder, [flagged_frame(0, 0), flagged_frame(1, byte), flagged_frame(2, 0)])
    assert rows.balancing.tolist() == [[False, False], [False, True], [False, False]]


def test_frames_that_give_nothing_are_counted_by_reason(tmp_path):
    decoder, data = decoder_for(tmp_path, 3, channel="can1"), cell_frame(0, 0, 3.0).data
    rows = rows_of(
        decoder,
        [
            cell_frame(0, 0, 3.7, channel="can1"),
            cell_frame(1, 0, 3.0, channel="can0"),
            cell_frame(2, 9, 3.0, channel="can1"),
            cell_frame(3, 0, 3.0, channel="can1", is_extended_id=True),
            cell_frame(4, 0, 3.0, channel="can1", is_error_frame=True),
            frame(5, CELL_ID, b"", channel="can1", is_remote_frame=True),
            frame(6, CELL_ID, data[:7], channel="can1"),
            frame(7, CURRENT_ID, b"\x01", channel="can1"),
        ],
    )
    assert rows.voltage_v.ravel() == pytest.approx([3.7] * 3)
    assert decoder.counts["frames"] == 8
    reasons = ("other_bus", "unknown_multiplexer", "other_id", "error_frames", "remote_frames")
    assert counted(decoder) == dict.fromkeys(reasons, 1) | {"short_frames": 2}


def test_held_values_end_with_a_bad_reading_or_with_age(tmp_path):
    decoder = decoder_for(tmp_path, 3, temperature="Temp", pack_voltage="PackVoltage")
    held = [current_frame(0, 0, 11.1, 25), current_frame(2, 0, 0, -40), current_frame(4, 0, 11.2, 26)]
    rows = rows_of(decoder, [*held, *(cell_frame(time_s, 0, 3.7) for time_s in (1, 3, 5, 500))])
    has_cells = np.isfinite(rows.voltage_v[:, 0])
    assert rows.temperature_c[has_cells, 0] == pytest.approx([25, np.nan, 26, np.nan], nan_ok=True)
    assert rows.pack_voltage_v[has_cells] == pytest.approx([11.1, np.nan, 11.2, np.nan], nan_ok=True)


def test_a_flag_that_goes_off_still_covers_the_reading_before(tmp_path):
    text = FLAGGED.replace("BO_ 2", "BO_ 3 More: 2 BMS\n" + signal("Cell3", "0|16@1+", 0.001) + "BO_ 2")
    decoder = decoder_for(tmp_path, 3, text, **ONE_CELL, balancing=["Ok{n}", "Ready"])
    rows = rows_of(decoder, [flagged_frame(0, 0b01), flagged_frame(0.1, 0)])
    assert rows.balancing[:, 0].tolist() == [True, False]
