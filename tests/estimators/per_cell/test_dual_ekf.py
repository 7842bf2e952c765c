"""What `dual-ekf` learns beside SOC."""

from dataclasses import replace

import numpy as np
import pytest

from packwatch.cell import load_model
from packwatch.estimators import create
from tests.estimators.per_cell.claims import cycles, thesis_cell
from tests.estimators.per_cell.duties import drive, estimate, every_row, simulate


@pytest.mark.parametrize("factor", [0.25, 5.0])
@pytest.mark.parametrize("scan_rows", [1, 4], ids=["full rows", "rolling scan"])
def test_a_presets_resistance_is_put_right_within_a_minute(factor, scan_rows):
    model, time_s = load_model("nmc", 50), np.arange(0, 60, 0.25)
    truth = replace(model, resistance_ohm=factor * model.resistance_ohm)
    readings = simulate(truth, time_s, drive(time_s, 25), [0.6] * 8, noise_v=3e-4).readings
    readings.voltage_v[np.subtract.outer(np.arange(240), np.arange(8)) % scan_rows != 0] = np.nan
    np.testing.assert_allclose(
        estimate("dual-ekf", model, readings).r0_ohm[-1], truth.resistance_at(0.6)[0], 0.2
    )


def test_r0_follows_the_temperature_of_each_cell_at_a_steady_current():
    model, time_s = load_model("nmc", 50), np.arange(600.0)
    temperature_c = np.c_[np.full(600, 25.0), np.where(time_s < 300, 25.0, 0.0)]
    run = simulate(model, time_s, np.full(600, -5.0), [0.6, 0.6], temperature_c=temperature_c)
    expected_ohm = model.resistance_at(run.soc[-1], temperature_c[-1])[0]
    np.testing.assert_allclose(estimate("dual-ekf", model, run.readings).r0_ohm[-1], expected_ohm, 0.02)


def test_a_rest_winds_up_neither_r0_nor_the_fast_branch():
    model, time_s = thesis_cell(), np.arange(100_000.0)
    readings = simulate(model, time_s, drive(time_s, 26) * (time_s < 1000), [0.6]).readings
    estimator = create("dual-ekf", model, 1)
    every_row(estimator, readings[:1100])
    before = {name: estimator.field(name) for name in ("r0_p", "r0_ohm", "t11", "t22")}
    every_row(estimator, readings[1100:])
    assert estimator.field("r0_p") == before["r0_p"]
    assert estimator.field("r0_ohm") == pytest.approx(before["r0_ohm"])
    assert estimator.field("t11") <= before["t11"]
    assert estimator.field("t22") <= before["t22"]


@pytest.mark.parametrize("capacities_ah", [[22.0, 22.2, 21.8], [26.0, 22.0, 16.0]], ids=["shared", "apart"])
def test_deep_cycles_find_each_cells_capacity(capacities_ah):
    cells = [replace(thesis_cell(), capacity_ah=capacity_ah) for capacity_ah in capacities_ah]
    result = estimate(
        "dual-ekf", thesis_cell(), simulate(cells, *cycles(5, 10.0, 4000, 1800), [0.95] * 3).readings
    )
    np.testing.assert_allclose(result.capacity_ah[-1], capacities_ah, rtol=0.015)
    assert (np.abs(result.capacity_ah[-1] - capacities_ah) < 3 * result.capacity_sigma_ah[-1]).all()
    assert (np.ptp(result.capacity_sigma_ah[-1]) == 0) == (np.ptp(capacities_ah) < 1)


def test_shallow_cycles_leave_the_capacity_uncertain():
    readings = simulate(thesis_cell(), *cycles(5, 10.0, 600, 1800), [0.6]).readings
    assert estimate("dual-ekf", thesis_cell(), readings).capacity_sigma_ah[-1, 0] == pytest.approx(2.6)


def test_charge_that_flowed_unseen_does_not_pass_for_capacity():
    readings = simulate(thesis_cell(), *cycles(3, 10.0, 5000, 1800), [0.9]).readings
    readings.charge_ah[(readings.time_s % 6800 > 2000) & (readings.time_s % 6800 < 4500)] = np.nan
    assert estimate("dual-ekf", thesis_cell(), readings).capacity_ah[-1, 0] == 26
