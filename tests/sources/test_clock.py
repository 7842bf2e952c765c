import numpy as np
import pytest

from packwatch.sources.clock import FrameClock, SimulatedClock

SENT_S = np.arange(0, 60, 0.01)
ARRIVED_S = 5000 + np.ceil(SENT_S / 0.05 + 1e-9) * 0.05  # In bursts, as USB delivers them.


def stamped(claimed_s, arrived_s=ARRIVED_S):
    clock = FrameClock()
    return np.array([clock.stamp(*pair) for pair in zip(claimed_s, arrived_s, strict=True)])


@pytest.mark.parametrize(
    "claimed_s",
    [
        1.8e9 + SENT_S,
        SENT_S,
        np.zeros_like(SENT_S),
        1.8e9 + SENT_S - 600 * (SENT_S > 20) + 3 * 86_400 * (SENT_S > 40),
        1.8e9 + SENT_S + 6 * (np.arange(len(SENT_S)) == 3000),
        (SENT_S + 30) % 65.536,
        SENT_S * 0.9995,
    ],
    ids=["wall", "uptime", "none", "stepped", "one ahead", "wrapping", "slow crystal"],
)
def test_pack_time_follows_real_time_whatever_the_adapter_claims(claimed_s):
    pack_s = stamped(claimed_s)
    assert (np.diff(pack_s) >= 0).all()
    assert np.abs(pack_s - 5000 - SENT_S).max() < 0.06


def test_frames_that_waited_in_a_queue_keep_their_spacing():
    arrived_s = np.where((SENT_S > 20) & (SENT_S < 24), 5024, 5000 + SENT_S)
    assert np.abs(stamped(SENT_S, arrived_s) - 5000 - SENT_S).max() < 0.1


def test_simulated_time_keeps_its_steps_and_survives_a_restart_of_the_sender():
    clock = SimulatedClock(100)
    pack_s = [clock.stamp(claimed_s, 1e12) for claimed_s in (500, 510, 530, 0, 10)]
    assert np.diff(pack_s).tolist() == [10, 20, 0, 10]
