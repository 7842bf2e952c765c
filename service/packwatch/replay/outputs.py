"""The files that a replay writes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import orjson

from packwatch.common.errors import InputError
from packwatch.records import cycles
from packwatch.records.state import Samples

_COLUMNS = {"voltage_v": 5, "soc": 6, "soc_sigma": 6, "r0_ohm": 9, "capacity_ah": 5}
"""With the decimals that each keeps."""
CSV_HEADER = ",".join(("time_s", "cell", *_COLUMNS)).encode() + b"\n"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if all goes well. A device or a pipe is written directly."""
    direct = path.exists() and not path.is_file()
    target = path if direct else path.resolve()
    draft = target if direct else target.with_name(f".{target.name}.part")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another path.") from None
    try:
        with file:
            yield file
        if not direct:
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)


def csv_rows(samples: Samples, first_s: float) -> bytes:
    """A line for each time and cell. What is not known is left empty."""
    times, cells = samples.cells["soc"].shape
    rows = np.empty((times, cells, 2 + len(_COLUMNS)))
    rows[:, :, 0] = (samples.time_s - first_s).round(6)[:, None]
    rows[:, :, 1] = np.arange(1, cells + 1)
    for position, (name, decimals) in enumerate(_COLUMNS.items(), 2):
        rows[:, :, position] = samples.cells[name].round(decimals)
    # orjson prints numbers some twenty times faster than the csv module, and a row of them is nearly CSV.
    text = orjson.dumps(rows.reshape(times * cells, -1), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[2:-2].replace(b"],[", b"\n").replace(b".0,", b",").replace(b"null", b"") + b"\n"


def cycles_csv(rows: list[cycles.Cycle]) -> bytes:
    lines = [cycles.COLUMNS, *([row.get(name) for name in cycles.COLUMNS] for row in rows)]
    return "".join(",".join("" if v is None else str(v) for v in line) + "\n" for line in lines).encode()
