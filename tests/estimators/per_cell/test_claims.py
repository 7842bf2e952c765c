"""What each paper claims, on its own kind of test. `python -m tests.bench.accuracy` prints the figures."""

import pytest

from tests.estimators.per_cell import claims

pytestmark = pytest.mark.slow


def test_dual_ekf_converges_from_errors_of_a_fifth():
    soc_error, r0_error, tau_error = claims.dual_ekf_states()
    assert soc_error < 0.01
    assert r0_error < 0.02
    assert tau_error < 0.05


def test_dual_ekf_capacity_converges_from_errors_of_a_fifth():
    assert claims.dual_ekf_capacity() < 0.01


def test_cukf_finds_the_open_circuit_voltage_under_pulses():
    assert claims.cukf_open_circuit_voltage() < 0.005


def test_cukf_stays_near_whatever_the_efficiencies_where_counting_drifts():
    _, (with_wrong, with_true, counted) = claims.cukf_wrong_efficiency()
    assert with_wrong < 0.05
    assert with_true < counted / 2


def test_roukf_is_within_two_points_on_a_bus_cycle():
    assert claims.roukf_bus_cycle() < 0.02


def test_aukf_recovers_from_a_guess_of_30_percent_when_full():
    recovered_s, worst = claims.aukf_recovery()
    assert recovered_s < 60
    assert worst < 0.02


def test_hysteresis_ekf_is_within_five_points_on_lead_acid_pulses():
    assert claims.hysteresis_ekf_pulses() < 0.05
