"""A real-time battery pack monitor that says which cell is weak, and why.

The names in `__all__` are the whole public Python interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from packwatch.analysis.diagnosing import Result, diagnose
    from packwatch.analysis.reading import read
    from packwatch.cell import CellModel, load_model
    from packwatch.pipeline.batch import estimate
    from packwatch.records.estimates import Estimates
    from packwatch.replay.log import Log

__all__ = [
    "CellModel",
    "Estimates",
    "InputError",
    "Log",
    "Result",
    "diagnose",
    "estimate",
    "load_model",
    "read",
]

# Imported on first use, so that the command line starts without NumPy and numba.
_HOMES = {
    "CellModel": "cell",
    "Estimates": "records.estimates",
    "Log": "replay.log",
    "Result": "analysis.diagnosing",
    "diagnose": "analysis.diagnosing",
    "estimate": "pipeline.batch",
    "load_model": "cell",
    "read": "analysis.reading",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'packwatch' has no attribute {name!r}")
    return getattr(import_module(f"packwatch.{_HOMES[name]}"), name)
