"""`packwatch.read`."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from packwatch.common.errors import InputError, suggest
from packwatch.daemon.config import load_config
from packwatch.pipeline.settings import PackSettings
from packwatch.records.readings import Readings
from packwatch.replay.log import Log, Origin
from packwatch.replay.run import DATED_SINCE_S
from packwatch.sources.logs import is_log, read_logs
from packwatch.sources.table_options import ROLES, TableOptions
from packwatch.sources.tables import optional_column, read_tables

AnyPath = str | PathLike[str]


def read(
    path: AnyPath | Iterable[AnyPath],
    *,
    config: AnyPath | None = None,
    pack: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    current_positive: Literal["charge", "discharge"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a table or a CAN log, or several in a row, into memory.

    Args:
        path: Whatever `packwatch replay` reads.
        config: The configuration file. A CAN log needs one.
        pack: Which of its packs, if it has several.
        columns: A table's column by role, such as `{"voltage": "Accu {n}"}`.
        units: A unit by role, such as `{"current": "mA"}`.
        current_positive, decimal, date_order, sheet: As the flags of those names.

    Raises:
        InputError: If a file cannot be read.
    """
    paths, settings = paths_of(path), load_config(Path(config)).pack(pack) if config else None
    if is_log(paths[0]):
        return _decoded(paths, settings)
    for name, value, known in (
        *(("a role", role, ROLES) for role in (*(columns or ()), *(units or ()))),
        ("current_positive", current_positive, ("charge", "discharge")),
        ("decimal", decimal, ("point", "comma")),
        ("date_order", date_order, ("dmy", "mdy")),
    ):
        if value is not None and value not in known:
            raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), known)}")
    options = TableOptions(columns or {}, units or {}, current_positive, decimal, date_order, sheet)
    tables = list(read_tables(paths, options, None))
    time_s, current_a, voltage_v, temperature_c = (
        np.concatenate([getattr(table, name) for table in tables])
        for name in ("time_s", "current_a", "voltage_v", "temperature_c")
    )
    log = Log(time_s, current_a, voltage_v, temperature_c if temperature_c.size else None)
    log.start_unix_s = tables[0].start_unix_s
    log._origin = Origin(paths, settings, bms_soc=optional_column(tables, "bms_soc"))
    return log


def paths_of(path: AnyPath | Iterable[AnyPath]) -> list[Path]:
    try:
        paths = [Path(path)] if isinstance(path, str | PathLike) else [Path(each) for each in path]
    except TypeError:
        paths = []
    if not paths or hasattr(path, "iloc"):
        raise InputError(
            f"A {type(path).__name__} names no file. Give a path or a list of paths; "
            "arrays go into packwatch.Log(time_s, current_a, voltage_v)."
        )
    return paths


def _decoded(paths: list[Path], settings: PackSettings | None) -> Log:
    from packwatch.signals.decoder import Decoder

    if settings is None or settings.signals is None:
        raise InputError(
            f"{paths[0]} is a CAN log, which needs decoding. Give config= with a [packs.signals] table, "
            "which `packwatch init` writes."
        )
    decoder = Decoder(settings.signals, settings.cells, settings.load_model())
    pieces = [rows for frames in read_logs(paths, None) for rows in decoder.stream(frames)]
    rows = Readings.joined([*pieces, decoder.flush()])
    if not len(rows):
        raise InputError(f"{paths[0]}: none of its frames gave a reading. `packwatch check` says why.")
    degrees = rows.temperature_c if rows.temperature_c.size else None
    log = Log(rows.time_s - rows.time_s[0], rows.current_a, rows.voltage_v, degrees)
    log.start_unix_s = float(rows.time_s[0]) if rows.time_s[0] >= DATED_SINCE_S else None
    log._origin = Origin(paths, settings, decoder, rows, rows.bms_soc)
    return log
