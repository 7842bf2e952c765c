"""What every estimator promises, whatever its method."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.cell import load_model
from packwatch.cell.model import GRID, SOC_GRID
from packwatch.cell.zero_state import five_terms
from packwatch.common.errors import InputError
from packwatch.estimators import ESTIMATORS, create
from packwatch.pipeline import batch
from packwatch.records.readings import Readings
from tests.estimators.per_cell.duties import drive, estimate, every_row, simulate, with_losses
from tests.support import packwatch

# A cell that even the simplest method's model can describe.
MODEL = replace(
    load_model("nmc", capacity_ah=50),
    ocv_v=five_terms(SOC_GRID) @ [3.5, 0, 0.65, 0.08, -0.01] + 1e-3 * SOC_GRID,
    hysteresis_v=np.full(GRID, 0.003),
    resistance_ohm=np.outer([1.2e-3, 2e-4, 2e-4, 2e-4], np.ones(GRID)),
    error_v=np.full(GRID, 0.005),
    generic=False,
    fitted_zero_state=None,
)
NONE = np.empty(0, np.int64)
filters = pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "coulomb"])


@pytest.fixture(params=ESTIMATORS)
def name(request):
    return request.param


def driven(seconds, first_soc, step_s=1.0, mean_c_rate=-0.2, model=MODEL):
    time_s = np.arange(0, seconds, step_s)
    return simulate(model, time_s, drive(time_s, model.capacity_ah, mean_c_rate), first_soc)


def rough(cells=70, rows=400, seed=0):
    """Steps from 0 s to hours, lost readings, whole and empty rows, unknown current, failing sensors."""
    rng = np.random.default_rng(seed)
    time_s = np.cumsum(rng.choice([0, 0.01, 1, 7, 60, 7200], rows, p=[0.05, 0.15, 0.5, 0.2, 0.09, 0.01]))
    current_a = drive(time_s, 50) * (np.diff(time_s, prepend=0) < 100)
    temperature_c = rng.uniform(5, 35) + np.zeros(rows)
    readings = simulate(MODEL, time_s, current_a, rng.uniform(0.5, 0.6, cells), 1e-3, temperature_c).readings
    is_lost = rng.random((rows, cells)) < np.repeat(rng.choice([0, 0, 0.2, 0.9, 1], rows // 8), 8)[:, None]
    is_lost[:50, 3] = True
    is_unknown = rng.random(rows) < 0.03
    return replace(
        readings,
        voltage_v=np.where(is_lost, np.nan, readings.voltage_v),
        current_a=np.where(is_unknown, np.nan, current_a),
        charge_ah=np.where(is_unknown | (rng.random(rows) < 0.02), np.nan, readings.charge_ah),
        temperature_c=np.where(rng.random((rows, 3)) < 0.3, np.nan, temperature_c[:, None]),
    )


def assert_same(result, expected, rows=slice(None), rtol=0.0):
    for field in fields(result):
        found, wanted = getattr(result, field.name), getattr(expected, field.name)[rows]
        np.testing.assert_allclose(found, wanted, rtol=rtol, err_msg=field.name)


def assert_sound(result, readings):
    was_read = np.cumsum(np.isfinite(readings.voltage_v), axis=0) > 0
    np.testing.assert_array_equal(np.isfinite(result.soc), was_read)
    assert ((result.soc[was_read] >= 0) & (result.soc[was_read] <= 1)).all()
    assert ((result.soc_sigma[was_read] > 0) & (result.soc_sigma[was_read] <= 1)).all()
    for values in (result.r0_ohm, result.r0_sigma_ohm, result.capacity_ah, result.capacity_sigma_ah):
        assert np.isnan(values[~was_read]).all()
        assert not (np.isinf(values) | (values < 0)).any()


@pytest.mark.parametrize("seed", range(4))
def test_rough_rows_give_sound_estimates(name, seed):
    readings = rough(seed=seed)
    assert_sound(estimate(name, MODEL, readings), readings)


@pytest.mark.parametrize("preset", ["nmc", "lfp", "lead-acid-12v"])
def test_readings_that_no_cell_would_give_stay_sound(name, preset):
    model, readings, rng = load_model(preset, 50), rough(cells=5), np.random.default_rng(1)
    voltage_v = readings.voltage_v * rng.uniform(0.1, 1.3, (len(readings), 5)) * model.max_voltage_v / 3.7
    readings = replace(readings, voltage_v=voltage_v, current_a=20 * readings.current_a)
    assert_sound(estimate(name, model, readings, guess=1.0), readings)


@pytest.mark.parametrize("name", ESTIMATORS)
@settings(max_examples=10)
@given(cuts=st.lists(st.integers(0, 400), max_size=12), share=st.floats(0, 1))
def test_batches_and_kept_rows_change_nothing(name, cuts, share):
    readings = rough()
    whole, estimator = estimate(name, MODEL, readings), create(name, MODEL, readings.cells)
    is_kept = np.random.default_rng(0).random(len(readings)) < share
    edges = [0, *sorted(cuts), len(readings)]
    for rows in map(slice, edges, edges[1:]):
        keep = np.flatnonzero(is_kept[rows])
        assert_same(estimator.run(readings[rows], keep), whole, rows.start + keep)
        if rows.stop:
            assert_same(estimator.latest(), whole, [rows.stop - 1], rtol=1e-14)  # Another kernel writes it.


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in ("coulomb", "hysteresis-ekf")])
def test_each_reading_shows_in_the_very_next_estimate(name):
    readings = driven(340, [0.7, 0.7, 0.71, 0.69]).readings
    usual = estimate(name, MODEL, readings).soc
    for row in range(300, 340):
        nudged_v = readings.voltage_v.copy()
        nudged_v[row, 1] += 2e-3
        assert estimate(name, MODEL, replace(readings, voltage_v=nudged_v)).soc[row, 1] != usual[row, 1], row


def test_nothing_is_known_before_the_first_row(name):
    assert np.isnan(create(name, MODEL, 3, 0.5).latest().soc).all()


def test_soc_starts_from_the_voltage(name):
    run = driven(1, [0.3, 0.55, 0.8])
    np.testing.assert_allclose(estimate(name, MODEL, run.readings).soc, run.soc, atol=0.04)


@filters
@pytest.mark.parametrize("guess", [0.0, 0.5, 1.0])
def test_a_wrong_guess_is_left(name, guess):
    run = driven(3600, [0.75])
    assert abs(estimate(name, MODEL, run.readings, guess).soc[-1] - run.soc[-1]) < 0.04


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in ("coulomb", "hysteresis-ekf")])
def test_a_guess_of_full_does_not_stick_on_the_knee_of_lfp(name):
    model = load_model("lfp", 50)
    result = estimate(name, model, driven(1800, [0.75], mean_c_rate=0.1, model=model).readings, guess=1.0)
    assert result.soc[-1, 0] < 0.97


@pytest.mark.parametrize("step_s", [0.1, 1.0, 10.0])
def test_lost_readings_and_the_rate_of_sampling_matter_little(name, step_s):
    run = driven(1800, np.linspace(0.6, 0.8, 5), step_s)
    result = estimate(name, MODEL, with_losses(run.readings, 0.5))
    np.testing.assert_allclose(result.soc[-1], run.soc[-1], atol=0.04)


def test_a_silent_cell_follows_the_charge(name):
    run = driven(3600, [0.8] * 4)
    run.readings.voltage_v[1800:, 2] = np.nan
    soc = estimate(name, MODEL, run.readings).soc[:, 2]
    assert soc[-1] - soc[1799] == pytest.approx(run.soc[-1, 2] - run.soc[1799, 2], abs=0.015)


@filters
def test_each_cell_is_judged_at_its_sensors_temperature(name):
    time_s = np.arange(1800.0)
    cold = simulate(MODEL, time_s, drive(time_s, 50, -0.5), [0.8, 0.8], temperature_c=np.zeros(1800))
    told = estimate(name, MODEL, cold.readings).soc[-1]
    untold = estimate(name, MODEL, replace(cold.readings, temperature_c=np.empty((1800, 0)))).soc[-1]
    assert (told != untold).all()
    np.testing.assert_allclose(told, cold.soc[-1], atol=0.06)


def test_a_month_of_rest_leaves_the_estimate_where_it_was(name):
    time_s = np.r_[np.arange(0, 30 * 86_400, 600.0), 30 * 86_400 + np.arange(600.0)]
    current_a = drive(time_s, 50) * (time_s > 30 * 86_400 + 19)
    run = simulate(MODEL, time_s, current_a, [0.4, 0.6])
    result = estimate(name, MODEL, run.readings)
    assert_sound(result, run.readings)
    np.testing.assert_allclose(result.soc[-1], run.soc[-1], atol=0.04)


def test_sigma_grows_in_a_gap_and_the_voltage_then_wins(name):
    estimator = create(name, MODEL, 2)
    before = every_row(estimator, driven(1800, [0.8, 0.8]).readings)
    after = driven(3600, [0.4, 0.4])
    readings = replace(after.readings, time_s=after.readings.time_s + 86_400)
    readings.charge_ah[0] = readings.voltage_v[0] = np.nan
    result = every_row(estimator, readings)
    assert (result.soc_sigma[0] > max(0.1, before.soc_sigma[-1].max())).all()
    np.testing.assert_allclose(result.soc[-1], after.soc[-1], atol=0.04)


def test_with_no_current_signal_soc_is_that_of_the_voltage(name):
    run = simulate(MODEL, np.arange(3600.0), np.zeros(3600), [0.3, 0.7])
    unknown = np.full(3600, np.nan)
    result = estimate(name, MODEL, replace(run.readings, current_a=unknown, charge_ah=unknown), guess=0.5)
    np.testing.assert_allclose(result.soc[-1], run.soc[-1], atol=0.05)
    assert (result.soc_sigma[-1] > 0.01).all()


@pytest.mark.slow
def test_a_million_steps_leave_the_covariance_positive(name):
    time_s = np.arange(100_000.0)
    run = simulate(MODEL, time_s, drive(time_s, 50) * (time_s >= 20) * (time_s < 60_000), [0.6])
    estimator, keep = create(name, MODEL, 1), np.arange(999, 100_000, 1000)
    for lap in range(10):
        result = estimator.run(replace(run.readings, time_s=time_s + lap * 100_000), keep)
        assert (result.soc_sigma > 0).all()
        assert (np.abs(result.soc - run.soc[keep]) < 0.06).all()
    for matrix in covariances(name, estimator):
        sigma = np.sqrt(np.diag(matrix))
        assert np.linalg.eigvalsh(matrix / np.outer(sigma, sigma)).min() > 0


def covariances(name, estimator):
    """The first cell's covariances, of states and of parameters. Only their lower triangles count."""
    triangles = {
        "dual-ekf": [[["p11"], ["p12", "p22"], ["p13", "p23", "soc_var"]], [["t11"], ["t12", "t22"]]],
        "aukf": [[["soc_var"], ["p12", "p22"]]],
        "cukf": [[["soc_var"], ["cross", "psi_var"]]],
    }
    if name == "shared-gain":
        yield estimator.save()["deviations/covariance"][:6, :6]
        return
    blocks = estimator.blocks
    for rows in triangles.get(name, [[["soc_var"]]]):
        yield np.array([[blocks[key][0, 0] for key in row] + [0] * (len(rows) - len(row)) for row in rows])
    if name == "cukf":
        yield blocks["theta_cov"][0, ..., 0]


