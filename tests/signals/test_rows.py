"""Pairing each cell reading with its current, and gathering readings into rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.signals.bus import (
    assert_same,
    batch,
    cell_frame,
    current_frame,
    decoder_for,
    drive,
    frame,
    in_batches,
    rows_of,
)


def resistance_and_misfit(rows):
    """Of a straight line through the first and last cells' readings against their currents."""
    volts, amps = rows.voltage_v[:, [0, -1]].T.ravel(), np.tile(rows.current_a, 2)
    is_read = np.isfinite(volts + amps)
    line = np.polyfit(amps[is_read], volts[is_read], 1)
    return line[0], np.std(volts[is_read] - np.polyval(line, amps[is_read]))


@pytest.mark.parametrize(
    ("truth", "setting"),
    [
        ({}, {"latency_s": 0}),
        ({"latency_s": 0.6}, {"latency_s": 0.6}),
        ({"latency_s": -0.4}, {"latency_s": -0.4}),
        ({"snapshot": True}, {"latency_s": 0, "sampling": "snapshot"}),
    ],
)
def test_each_reading_gets_the_current_at_which_it_was_taken(tmp_path, truth, setting):
    ohms, misfit_v = resistance_and_misfit(rows_of(decoder_for(tmp_path, 12, **setting), drive(**truth)))
    assert ohms == pytest.approx(1.07e-3, rel=0.05)
    assert misfit_v < 0.015
    if truth:
        assert (
            resistance_and_misfit(rows_of(decoder_for(tmp_path, 12, latency_s=0), drive(**truth)))[1] > 0.025
        )


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("latency_s", [0, 0.1, 0.5, 1.25])
def test_latency_is_learned_and_polarisation_is_not_taken_for_it(tmp_path, latency_s, smooth):
    decoder = decoder_for(tmp_path, 12)
    rows = rows_of(decoder, drive(latency_s=latency_s, smooth=smooth))
    assert decoder.latency_s == pytest.approx(latency_s, abs=0.035)
    assert (np.diff(rows.time_s) >= 0).all()
    assert np.nansum(rows.charge_ah) == pytest.approx(decoder.net_ah, abs=1e-3)


def test_a_learned_latency_is_restored_unless_one_is_configured(tmp_path):
    first, second, fixed = (
        decoder_for(tmp_path, 12),
        decoder_for(tmp_path, 12),
        decoder_for(tmp_path, 12, latency_s=0.1),
    )
    rows_of(first, drive(latency_s=0.5))
    second.restore(first.save())
    fixed.restore(first.save())
    assert (second.latency_s, fixed.latency_s) == (0.5, 0.1)


