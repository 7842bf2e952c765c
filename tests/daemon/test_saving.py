import numpy as np

from packwatch.daemon.saving import SavePolicy


def saves_in_an_hour(soc_at):
    policy, times_s = SavePolicy(), []
    for now_s in range(0, 3600, 8):
        if policy.is_due(soc := np.array(soc_at(now_s)), now_s):
            policy.note_saved(soc, now_s)
            times_s.append(now_s)
    return times_s


def test_a_resting_pack_is_saved_every_five_minutes():
    assert saves_in_an_hour(lambda s: [0.5 + 1e-4 * np.sin(s), np.nan]) == list(range(0, 3600, 304))


def test_a_pack_at_1c_is_saved_at_every_chance():
    assert saves_in_an_hour(lambda s: [1 - s / 3600, 0.5]) == list(range(0, 3600, 8))


def test_a_cell_that_is_first_read_is_saved_at_once():
    assert saves_in_an_hour(lambda s: [0.5, np.nan if s < 16 else 0.5])[:2] == [0, 16]
