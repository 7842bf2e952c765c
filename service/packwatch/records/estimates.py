"""What an estimator gives."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from packwatch.common.arrays import Floats, Ints
from packwatch.common.tabular import data_frame


@dataclass(frozen=True, slots=True)
class Estimates:
    """Estimates at some times. NaN stands for what is not known, or not estimated by this method.

    `time_s` and `current_offset_a` are (times,), and the others (times, cells).
    """

    time_s: Floats
    soc: Floats
    soc_sigma: Floats
    r0_ohm: Floats
    r0_sigma_ohm: Floats
    capacity_ah: Floats
    capacity_sigma_ah: Floats
    leak_a: Floats
    """How much faster than the string's typical cell this one drains itself."""
    leak_sigma_a: Floats
    current_offset_a: Floats
    """What the current sensor reads at no current."""

    def __getitem__(self, times: Ints | slice) -> "Estimates":
        return Estimates(*(getattr(self, field.name)[times] for field in fields(self)))

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each time and cell."""
        times, cells = self.soc.shape
        columns = {"time_s": self.time_s.repeat(cells), "cell": np.tile(np.arange(1, cells + 1), times)}
        for field in fields(self)[1:]:
            values = getattr(self, field.name)
            columns[field.name] = values.ravel() if values.ndim == 2 else values.repeat(cells)
        return data_frame(columns)


def blank_estimates(time_s: Floats, cells: int) -> Estimates:
    """Estimates that are all NaN, for a kernel to fill in."""
    per_cell = (np.full((len(time_s), cells), np.nan) for _ in fields(Estimates)[1:-1])
    return Estimates(time_s, *per_cell, np.full(len(time_s), np.nan))  # type: ignore[call-arg]


def joined(parts: Sequence[Estimates]) -> Estimates:
    if len(parts) == 1:
        return parts[0]
    return Estimates(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Estimates)))
