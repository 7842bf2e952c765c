"""What was measured on a string of cells: the input of everything that estimates or judges."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from packwatch.common.arrays import Bools, Floats

MAX_CELLS = 20_000


@dataclass(frozen=True, slots=True)
class Readings:
    """Rows of cell voltages that were read at one current. All arrays are C-contiguous.

    A table gives full rows. A rolling scan under a changing current gives rows of a few cells, and a
    row has none while only the current is heard.
    """

    time_s: Floats
    """(rows,) Never decreasing, also from batch to batch. It may have any origin, steps of 0 and gaps."""
    current_a: Floats
    """(rows,) At the instant of the row's voltages, positive when charging. NaN if not known."""
    charge_ah: Floats
    """(rows,) What flowed since the row before, from every current reading. NaN if not known, as in a
    gap in the data or with no current signal; the cells may then have been charged or drained unseen."""
    voltage_v: Floats
    """(rows, cells) NaN where the cell was not read."""
    temperature_c: Floats
    """(rows, sensors) The latest value of each sensor, or NaN. There may be no sensors. They are taken
    to be spread evenly along the string: see `sensor_of_cells`."""
    pack_voltage_v: Floats
    """(rows,) The latest measured voltage of the whole string, or NaN."""
    balancing: Bools
    """(rows, cells) Whether the cell is being bled. (rows, 0) where that is not mapped."""
    bms_soc: Floats
    """(rows,) The SOC that the BMS last stated, or NaN. It is only shown: nothing is estimated from it."""

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def cells(self) -> int:
        return int(self.voltage_v.shape[1])

    def mean_temperature_c(self) -> Floats:
        """(rows,) The mean over the sensors that have a value, or NaN."""
        if not self.temperature_c.shape[1]:
            return np.full(len(self), np.nan)
        with np.errstate(invalid="ignore"):
            mean: Floats = np.nansum(self.temperature_c, axis=1) / np.isfinite(self.temperature_c).sum(axis=1)
        return mean

    @classmethod
    def joined(cls, pieces: Sequence[Self]) -> Self:
        """The rows of one or more pieces, in order."""
        if len(pieces) == 1:
            return pieces[0]
        return cls(*(np.concatenate([getattr(piece, f.name) for piece in pieces]) for f in fields(cls)))

    @classmethod
    def of(
        cls,
        time_s: Floats,
        current_a: Floats,
        voltage_v: Floats,
        temperature_c: Floats | None = None,
        charge_ah: Floats | None = None,
        bms_soc: Floats | None = None,
    ) -> Self:
        """Rows from plain columns. Unless told, each current has flowed since the row before."""
        rows = len(time_s)
        if charge_ah is None:
            charge_ah = current_a * np.diff(time_s, prepend=time_s[:1]) / 3600
        return cls(
            time_s=np.ascontiguousarray(time_s, np.float64),
            current_a=np.ascontiguousarray(current_a, np.float64),
            charge_ah=np.ascontiguousarray(charge_ah, np.float64),
            voltage_v=_matrix(voltage_v),
            temperature_c=np.empty((rows, 0)) if temperature_c is None else _matrix(temperature_c),
            pack_voltage_v=np.full(rows, np.nan),
            balancing=np.empty((rows, 0), np.bool_),
            bms_soc=np.full(rows, np.nan) if bms_soc is None else np.ascontiguousarray(bms_soc, np.float64),
        )


def sensor_of_cells(cells: int, sensors: int) -> np.typing.NDArray[np.intp]:
    """For each cell, the index of the temperature sensor that stands for it."""
    return np.arange(cells) * sensors // cells


def _matrix(values: Floats) -> Floats:
    return np.ascontiguousarray(values[:, None] if values.ndim == 1 else values, np.float64)