def test_a_restored_estimator_goes_on_as_if_it_had_only_seen_a_gap(name, tmp_path):
    readings = rough()
    rest = readings[200:]
    rest.charge_ah[0] = np.nan
    original = create(name, MODEL, readings.cells)
    original.run(readings[:200], NONE)
    saved, latest = original.save(), original.latest()
    expected = every_row(original, replace(rest, time_s=rest.time_s + 5))
    np.savez(tmp_path / "state.npz", **saved)

    resumed = create(name, MODEL, readings.cells)
    with np.load(tmp_path / "state.npz", allow_pickle=False) as stored:
        resumed.restore(dict(stored), gap_s=rest.time_s[0] + 5 - readings.time_s[199])
    at_once = resumed.latest()
    result = every_row(resumed, replace(rest, time_s=rest.time_s - rest.time_s[0]))
    for field in ("soc", "soc_sigma", "r0_ohm", "capacity_ah"):
        # `shared-gain` drops its open windows, and the correlations within each cell.
        rtol = 1e-6 if name != "shared-gain" else 0.25 if field == "soc_sigma" else 0.03
        np.testing.assert_allclose(getattr(at_once, field), getattr(latest, field), rtol=rtol / 3)
        np.testing.assert_allclose(getattr(result, field), getattr(expected, field), rtol=rtol)


