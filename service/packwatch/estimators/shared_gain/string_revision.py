"""Handing the string filter a model that has just been learned, while it runs."""

import math

import numpy as np

from packwatch.cell.model import SOC_GRID
from packwatch.common.arrays import Floats, Record
from packwatch.estimators.learning import points as row
from packwatch.estimators.learning.equations import lag_weights
from packwatch.estimators.learning.family import OFFSET
from packwatch.estimators.learning.knowledge import Knowledge
from packwatch.estimators.learning.smoother import Solution
from packwatch.estimators.shared_gain import string_state as at
from packwatch.estimators.shared_gain.string_noise import sigmas_for

_LEAST_SOC_SIGMA = 0.005


def install(string: Record, cell: Record, known: Knowledge) -> None:
    """Put the model in place. The filter's states are left as they are."""
    at.set_model(cell, known.model, sigmas_for(known, float(cell["sigmas"]["offset_c"])))
    string["capacity_ah"], string["capacity_sigma_ah"] = known.model.capacity_ah, known.capacity_sigma_ah
    string["step_s"] = math.nan  # so that the decays are worked out again


def revise(string: Record, cell: Record, known: Knowledge, solution: Solution, last: Record) -> None:
    """Install the model, and move the states to what the fit says as far as the curve has changed.

    So a first look at a wrong preset restarts the filter, and a routine revision hardly touches it.
    """
    before, was_ah = cell["table"].copy(), float(string["capacity_ah"])
    install(string, cell, known)
    model, count = known.model, int(string["count"])
    mean, covariance = string["mean"][:count], string["covariance"][:count]

    # The resistances stay what they were, in ohms.
    here = round(float(string["soc"]) * (len(SOC_GRID) - 1))
    ratio, now_ohm = np.ones(at.STATES), cell["table"][here, at.OHM :]
    np.divide(before[here, at.OHM :], now_ohm, out=ratio[at.SCALE : at.BRANCH_V], where=now_ohm > 0)
    mean *= ratio
    covariance *= np.outer(ratio.clip(max=1), ratio.clip(max=1))

    now = string["recorder"]["row"]
    hours, unseen_h = (
        (now[row.TIME] - last["time_s"]) / 3600,
        (now[row.UNCOUNTED] - last["uncounted_s"]) / 3600,
    )
    since_ah = now[row.CHARGE] - last["charge_ah"] - solution.theta[OFFSET] * cell["capacity_ah"] * hours
    fresh, fresh_covariance = np.zeros(at.STATES), cell["prior"].copy()
    fresh[at.SOC] = solution.soc[-1] + since_ah / model.capacity_ah
    fresh_covariance[at.SOC, at.SOC] = solution.last_soc_sigma**2 + solution.scale_sigma[-1] ** 2
    fresh_covariance[at.SOC, at.SOC] += _LEAST_SOC_SIGMA**2 + min(unseen_h, 0.3) ** 2
    fresh[at.INVERSE_CAPACITY] = cell["capacity_ah"] / model.capacity_ah
    fresh[at.SCALE : at.BRANCH_V] = 1.0
    ohm = model.resistance_at(float(np.clip(fresh[at.SOC], 0, 1)), now[row.TEMPERATURE])
    fresh[at.BRANCH_V : at.HYSTERESIS] = (ohm * (now[row.LOAD :] @ lag_weights(model.tau_s)[0]))[1:]
    branches = np.arange(at.BRANCH_V, at.HYSTERESIS)
    fresh_covariance[branches, branches] = (0.3 * fresh[branches]) ** 2

    moved = _moved(before[:, at.OCV], model.ocv_v) ** 2 + math.log(model.capacity_ah / was_ah) ** 2 / 4
    kept = np.full(at.STATES, 1 - moved / (moved + fresh_covariance[at.SOC, at.SOC]))
    kept[[at.OFFSET, at.SCALE, at.HYSTERESIS]] = 1.0  # The filter reads these better than the fit.
    kept[at.INVERSE_CAPACITY] = 0.0
    fresh_covariance[at.INVERSE_CAPACITY, at.INVERSE_CAPACITY] *= fresh[at.INVERSE_CAPACITY] ** 2
    # The states are those at the start of the open window, and the fit's are those of its last row.
    fresh[at.SOC] -= string["terms"][at.CHARGE] * fresh[at.INVERSE_CAPACITY]
    mean[:] = kept * mean + (1 - kept) * fresh
    renewed = np.sqrt(1 - kept**2)
    covariance[:] = np.outer(kept, kept) * covariance + np.outer(renewed, renewed) * fresh_covariance
    string["blend"] = string["weight"][:count] @ mean


def _moved(before_v: Floats, after_v: Floats) -> float:
    """How far the curve has moved along the SOC axis, as a root mean square."""
    return float(np.sqrt(np.mean((np.interp(before_v, after_v, SOC_GRID) - SOC_GRID) ** 2)))
