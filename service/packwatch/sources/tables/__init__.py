"""Tables of time, current and voltage: clean CSV, cyclers' exports and workbooks, through one reader."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.sources.files import Paths, Progress, in_turn
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.run import Run
from packwatch.sources.tables.table import Table
from packwatch.sources.tables.workbook import is_workbook, sheets_of

__all__ = ["Table", "TableOptions", "load_table", "read_tables"]

MAX_LOADED_VALUES = 100_000_000
_NO_FLAGS = TableOptions()


def read_tables(
    paths: Paths, options: TableOptions = _NO_FLAGS, progress: Progress | None = None
) -> Iterator[Table]:
    """The rows of the files in turn, as one run, in chunks that are never empty."""
    run = Run(options)
    for file, report in in_turn(paths, progress):
        if is_workbook(file):
            for name, sheet in sheets_of(file, options):
                yield from run.read(f"{file.path}, sheet {name!r}", sheet.blocks)
            report()
        else:
            for table in run.read(str(file.path), file.blocks):
                report()
                yield table


def load_table(path: Path | str, options: TableOptions = _NO_FLAGS) -> Table:
    """The whole of one file."""
    chunks, values = [], 0
    for chunk in read_tables(path, options):
        chunks.append(chunk)
        values += chunk.voltage_v.size + chunk.temperature_c.size + 3 * len(chunk)
        if values > MAX_LOADED_VALUES:
            raise InputError(
                f"{path}: has more than {MAX_LOADED_VALUES:,} values, the limit for a table that is held in "
                "memory. Use a shorter part of it."
            )
    return Table(
        time_s=np.concatenate([chunk.time_s for chunk in chunks]),
        current_a=np.concatenate([chunk.current_a for chunk in chunks]),
        voltage_v=np.concatenate([chunk.voltage_v for chunk in chunks]),
        temperature_c=np.concatenate([chunk.temperature_c for chunk in chunks]),
        ah=optional_column(chunks, "ah"),
        start_unix_s=chunks[0].start_unix_s,
        bms_soc=optional_column(chunks, "bms_soc"),
    )


def optional_column(chunks: list[Table], name: Literal["ah", "bms_soc"]) -> Floats | None:
    """The column of all chunks, with NaN for those that lack it. None if all do."""
    columns = [getattr(chunk, name) for chunk in chunks]
    if all(column is None for column in columns):
        return None
    return np.concatenate(
        [np.full(len(c), np.nan) if v is None else v for c, v in zip(chunks, columns, strict=True)]
    )
