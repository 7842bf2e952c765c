"""The deviation kernels agree with the plain version of their equations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packwatch import estimators
from packwatch.estimators.shared_gain.order import quantile
from packwatch.simulator.bms import Bms
from packwatch.simulator.pack import Fault, Flaws, SimulatedPack
from tests.estimators.shared_gain.dense_deviations import DenseDeviations
from tests.health.slow_faults import HOUR_S, NO_ROWS

PUBLISHED = (
    "soc",
    "soc_sigma",
    "soc_step",
    "current_a",
    "r0_ohm",
    "polarisation_v",
    "hysteresis",
    "capacity_ah",
)
FAULTS = [
    Fault(2, "high_resistance", 1.0),
    Fault(4, "low_capacity", 0.15),
    Fault(6, "self_discharge", 0.05),
    Fault(8, "imbalance", 0.2, start_s=8 * HOUR_S),
]


@pytest.mark.parametrize(
    ("chemistry", "model", "duty", "bms", "loss", "step_v"),
    [
        ("nmc", "model", "cycling", Bms(), 0.0, 0.001),
        ("nca", "preset", "commuting", Bms(cells_per_module=3, skew_s=15, sleeps_after_s=1800), 0.2, 0.01),
        ("lfp", "preset", "cycling", Bms(has_current=False), 0.0, 0.002),
    ],
)
def test_the_kernels_agree_with_the_dense_filter(chemistry, model, duty, bms, loss, step_v):
    pack = SimulatedPack(
        9, chemistry, duty=duty, faults=FAULTS, step_s=15, bms=bms, flaws=Flaws(voltage_step_v=step_v)
    )
    readings, model = pack.run(14 * HOUR_S).readings, getattr(pack, model)
    lost = np.random.default_rng(0).random(readings.voltage_v.shape) < loss
    readings = replace(readings, voltage_v=np.where(lost, np.nan, readings.voltage_v))
    estimator, string = estimators.create("shared-gain", model, 9), {name: [] for name in PUBLISHED}
    for row in range(len(readings)):
        estimator.run(readings[row : row + 1], NO_ROWS)
        for name, values in string.items():
            values.append(float(estimator._string.now[name]))

    dense = DenseDeviations(model, 9).run(
        readings, {name: np.array(values) for name, values in string.items()}
    )
    saved = estimator.save()
    names = saved["deviations/states"]
    np.testing.assert_allclose([saved[f"cells/{name}"] for name in names], dense.x, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(saved["deviations/covariance"], dense.P, rtol=1e-5, atol=1e-14)
    np.testing.assert_allclose(
        [saved[f"cells/{name}_own_variance"] for name in names[:4]], dense.V, rtol=1e-4, atol=1e-14
    )


@given(st.lists(st.sampled_from([np.nan, -1.0, 0.0, 2.0]) | st.floats(-9, 9), max_size=40), st.floats(0, 1))
def test_a_quantile_is_numpys(values, share):
    values = np.array([*values, 0.5])
    assert quantile(values, share, np.empty(len(values))) == pytest.approx(np.nanquantile(values, share))
