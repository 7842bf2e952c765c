from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.cell import load_model
from packwatch.common.errors import InputError
from packwatch.common.jit import lean_kernel
from packwatch.estimators.shared_gain import string_state as at
from packwatch.estimators.shared_gain.string_filter import StringFilter
from packwatch.estimators.shared_gain.string_mixture import merge, split
from packwatch.estimators.shared_gain.string_saved import restore_string, save_string
from packwatch.simulator.duty import Leg
from tests.estimators.shared_gain.string_runs import DAY, HOUR, follow, judged, one_cell, watch


def legs(*planned):
    return lambda rng: iter([*planned, Leg(1000 * DAY)])


@pytest.mark.parametrize("guess", [None, 0.0, 0.6, 1.0])
def test_a_pack_joined_under_load_is_found_whatever_the_guess(guess):
    pack = one_cell(step_s=1.0, duty=legs(Leg(3 * HOUR, -0.4, 0.5, until_soc=0.1)), initial_soc=0.95)
    pack.run(1500)
    string = StringFilter(pack.model, guess)
    watch(string, pack, 600)
    seen = watch(string, pack, HOUR)
    assert np.abs(seen.error).max() < 0.015
    assert seen.covered > 0.95
    assert seen.soc_sigma[-1] < 0.015


def test_nothing_starts_before_a_voltage_and_the_first_one_gives_the_soc():
    model = one_cell().model
    string = StringFilter(model)
    follow(string, 1.0, np.full(50, -20.0), np.nan)
    assert not string.now["started"]
    seen = follow(string, 1.0, 0.0, model.ocv_v[192:193])
    assert seen.soc[0] == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize(("chemistry", "fitted"), [("nmc", True), ("lfp", True), ("nca", False)])
def test_sigma_is_neither_too_narrow_nor_too_wide(chemistry, fitted):
    """Errors in sigmas, over packs that are joined under load with a sensor that is off."""
    rng, scores = np.random.default_rng(0), []
    for seed in range(12):
        flaws = {
            "current_offset_c": rng.normal(0, 0.01),
            "capacity_scatter": 0.025,
            "resistance_scatter": 0.1,
        }
        duty = legs(Leg(3 * HOUR, -rng.uniform(0.2, 0.5), 0.5, until_soc=0.1))
        pack = one_cell(chemistry, duty, flaws=flaws, initial_soc=rng.uniform(0.8, 0.95), seed=seed)
        pack.run(1500)
        seen = watch(StringFilter(pack.model if fitted else load_model("nmc", 50)), pack, HOUR)
        scores.append((seen.error / seen.soc_sigma)[120:])
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_a_sensor_offset_is_learned():
    pack = one_cell(flaws={"current_offset_c": -0.012})
    seen = watch(StringFilter(pack.model), pack, DAY)
    assert seen.offset_a[-1] == pytest.approx(pack.offset_a, rel=0.15)
    assert abs(seen.error[-1]) < 0.005


def test_a_rest_reveals_the_offset_where_the_voltage_cannot_but_a_small_load_is_not_taken_for_one():
    for load_c, learned_a in ((0.0, 0.3), (-0.04, 0.0)):
        pack = one_cell("lfp", legs(Leg(HOUR, load_c)), flaws={"current_offset_c": 0.006}, initial_soc=0.55)
        assert watch(StringFilter(pack.model), pack, 900).offset_a[-1] == pytest.approx(learned_a, abs=0.08)


