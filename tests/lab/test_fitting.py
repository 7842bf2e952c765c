from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from packwatch import InputError
from packwatch.cell.model import GRID, SOC_GRID
from packwatch.lab.fitting import pulses
from packwatch.lab.fitting.anchoring import charge_efficiency, place
from packwatch.lab.fitting.labtest import lab_test
from packwatch.lab.fitting.points import RestedPoints
from packwatch.lab.fitting.procedure import fit_model
from packwatch.lab.fitting.report import caveats
from packwatch.lab.fitting.slow import find_branches, major_loop
from packwatch.sources.tables import load_table
from tests.cell.cells import CELL, THEVENIN, drive_steps, hppc_steps, measured, rms_v, run, save, slow_steps
from tests.support import needs_shared

pytestmark = pytest.mark.slow

MIDDLE = slice(GRID // 6, -GRID // 10)


@cache
def discharge():
    return run(slow_steps(-1 / 25), name="down")


@cache
def charge():
    return run(slow_steps(1 / 25), soc=0.0, name="up")


@cache
def drive(seed, temperature_c=25.0):
    return run(drive_steps(seed), temperature_c=temperature_c, name=f"drive{seed}")


@cache
def usual_fit():
    return fit_model([discharge(), charge()], [drive(1)])


def notes(fit, *ocv_names):
    return " ".join(caveats(fit, ocv_names))


def curve():
    return find_branches(discharge())[0]


def test_a_known_cell_is_recovered():
    model = usual_fit().model
    assert (model.chemistry, model.generic) == ("nmc", False)
    assert model.capacity_ah == pytest.approx(5.0, rel=1e-3)
    assert model.ocv_v[MIDDLE] == pytest.approx(CELL.ocv_v[MIDDLE], abs=0.002)
    assert model.hysteresis_v[MIDDLE] == pytest.approx(0.008, abs=0.002)
    assert model.resistance_ohm[0, MIDDLE] == pytest.approx(CELL.resistance_ohm[0, MIDDLE], rel=0.04)
    assert model.resistance_at(0.5).sum() == pytest.approx(CELL.resistance_at(0.5).sum(), rel=0.07)
    assert model.tau_s == pytest.approx(CELL.tau_s, rel=0.35)


def test_another_drive_is_predicted_within_the_stated_error():
    model = usual_fit().model
    assert rms_v(model, drive(2)) < np.median(model.error_v) < 0.004


def test_the_stated_error_grows_where_no_dynamic_test_went():
    fit = fit_model([discharge(), charge()], [run(drive_steps(1, depth=0.4))])
    assert np.interp(0.3, SOC_GRID, fit.model.error_v) > 2 * np.interp(0.8, SOC_GRID, fit.model.error_v)
    assert fit.model.resistance_at(0.3)[0] == pytest.approx(fit.model.resistance_at(0.6)[0], rel=0.15)
    assert "cover SOC 0.59 to 1.00" in notes(fit, "down", "up")


def test_two_temperatures_predict_a_third():
    fit = fit_model([discharge(), charge()], [drive(1), drive(2, 0.0)])
    assert fit.model.activation_k[0] == pytest.approx(3600, rel=0.05)
    assert rms_v(fit.model, drive(3, 10.0)) < 0.003
    assert "dependence on temperature" not in notes(fit, "down", "up")


def test_self_heating_does_not_set_the_activation():
    test = drive(1)
    warming = replace(test, temperature_c=25 + 6 * test.time_s / test.time_s[-1])
    fit = fit_model([discharge(), charge()], [warming])
    assert fit.model.activation_k == pytest.approx(2500, abs=400)
    assert "dependence on temperature is a typical cell's" in notes(fit, "down", "up")


def test_a_discharge_alone_is_enough():
    fit = fit_model([discharge()], [drive(1)])
    assert rms_v(fit.model, drive(2)) < 0.003
    assert "no slow charge" in notes(fit, "down")


def test_both_branches_in_one_file_with_a_tester_offset_and_an_early_stop():
    test = run([*slow_steps(-1 / 25), (0.93 * 25 * 3600, 1 / 25, 120)])
    counted = np.cumsum(np.where(test.current_a > 0, 0.9, 1.0) * np.diff(test.ah, prepend=0))
    loop = major_loop(find_branches(replace(test, ah=counted)))
    assert loop.charge.depth_ah[[0, -1]] == pytest.approx([0.07 * 5, 5.0], abs=0.03)


def test_the_given_capacity_fixes_the_soc_scale():
    model = fit_model([discharge(), charge()], [drive(1)], capacity_ah=4.8).model
    assert model.capacity_ah == 4.8
    assert np.interp(1 - 2.5 / 4.8, SOC_GRID, model.ocv_v) == pytest.approx(CELL.ocv_v[GRID // 2], abs=0.002)


def test_dynamic_tests_correct_the_curve_of_a_slow_test_that_counted_too_much():
    slow = [replace(test, ah=1.05 * test.ah) for test in (discharge(), charge())]
    fit = fit_model(slow, [drive(1)], capacity_ah=5.0)
    assert fit.model.ocv_v[MIDDLE] == pytest.approx(CELL.ocv_v[MIDDLE], abs=0.004)
    assert "less charge drawn than the slow test" in notes(fit, "down", "up")


def test_a_start_part_way_down_is_found():
    fit = fit_model([discharge(), charge()], [run(drive_steps(4, depth=0.5), soc=0.72)])
    assert (fit.tests[0].basis, fit.tests[0].soc[0]) == ("fitted", pytest.approx(0.72, abs=0.01))


def test_a_given_start_is_kept():
    placed = place(drive(1), curve(), 5.0, 1.0, 0.97)
    assert (placed.basis, placed.soc[0]) == ("given", 0.97)


def test_a_later_full_charge_places_the_start():
    test = run([(1620, 0.8, 10), (2880, 0.05, 10), (600, 0, 10), (1800, -1, 10)], soc=0.6)
    placed = place(test, curve(), 5.0, 1.0, None)
    assert (placed.basis, placed.soc[0]) == ("later full charge", pytest.approx(0.6))


def test_efficiency_is_measured_from_full_to_full():
    cycle = [(0.72 * 3600, -1, 12), (0.75 * 3600, 1, 12), (3600, 0.05, 12)]
    test = run(cycle * 2, replace(CELL, charge_efficiency=0.9))
    assert charge_efficiency([test], curve(), 5.0) == pytest.approx(0.9, abs=0.002)
    assert charge_efficiency([drive(1)], curve(), 5.0) is None


def test_steps_relaxations_and_pulses_show_the_circuit():
    test = run(hppc_steps(), THEVENIN, noise_v=0.0)
    table = pulses.pulse_table(test, 1 + test.ah / 5.0, 5.0)
    assert [pulse.soc for pulse in table] == pytest.approx(np.linspace(1, 0.1, 10))
    for pulse in table[:-1]:
        assert (pulse.r0_ohm, pulse.rp_ohm) == pytest.approx(THEVENIN.resistance_at(pulse.soc)[:2], rel=0.15)
        assert pulse.tau_s == pytest.approx(5.0, rel=0.1)
    slow_cell = replace(THEVENIN, tau_s=np.array([200.0, 300.0, 400.0]))
    rested = run([(600, 0, 1), (300, -1, 1), (1800, 0, 1)], slow_cell, noise_v=0.0)
    assert pulses.step_resistance(rested) == pytest.approx(0.014, rel=0.02)
    assert pulses.relaxation_time(rested) == pytest.approx(200.0, rel=0.02)


def test_pulse_tests_alone_give_a_thevenin_model():
    tests = [run(hppc_steps(), THEVENIN, temperature_c=degrees) for degrees in (25.0, 5.0)]
    model = fit_model([], tests, method="pulses").model
    assert not model.resistance_ohm[2:].any()
    assert model.activation_k[:2] == pytest.approx(3600, rel=0.05)
    assert rms_v(model, run(drive_steps(2, depth=0.8), THEVENIN)) < 0.005


def test_a_list_of_rested_points_serves_as_the_curve():
    soc = np.array([0, 0.03, 0.06, *np.linspace(0.1, 1, 10)])
    points = RestedPoints("points", soc, np.interp(soc, SOC_GRID, CELL.ocv_v))
    assert rms_v(fit_model([points], [drive(1)], capacity_ah=5.0).model, drive(2)) < 0.004
    with pytest.raises(InputError, match="Add --capacity-ah"):
        fit_model([points], [drive(1)])


def test_a_drive_alone_gives_a_rough_model_and_says_so():
    fit = fit_model([], [drive(1)], capacity_ah=5.0)
    assert rms_v(fit.model, drive(2)) < 0.01
    assert "With no --ocv test" in notes(fit)


def test_slow_tests_alone_give_a_generic_model_and_say_so():
    fit = fit_model([discharge(), charge()], [])
    assert fit.model.generic
    assert fit.model.ocv_v[MIDDLE] == pytest.approx(CELL.ocv_v[MIDDLE], abs=0.002)
    assert "resistances are a typical cell's" in notes(fit, "down", "up")


def test_a_slow_test_that_stops_early_is_pointed_out():
    fit = fit_model([run([(12 * 3600, -1 / 25, 120)], name="half")], [])
    assert "shows neither empty nor the capacity" in notes(fit, "half")
    assert "neither empty" not in notes(usual_fit(), "down", "up")


def test_the_slow_test_nearest_room_temperature_gives_the_curve():
    cold = run(slow_steps(-1 / 25), temperature_c=-5.0, name="cold")
    fit = fit_model([cold, discharge()], [])
    assert fit.loop.main.name == "down"
    assert "Unused: cold" in notes(fit, "cold", "down")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda test: replace(test, voltage_v=3 * test.voltage_v), {}, "one kind of cell"),
        (
            lambda test: replace(test, voltage_v=test.voltage_v[::-1] + 0.5),
            {"start_soc": [1.0]},
            "still misses it",
        ),
        (lambda test: replace(test, ah=1000 * test.ah), {}, "the current's unit"),
        (lambda test: replace(test, ah=-test.ah, current_a=-test.current_a), {}, "--current-positive"),
        (lambda test: test, {"capacity_ah": 5000.0}, "of the tested cell, in Ah"),
        (lambda test: test, {"start_soc": [0.0]}, "--start-soc"),
        (lambda test: test, {"method": "pulses"}, "no test has a steady pulse"),
    ],
)
def test_tests_that_cannot_give_a_model_are_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        fit_model([discharge()], [change(drive(1))], **options)


