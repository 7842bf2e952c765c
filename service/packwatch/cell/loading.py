"""Finding a cell model by preset name or by path."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

from packwatch.cell.chemistry import AUTO
from packwatch.cell.model import CellModel
from packwatch.cell.reading import read_model
from packwatch.common.errors import InputError, suggest

PRESET_FOLDER = Path(__file__).with_name("presets")


def presets() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in PRESET_FOLDER.glob("*.toml")))


def candidates(capacity_ah: float) -> dict[str, CellModel]:
    """The presets that `auto` chooses from: one for each chemistry."""
    return {model.name: model.scaled_to(capacity_ah) for model in _generic_presets()}


@cache
def _generic_presets() -> list[CellModel]:
    return [model for model in map(read_model, presets().values()) if model.generic]


def could_read(model: CellModel, low_v: float, high_v: float) -> bool:
    """Whether a string of such cells could ordinarily be at these voltages."""
    return 0.9 * model.min_voltage_v < low_v and high_v < 1.05 * model.max_voltage_v


def undecided(likeliest: CellModel, possible: Iterable[CellModel]) -> CellModel:
    """A model with the limits that hold whichever of the possible ones is right."""
    lows, highs = zip(*((model.min_voltage_v, model.max_voltage_v) for model in possible), strict=True)
    return replace(likeliest, min_voltage_v=min(lows), max_voltage_v=max(highs))


def is_preset(model: str | Path) -> bool:
    """Whether this names a preset. A `Path` never does, so any file can be asked for."""
    return isinstance(model, str) and model.strip().lower() in (AUTO, *presets())


def load_model(model: str | Path, capacity_ah: float | None = None) -> CellModel:
    """A preset such as "nmc" or "lfp", or a model file such as `packwatch fit` writes.

    "auto" leaves the chemistry to be told from the data.

    With `capacity_ah` the model is scaled to that capacity, as if cells were joined in parallel.
    Without it, it keeps the capacity of the cell that it was fitted to.
    """
    if capacity_ah is not None and not (math.isfinite(capacity_ah) and capacity_ah > 0):
        raise InputError(f"capacity_ah: must be above zero, not {capacity_ah:g}. Give one cell's, in Ah.")
    if isinstance(model, str) and model.strip().lower() == AUTO:
        if capacity_ah is None:
            raise InputError(
                "The model 'auto' needs the nameplate capacity of one series position: capacity_ah in the "
                "configuration, or --capacity-ah."
            )
        every = candidates(float(capacity_ah))
        return replace(undecided(every["nmc"], every.values()), name=AUTO, chemistry=AUTO)
    path = presets()[str(model).strip().lower()] if is_preset(model) else Path(model).expanduser()
    if not path.suffix and not path.exists():
        raise InputError(
            f"model {str(model)!r}: is no preset and no file. {suggest(path.name, [AUTO, *presets()])}"
        )
    found = read_model(path)
    return found if capacity_ah is None else found.scaled_to(float(capacity_ah))
