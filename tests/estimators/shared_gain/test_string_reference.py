import numpy as np
import pytest

from packwatch.estimators.shared_gain.string_filter import StringFilter
from packwatch.estimators.shared_gain.string_noise import first_sigmas
from packwatch.simulator.duty import Leg
from packwatch.simulator.pack import SimulatedPack
from tests.estimators.shared_gain.string_reference import Reference
from tests.estimators.shared_gain.string_runs import follow


@pytest.mark.parametrize(
    ("chemistry", "fitted", "guess"), [("nmc", True, 0.4), ("lfp", False, None), ("lead-acid", False, 0.9)]
)
def test_the_kernels_agree_with_the_dense_filter(chemistry, fitted, guess):
    """Joined under load, then a rest, a charge, a gap, a spell with no current and a jump of the voltage."""
    legs = [Leg(300, -0.7, 0.5), Leg(150), Leg(200, 0.3, 0.2), Leg(9000, -0.2)]
    pack = SimulatedPack(1, chemistry, 50, lambda rng: iter(legs), step_s=2.5, initial_soc=0.7)
    read, model = pack.run(1100).readings, pack.model if fitted else pack.preset
    step_s, current_a, voltage_v = np.full(len(read), 2.5), read.current_a.copy(), read.voltage_v[:, 0].copy()
    step_s[280], current_a[320:340], voltage_v[100:103] = 4000, np.nan, np.nan
    voltage_v[370:] *= 0.9
    charge_ah = np.where(step_s > 60, np.nan, current_a * step_s / 3600)
    celsius = np.linspace(12, 30, len(read))

    string = StringFilter(model, guess)
    string.learner.learn = lambda: None
    seen = follow(string, step_s, current_a, voltage_v, celsius, charge_ah)
    reference = Reference(model, first_sigmas(model, 0.01), guess)
    expected = [
        reference.step(*row) for row in zip(step_s, current_a, charge_ah, voltage_v, celsius, strict=True)
    ]

    assert seen.count.min() < seen.count.max()
    found = np.column_stack([seen.soc, seen.soc_sigma, seen.r0_ohm, seen.offset_a])
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