def test_the_counter_is_preferred_unless_it_disagrees_with_the_current(tmp_path):
    def read(ah):
        return lab_test("t", load_table(save(replace(drive(1), ah=ah), tmp_path / "t.csv")))

    assert read(1.02 * drive(1).ah).ah == pytest.approx(1.02 * drive(1).ah, abs=1e-4)
    stuck = read(np.maximum(drive(1).ah, -1.0))
    assert stuck.ah == pytest.approx(drive(1).ah, abs=1e-3)
    assert "counter disagrees" in stuck.notes[0]


@needs_shared
def test_lead_acid_is_fitted_through_its_gassing_charges():
    def read(name):
        return measured("leadacid_bboxx_17ah", name)

    fit = fit_model(read("discharge_0.5A"), read("room_10days"), capacity_ah=19.85)
    assert 0.85 < fit.model.charge_efficiency < 0.95
    assert rms_v(fit.model, *read("discharge_2.0A")) < 0.15
    assert "the model has no gassing" in notes(fit, "discharge_0.5A")


@needs_shared
@pytest.mark.parametrize(
    ("folder", "chemistry", "ocv", "dynamic", "held_out", "limit_v"),
    [
        ("panasonic_18650pf", "nca", ["25C_ocv_c20"], ["25C_cycle1", "25C_cycle2"], "25C_la92", 0.015),
        ("calce_inr18650_20r", "nmc", ["25C_ocv_c20"], ["25C_dst_80"], "25C_fuds_80", 0.015),
        (
            "a123_26650_lfp",
            "lfp",
            ["25C_ocv_c30_discharge", "25C_ocv_c30_charge"],
            ["25C_dyn20"],
            "35C_dyn05",
            0.012,
        ),
    ],
)
def test_measured_cells_are_predicted_on_other_tests(folder, chemistry, ocv, dynamic, held_out, limit_v):
    fit = fit_model(measured(folder, *ocv), measured(folder, *dynamic))
    assert fit.model.chemistry == chemistry
    assert {placed.basis for placed in fit.tests} == {"full"}
    assert rms_v(fit.model, *measured(folder, held_out)) < limit_v
