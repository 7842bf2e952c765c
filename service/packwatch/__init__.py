"""A real-time battery pack monitor that says which cell is weak, and why.

The names in `__all__` are the whole public Python interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from packwatch.cell import CellModel, load_model
    from packwatch.pipeline.batch import estimate
    from packwatch.records.estimates import Estimates

__all__ = ["CellModel", "Estimates", "InputError", "estimate", "load_model"]

# Imported on first use, so that the command line starts without NumPy and numba.
_HOMES = {
    "CellModel": "cell",
    "Estimates": "records.estimates",
    "estimate": "pipeline.batch",
    "load_model": "cell",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'packwatch' has no attribute {name!r}")
    return getattr(import_module(f"packwatch.{_HOMES[name]}"), name)
