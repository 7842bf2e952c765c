"""When a checkpoint is worth the wear on the disk."""

import math

import numpy as np

from packwatch.common.arrays import Floats

SOC_STEP = 0.002
"""Counted charge is saved once it comes to this share of the capacity, since no voltage may show it again."""
SLOW_EVERY_S = 300.0
"""How long all else may wait. It takes hours to learn, so a kill loses nothing of note."""


class SavePolicy:
    """`counted` is the net charge since any fixed time, over the capacity."""

    def __init__(self) -> None:
        self._soc: Floats | float = math.nan
        self._counted, self._saved_s = 0.0, -math.inf

    def is_due(self, soc: Floats, soc_sigma: Floats, counted: float, now_s: float) -> bool:
        """Whether to write now. An SOC that only wanders within its sigma, as on a plateau, is no news."""
        revised = np.abs(soc - self._soc) >= np.maximum(soc_sigma, SOC_STEP)
        revised |= np.isnan(soc) != np.isnan(self._soc)
        is_old = now_s - self._saved_s >= SLOW_EVERY_S
        return is_old or abs(counted - self._counted) >= SOC_STEP or bool(revised.any())

    def note_saved(self, soc: Floats, counted: float, now_s: float) -> None:
        self._soc, self._counted, self._saved_s = soc, counted, now_s
