"""Samples as spool records, and those as rows for the database.

A payload is `_SHAPE`, the pack's name, and little-endian arrays: times in ms, the pack's figures, each
cell's voltage, each cell's SOC, the numbers of the rows that bring slow values, and those values. Since
version 2 of the spool, the BMS's SOC follows them.
"""

import struct
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.common.arrays import Ints
from packwatch.records.state import Samples
from packwatch.storage import columns
from packwatch.storage.spool import Record

EPOCH = datetime.fromtimestamp(0, UTC)
SLOW_EVERY_MS = 10_000
_SHAPE = struct.Struct("<IIII")  # bytes of name, rows, cells, rows with slow values
_RECORD_BYTES = 200_000
_FIGURES = columns.PACK[: columns.PACK.index("bms_soc")]
_MEDIAN_OF = [columns.SLOW.index(name.removeprefix("median_")) for name in columns.SLOW_MEDIANS]


class Encoder:
    """For one pack."""

    def __init__(self, pack: str) -> None:
        self._name = pack.encode()
        self._slot = -1

    def encode(self, samples: Samples) -> list[Record]:
        """Leaves out the samples whose time cannot be true."""
        (dated,) = np.nonzero((samples.time_s >= columns.EARLIEST_S) & (samples.time_s < columns.LATEST_S))
        step = max(_RECORD_BYTES // (12 * samples.cells["voltage_v"].shape[1] + 200), 1)
        return [self._record(samples, dated[first : first + step]) for first in range(0, len(dated), step)]

    def _record(self, samples: Samples, rows: Ints) -> Record:
        time_ms = np.rint(samples.time_s[rows] * 1000).astype("<i8")
        slots = time_ms // SLOW_EVERY_MS
        slow_rows = np.flatnonzero(np.diff(slots, prepend=self._slot))
        self._slot = slots[-1]
        with np.errstate(over="ignore"):
            arrays = (
                time_ms,
                np.array([samples.pack[name][rows] for name in _FIGURES], "<f4").T,
                samples.cells["voltage_v"][rows].astype("<f4"),
                samples.cells["soc"][rows].astype("<f4"),
                slow_rows.astype("<i4"),
                np.array([samples.cells[name][rows[slow_rows]] for name in columns.SLOW], "<f4").swapaxes(
                    0, 1
                ),
                samples.pack["bms_soc"][rows].astype("<f4"),
            )
        shape = _SHAPE.pack(len(self._name), *arrays[2].shape, len(slow_rows))
        return Record(len(rows), b"".join((shape, self._name, *(array.tobytes() for array in arrays))))


@dataclass(frozen=True)
class Rows:
    """One record, in the order of the tables' columns."""

    pack: str
    cells: int
    times: list[datetime]
    samples: list[list[Any]]
    slow: dict[datetime, list[Any]]


def decode(record: Record) -> Rows:
    name_bytes, rows, cells, slow_count = _SHAPE.unpack_from(record.payload)
    at = _SHAPE.size + name_bytes
    pack = record.payload[_SHAPE.size : at].decode()

    def take(dtype: str, *shape: int) -> NDArray[Any]:
        nonlocal at
        array = np.ndarray(shape, dtype, record.payload, at)
        at += array.nbytes
        return array

    times = [EPOCH + timedelta(milliseconds=ms) for ms in take("<i8", rows).tolist()]
    figures = _storable(take("<f4", rows, len(_FIGURES)))
    voltage_v, soc = _storable(take("<f4", rows, cells)), take("<f4", rows, cells)
    soc = np.where(np.abs(soc) < 3, soc, np.nan)
    slow_rows = take("<i4", slow_count).tolist()
    slow = _storable(take("<f4", slow_count, len(columns.SLOW), cells))
    bms_soc = _storable(take("<f4", rows)) if at < len(record.payload) else np.full(rows, np.nan)

    across = (np.fmin.reduce(voltage_v, 1), np.fmax.reduce(voltage_v, 1), _median(voltage_v), _median(soc))
    scalars = _listed(np.column_stack((figures, bms_soc, *across)))
    arrays = zip(_listed(voltage_v), _listed(np.rint(soc * columns.SOC_STEPS), np.int16), strict=True)
    medians = _listed(_median(slow[:, _MEDIAN_OF]))
    return Rows(
        pack,
        cells,
        times,
        [[*first, *last] for first, last in zip(scalars, arrays, strict=True)],
        {times[row]: [*m, *s] for row, m, s in zip(slow_rows, medians, _listed(slow), strict=True)},
    )


def _storable(values: NDArray[Any]) -> NDArray[Any]:
    """PostgreSQL raises an error where a mean overflows or underflows, which would stop the roll-ups."""
    size = np.abs(values)
    return np.where(size < 1e15, np.where(size < 1e-15, 0, values), np.nan)


def _median(values: NDArray[Any]) -> NDArray[Any]:
    """Of the known values along the last axis. NaN sorts last, and this is much quicker than nanmedian."""
    known = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    middle = np.concatenate(((known - 1) // 2, known // 2), axis=-1)
    return np.asarray(np.take_along_axis(np.sort(values), middle, -1).mean(-1))


def _listed(values: NDArray[Any], dtype: type = np.float32) -> list[Any]:
    """Nested lists, with None for NaN."""
    unknown = np.isnan(values)
    numbers: NDArray[Any] = np.where(unknown, 0, values).astype(dtype)
    listed: list[Any] = (np.where(unknown, np.array(None), numbers) if unknown.any() else numbers).tolist()
    return listed