def test_a_replaced_cell_starts_again_and_the_others_go_on(name):
    time_s = np.arange(3600.0)
    current_a = drive(time_s, 50) * ((time_s < 1200) | (time_s >= 1820))
    run = simulate(MODEL, time_s, current_a, [0.7] * 5)
    new = simulate(MODEL, time_s, current_a, [0.45])
    run.readings.voltage_v[1800:, 1], run.soc[1800:, 1] = new.readings.voltage_v[1800:, 0], new.soc[1800:, 0]
    estimator = create(name, MODEL, 5, initial_soc=0.7)
    before = every_row(estimator, run.readings[:1800]).soc[-1]
    estimator.reset_cell(1)
    np.testing.assert_allclose(
        estimator.latest().soc[0], np.where(np.arange(5) == 1, np.nan, before), atol=1e-3
    )
    np.testing.assert_allclose(every_row(estimator, run.readings[1800:]).soc[-1], run.soc[-1], atol=0.04)


def test_every_setting_changes_the_result_and_refuses_nonsense(name):
    time_s = np.arange(0, 9000, 2.0)
    is_loaded = time_s % 3000 > 1500
    current_a = (drive(time_s, 50, -0.5) + 0.4) * is_loaded + 0.4 * ~is_loaded * np.sin(time_s)
    readings = simulate(MODEL.scaled_to(45), time_s, current_a, [0.9]).readings
    usual = estimate(name, MODEL, readings, 0.8)
    for key, value in create(name, MODEL, 1).TUNING.items():
        changed = estimate(
            name, MODEL, readings, 0.8, **{key: value * 0.6 if key == "r0_forgetting" else value / 4}
        )
        assert not np.array_equal([changed.soc, changed.soc_sigma], [usual.soc, usual.soc_sigma]), key
        with pytest.raises(InputError, match=f"tuning.{key}"):
            create(name, MODEL, 1, None, {key: -1.0})


