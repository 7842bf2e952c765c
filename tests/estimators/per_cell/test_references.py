"""Each kernel gives what the plain form of its equations gives, to rounding error."""

from dataclasses import replace

import numpy as np
import pytest

from packwatch.cell.model import SOC_GRID
from packwatch.cell.zero_state import ZeroStateModel, five_terms
from packwatch.estimators import create
from packwatch.estimators.per_cell.dual_ekf import exp_minus
from tests.estimators.per_cell import references
from tests.estimators.per_cell.duties import every_row

GUESS = 0.5
FIRST_SOC = np.linspace(0.55, 0.75, 70)
CHECKED = (0, 37, 69)  # In the vector loop of the first block, and in the remainder of the second.


def agree(name, model, reference, lost=0.3, first_soc=FIRST_SOC, guess=GUESS):
    """Checks SOC and its variance at every row. Returns the estimator, and the reference's other columns."""
    readings = references.awkward_readings(model, first_soc, lost)
    estimator = create(name, model, len(first_soc), guess)
    result = every_row(estimator, readings)
    last = []
    for cell in CHECKED:
        soc, variance, *others = np.array(list(reference(readings, cell, guess))).T
        np.testing.assert_allclose(result.soc[:, cell], soc, rtol=1e-9)
        np.testing.assert_allclose(result.soc_sigma[:, cell] ** 2, variance, rtol=1e-8)
        last.append([column[-1] for column in others])
    return lambda field: estimator.field(field)[list(CHECKED)], np.transpose(last)


@pytest.mark.parametrize("lost", [0.0, 0.3], ids=["shared gain", "a gain for each cell"])
def test_dual_ekf(lost):
    field, (r0_ohm, tau_s) = agree("dual-ekf", references.plain_model(), references.dual_ekf, lost)
    np.testing.assert_allclose(field("r0_ohm"), r0_ohm, rtol=1e-9)
    np.testing.assert_allclose(references.TAU1 / field("rate_scale"), tau_s, rtol=1e-9)


def test_roukf():
    agree("roukf", references.plain_model(r1=0), references.roukf)


def test_aukf():
    field, (mean_v, scale) = agree("aukf", references.plain_model(r1=0), references.aukf)
    np.testing.assert_allclose(field("voltage_mean"), mean_v, rtol=1e-8)
    np.testing.assert_allclose(field("voltage_scale"), scale, rtol=1e-8)


@pytest.mark.parametrize("guess", [0.5, 1.0], ids=["inside", "on a bound"])
def test_cukf(guess):
    field, (psi, ocv_v) = agree("cukf", references.plain_model(), references.cukf, guess=guess)
    np.testing.assert_allclose(field("psi"), psi, atol=1e-8)
    np.testing.assert_allclose(field("measured_ocv_v"), ocv_v, rtol=1e-9)


def test_hysteresis_ekf():
    five_term = np.array([3.55, 0.0, 0.58, 0.02, -0.005])
    fit = ZeroStateModel(
        five_term=five_term, charge_ohm=2e-3, discharge_ohm=1.7e-3, hysteresis_v=0.006, error_v=0.008
    )
    model = replace(references.plain_model(), fitted_zero_state=fit)
    curve_v = five_terms(SOC_GRID) @ five_term
    agree("hysteresis-ekf", model, lambda *arguments: references.hysteresis_ekf(*arguments, fit, curve_v))


def test_the_packed_exponential_is_exact_to_rounding():
    for x in (0.0, *np.geomspace(1e-9, 1e6, 300)):
        assert exp_minus(x) == pytest.approx(np.exp(-x), abs=1e-13)
