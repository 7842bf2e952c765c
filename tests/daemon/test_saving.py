import numpy as np

from packwatch.daemon.saving import SavePolicy


def saves_in_an_hour(soc_at, c_rate=0.0):
    policy, times_s = SavePolicy(), []
    for now_s in range(0, 3600, 8):
        soc, counted = np.array(soc_at(now_s)), c_rate * now_s / 3600
        if policy.is_due(soc, np.full(2, 0.05), counted, now_s):
            policy.note_saved(soc, counted, now_s)
            times_s.append(now_s)
    return times_s


def test_a_resting_pack_whose_soc_wanders_within_its_sigma_is_saved_every_five_minutes():
    assert saves_in_an_hour(lambda s: [0.5 + 0.02 * np.sin(s), np.nan]) == list(range(0, 3600, 304))


def test_a_pack_at_1c_is_saved_at_every_chance():
    assert saves_in_an_hour(lambda s: [1 - s / 3600, 0.5], -1.0) == list(range(0, 3600, 8))


def test_a_cell_that_is_first_read_or_is_revised_is_saved_at_once():
    assert saves_in_an_hour(lambda s: [0.5 if s < 40 else 0.6, np.nan if s < 16 else 0.5])[:3] == [0, 16, 40]
