from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from packwatch.cell.curves import LEAST_RISE, corners, increasing
from packwatch.cell.model import GRID, SOC_GRID
from packwatch.cell.zero_state import fit_zero_state, five_terms
from tests.cell.cells import CELL, drive_steps, rms_v, run

K = np.array([12.0, -0.002, 0.9, 0.1, -0.05])


def step_response(model, time_s):
    r0_ohm, *branches_ohm = model.resistance_at(0.5)
    return r0_ohm + np.dot(branches_ohm, 1 - np.exp(-time_s / model.tau_s))


def test_the_response_kernel_follows_the_equations():
    assert rms_v(CELL, run(drive_steps(0), temperature_c=5.0, noise_v=0.0)) < 1e-9


def test_resistance_rises_in_the_cold_by_the_arrhenius_law():
    assert CELL.resistance_at(1.0, 25.0)[0] == pytest.approx(0.014)
    assert CELL.resistance_at(1.0, 0.0)[0] == pytest.approx(0.014 * 3.02, rel=1e-3)


def test_a_scaled_cell_has_the_same_voltage_at_the_same_c_rate():
    steps = drive_steps(0, depth=0.1)
    assert run(steps, CELL.scaled_to(280.0)).voltage_v == pytest.approx(run(steps).voltage_v)


def test_zero_state_least_squares_recovers_all_eight_parameters():
    random = np.random.default_rng(0)
    soc, current_a = random.uniform(0.05, 0.95, 400), random.uniform(-50, 50, 400)
    volts = five_terms(soc) @ K + np.where(current_a > 0, 0.025, 0.02) * current_a + 0.1 * np.sign(current_a)
    fitted = fit_zero_state(soc, current_a, volts, np.ones(400))
    assert fitted.five_term == pytest.approx(K)
    assert (fitted.charge_ohm, fitted.discharge_ohm, fitted.hysteresis_v) == pytest.approx((0.025, 0.02, 0.1))


def test_zero_state_from_discharges_alone_has_no_hysteresis_and_one_resistance():
    soc, current_a = np.tile(np.linspace(0.1, 0.9, 50), 2), np.repeat([-10.0, -30.0], 50)
    fitted = fit_zero_state(soc, current_a, five_terms(soc) @ K + 0.02 * current_a - 0.1, np.ones(100))
    assert (fitted.charge_ohm, fitted.discharge_ohm, fitted.hysteresis_v) == pytest.approx((0.02, 0.02, 0.0))
    assert fitted.five_term[0] == pytest.approx(K[0] - 0.1)


def test_zero_state_is_derived_for_a_model_that_was_not_fitted():
    derived = replace(CELL, resistance_ohm=np.full((4, GRID), 0.005)).zero_state()
    assert (derived.charge_ohm, derived.hysteresis_v) == pytest.approx((0.02, 0.008))
    assert (five_terms(SOC_GRID) @ derived.five_term)[25:-25] == pytest.approx(CELL.ocv_v[25:-25], abs=0.03)


@given(st.integers(0, 1000), st.floats(0, 0.2))
def test_increasing_is_the_isotonic_regression_with_a_least_slope(seed, noise_v):
    volts = CELL.ocv_v + np.random.default_rng(seed).normal(0, noise_v, GRID)
    ramp = LEAST_RISE * np.median(volts) * SOC_GRID
    assert (np.diff(increasing(volts)) > 0).all()
    assert increasing(volts) == pytest.approx(isotonic_regression(volts - ramp).x + ramp)


def test_corners_hold_the_tolerance_with_few_points():
    kept = corners(CELL.ocv_v, 0.001)
    assert len(kept) < GRID / 5
    assert np.interp(SOC_GRID, SOC_GRID[kept], CELL.ocv_v[kept]) == pytest.approx(CELL.ocv_v, abs=0.001)
