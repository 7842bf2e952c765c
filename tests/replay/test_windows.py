import numpy as np
import pytest

from packwatch.health.evidence import evidence
from packwatch.records.readings import Readings
from packwatch.replay.windows import Windows
from tests.api.staged import make_alert


def test_months_of_rows_stay_bounded_whatever_the_batches_and_still_show_the_leak():
    time_s = 30.0 * np.arange(200_000)
    current_a = np.where(time_s % 20_000 < 5000, -40.0, 0.0)
    current_a[12_345] = 99
    volts = 3.7 + current_a[:, None] * [1e-3, 2e-3, 1e-3, 1e-3] - time_s[:, None] * [0, 1e-8, 0, 0]
    readings, whole, batched = Readings.of(time_s, current_a, volts), Windows(4), Windows(4)
    whole.feed(readings)
    for start in range(0, len(readings), 7001):
        batched.feed(readings[start : start + 7001])
    assert len(whole.measured().time_s) <= 8000
    assert np.allclose(whole.measured().voltage_v, batched.measured().voltage_v, rtol=0, atol=1e-12)
    assert (batched.low_a, batched.high_a) == (-40, 99)
    found = evidence(make_alert("a", kind="self_discharge"), batched.measured(), 500)
    assert len(found["x"]) <= 500
    assert np.polyfit(found["x"], found["cells"][0]["deviation_v"], 1)[0] == pytest.approx(-1e-8, rel=0.01)
