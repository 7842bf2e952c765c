"""What the diagnosis is given, and the pack's figures that follow from it."""

from dataclasses import dataclass

import numpy as np

from packwatch.common.arrays import Bools, Floats
from packwatch.estimators.base import Estimator
from packwatch.health.traits import median
from packwatch.records.deviations import ComparesCells, Deviations
from packwatch.records.estimates import Estimates


@dataclass(frozen=True, slots=True)
class Observations:
    """A pack at the times of some assessments."""

    estimates: Estimates
    deviations: Deviations | None
    """None if the estimator takes each cell alone."""
    temperature_c: Floats
    """(times, cells), or NaN."""
    loaded: Bools
    """(times,) Whether it had been seen under load by then. Until it is, no cell is healthy and no capacity
    is judged."""
    trusted: Bools
    """(times,) False while the set-up is known to be wrong, and so the estimates are too."""

    @classmethod
    def latest(cls, estimator: Estimator, temperature_c: Floats, loaded: bool = True) -> "Observations":
        deviations = estimator.deviations() if isinstance(estimator, ComparesCells) else None
        return cls(estimator.latest(), deviations, temperature_c[None], np.array([loaded]), np.array([True]))


@dataclass(frozen=True, slots=True)
class Figures:
    """Each cell's estimates as (times, cells), with the typical cell's beside them as (times, 1)."""

    soc: Floats
    r0_ohm: Floats
    capacity_ah: Floats
    typical_soc: Floats
    typical_ohm: Floats
    typical_ah: Floats

    @classmethod
    def of(cls, estimates: Estimates, included: Bools) -> "Figures":
        soc, ohm, ah = figures = estimates.soc, estimates.r0_ohm, estimates.capacity_ah
        if included.sum() == 2:  # The better of the two is the typical one.
            best = np.fmin.reduce(ohm[:, included], axis=1), np.fmax.reduce(ah[:, included], axis=1)
            return cls(*figures, median(soc[:, included]), *(each[:, None] for each in best))
        return cls(*figures, *(median(figure[:, included]) for figure in figures))

    def at(self, time: int) -> "Figures":
        return Figures(*(getattr(self, name)[time] for name in self.__slots__))
