import numpy as np
import pytest

from packwatch.cell.response import terminal_voltage
from packwatch.common.errors import InputError
from packwatch.simulator.bms import Balancer, Bms
from packwatch.simulator.duty import DUTIES
from packwatch.simulator.pack import Fault, Flaws, SimulatedPack
from packwatch.simulator.physics import MOST_LOST

HOUR, DAY = 3600, 86_400
IDEAL = Flaws(**dict.fromkeys(Flaws.__slots__, 0.0))


@pytest.mark.parametrize("bms", [Bms(), Bms(cells_per_module=3, hold_s=19, skew_s=7, sleeps_after_s=60)])
def test_a_seed_gives_the_same_rows_however_they_are_asked_for(bms):
    whole = SimulatedPack(8, seed=3, step_s=5, bms=bms).run(6 * HOUR).readings
    pack = SimulatedPack(8, seed=3, step_s=5, bms=bms)
    parts = [pack.run(seconds).readings for seconds in (5, 995, 6 * HOUR - 1000)]
    for name in ("time_s", "current_a", "charge_ah", "voltage_v", "temperature_c"):
        np.testing.assert_array_equal(np.concatenate([getattr(p, name) for p in parts]), getattr(whole, name))
    other = SimulatedPack(8, seed=4, step_s=5).run(6 * HOUR).readings
    assert not np.array_equal(other.current_a, whole.current_a)


def test_an_ideal_cell_obeys_the_equations_of_the_model():
    pack = SimulatedPack(1, flaws=IDEAL)
    run = pack.run(4 * HOUR)
    soc = 0.8 + np.cumsum(run.current_a) / 3600 / 50
    np.testing.assert_allclose(run.soc[:, 0], soc, atol=1e-9)
    expected_v = terminal_voltage(pack.preset, run.readings.time_s, run.current_a, soc, 25.0, 0.0)
    assert np.abs(run.readings.voltage_v[100:, 0] - expected_v[100:]).max() < 0.003


def test_the_true_cell_is_not_the_preset():
    pack = SimulatedPack(1)
    assert pack.preset.generic
    assert not pack.model.generic
    assert np.abs(pack.model.ocv_v - pack.preset.ocv_v)[25:-25].max() > 0.003
    assert np.abs(np.log(pack.model.resistance_ohm[:, 128] / pack.preset.resistance_ohm[:, 128])).max() > 0.05


@pytest.mark.parametrize("duty", DUTIES)
@pytest.mark.parametrize("chemistry", ["nmc", "lfp", "lead-acid-12v"])
def test_every_duty_uses_the_pack_and_keeps_it_within_its_limits(duty, chemistry):
    pack = SimulatedPack(6, chemistry, duty=duty, faults=[Fault(2, "low_capacity", 0.2)], step_s=20)
    run = pack.run(6 * DAY)
    assert run.soc.min() >= 0
    assert run.soc.max() <= 1
    assert np.ptp(run.soc[:, 0]) > 0.1
    assert run.readings.voltage_v.min() > pack.model.min_voltage_v
    assert run.readings.voltage_v.max() < pack.model.max_voltage_v


def test_each_fault_has_its_own_effect_and_starts_when_told():
    faults = [
        Fault(2, "high_resistance", 0.5),
        Fault(3, "low_capacity", 0.2),
        Fault(4, "self_discharge", 0.24),
        Fault(5, "imbalance", 0.05, start_s=600),
    ]
    pack = SimulatedPack(5, faults=faults, flaws=IDEAL)
    run = pack.run(HOUR)
    extra_v = run.readings.voltage_v[:, 1] - run.readings.voltage_v[:, 0]
    np.testing.assert_allclose(extra_v, 0.5 * pack.model.resistance_at(0.5)[0] * run.current_a, atol=1e-9)
    np.testing.assert_allclose(0.8 * (run.soc[:, 2] - 0.8), run.soc[:, 0] - 0.8, atol=1e-9)
    assert run.soc[-1, 0] - run.soc[-1, 3] == pytest.approx(0.01)
    np.testing.assert_allclose(run.soc[[599, 600], 0] - run.soc[[599, 600], 4], [0, 0.05], atol=1e-9)


