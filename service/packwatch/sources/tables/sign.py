"""Whether the voltage's response shows that a current is positive on discharge.

A cell's voltage rises at once when more current flows in, and rises over time as charge does.
"""

from collections.abc import Callable

import numpy as np

from packwatch.common.arrays import Floats

_LAGS = (0, -1, 1, -2, 2)
"""In rows. A logger may write voltage and current from different instants."""
_LEAST_RESPONSE_V = 0.003
_LEAST_DRIFT = 0.1
_LONGEST_STEP_S = 900.0

Judge = Callable[[Floats, Floats, Floats], int]


def evidence(time_s: Floats, current_a: Floats, voltage_v: Floats) -> int:
    """1 if positive current clearly charges, -1 if it clearly discharges, and 0 if the rows do not tell."""
    known = np.isfinite(current_a) & (voltage_v > 0)
    if known.sum() < 5:
        return 0
    usual_v = np.median(voltage_v[known])
    known &= np.abs(voltage_v - usual_v) < 0.5 * usual_v  # leaves out start-up junk
    if known.sum() < 5:
        return 0
    time_s, current_a, voltage_v = time_s[known], current_a[known], voltage_v[known]
    return _from_steps(time_s, current_a, voltage_v) or _from_drift(time_s, current_a, voltage_v)


def verdict(time_s: Floats, current_a: Floats, voltage_v: Floats, by: Judge = evidence) -> int:
    """What most of a few cells say. A mean of cells that are read in turn would jump about."""
    votes = [by(time_s, current_a, cell_v) for cell_v in voltage_v[:, :: voltage_v.shape[1] // 5 + 1].T]
    return int(np.sign(np.mean(votes))) if abs(np.mean(votes)) > 0.5 else 0


def leaning(time_s: Floats, current_a: Floats, voltage_v: Floats) -> int:
    """Weaker than `evidence`: the sign under which a resistance and a capacity explain far more."""
    charge = np.nancumsum(current_a * np.minimum(np.diff(time_s, prepend=time_s[0]), _LONGEST_STEP_S))
    known = np.isfinite(current_a) & (voltage_v > 0)
    if known.sum() < 5:
        return 0
    causes, effect = np.c_[current_a, charge][known], voltage_v[known] - voltage_v[known].mean()
    causes -= causes.mean(axis=0)
    left = {1: effect @ effect, -1: effect @ effect}
    for some in (causes, causes[:, :1], causes[:, 1:]):
        gains = np.linalg.lstsq(some, effect)[0]
        if abs(way := int(np.sign(gains).mean())) == 1 and np.ptp(some @ gains) >= _LEAST_RESPONSE_V:
            left[way] = min(left[way], np.sum((effect - some @ gains) ** 2))
    return int(left[1] < 0.7 * left[-1]) - int(left[-1] < 0.7 * left[1])


def _from_steps(time_s: Floats, current_a: Floats, voltage_v: Floats) -> int:
    step_s = np.diff(time_s)
    unbroken = step_s <= max(120, 10 * np.median(step_s))
    step_a, step_v = np.diff(current_a) * unbroken, np.diff(voltage_v) * unbroken
    if not (step_a.any() and step_v.any()):
        return 0
    step_v = max((np.roll(step_v, lag) for lag in _LAGS), key=lambda shifted: abs(shifted @ step_a))
    correlation = step_a @ step_v / np.linalg.norm(step_a) / np.linalg.norm(step_v)
    large = np.abs(step_a) > 0.25 * np.abs(step_a).max()
    response_v = step_v[large] * np.sign(step_a[large]) * np.sign(correlation)
    beyond_chance = correlation**2 * len(step_a) > 36 * (1 - correlation**2)
    clear = (
        abs(correlation) > 0.4
        and np.mean(response_v > 0) >= 0.8
        and np.median(response_v) >= _LEAST_RESPONSE_V
    )
    return int(np.sign(correlation)) if beyond_chance and clear else 0


def _from_drift(time_s: Floats, current_a: Floats, voltage_v: Floats) -> int:
    """Under a steady current, a large change of voltage that goes on to the end, as relaxation does not."""
    usual_a = np.median(current_a)
    steady = np.abs(current_a - usual_a) < 0.2 * abs(usual_a)
    if steady.mean() < 0.6:
        return 0
    time_s, voltage_v = time_s[steady], voltage_v[steady]
    marks_v = np.interp(np.linspace(time_s[0], time_s[-1], 5), time_s, voltage_v)
    way = np.sign(marks_v[-1] - marks_v[0])
    shares = np.diff(marks_v) * way / marks_v.mean()
    clear = shares.min() > 0 and shares.sum() > _LEAST_DRIFT and shares[-1] > _LEAST_DRIFT / 10
    return int(way * np.sign(usual_a)) if clear else 0