def passes(count, cells=12, amps=-20.0):
    currents = [current_frame(k / 100, amps) for k in range(50 * count)]
    return currents + [cell_frame(k / 2 + g / 50, g, 3.7) for k in range(count) for g in range(cells // 3)]


def test_a_pass_under_a_steady_current_is_one_full_row(tmp_path):
    rows = rows_of(decoder_for(tmp_path, 12), passes(10))
    assert sorted(np.isfinite(rows.voltage_v).sum(axis=1))[-11:] == [0] + [12] * 10
    assert rows.current_a == pytest.approx(-20)


def test_every_reading_is_used_though_no_pass_is_complete(tmp_path):
    kept = [message for k, message in enumerate(passes(40)) if k < 2000 or k % 3]
    rows = rows_of(decoder_for(tmp_path, 12), kept)
    assert np.isfinite(rows.voltage_v).sum() == 3 * (len(kept) - 2000)


def test_a_snapshot_that_lost_its_first_frame_keeps_its_time(tmp_path):
    cells = [cell_frame(1.5 * k + g / 4, g, 3.7) for k in range(3) for g in range(4) if (k, g) != (2, 0)]
    currents = [current_frame(k / 100, k / 10) for k in range(600)]
    rows = rows_of(decoder_for(tmp_path, 12, sampling="snapshot", latency_s=0), currents + cells)
    has_cells = np.isfinite(rows.voltage_v).any(axis=1)
    assert rows.time_s[has_cells] == pytest.approx([0, 1.5, 3])
    assert rows.current_a[has_cells] == pytest.approx([0, 15, 30], abs=0.11)


@pytest.mark.parametrize("every_s", [0.01, 5, 30])
def test_all_of_the_current_is_integrated_at_any_rate(tmp_path, every_s):
    time_s = np.arange(0, 1000 * every_s, every_s)
    amps = np.random.default_rng(0).uniform(-50, 80, len(time_s)).round(2)
    decoder = decoder_for(tmp_path, 3, current_positive="discharge")
    cells = [cell_frame(each, 0, 3.7) for each in np.linspace(0.001, time_s[-2], 77)]
    rows = rows_of(decoder, [*map(current_frame, time_s, amps), *cells])
    assert decoder.net_ah == pytest.approx(-np.trapezoid(amps, time_s) / 3600)
    assert rows.charge_ah.sum() == pytest.approx(decoder.net_ah)


def test_the_current_alone_gives_a_row_about_once_a_second(tmp_path):
    rows = decoder_for(tmp_path, 3).feed(batch(current_frame(k / 100, 5) for k in range(2000)))
    assert np.diff(rows.time_s) == pytest.approx(1.1, abs=0.02)
    assert np.isnan(rows.voltage_v).all()


def test_a_gap_is_judged_by_the_usual_rate(tmp_path):
    def unknown_rows(every_s):
        times_s = [time_s for time_s in np.arange(0, 100, every_s) if not 60 < time_s < 80]
        decoder = decoder_for(tmp_path, 3)
        rows = rows_of(decoder, [current_frame(time_s, 36) for time_s in times_s])
        return np.isnan(rows.charge_ah).sum(), round(100 * decoder.net_ah)

    assert unknown_rows(0.05) == (1, 80)
    assert unknown_rows(5) == (0, 95)


def test_cells_go_on_without_a_current_once_it_falls_silent(tmp_path):
    currents = [current_frame(k / 20, 10) for k in range(400)]
    rows = decoder_for(tmp_path, 3).feed(batch(currents + [cell_frame(k, 0, 3.7) for k in range(40)]))
    assert rows.time_s[-1] >= 38
    assert np.isnan(rows.current_a[rows.time_s > 21]).all()
    assert np.isnan(rows.charge_ah[rows.time_s > 26]).all()


def test_with_no_current_signal_nothing_is_made_up(tmp_path):
    decoder = decoder_for(tmp_path, 12, current=None, current_positive=None)
    rows = decoder.feed(batch(passes(3)))
    assert np.isfinite(rows.voltage_v).all() and len(rows) == 3
    assert np.isnan([*rows.current_a, *rows.charge_ah, decoder.net_ah]).all()
    assert not decoder.has_current


def test_pending_shows_a_reading_at_once_and_consumes_nothing(tmp_path):
    decoder = decoder_for(tmp_path, 6)
    decoder.feed(batch([current_frame(0, 5), cell_frame(0.01, 0, 3.7), cell_frame(0.3, 0, 3.8)]))
    for _ in range(2):
        assert decoder.pending().voltage_v[0] == pytest.approx([3.8] * 3 + [np.nan] * 3, nan_ok=True)
        assert decoder.pending().time_s.tolist() == [0.3]
    assert decoder.flush().voltage_v[:, 0] == pytest.approx([3.7, 3.8])
    assert len(decoder.pending()) == len(decoder.flush()) == 0


def test_other_traffic_closes_the_last_row_of_a_silent_pack(tmp_path):
    messages = [
        current_frame(0, 5),
        cell_frame(0.01, 0, 3.7),
        *(frame(k / 10, 0x555, b"") for k in range(30)),
    ]
    assert np.isfinite(decoder_for(tmp_path, 6).feed(batch(messages)).voltage_v).sum() == 3


def test_memory_is_bounded_when_each_frame_of_a_large_pack_is_a_row(tmp_path):
    messages = [m for k in range(6000) for m in (current_frame(k, k % 2 * 50), cell_frame(k, k % 1333, 3.7))]
    pieces = [
        (rows.voltage_v.nbytes, np.isfinite(rows.voltage_v).sum())
        for rows in decoder_for(tmp_path, 3999).stream(batch(messages))
    ]
    assert max(size for size, _ in pieces) <= 4 << 20
    assert sum(count for _, count in pieces) == 3 * 5999


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10_000),
    latency_s=st.sampled_from([None, 0, 0.3, -0.3]),
    sampling=st.sampled_from(["rolling", "snapshot"]),
    current_share=st.sampled_from([0.03, 0.3, 0.7]),
)
def test_rows_do_not_depend_on_batching(tmp_path_factory, seed, latency_s, sampling, current_share):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.getbasetemp()
    times_s = np.cumsum(rng.choice([0, 0.001, 0.02, 0.3, 2, 70], 300, p=[0.2, 0.3, 0.3, 0.15, 0.04, 0.01]))
    messages = [
        current_frame(time_s, rng.choice([0, 0.1, 60]), 40, int(rng.integers(0, 40)))
        if rng.random() < current_share
        else cell_frame(time_s, rng.integers(5), rng.choice([0, 3.6, 3.7, 3.8], 3))
        for time_s in times_s
    ]
    options = {
        "latency_s": latency_s,
        "sampling": sampling,
        "temperature": "Temp",
        "pack_voltage": "PackVoltage",
    }
    whole = rows_of(decoder_for(folder, 12, **options), messages)
    assert_same(whole, in_batches(decoder_for(folder, 12, **options), batch(messages), range(300)))
    assert (np.diff(whole.time_s) >= 0).all()


def test_a_long_run_that_learns_does_not_depend_on_batching_either(tmp_path):
    messages = drive(seconds=900, latency_s=0.3)
    cuts = np.random.default_rng(0).integers(0, len(messages), 500)
    whole = rows_of(decoder_for(tmp_path, 12), messages)
    assert_same(whole, in_batches(decoder_for(tmp_path, 12), batch(messages), cuts))
    assert resistance_and_misfit(whole[-1000:])[1] < 0.015
