"""When a checkpoint is worth the wear on the disk."""

import math

import numpy as np

from packwatch.common.arrays import Floats

SOC_STEP = 0.002
"""A cell's SOC that has moved this far is saved at the next chance."""
SLOW_EVERY_S = 300.0
"""How long all else may wait. It takes hours to learn, so a kill loses nothing of note."""


class SavePolicy:
    def __init__(self) -> None:
        self._soc: Floats | float = math.nan
        self._saved_s = -math.inf

    def is_due(self, soc: Floats, now_s: float) -> bool:
        """Whether state that has changed is to be written now."""
        moved = (np.abs(soc - self._soc) >= SOC_STEP) | (np.isnan(soc) != np.isnan(self._soc))
        return bool(moved.any()) or now_s - self._saved_s >= SLOW_EVERY_S

    def note_saved(self, soc: Floats, now_s: float) -> None:
        self._soc, self._saved_s = soc, now_s
