"""What the string filter learns of simulated cells whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from packwatch.cell import load_model
from packwatch.cell.model import SOC_GRID
from packwatch.estimators.learning.learner import HISTORY
from packwatch.estimators.shared_gain.string_filter import StringFilter
from packwatch.estimators.shared_gain.string_saved import restore_string, save_string
from packwatch.simulator.duty import Leg
from tests.estimators.shared_gain.string_runs import DAY, HOUR, follow, one_cell, watch


def between(low, high, rate_c=0.4):
    def duty(rng):
        while True:
            yield from (Leg(DAY, -rate_c, 0.3, until_soc=low), Leg(1200))
            yield from (Leg(DAY, rate_c, until_soc=high), Leg(1200))

    return duty


def test_a_wrong_curve_is_replaced_by_the_cells_own_even_with_no_better_preset():
    pack = one_cell("nca", between(0.03, 0.99), 10.0)
    string = StringFilter(load_model("nmc", 55))
    string.learner.models = lambda: {"nmc": string.learner.given}
    watch(string, pack, 20 * HOUR)
    learned, truth, inner = string.learner.knowledge.model, pack.model, slice(40, -10)

    def depth_miss_ah(model):
        soc = np.interp(truth.ocv_v, model.ocv_v, SOC_GRID)
        return np.abs((1 - soc) * model.capacity_ah - (1 - SOC_GRID) * pack.capacity_ah[0])[inner].mean()

    assert depth_miss_ah(learned) < 0.6 < 2.0 < depth_miss_ah(string.learner.given)
    assert learned.resistance_at(0.5).sum() == pytest.approx(truth.resistance_at(0.5).sum(), rel=0.2)
    assert string.learner.knowledge.share >= 0.9


def test_the_resistance_over_temperature_is_learned():
    string = StringFilter(replace(load_model("nmc", 50), name="mine", activation_k=np.full(4, 1000.0)))
    string.learner.models = lambda: {"mine": string.learner.given}
    for celsius in (5.0, 35.0, 5.0):
        pack = one_cell("nmc", between(0.3, 0.9), temperature_c=celsius)
        follow(string, DAY, np.zeros(1), np.nan, charge_ah=np.nan)
        watch(string, pack, 5 * HOUR)
    assert string.learner.knowledge.model.activation_k[0] == pytest.approx(
        pack.model.activation_k[0], rel=0.2
    )


def test_a_narrow_range_leaves_the_capacity_unsure_but_measures_what_it_spans():
    pack = one_cell("nmc", between(0.6, 0.85), 10.0, capacity_ah=45)
    string = StringFilter(load_model("nmc", 50))
    seen = watch(string, pack, 12 * HOUR)
    assert 0.08 < seen.capacity_sigma_ah[-1] / 50 < 0.2
    assert abs(seen.capacity_ah[-1] - pack.capacity_ah[0]) < seen.capacity_sigma_ah[-1]
    span = string.learner.knowledge.measured
    true_ah = np.ptp(np.interp([span.from_v, span.to_v], pack.model.ocv_v, SOC_GRID)) * pack.capacity_ah[0]
    assert span.ah == pytest.approx(true_ah, abs=2 * span.sigma_ah)
    assert span.ah == pytest.approx(0.25 * pack.capacity_ah[0], rel=0.1)
    assert span.sigma_ah < 0.05 * span.ah


def test_charges_that_are_hidden_in_gaps_do_not_count():
    pack = one_cell(
        "nmc", lambda rng: iter([Leg(HOUR, -0.8, 0.3), Leg(HOUR, 0.8), Leg(HOUR)] * 9), initial_soc=0.95
    )
    string = StringFilter(load_model("nmc", 62))
    for _ in range(5):
        seen = watch(string, pack, HOUR)
        pack.run(2 * HOUR)
        follow(string, 2.0 * HOUR, np.zeros(1), np.nan, charge_ah=np.nan)
    assert seen.capacity_ah[-1] == pytest.approx(pack.capacity_ah[0], rel=0.05)


def test_memory_is_bounded_and_one_deep_discharge_outlasts_many_shallow_ones():
    def duty(rng):
        yield Leg(DAY, -0.4, until_soc=0.05)
        yield from between(0.7, 0.9)(rng)

    pack = one_cell("nmc", duty, 30.0, initial_soc=0.99)
    string = StringFilter(load_model("nmc", 60))
    seen = watch(string, pack, 4 * DAY)
    assert string.learner.taken > 2 * len(string.learner.history) == 2 * HISTORY
    assert string.learner.knowledge.measured.ah > 0.85 * pack.capacity_ah[0]
    assert seen.capacity_ah[-1] == pytest.approx(pack.capacity_ah[0], rel=0.04)


@pytest.mark.parametrize(
    "chemistry", ["nmc", "lco", "lmo", "lfp", "sodium-ion", "lead-acid", "lead-acid-12v"]
)
def test_auto_tells_the_chemistry(chemistry):
    pack = one_cell(chemistry, between(0.1, 0.95, 0.2), 20.0)
    string = StringFilter(load_model("auto", 52))
    seen = watch(string, pack, 20 * HOUR)
    (best, chance), *_ = string.learner.chances().items()
    assert best == chemistry and chance > 0.8
    assert abs(seen.capacity_ah[-1] - pack.capacity_ah[0]) < 2 * seen.capacity_sigma_ah[-1] < 10


def test_a_reversed_current_teaches_nothing_for_long():
    pack = one_cell("nmc", between(0.1, 0.95), 10.0)
    read = pack.run(10 * HOUR).readings
    string = StringFilter(load_model("nmc", 50))
    seen = follow(string, 10.0, -read.current_a, read.voltage_v[:, 0])
    assert np.isfinite(seen.capacity_ah).all()
    assert watch(string, pack, 3 * DAY).capacity_ah[-1] == pytest.approx(pack.capacity_ah[0], rel=0.05)


def test_what_is_learned_survives_a_restart():
    pack = one_cell("lmo", between(0.1, 0.95), 10.0, capacity_ah=40)
    first, second = StringFilter(load_model("auto", 50)), StringFilter(load_model("auto", 50))
    watch(first, pack, 10 * HOUR)
    restore_string(second, save_string(first))
    assert second.learner.chances() == first.learner.chances()
    assert second.learner.knowledge.measured == first.learner.knowledge.measured is not None
    np.testing.assert_array_equal(second.cell["table"], first.cell["table"])
    read = pack.run(10 * HOUR).readings
    one, other = (follow(each, 10.0, read.current_a, read.voltage_v[:, 0]) for each in (first, second))
    np.testing.assert_allclose(other.soc, one.soc, atol=0.01)
    np.testing.assert_allclose(other.capacity_ah[-1], one.capacity_ah[-1], rtol=0.01)


@pytest.mark.slow
def test_the_sigma_of_the_capacity_is_neither_too_narrow_nor_too_wide():
    """Errors in sigmas, over worn cells of another make than the preset's that use part of their range."""
    rng, scores = np.random.default_rng(0), []
    for seed in range(12):
        truth, named = ("nca", "nmc") if seed % 2 else ("nmc", "nca")
        low = rng.uniform(0.05, 0.6)
        pack = one_cell(
            truth,
            between(low, min(low + rng.uniform(0.3, 0.9), 0.99)),
            20.0,
            50 * rng.uniform(0.75, 1.03),
            seed=seed,
        )
        seen = watch(StringFilter(load_model(named, 50)), pack, 10 * HOUR)
        scores.append((seen.capacity_ah[-1] - pack.capacity_ah[0]) / seen.capacity_sigma_ah[-1])
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.5