def test_a_leak_does_not_leave_the_pack_unusable():
    run = SimulatedPack(2, faults=[Fault(2, "self_discharge", 0.1)], step_s=30, flaws=IDEAL).run(20 * DAY)
    assert run.soc[-1, 0] - run.soc[-1, 1] == pytest.approx(MOST_LOST, abs=0.001)


def test_the_sensors_have_an_offset_and_see_the_gradient():
    pack = SimulatedPack(48)
    run = pack.run(HOUR)
    assert np.mean(run.readings.current_a - run.current_a) == pytest.approx(0.1, abs=0.005)
    np.testing.assert_allclose(run.readings.temperature_c[0], [22.75, 24.25, 25.75, 27.25], atol=0.051)
    assert SimulatedPack(48, sensors=0).run(5).readings.temperature_c.shape == (5, 0)


def test_values_are_held_and_later_modules_are_read_earlier():
    tidy_v = SimulatedPack(36, flaws=IDEAL).run(HOUR).readings.voltage_v
    skewed_v = SimulatedPack(36, flaws=IDEAL, bms=Bms(skew_s=4)).run(HOUR).readings.voltage_v
    for cell, lag in ((0, 0), (12, 2), (35, 4)):
        np.testing.assert_allclose(skewed_v[lag:, cell], tidy_v[: HOUR - lag, cell])
    held_v = SimulatedPack(36, flaws=IDEAL, bms=Bms(hold_s=20)).run(HOUR).readings.voltage_v
    np.testing.assert_array_equal(held_v, np.repeat(tidy_v[::20], 20, axis=0))


def test_links_add_resistance_to_the_first_cell_of_each_further_module():
    volts = SimulatedPack(36, flaws=IDEAL, bms=Bms(link_share=0.3)).run(600).readings.voltage_v
    assert np.flatnonzero(np.abs(volts - volts[:, :1]).max(axis=0) > 0.005).tolist() == [12, 24]


def test_a_balancer_bleeds_the_fuller_cells_and_shifts_their_readings():
    bms = Bms(balancer=Balancer(dip_v=0.1, mapped=True))
    faults = [Fault(cell, "imbalance", 0.04) for cell in (1, 2, 4, 5)]
    run = SimulatedPack(5, duty="standby", faults=faults, step_s=10, flaws=IDEAL, bms=bms).run(DAY)
    bled, volts = run.readings.balancing, run.readings.voltage_v
    assert np.flatnonzero(bled.any(axis=0)).tolist() == [2]
    assert run.soc[-1, 2] - run.soc[-1, 0] == pytest.approx(0.04 - 0.002 * bled.sum() * 10 / HOUR)
    row = bled[:, 2].argmax()
    np.testing.assert_allclose(volts[row] - volts[row - 1], [0, 0.05, -0.1, 0.05, 0], atol=0.002)


def test_a_sleeping_bms_gives_no_rows_and_no_charge_while_the_pack_lives_on():
    awake = SimulatedPack(4, duty="commuting", step_s=10).run(4 * DAY)
    bms = Bms(sleeps_after_s=120, unseen_charges=1)
    run = SimulatedPack(4, duty="commuting", step_s=10, bms=bms).run(4 * DAY)
    time_s = run.readings.time_s
    assert len(time_s) < len(awake.soc) / 8
    np.testing.assert_array_equal(run.soc, awake.soc[(time_s / 10).astype(int)])
    np.testing.assert_array_equal(np.isnan(run.readings.charge_ah[1:]), np.diff(time_s) > 10)
    assert np.diff(run.soc[:, 0]).max() > 0.1


def test_a_bms_may_have_no_current():
    readings = SimulatedPack(4, bms=Bms(has_current=False)).run(60).readings
    assert np.isnan([readings.current_a, readings.charge_ah]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": 0}, "cannot have 0 cells"),
        ({"duty": "racng"}, "Did you mean 'racing'"),
        ({"step_s": float("nan")}, "apart"),
        ({"faults": [Fault(49, "imbalance", 0.1)]}, "no cell 49"),
        ({"faults": [Fault(1, "imbalanse", 0.1)]}, "Did you mean 'imbalance'"),
        ({"faults": [Fault(1, "low_capacity", 15)]}, "fraction"),
    ],
)
def test_an_impossible_pack_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        SimulatedPack(**arguments)
