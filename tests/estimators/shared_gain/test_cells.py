"""The deviation half of `shared-gain`: how each cell differs from its string."""

from dataclasses import fields, replace

import numpy as np
import pytest

from packwatch import estimators
from packwatch.records.readings import Readings
from packwatch.simulator.pack import Fault, Flaws, SimulatedPack
from tests.health.slow_faults import HOUR_S, NO_ROWS, rolling_scan

FAULTS = [
    Fault(3, "high_resistance", 0.5),
    Fault(8, "low_capacity", 0.15),
    Fault(13, "self_discharge", 0.1),
    Fault(20, "imbalance", 0.08),
]


def after(readings, model):
    estimator = estimators.create("shared-gain", model, readings.cells)
    estimator.run(readings, NO_ROWS)
    return estimator


def centred(values):
    return values - np.median(values)


def assert_same(one, other):
    for field in fields(one):
        np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name), field.name)


@pytest.mark.parametrize(
    ("step_s", "scan"),
    [(5, None), (1, rolling_scan(3, 1)), (60, None)],
    ids=["full rows", "rolling scan", "sparse rows"],
)
def test_each_fault_shows_in_its_own_figure(step_s, scan):
    pack = SimulatedPack(24, faults=FAULTS, step_s=step_s, flaws=Flaws(gradient_c=0))
    run = pack.run(20 * HOUR_S)
    found = after(scan(run.readings) if scan else run.readings, pack.model).latest()
    assert found.r0_ohm[0, 2] / np.median(found.r0_ohm) == pytest.approx(1.5, abs=0.2 if step_s < 60 else 0.3)
    np.testing.assert_allclose(found.capacity_ah[0], pack.capacity_ah, rtol=0.03)
    leak_a = np.where(np.arange(24) == 12, 0.1 * 50 / 24, 0)
    np.testing.assert_allclose(found.leak_a[0], leak_a, atol=0.05)
    np.testing.assert_allclose(found.soc[0], run.soc[-1], atol=0.02)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize("model", ["model", "preset"])
def test_sigmas_cover_the_errors_without_being_idle(chemistry, model):
    pack = SimulatedPack(48, chemistry, duty="commuting", step_s=10, seed=5)
    estimator, scores = estimators.create("shared-gain", getattr(pack, model), 48), []
    for _ in range(16):
        run = pack.run(4 * HOUR_S)
        estimator.run(run.readings, NO_ROWS)
        found, swing = estimator.deviations(), np.median(pack.capacity_ah) / pack.capacity_ah
        scores += [centred(found.soc.value - run.soc[-1]) / found.soc.sigma]
        scores += [centred(found.swing.value - swing) / found.swing.sigma]
    assert np.mean(np.abs(scores) < 2) > 0.9
    for z_scores in (scores[::2], scores[1::2]):  # Neither too narrow, nor more than five times too wide.
        assert 0.2 < np.std(z_scores) < 1.2


def test_what_no_load_has_revealed_stays_uncertain():
    pack = SimulatedPack(12, "lfp", initial_soc=0.55)
    volts = np.tile(pack.run(1).readings.voltage_v * 0 + 3.3, (600, 1))
    found = after(Readings.of(np.arange(600) * 10.0, np.zeros(600), volts), pack.model).deviations()
    assert found.soc.sigma.min() > 0.01
    assert found.swing.sigma.min() > 0.04
    assert found.resistance.sigma.min() > 0.5


def test_batches_and_kept_rows_change_nothing():
    pack = SimulatedPack(12, step_s=2)
    readings = rolling_scan(3, 2)(pack.run(HOUR_S).readings)
    pieces = estimators.create("shared-gain", pack.preset, 12)
    cuts = np.r_[0, np.sort(np.random.default_rng(0).integers(0, len(readings), 40)), len(readings)]
    for start, end in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        pieces.run(readings[start:end], np.arange(end - start))
    assert_same(pieces.latest(), after(readings, pack.preset).latest())


def test_every_reading_counts_for_its_own_cell():
    pack = SimulatedPack(8)
    readings = pack.run(700).readings
    untouched = after(readings, pack.model).deviations().soc.value[0, 5]
    for row in range(300, 335):
        volts = readings.voltage_v.copy()
        volts[row, 5] += 3e-3
        assert after(replace(readings, voltage_v=volts), pack.model).deviations().soc.value[0, 5] != untouched


