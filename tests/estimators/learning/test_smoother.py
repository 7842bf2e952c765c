import numpy as np
import pytest
from scipy.signal import lfilter

from packwatch.cell import load_model
from packwatch.estimators.learning import family as of
from packwatch.estimators.learning import smoother
from packwatch.estimators.learning.points import LAGS_S
from packwatch.estimators.shared_gain.string_filter import StringFilter
from tests.estimators.shared_gain.string_runs import HOUR, follow, one_cell


@pytest.fixture(scope="module")
def recorded():
    read, string = one_cell(step_s=2.0).run(3 * HOUR).readings, StringFilter(load_model("nmc", 50))
    follow(string, 2.0, read.current_a, read.voltage_v[:, 0])
    return read, string.learner.history


def test_a_point_is_the_mean_of_its_rows(recorded):
    read, points = recorded
    decays = np.exp(-2 / LAGS_S)
    flowed_a = np.r_[0.0, read.current_a[1:]]
    loads = np.column_stack([read.current_a, *(lfilter([1 - a], [1, -a], flowed_a) for a in decays)])
    ends = np.cumsum(points["rows"]).astype(int)
    assert len(points) > 20
    for point, first, last in zip(points, np.r_[0, ends[:-1]], ends, strict=True):
        assert point["voltage_v"] == pytest.approx(read.voltage_v[first:last].mean())
        np.testing.assert_allclose(point["load_a"], loads[first:last].mean(axis=0), atol=1e-8)


def test_eliminating_the_socs_gives_the_step_of_the_whole_dense_problem(recorded):
    points, rng = recorded[1], np.random.default_rng(0)
    family, count = of.Family(load_model("nca", 50), of.PRESET, 0.01), len(recorded[1])
    history = smoother.History(family, points, smoother.Errors())
    theta = rng.multivariate_normal(np.zeros(of.PARAMETERS), family.prior_covariance / 9)
    soc = history.first_soc(theta)
    (level, step, _), counts = history.voltages(theta, soc, 0.01), history.counts(theta, soc, False)
    soc_change, change, *_ = smoother.gauss_newton(family, theta, soc, level, counts, [step])

    by_theta = np.pad(counts.by_theta, ((0, 0), (0, of.PARAMETERS - counts.by_theta.shape[1])))
    jacobian = np.block(
        [
            [np.diag(level.by_soc), level.by_theta],
            [np.zeros((len(step.miss), count)), step.by_theta],
            [np.diff(np.eye(count), axis=0), by_theta],
        ]
    )
    miss, weight = (
        np.concatenate([getattr(e, name) for e in (level, step, counts)]) for name in ("miss", "weight")
    )
    prior = np.zeros((count + of.PARAMETERS,) * 2)
    prior[0, 0], prior[count + 1 :, count + 1 :] = 0.35**-2, family.prior_precision[1:, 1:]
    normal = jacobian.T * weight @ jacobian + prior
    dense = np.linalg.solve(normal, jacobian.T * weight @ miss - prior @ np.r_[soc - 0.5, theta])
    np.testing.assert_allclose(np.r_[soc_change, change], dense, rtol=1e-6, atol=1e-8)
