"""`packwatch.diagnose`."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from packwatch.analysis.reading import AnyPath, paths_of
from packwatch.cell.model import CellModel
from packwatch.common.errors import InputError
from packwatch.common.tabular import Rows
from packwatch.common.validation import checked
from packwatch.daemon.config import load_config
from packwatch.pipeline.settings import PackSettings
from packwatch.records import cycles
from packwatch.records.cycles import Cycle
from packwatch.records.estimates import Estimates, joined
from packwatch.records.state import Alert, CellState, PackState, Samples
from packwatch.replay.log import Log
from packwatch.replay.run import Replay, pack_name
from packwatch.replay.verdict import as_text
from packwatch.sources.table_options import TableOptions


@dataclass(frozen=True, slots=True, repr=False)
class Result:
    """What `diagnose` found. `alerts`, `cells`, `cycles` and `estimates` each have `to_pandas()`."""

    state: PackState
    """What `--summary` writes."""
    alerts: Rows[Alert]
    """Every alert of the run, cleared ones too, each with `raised_s`."""
    cells: Rows[CellState]
    cycles: Rows[Cycle]
    """What `--cycles` writes."""
    estimates: Estimates
    """With time from the first sample."""
    duration_s: float

    def __repr__(self) -> str:
        return as_text(self.state, self.duration_s)


def diagnose(
    log: Log | AnyPath | Iterable[AnyPath],
    *,
    model: CellModel | AnyPath | None = None,
    capacity_ah: float | None = None,
    config: AnyPath | None = None,
    pack: str | None = None,
    every_s: float = 60.0,
    **settings: Any,
) -> Result:
    """Say which cells are weak, and why, exactly as `packwatch replay` does.

    Args:
        log: From `read`, of your own arrays, or the files themselves, which are then streamed.
        model: A preset's name, a model file, or the result of `load_model`.
        capacity_ah: Of one series position.
        config: A configuration file, in place of those two. The default is the one that `log` was read with.
        pack: Which of its packs, or else a name for the pack.
        every_s: Thins `estimates`, never the estimation. 0 keeps every sample.
        settings: Other keys of `[[packs]]`, such as `estimator`, `initial_soc` or `cells_per_module`.

    Raises:
        InputError: If a file or an argument is not as described.
    """
    if not 0 <= every_s < float("inf"):
        raise InputError(f"every_s is {every_s}. Give a number of seconds that is 0 or more.")
    source = log if isinstance(log, Log) else paths_of(log)
    configured = source._origin.settings if isinstance(source, Log) else None
    if config is not None:
        configured = load_config(Path(config)).pack(pack)
    if model is None and configured is None:
        raise InputError("Give model= (`packwatch models` lists the presets) with capacity_ah=, or config=.")
    loaded = model if isinstance(model, CellModel) else None
    if loaded and capacity_ah is not None:
        raise InputError("The model is loaded already. Give capacity_ah to load_model, and not here.")
    settings |= {"model": model and str(loaded.name if loaded else model), "capacity_ah": capacity_ah}
    given = {key: value for key, value in settings.items() if value is not None}
    keys: PackSettings | dict[str, Any]
    if configured:
        keys = checked(PackSettings, dict(configured) | given, "diagnose")
    else:
        paths = source._origin.paths if isinstance(source, Log) else source
        keys = given | {"name": pack or (pack_name(paths[0]) if paths else "pack")}

    run = Replay(source, keys, TableOptions(), model=loaded)
    run.count_cycles()
    estimates = joined([_estimates(samples, run.first_s or 0.0) for samples in run.samples(every_s)])
    state = run.summary()
    return Result(
        state,
        Rows(state["alerts"], (*Alert.__annotations__, "raised_s")),
        Rows(state["cells"], CellState.__annotations__),
        Rows(run.cycles(), cycles.COLUMNS),
        estimates,
        run.duration_s,
    )


def _estimates(samples: Samples, first_s: float) -> Estimates:
    columns = samples.pack | samples.cells | {"time_s": samples.time_s - first_s}
    return Estimates(*(columns[field.name] for field in fields(Estimates)))
