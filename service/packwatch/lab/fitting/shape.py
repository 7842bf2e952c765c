"""The few parameters that enter the model nonlinearly, their priors, and the space that is searched."""

from dataclasses import dataclass

import numpy as np

from packwatch.common.arrays import Bools, Floats

USUAL_TAU_S = np.array([4.0, 40.0, 400.0])
USUAL_HYSTERESIS_RATE = 30.0
LEAST_HYSTERESIS_RATE = 12.0
"""In tests that run from full to empty, a slower h is a function of SOC, and stands in for the OCV."""

_TAU, _RATE, _STRETCH, _ACTIVATION, _SHIFTS = slice(0, 3), 3, 4, slice(5, 9), slice(9, None)


@dataclass(frozen=True, eq=False)
class Shape:
    """The parameters that enter nonlinearly."""

    tau_s: Floats
    hysteresis_rate: float
    stretch: float
    """Ah of the slow test for each Ah of the dynamic ones: testers, cells and ages differ."""
    activation_k: Floats
    shifts: Floats
    """What to add to each test's SOC. Zero unless its start is fitted."""


class SearchSpace:
    """A point is a vector of departures from the usual values, each in a unit of its own, plus one.

    So every coordinate starts at 1, and one relative difference step suits them all.
    """

    def __init__(self, usual_k: float, spans_temperatures: bool, free_starts: Bools) -> None:
        self.spans_temperatures, self.free_starts = spans_temperatures, free_starts
        rows = [  # usual, lowest, highest, unit
            (*np.log([USUAL_TAU_S[0], 1.0, 15.0]), 1.0),
            (*np.log([USUAL_TAU_S[1], 16.0, 150.0]), 1.0),
            (*np.log([USUAL_TAU_S[2], 160.0, 2000.0]), 1.0),
            (*np.log([USUAL_HYSTERESIS_RATE, LEAST_HYSTERESIS_RATE, 300.0]), 1.0),
            (0.0, -0.15, 0.15, 0.03),
            *[(usual_k, 0.0, 9000.0, 1000.0)] * 4,
            *[(0.0, -0.3, 0.3, 0.02)] * int(free_starts.sum()),
        ]
        self.usual, lowest, highest, self.unit = np.array(rows).T
        self.bounds = (1 + (lowest - self.usual) / self.unit, 1 + (highest - self.usual) / self.unit)

    def start(self, slow_tau_s: float | None) -> Floats:
        """The usual values, but for the slowest time constant if a relaxation has shown it."""
        point = np.ones(len(self.usual))
        if slow_tau_s:
            point[2] += np.log(np.clip(slow_tau_s, 300.0, 1000.0) / USUAL_TAU_S[2])
        return point

    def shape(self, point: Floats) -> Shape:
        values = self.usual + self.unit * (point - 1)
        shifts = np.zeros(len(self.free_starts))
        shifts[self.free_starts] = values[_SHIFTS]
        rate, stretch = np.exp(values[[_RATE, _STRETCH]]).tolist()
        return Shape(np.exp(values[_TAU]), rate, stretch, values[_ACTIVATION], shifts)

    def prior_residual(self, point: Floats) -> Floats:
        """The priors as residuals. Most have a standard deviation of one unit.

        At one chamber temperature, self-heating goes with load and SOC, and would be given the blame
        for whatever else depends on those. So the activation temperatures are then held, and held equal.
        """
        departure = point - 1
        common = departure[_ACTIVATION].mean()
        common_sigma, own_sigma = (1.0, 0.7) if self.spans_temperatures else (0.2, 0.01)
        own = (departure[_ACTIVATION] - common) / own_sigma
        return np.hstack([departure[: _ACTIVATION.start], common / common_sigma, own, departure[_SHIFTS] / 5])
