"""What every estimator takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from packwatch.cell.model import CellModel
from packwatch.common.arrays import Ints, Saved
from packwatch.records.estimates import Estimates
from packwatch.records.readings import Readings

if TYPE_CHECKING:
    from packwatch.estimators.learning.learner import Learner


class Estimator(ABC):
    """The state of every cell of one string. Pure: no I/O and no clock.

    The results do not depend on how the rows are cut into batches, nor on which are kept. A cell is
    NaN until it has been read. With no `initial_soc`, its SOC starts from that first voltage.
    """

    TUNING: ClassVar[Mapping[str, float]] = {}
    """The settings that `[packs.tuning]` can change, with their defaults."""
    learner: "Learner | None" = None
    """Present if the method learns the cell model as it runs."""

    def __init__(
        self, model: CellModel, cells: int, initial_soc: float | None, tuning: Mapping[str, float]
    ) -> None:
        self.model, self.cells, self.initial_soc = model, cells, initial_soc
        self.tuning = {**self.TUNING, **tuning}

    @abstractmethod
    def run(self, readings: Readings, keep: Ints) -> Estimates:
        """Take in every row, and return the estimates after the rows `keep`, which are in order."""

    @abstractmethod
    def latest(self) -> Estimates:
        """The estimates after the last row, as one time. It changes nothing."""

    @abstractmethod
    def save(self) -> Saved:
        """A copy of all that has been learned."""

    @abstractmethod
    def restore(self, saved: Saved, gap_s: float) -> None:
        """Resume a new estimator from `save`. The next row comes `gap_s` after the last, whatever its time.

        No current was measured during the gap.
        """

    @abstractmethod
    def reset_cell(self, index: int) -> None:
        """Forget one cell, counted from 0, because it was replaced."""
