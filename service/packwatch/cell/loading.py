"""Finding a cell model by preset name or by path."""

import math
from pathlib import Path

from packwatch.cell.model import CellModel
from packwatch.cell.reading import read_model
from packwatch.common.errors import InputError, suggest

PRESET_FOLDER = Path(__file__).with_name("presets")


def presets() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in PRESET_FOLDER.glob("*.toml")))


def is_preset(model: str | Path) -> bool:
    """Whether this names a preset. A `Path` never does, so any file can be asked for."""
    return isinstance(model, str) and model.strip().lower() in presets()


def load_model(model: str | Path, capacity_ah: float | None = None) -> CellModel:
    """A preset such as "nmc" or "lfp", or a model file such as `packwatch fit` writes.

    With `capacity_ah` the model is scaled to that capacity, as if cells were joined in parallel.
    Without it, it keeps the capacity of the cell that it was fitted to.
    """
    if capacity_ah is not None and not (math.isfinite(capacity_ah) and capacity_ah > 0):
        raise InputError(f"capacity_ah: must be above zero, not {capacity_ah:g}. Give one cell's, in Ah.")
    path = presets()[str(model).strip().lower()] if is_preset(model) else Path(model).expanduser()
    if not path.suffix and not path.exists():
        raise InputError(f"model {str(model)!r}: is no preset and no file. {suggest(path.name, presets())}")
    found = read_model(path)
    return found if capacity_ah is None else found.scaled_to(float(capacity_ah))