def test_two_weeks_on_the_lfp_plateau_with_an_offset_stay_within_sigma():
    pack = one_cell("lfp", "shallow", 20.0, 280, {"current_offset_c": 0.3 / 280}, initial_soc=0.6)
    seen = watch(StringFilter(pack.model, 0.6), pack, 14 * DAY)
    assert seen.covered > 0.9
    # Counting alone would be 36 points off by now.
    assert abs(seen.error[-1]) < 0.05
    assert seen.offset_a[-1] == pytest.approx(0.3, abs=0.15)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_drain_below_the_resolution_of_the_sensor_is_followed(chemistry):
    pack = one_cell(chemistry, legs(Leg(3 * DAY, -0.2 / 40)), 20.0, 40, initial_soc=0.85)
    run = pack.run(2 * DAY)
    read_a = 0.5 * np.round(run.current_a / 0.5)
    assert not read_a.any()
    seen = judged(follow(StringFilter(pack.model), 20.0, read_a, run.readings.voltage_v[:, 0]), run.soc[:, 0])
    assert seen.covered > 0.95
    assert seen.soc.max() - seen.soc[-1] > 0.12
    assert abs(seen.error[-1]) < {"nmc": 0.03, "lfp": 0.08}[chemistry]


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize("fitted", [True, False])
def test_deep_cycles_find_a_capacity_that_is_far_from_the_configured_one(chemistry, fitted):
    pack = one_cell(chemistry, capacity_ah=85)
    model = replace(pack.model if fitted else pack.preset, capacity_ah=100.0)
    seen = watch(StringFilter(model), pack, 2 * DAY)
    assert seen.capacity_ah[-1] == pytest.approx(pack.capacity_ah[0], rel=0.02 if fitted else 0.05)
    assert abs(seen.capacity_ah[-1] - pack.capacity_ah[0]) < 2 * seen.capacity_sigma_ah[-1]


def test_shallow_cycles_leave_the_capacity_uncertain():
    def dither(rng):
        while True:
            yield Leg(900, -0.2)
            yield Leg(900, 0.2)

    pack = one_cell("lfp", dither, capacity_ah=85, initial_soc=0.55)
    seen = watch(StringFilter(load_model("lfp", 100), 0.55), pack, 3 * DAY)
    assert seen.capacity_sigma_ah[-1] > 7
    assert abs(seen.capacity_ah[-1] - pack.capacity_ah[0]) < 2 * seen.capacity_sigma_ah[-1]


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_guess_of_full_before_a_charge_does_not_stick(chemistry):
    pack = one_cell(chemistry, legs(Leg(2 * HOUR, 0.2, until_soc=0.99), Leg(HOUR, -0.5)), initial_soc=0.75)
    seen = watch(StringFilter(pack.model, 1.0), pack, 2.2 * HOUR)
    assert ((seen.soc >= 0) & (seen.soc <= 1)).all()
    assert seen.soc[120] < 0.95
    assert abs(seen.error[-1]) < 0.025


def test_a_plateau_keeps_several_hypotheses_and_a_wide_sigma_until_a_knee():
    pack = one_cell("lfp", legs(Leg(HOUR), Leg(9 * HOUR, 0.2, until_soc=0.999)), initial_soc=0.55)
    string = StringFilter(pack.model)
    resting = watch(string, pack, HOUR)
    assert resting.count[-1] > 2
    assert resting.soc_sigma[-1] > 0.05
    full = watch(string, pack, 4 * HOUR)
    assert full.soc_sigma[-1] < 0.015
    assert abs(full.error[-1]) < 0.015


@pytest.mark.parametrize(("times", "seconds"), [(5, 60), (1 / 3, 60), (1 / 5, 180)])
def test_a_resistance_that_is_several_times_off_is_learned_in_minutes(times, seconds):
    pack = one_cell(step_s=0.5, duty=legs(Leg(HOUR, -0.5, 0.5, 3)))
    preset = replace(pack.preset, resistance_ohm=times * pack.model.resistance_ohm)
    seen = watch(StringFilter(preset), pack, seconds)
    assert seen.r0_ohm[-1] == pytest.approx(pack.model.resistance_at(seen.truth[-1])[0], rel=0.2)
    assert abs(seen.error[-1]) < 2 * seen.soc_sigma[-1]


def test_a_preset_with_the_wrong_curve_has_a_sigma_that_covers_its_error():
    pack = one_cell("nca", "commuting", 10.0)
    seen = watch(StringFilter(load_model("nmc", 50)), pack, 20 * DAY)
    assert seen.covered > 0.85
    assert np.abs(seen.error).max() < 0.1


