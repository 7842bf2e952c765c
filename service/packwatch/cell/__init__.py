"""The cell model: its equations, its file and the presets."""

from packwatch.cell.loading import load_model
from packwatch.cell.model import CellModel

__all__ = ["CellModel", "load_model"]
