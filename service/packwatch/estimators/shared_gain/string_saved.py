"""The string filter in a checkpoint.

Each hypothesis has a weight, a mean and a covariance, whose states are named in `states`. They stand at the
last correction, and the `uncorrected` quantities say what has flowed since. The voltages read since then,
ten seconds of them at most, are not kept.
"""

import math

import numpy as np

from packwatch.cell.model import BRANCHES
from packwatch.common.arrays import Saved, by_attribute
from packwatch.estimators.learning.saved import restore_learner, save_learner
from packwatch.estimators.shared_gain import string_state as at
from packwatch.estimators.shared_gain.string_filter import StringFilter, publish, set_temperature
from packwatch.estimators.shared_gain.string_mixture import blend
from packwatch.estimators.shared_gain.string_revision import install

_STATES = {
    "soc": at.SOC,
    "current_offset_c": at.OFFSET,
    "inverse_capacity_ratio": at.INVERSE_CAPACITY,
    **{f"r{k}_ratio": at.SCALE + k for k in range(1 + BRANCHES)},
    **{f"u{k + 1}_v": at.BRANCH_V + k for k in range(BRANCHES)},
    "hysteresis": at.HYSTERESIS,
    "fine_error_sigmas": at.FINE_ERROR,
    "load_error_sigmas": at.LOAD_ERROR,
    "hysteresis_error_share": at.GAP_ERROR,
    **{f"curve_error_{k}_of_{at.KNOTS - 1}_sigmas": at.CURVE + k for k in range(at.KNOTS)},
}
_FIELDS = {
    "is_started": "started",
    "current_a": "current_a",
    "branch_current_a": "branch_a",
    "temperature_c": "temperature_c",
    "watched_s": "age_s",
    "first_rest_s": "first_rest_s",
    "net_soc": "net",
    "gross_soc": "gross",
    "innovation_ratio": "surprise",
    "offset_measurements": "zeroed",
    "no_current_share": "unseen",
    "uncorrected_s": "window_s",
    "uncorrected_gross_soc": "throughput",
    "uncorrected_no_current_s": "blind_s",
}
_TERMS: dict[str, int | slice] = {
    "uncorrected_net_soc": at.CHARGE,
    "uncorrected_counted_h": at.HOURS,
    "uncorrected_drive_a": slice(at.DRIVE, at.BRANCH_KEPT),
    "uncorrected_branch_decay": slice(at.BRANCH_KEPT, at.HYSTERESIS_KEPT),
    "uncorrected_hysteresis_decay": at.HYSTERESIS_KEPT,
    "uncorrected_hysteresis": at.HYSTERESIS_DRIVEN,
}


def save_string(string: StringFilter) -> Saved:
    now, count, order = string.now, string.now["count"], list(_STATES.values())
    saved = {
        "states": list(_STATES),
        "weight": now["weight"][:count],
        "mean": now["mean"][:count, order],
        "covariance": now["covariance"][:count, order][:, :, order],
        **{name: now[field] for name, field in _FIELDS.items()},
        **{name: now["terms"][place] for name, place in _TERMS.items()},
    }
    return {f"string/{name}": np.array(values) for name, values in saved.items()} | save_learner(
        string.learner
    )


def restore_string(string: StringFilter, saved: Saved) -> None:
    """Resume a new filter. A state or a quantity that was not saved keeps its prior.

    The next `step` is to be given the gap as its time, and no charge.
    """
    now, cell = by_attribute(string.now), by_attribute(string.cell[0])
    known = {name: column for column, name in enumerate(saved["string/states"]) if name in _STATES}
    source, target = list(known.values()), [_STATES[name] for name in known]
    now.count = count = len(saved["string/weight"])
    now.weight[:count] = saved["string/weight"]
    now.mean[:count], now.covariance[:count] = now.mean[0], now.covariance[0]
    now.mean[:count, target] = saved["string/mean"][:, source]
    now.covariance[:count, target] = now.covariance[:count, :, target] = 0.0
    rows = range(count)
    now.covariance[np.ix_(rows, target, target)] = saved["string/covariance"][np.ix_(rows, source, source)]
    for name, field in _FIELDS.items():
        now[field] = saved.get(f"string/{name}", now[field])
    for name, place in _TERMS.items():
        now.terms[place] = saved.get(f"string/{name}", now.terms[place])

    if not restore_learner(string.learner, saved):
        _take_over_capacity(string)
    install(string.now, string.cell[0], string.learner.knowledge)
    set_temperature(now, cell, now.temperature_c)
    blend(now, cell)
    publish(now, cell)


def _take_over_capacity(string: StringFilter) -> None:
    """A checkpoint with no learner is from when the filter itself learned the capacity."""
    now, count = string.now, string.now["count"]
    weight, inverse = now["weight"][:count], now["mean"][:count, at.INVERSE_CAPACITY]
    variance = now["covariance"][:count, at.INVERSE_CAPACITY, at.INVERSE_CAPACITY]
    mean = float(weight @ inverse)
    string.learner.begin_at(string.learner.given.capacity_ah / mean, math.sqrt(weight @ variance) / mean)
