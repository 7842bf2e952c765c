"""Choosing the rows of a long test that are compared with the model, and summing up their errors."""

from dataclasses import dataclass

import numpy as np

from packwatch.common.arrays import Floats, Ints
from packwatch.lab.fitting.anchoring import Placed


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of one test that are compared with the model, and the share of the test each stands for."""

    placed: Placed
    rows: Ints
    weight: Floats


def sample(placed: Placed, count: int) -> Sample:
    """Rows drawn equally by number, by time and by charge, so that pulses, rests and SOCs all count."""
    test = placed.test
    inside = placed.inside
    step_s = np.minimum(test.step_s, 600.0)
    measures = np.array([np.ones(len(step_s)), step_s, np.abs(test.current_a) * step_s]) * inside
    importance = np.cumsum(np.mean(measures / measures.sum(axis=1, keepdims=True), axis=0))
    # Drawn at random within even strata, since an even stride could fall in step with a periodic load.
    draws = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    rows, times = np.unique(np.searchsorted(importance, draws * importance[-1]), return_counts=True)
    return Sample(placed, rows, times / count)


def local_rms(soc: Floats, error_v: Floats, weight: Floats, at: Floats) -> Floats:
    """The root-mean-square error near each SOC of `at`. Far from any data, that of the nearest."""
    distance = ((at[:, None] - soc) / 0.04) ** 2 / 2
    near = np.exp(distance.min(axis=1, keepdims=True) - distance) * weight
    return np.asarray(np.sqrt(near @ error_v**2 / near.sum(axis=1)))