def test_a_restart_changes_no_deviation_by_more_than_its_uncertainty():
    pack = SimulatedPack(12, faults=FAULTS[:2], step_s=5)
    first, second = pack.run(2 * HOUR_S + 15).readings, pack.run(HOUR_S).readings
    running, resumed = after(first, pack.model), estimators.create("shared-gain", pack.model, 12)
    resumed.restore(running.save(), gap_s=5)
    np.testing.assert_allclose(resumed.latest().soc, running.latest().soc, atol=0.002)
    running.run(replace(second, charge_ah=np.r_[np.nan, second.charge_ah[1:]]), NO_ROWS)
    resumed.run(replace(second, time_s=second.time_s - 1e6), NO_ROWS)
    found, kept = resumed.deviations(), running.deviations()
    for name in ("soc", "resistance", "swing"):
        assert (
            np.abs(getattr(found, name).value - getattr(kept, name).value) < getattr(kept, name).sigma
        ).all()


def test_a_cell_is_unknown_until_read_and_catches_up_when_it_is():
    pack = SimulatedPack(24, faults=FAULTS, step_s=5)
    early = pack.run(6 * HOUR_S).readings
    early.voltage_v[:, 19] = np.nan
    estimator = after(early, pack.model)
    assert np.flatnonzero(np.isnan(estimator.latest().soc[0])).tolist() == [19]
    run = pack.run(2 * HOUR_S)
    estimator.run(run.readings, NO_ROWS)
    assert estimator.latest().soc[0, 19] == pytest.approx(run.soc[-1, 19], abs=0.02)


def test_a_silent_cell_is_predicted_with_growing_sigma():
    pack = SimulatedPack(12, step_s=5)
    estimator = after(pack.run(2 * HOUR_S).readings, pack.model)
    run = pack.run(12 * HOUR_S)
    run.readings.voltage_v[:, 4] = np.nan
    estimator.run(run.readings, NO_ROWS)
    sigma = estimator.deviations().soc.sigma[0]
    assert sigma[4] > 1.5 * np.median(sigma)
    assert estimator.latest().soc[0, 4] == pytest.approx(run.soc[-1, 4], abs=0.03)


@pytest.mark.parametrize("cells", [1, 24])
def test_a_replaced_cell_starts_afresh(cells):
    worn = SimulatedPack(cells, faults=[Fault(1, "low_capacity", 0.2)], step_s=5)
    estimator = after(worn.run(6 * HOUR_S + 10).readings, worn.model)
    others = estimator.latest().capacity_ah[0, 1:]
    estimator.reset_cell(0)
    assert np.isnan(estimator.latest().soc[0, 0])
    np.testing.assert_array_equal(estimator.latest().capacity_ah[0, 1:], others)
    readings = worn.run(6 * HOUR_S).readings
    readings.voltage_v[:, 0] = readings.voltage_v[:, -1]
    readings.voltage_v[:60] = np.nan
    estimator.run(readings, NO_ROWS)
    found = estimator.latest()
    assert found.capacity_ah[0, 0] == pytest.approx(found.capacity_ah[0, -1], rel=0.02)


@pytest.mark.parametrize("cells", [1, 2, 3, 40])
def test_awkward_rows_give_finite_figures(cells):
    """Steps from none to days, cells and currents missing at random, and no temperature."""
    rng = np.random.default_rng(cells)
    pack = SimulatedPack(cells, "lfp", step_s=10, sensors=0)
    readings = pack.run(8 * HOUR_S).readings
    rows = len(readings)
    readings = replace(
        readings,
        time_s=np.cumsum(rng.choice([0, 0.01, 10, 600, 3e5], rows, p=[0.2, 0.2, 0.55, 0.045, 0.005])),
        current_a=np.where(rng.random(rows) < 0.1, np.nan, readings.current_a),
        charge_ah=np.where(rng.random(rows) < 0.1, np.nan, readings.charge_ah),
        voltage_v=np.where(rng.random((rows, cells)) < rng.random((rows, 1)), np.nan, readings.voltage_v),
    )
    found = estimators.create("shared-gain", pack.preset, cells).run(readings, np.arange(100, rows))
    assert ((found.soc >= 0) & (found.soc <= 1)).all()
    for figure in (
        found.soc_sigma,
        found.r0_ohm,
        found.r0_sigma_ohm,
        found.capacity_ah,
        found.capacity_sigma_ah,
    ):
        assert (np.isfinite(figure) & (figure > 0)).all()


def test_thousands_of_cells():
    pack = SimulatedPack(
        4000, faults=[Fault(3210, "high_resistance", 0.6), Fault(77, "imbalance", 0.1)], step_s=5
    )
    found = after(pack.run(1800).readings, pack.preset).latest()
    assert (found.r0_ohm.argmax(), found.soc.argmin()) == (3209, 76)
