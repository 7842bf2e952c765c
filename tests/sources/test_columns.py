import numpy as np
import pytest

from packwatch.sources.columns import ColumnFeed


def gaps(steps_s, current_a, chunk=1000):
    time_s, feed = np.cumsum([0.0, *steps_s]), ColumnFeed()
    current_a, volts = np.resize(np.asarray(current_a, float), len(time_s)), np.full(len(time_s), 3.7)
    parts = [slice(start, start + chunk) for start in range(0, len(time_s), chunk)]
    charge_ah = np.concatenate(
        [feed.readings(time_s[p], current_a[p], volts[p], None).charge_ah for p in parts]
    )
    assert feed.net_ah == pytest.approx(np.nansum(charge_ah))
    return np.flatnonzero(np.isnan(charge_ah[1:])).tolist()


@pytest.mark.parametrize("chunk", [1, 7, 1000])
def test_one_gap_after_another_counts_no_charge(chunk):
    assert gaps([30] * 20 + [5000, 6000, 1000, 30, 4000, 30], -20, chunk) == [20, 21, 22, 24]


def test_minutes_without_a_row_are_a_gap_unless_the_current_is_steady():
    steps_s = [1] * 20 + [300, 1]
    assert gaps(steps_s, [-20, -60]) == [20]
    assert gaps(steps_s, [-20, -20.5]) == []


def test_a_slow_logger_has_no_gaps_but_a_day_is_one_even_at_the_start():
    assert gaps([3600] * 30, [-2, 5]) == []
    assert gaps([86_400, 10, 10], -2) == [0]
