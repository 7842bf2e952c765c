import numpy as np
import pytest

from packwatch.sources.tables import load_table
from packwatch.sources.tables.sign import evidence
from tests.support import SHARED, needs_shared

TIME_S = np.arange(600.0)


def noise(seed, size):
    return np.random.default_rng(seed).normal(0, size, len(TIME_S))


@pytest.mark.parametrize("lag", [-1, 0, 1, 2])
@pytest.mark.parametrize("current_a", [noise(0, 20), -10.0 * (TIME_S > 300)], ids=["drive", "one step"])
def test_steps_show_the_sign_also_when_the_voltage_is_logged_late(current_a, lag):
    voltage_v = 3.7 + 2e-3 * current_a[np.clip(np.arange(600) - lag, 0, 599)] + noise(1, 1e-3)
    assert (evidence(TIME_S, current_a, voltage_v), evidence(TIME_S, -current_a, voltage_v)) == (1, -1)


def test_a_whole_discharge_at_a_constant_current_shows_the_sign():
    assert evidence(TIME_S, np.full(600, 2.0), np.linspace(4.1, 3.0, 600)) == -1


@pytest.mark.parametrize("seed", range(20))
def test_rest_relaxation_and_junk_show_nothing(seed):
    offset_a = 0.01 + noise(seed, 1e-3)
    assert evidence(TIME_S, offset_a, 3.7 + noise(seed + 100, 5e-3)) == 0
    assert evidence(TIME_S, offset_a, 12.8 + 1.6 * np.exp(-TIME_S / 100)) == 0
    assert evidence(TIME_S, np.where(TIME_S < 2, 1638, offset_a), np.where(TIME_S < 2, 0, 3.3)) == 0


def test_a_tapering_charge_is_not_taken_for_a_wrong_sign():
    assert evidence(TIME_S, 5 * np.exp(-TIME_S / 150), 4.2 - 0.05 * np.exp(-TIME_S / 150)) == 0


@needs_shared
def test_no_real_test_looks_wrong_and_most_would_if_reversed():
    tests = map(load_table, SHARED.glob("cells/*/*.csv.gz"))
    verdicts = [evidence(test.time_s, test.current_a, test.voltage_v[:, 0]) for test in tests]
    assert min(verdicts) >= 0
    assert np.mean(verdicts) > 0.9
