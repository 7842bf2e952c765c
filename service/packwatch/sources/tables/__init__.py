"""Tables of time, current and voltage."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from packwatch.sources.files import InputFile, Paths, Progress, in_turn
from packwatch.sources.table_options import TableOptions
from packwatch.sources.tables.table import Table

__all__ = ["Table", "TableOptions", "load_table", "read_tables"]
_DEFAULT = TableOptions()


def read_tables(
    paths: Paths, options: TableOptions = _DEFAULT, progress: Progress | None = None
) -> Iterator[Table]:
    for file, report in in_turn(paths, progress):
        yield load_table(file.path, options)
        report()


def load_table(path: Path | str, options: TableOptions = _DEFAULT) -> Table:
    with InputFile(path) as file:
        header, *lines = (
            b"".join(file.blocks()).decode().replace(",\n", ",nan\n").replace(",,", ",nan,").splitlines()
        )
    names, values = header.split(","), np.loadtxt(lines, delimiter=",", ndmin=2)

    def columns(ending: str) -> np.ndarray:
        return np.ascontiguousarray(values[:, [name.endswith(ending) for name in names]])

    ah = columns("ah").ravel()
    time_s = values[:, 0] - values[0, 0]
    return Table(
        time_s,
        columns("current_a").ravel(),
        columns("_v"),
        columns("_c"),
        ah if np.isfinite(ah).any() else None,
    )