def test_a_cold_cell_with_no_temperature_sensor_is_followed():
    pack = one_cell(temperature_c=0.0, duty="commuting")
    run = pack.run(2 * DAY)
    seen = follow(StringFilter(pack.model), 5.0, run.readings.current_a, run.readings.voltage_v[:, 0])
    assert judged(seen, run.soc[:, 0]).covered > 0.85
    assert abs(seen.error[-1]) < 0.02


def test_sigma_does_not_shrink_with_the_rate_of_readings():
    sigmas = []
    for step_s in (0.01, 1.0, 10.0):
        pack = one_cell(step_s=step_s, duty=legs(Leg(HOUR, -0.5)))
        sigmas.append(watch(StringFilter(pack.model), pack, 1200).soc_sigma[-1])
    assert max(sigmas) < 1.15 * min(sigmas)


def test_rows_ten_minutes_apart_are_enough():
    pack = one_cell(duty="solar", step_s=600.0)
    seen = watch(StringFilter(pack.model, 0.4), pack, 5 * DAY)
    assert seen.covered > 0.9
    assert np.abs(seen.error[100:]).max() < 0.015


def test_every_voltage_counts():
    pack = one_cell(step_s=1.0)
    read = pack.run(520).readings
    untouched = follow(StringFilter(pack.model), 1.0, read.current_a, read.voltage_v[:, 0]).soc[-1]
    for row in range(480, 500):
        nudged = read.voltage_v[:, 0] + 0.003 * (np.arange(520) == row)
        assert follow(StringFilter(pack.model), 1.0, read.current_a, nudged).soc[-1] != untouched


def test_with_no_current_signal_the_soc_is_that_at_rest_with_a_wide_sigma():
    pack = one_cell(duty=legs(Leg(HOUR), Leg(HOUR, -0.3, 0.2)), initial_soc=0.9)
    run = pack.run(4 * HOUR)
    seen = judged(follow(StringFilter(pack.model), 5.0, np.nan, run.readings.voltage_v[:, 0]), run.soc[:, 0])
    assert abs(seen.error[-1]) < 0.04
    assert seen.soc_sigma.min() > 0.03
    assert seen.covered > 0.9
    assert seen.capacity_ah[-1] == pytest.approx(pack.model.capacity_ah)


def interrupted(unseen, gap_s):
    """An LFP pack that is watched from full down to its plateau, and again after a power cut."""
    pack = one_cell("lfp", legs(Leg(600), Leg(HOUR, -0.45), Leg(HOUR), *unseen), initial_soc=0.995)
    string = StringFilter(pack.model)
    before = watch(string, pack, 600 + 2 * HOUR)
    restored = StringFilter(pack.model)
    restore_string(restored, save_string(string))
    pack.run(gap_s)
    follow(restored, gap_s, np.zeros(1), np.nan, charge_ah=np.nan)
    return before, watch(restored, pack, 300)


def test_after_a_gap_the_soc_resumes_and_sigma_grows_with_the_gap():
    before, soon = interrupted([], 5)
    _, late = interrupted([], 3 * DAY)
    assert soon.soc[-1] == pytest.approx(before.soc[-1], abs=0.003)
    assert late.soc[-1] == pytest.approx(before.soc[-1], abs=0.02)
    assert soon.soc_sigma[-1] < before.soc_sigma[-1] + 0.003 < late.soc_sigma[-1]


@pytest.mark.parametrize("unseen", [Leg(DAY, 0.2, until_soc=0.998), Leg(DAY, -0.2, until_soc=0.08)])
def test_after_a_gap_a_rested_voltage_that_disagrees_wins(unseen):
    _, after = interrupted([unseen], 3 * DAY)
    assert abs(after.error[-1]) < 0.03