def test_the_configuration_chooses_the_method_and_its_tuning(name, tmp_path):
    model = load_model("nmc", 50)
    readings = driven(1800, [0.7, 0.6], model=model).readings
    columns = readings.time_s, readings.current_a, readings.voltage_v
    table, config, out = tmp_path / "drive.csv", tmp_path / "pack.toml", tmp_path / "out.csv"
    header = "time_s,current_a,cell_1_v,cell_2_v"
    np.savetxt(table, np.column_stack(columns), fmt="%.6f", delimiter=",", header=header, comments="")
    key, default = next(iter(create(name, model, 1).TUNING.items()))
    config.write_text(
        f'[[packs]]\nname = "rig"\ncells = 2\nmodel = "nmc"\ncapacity_ah = 50\ninitial_soc = 0.5\n'
        f'estimator = "{name}"\n[packs.tuning]\n{key} = {4 * default}\n'
    )
    ran = packwatch("replay", table, "--config", config, "--out", out)
    assert ran.returncode == 0, ran.stderr
    rows = np.genfromtxt(out, delimiter=",", names=True)
    given = {"model": model, "estimator": name, "initial_soc": 0.5}
    tuned, usual = (
        np.abs([result.soc.ravel() - rows["soc"], result.soc_sigma.ravel() - rows["soc_sigma"]]).max()
        for result in (batch.estimate(*columns, **given, tuning=t) for t in ({key: 4 * default}, None))
    )
    assert tuned < 2e-5 < usual


def test_an_empty_batch_is_nothing(name):
    nothing = Readings.of(np.empty(0), np.empty(0), np.empty((0, 3)))
    assert create(name, MODEL, 3).run(nothing, NONE).soc.shape == (0, 3)


def test_a_setting_has_its_released_name_too():
    model = load_model("nmc")
    assert create("cukf", model, 1, tuning={"resistance_doubt": 0.3}).tuning["resistance_sigma"] == 0.3
    assert create("aukf", model, 1, tuning={"hysteresis_doubt": 0.3}).tuning["hysteresis_sigma"] == 0.3
    with pytest.raises(InputError, match="resistance_sigma is given twice"):
        create("cukf", model, 1, tuning={"resistance_doubt": 0.3, "resistance_sigma": 0.4})
