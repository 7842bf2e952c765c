import numpy as np
import pytest

from packwatch.health.trends import days_to_reach

DAY = 20_000 + np.arange(40.0)
NOISE = np.random.default_rng(0).normal(0, 0.003, 40)


def test_a_clear_trend_gives_a_range_around_its_line_despite_an_odd_day():
    effect = 0.06 + 0.001 * np.arange(40) + NOISE
    effect[7], effect[20] = 0.5, np.nan
    fewest, most = days_to_reach(0.2, DAY, effect)
    assert np.sqrt(fewest * most) == pytest.approx(101, rel=0.15)


@pytest.mark.parametrize(
    "effect",
    [0.1 + NOISE, 0.1 - 0.001 * np.arange(40), 0.01 * np.arange(40), 0.01 * np.arange(10), np.empty(0)],
    ids=["level", "getting better", "there already", "too short", "no days"],
)
def test_there_is_no_forecast_without_one(effect):
    assert days_to_reach(0.2, DAY[: len(effect)], effect) is None
