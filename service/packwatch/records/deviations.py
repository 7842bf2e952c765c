"""How each cell differs from its string, which is known far better than either is known alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from packwatch.common.arrays import Floats, Ints
from packwatch.records.estimates import Estimates
from packwatch.records.readings import Readings


@dataclass(frozen=True, slots=True)
class Deviation:
    """One trait of every cell against the typical cell's. Each is (times, cells), and NaN where not known."""

    value: Floats
    sigma: Floats
    """Leaves out the error that all cells share."""
    noise: Floats
    """The sigma that the value would have if the cell did not have this trait. A wrong curve scales a
    deviation, so much of an odd cell's `sigma` is about how odd it is, and only the rest could fake it."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Deviations:
    soc: Deviation
    """Over the typical cell's."""
    resistance: Deviation
    """R0 over the typical cell's, less 1."""
    swing: Deviation
    """The typical cell's capacity over this one's, less 1: how much further a charge moves its SOC."""
    leak_per_day: Deviation
    """The SOC that it loses in a day beyond the typical cell."""
    leaked_soc: Floats
    """How far it has been seen to sink below the typical cell."""
    rested_v: Floats
    """Its voltage over the typical cell's, less what its resistance explains."""
    stray_v: Floats
    """The furthest that its voltage has been in the last days, for minutes on end, from all that explains
    it."""
    slope_error: Floats
    """(times, 1) The share by which all the deviations of SOC may be too large or too small together."""


@runtime_checkable
class ComparesCells(Protocol):
    """An estimator that follows the differences between cells directly."""

    def deviations(self) -> Deviations:
        """The differences after the last row, as one time. It changes nothing."""

    def compare(
        self, readings: Readings, keep: Ints, compared: Ints, has_learned: Callable[[float], None]
    ) -> tuple[Estimates, Deviations]:
        """As `run`, and also the differences after the rows `compared`.

        `has_learned` is called with the time of each row after which the model may have been revised.
        """
