"""The cell model: its equations, its file, the presets, and fitting it to laboratory data."""

from packwatch.cell.loading import load_model
from packwatch.cell.model import CellModel

__all__ = ["CellModel", "load_model"]
