"""Some of a table's rows, from which to judge its columns."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.sources.tables import fields
from packwatch.sources.tables.column import Column

Rows = list[list[str]]
_OVERLOAD = 1e30


@dataclass(frozen=True, slots=True)
class Sample:
    rows: Rows
    all_rows: Callable[[], Iterator[list[str]]]
    """Reads the whole table again, for what the first rows cannot settle."""
    decimal: fields.Decimal = "point"

    def texts(self, column: Column) -> list[str]:
        """Those that are not missing."""
        texts = (row[column.index] for row in self.rows)
        return [text for text in texts if text and not fields.is_missing(text)]

    def values(self, column: Column) -> Floats:
        """As written, for every row."""
        return np.array([self.value(row, column) for row in self.rows])

    def value(self, row: list[str], column: Column) -> float:
        if text := row[column.index]:
            with suppress(ValueError):
                if abs(value := fields.number(text, self.decimal, column.role, column.unit)) < _OVERLOAD:
                    return value
        return np.nan


def typical(values: Floats) -> float:
    """The median size of the values that are neither missing nor zero, or 0."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 0.0
