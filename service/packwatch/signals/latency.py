"""Learning how old a cell reading is when it arrives.

A few cells are probed. For each candidate latency, the change in a probe's voltage is regressed on the
change in the current that long before, and in two low-passed copies of the current. Without those
copies, the cell's own polarisation would pass for latency. The candidate that leaves clearly the least
unexplained is taken.
"""

from typing import Any

import numpy as np

from packwatch.common.jit import helper, inline
from packwatch.signals.current import current_at, last_before
from packwatch.signals.table import Records

CANDIDATES_S = np.array([0, 2, 4, 7, 10, 15, 20, 25, 30, 40, 50, 60, 80, 100, 125, 150, 200]) / 100
PROBES = 16
PROBE_EVERY_S = 2.0
_COUNT, _INPUTS = len(CANDIDATES_S), 3
_MEMORY = 0.999
_LEAST_INSTANTS, _INSTANTS_APART_S, _JUDGE_EVERY = 24, 0.2, 8
_CLEARLY_LESS = 0.8

PROBE = np.dtype([("time_s", "f8"), ("voltage_v", "f8"), ("inputs", "f8", (_COUNT, _INPUTS))])
LEARNER = np.dtype(
    [
        ("least_step_a", "f8"),
        ("chosen", "i8"),
        ("instants", "i8"),  # separate moments at which the current had moved
        ("last_instant_s", "f8"),
        ("products", "f8", (_COUNT, _INPUTS + 1, _INPUTS + 1)),  # of the inputs and, last, the voltage
        ("changes", "f8", (_COUNT, _INPUTS + 1)),
    ]
)


def new_learner(least_step_a: float) -> tuple[Records, Records]:
    learner, probes = np.zeros(1, LEARNER), np.zeros(PROBES, PROBE)
    learner["least_step_a"], learner["last_instant_s"] = least_step_a, -np.inf
    probes["time_s"], probes["voltage_v"] = -np.inf, np.nan
    return learner, probes


def misfit(learner: np.void) -> float:
    """The share of the probes' movement that the chosen latency leaves unexplained; NaN if too early."""
    if learner["instants"] < _LEAST_INSTANTS or not learner["products"][learner["chosen"], -1, -1]:
        return np.nan
    products = learner["products"][learner["chosen"]]
    weights = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0]
    return float(1 - weights @ products[:-1, -1] / products[-1, -1])


@helper
def observe(
    learner: Any, probe: Any, history: Records, arrived: int, time_s: float, voltage_v: float
) -> float:
    """Learn from one reading of a probe, and return the best latency so far."""
    changes, inputs, products = learner.changes, probe.inputs, learner.products
    index, largest_a, total = arrived - 1, 0.0, 0.0
    for k in range(_COUNT):
        then_s = time_s - CANDIDATES_S[k]
        index = last_before(history, arrived, then_s, index)
        reading = history[index]
        if index + 1 < arrived and history[index + 1].time_s - then_s < then_s - reading.time_s:
            reading = history[index + 1]
        now = (current_at(reading, then_s), reading.fast_a, reading.slow_a)
        for j in range(_INPUTS):
            changes[k, j], inputs[k, j] = now[j] - inputs[k, j], now[j]
        changes[k, _INPUTS] = voltage_v - probe.voltage_v
        largest_a, total = max(largest_a, abs(changes[k, 0])), total + changes[k, 0]
    is_sane = abs(voltage_v - probe.voltage_v) < 0.3 * voltage_v and time_s - probe.time_s < 60
    probe.time_s, probe.voltage_v = time_s, voltage_v

    if is_sane and np.isfinite(total) and largest_a >= learner.least_step_a:
        for k in range(_COUNT):
            for i in range(_INPUTS + 1):
                for j in range(_INPUTS + 1):
                    products[k, i, j] = _MEMORY * products[k, i, j] + changes[k, i] * changes[k, j]
        if time_s - learner.last_instant_s >= _INSTANTS_APART_S:
            learner.instants, learner.last_instant_s = learner.instants + 1, time_s
            if learner.instants >= _LEAST_INSTANTS and learner.instants % _JUDGE_EVERY == 0:
                _choose(learner)
    return float(CANDIDATES_S[learner.chosen])


@inline
def _choose(learner: Any) -> None:
    least = _CLEARLY_LESS * _unexplained(learner.products, learner.chosen)
    for k in range(_COUNT):
        left = _unexplained(learner.products, k)
        if left < least:
            learner.chosen, least = k, left


@helper
def _unexplained(products: Any, k: int) -> float:
    """The residual sum of squares, by a Cholesky factorisation of the normal equations."""
    p, ridge = products[k], 1e-9 * products[k, 0, 0]
    d0 = p[0, 0] + ridge
    d1 = p[1, 1] + ridge - p[0, 1] ** 2 / d0
    p12, p13 = p[1, 2] - p[0, 1] * p[0, 2] / d0, p[1, 3] - p[0, 1] * p[0, 3] / d0
    d2 = p[2, 2] + ridge - p[0, 2] ** 2 / d0 - p12**2 / d1
    p23 = p[2, 3] - p[0, 2] * p[0, 3] / d0 - p12 * p13 / d1
    # The floor keeps rounding errors from choosing among candidates that all fit.
    return float(max(p[3, 3] - p[0, 3] ** 2 / d0 - p13**2 / d1 - p23**2 / d2, 1e-3 * p[3, 3]))