def test_a_charge_that_the_sensor_missed_is_recovered_from():
    pack = one_cell(duty=legs(Leg(HOUR, -0.5), Leg(HOUR), Leg(HOUR, 0.5)))
    string = StringFilter(pack.model)
    watch(string, pack, 2 * HOUR)
    pack.run(2 * HOUR)
    assert abs(watch(string, pack, 600).error[-1]) < 0.03


def test_saving_and_restoring_loses_only_the_last_few_voltages():
    pack = one_cell("lfp", step_s=1.0)
    read = pack.run(900).readings
    whole = follow(StringFilter(pack.model), 1.0, read.current_a, read.voltage_v[:, 0])
    first, second = StringFilter(pack.model), StringFilter(pack.model)
    follow(first, 1.0, read.current_a[:333], read.voltage_v[:333, 0])
    restore_string(second, save_string(first))
    for figure in ("soc", "soc_sigma", "voltage_v", "r0_ohm", "capacity_ah", "offset_a"):
        assert second.now[figure] == pytest.approx(first.now[figure], rel=1e-3)
    rest = follow(second, 1.0, read.current_a[333:], read.voltage_v[333:, 0])
    np.testing.assert_allclose(rest.soc, whole.soc[333:], atol=1e-3)


@lean_kernel
def split_and_merge(state):
    """Returns the variance of SOC that a part had."""
    string = state[0]
    split(string, 0)
    part = string.covariance[1, at.SOC, at.SOC]
    merge(string, 0, 2)
    merge(string, 0, 1)
    return part


def test_splitting_a_hypothesis_and_merging_the_parts_gives_it_back():
    pack = one_cell()
    string = StringFilter(pack.model)
    watch(string, pack, HOUR)
    now = string.now
    assert now["count"] == 1
    mean, covariance = now["mean"][0].copy(), now["covariance"][0].copy()
    assert split_and_merge(string.state) == pytest.approx(covariance[at.SOC, at.SOC] / 2)
    np.testing.assert_allclose(now["mean"][0], mean, atol=1e-12)
    np.testing.assert_allclose(now["covariance"][0], covariance, atol=1e-12)


def test_the_covariance_is_still_positive_after_months():
    pack = one_cell("lfp", "commuting", 120.0)
    string = StringFilter(pack.preset)
    seen = watch(string, pack, 120 * DAY)
    assert seen.covered > 0.85
    for covariance in string.now["covariance"][: string.now["count"]]:
        assert np.linalg.eigvalsh(covariance).min() > -1e-12


def test_a_good_sensor_can_be_declared_and_a_negative_offset_cannot():
    model = one_cell().model
    trusting = StringFilter(model, tuning={"current_offset_c": 0.0001})
    follow(trusting, 1.0, 0.0, np.full(5, 3.7))
    assert trusting.now["offset_sigma_a"] == pytest.approx(0.0001 * model.capacity_ah, rel=0.05)
    with pytest.raises(InputError, match=r"tuning\.current_offset_c"):
        StringFilter(model, tuning={"current_offset_c": -1.0})


def maybe(values):
    return st.one_of(values, st.just(np.nan))


@settings(max_examples=60)
@given(
    chemistry=st.sampled_from(["nmc", "lfp"]),
    rows=st.lists(
        st.tuples(
            st.sampled_from([0.0, 1e-6, 0.1, 9.0, 600.0, 1e7]),
            maybe(st.floats(-2000, 2000)),
            maybe(st.floats(0.0, 15.0)),
            maybe(st.floats(-300, 300)),
            st.integers(1, 30),
        ),
        min_size=1,
        max_size=25,
    ),
)
def test_any_rows_give_finite_figures_and_a_soc_in_range(chemistry, rows):
    *columns, repeats = np.array(rows).T
    string = StringFilter(load_model(chemistry, 10))
    follow(string, 0.0, 0.0, np.array([3.3]))
    seen = follow(string, *(np.repeat(column, repeats.astype(int)) for column in columns))
    assert all(np.isfinite(values).all() for values in vars(seen).values())
    assert ((seen.soc >= 0) & (seen.soc <= 1) & (seen.soc_sigma > 0) & (seen.capacity_ah > 0)).all()
