"""How each cell differs from its string, which is known far better than either is known alone."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from packwatch.common.arrays import Floats


@dataclass(frozen=True, slots=True)
class Deviations:
    """Each is (cells,), and NaN where not known. A sigma leaves out the error that all cells share."""

    soc: Floats
    """Over the typical cell's."""
    soc_sigma: Floats
    resistance: Floats
    """R0 over the typical cell's, less 1."""
    resistance_sigma: Floats
    swing: Floats
    """The typical cell's capacity over this one's, less 1: how much further a charge moves its SOC."""
    swing_sigma: Floats
    leak_per_day: Floats
    """The SOC that it loses in a day beyond the typical cell."""
    leak_sigma_per_day: Floats


@runtime_checkable
class ComparesCells(Protocol):
    """An estimator that follows the differences between cells directly."""

    def deviations(self) -> Deviations:
        """The differences after the last row. It changes nothing."""
