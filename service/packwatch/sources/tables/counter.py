"""A net Ah counter from whichever kind a cycler keeps.

Some count up for charge and down for discharge, some count up either way, and some keep one counter for
each direction. Any of them may start again at a step or a cycle.
"""

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.sources.tables.sparse import filled

_RESET_SHARE = 0.002
"""A fall to zero of less than this share of the counter's range is taken for ordinary counting."""
_MINOR_SHARE = 0.001
"""With less of the charge than this, a direction says too little about how it is counted."""


class Counter:
    """Follows one file's counter from chunk to chunk, and goes on from `start_ah` if that is given."""

    def __init__(self, is_net: bool, start_ah: float | None = None) -> None:
        self.is_net = is_net
        self.newest_ah = start_ah
        self._last: Floats | None = None
        self._current_a = 0.0
        self._direction = 1.0
        self._largest_ah = 0.0
        self._agreement = np.zeros(2)  # counted times flowed, when charging and when discharging
        self._flowed_ah = np.zeros(2)

    def net_ah(self, counted: Floats, current_a: Floats, step_s: Floats) -> Floats | None:
        """`counted` has one column, or two for charge and discharge. None until a value has been seen."""
        known = np.isfinite(counted).any(axis=1)
        if self._last is None:
            if not known.any():
                return None
            self._last = np.nan_to_num(counted[known.argmax()])
        if self.newest_ah is None:
            self.newest_ah = float(self._last[0]) if self.is_net else 0.0
        values = filled(np.vstack((self._last, counted)))
        current_a = np.nan_to_num(current_a)
        largest_a = np.maximum(np.abs(current_a), np.abs(np.append(self._current_a, current_a[:-1])))
        reach_ah = largest_a * step_s / 3600
        if counted.shape[1] == 2:
            gains = _rises(values[:, 0], reach_ah) - _rises(values[:, 1], reach_ah)
        else:
            gains = self._gains(values[:, 0], current_a, current_a * step_s / 3600, reach_ah)
        if np.array_equal(gains, np.diff(values[:, 0])):  # nothing to undo, so keep every digit
            net: Floats = values[1:, 0] + (self.newest_ah - values[0, 0])
        else:
            net = np.cumsum(gains) + self.newest_ah
        self._last, self._current_a, self.newest_ah = values[-1], current_a[-1], float(net[-1])
        return np.where(known, net, np.nan)

    def _gains(self, values: Floats, current_a: Floats, flowed_ah: Floats, reach_ah: Floats) -> Floats:
        after, change = values[1:], np.diff(values)
        self._largest_ah = max(self._largest_ah, np.abs(values).max())
        leapt = np.abs(change) > 2 * reach_ah + _RESET_SHARE * self._largest_ah
        reset = leapt & (np.abs(after) <= 1.5 * reach_ah) & (np.abs(after) < np.abs(values[:-1]))
        gains: Floats = np.where(reset, after, change)

        for side, rows in enumerate((flowed_ah > 0, flowed_ah < 0)):
            size_ah = np.abs(flowed_ah[rows])
            self._agreement[side] += np.clip(gains[rows], -size_ah, size_ah) @ np.sign(flowed_ah[rows])
            self._flowed_ah[side] += size_ah.sum()
        clear = np.abs(self._agreement) > np.maximum(
            0.2 * self._flowed_ah, _MINOR_SHARE * self._flowed_ah.sum()
        )
        if self.is_net or not (clear.all() and self._agreement.prod() < 0):
            if not self.is_net and values.min() >= 0 and self._agreement[1] < 0 and not clear[0]:
                return -_rises(values, reach_ah)
            return -gains if self._agreement.sum() < -0.2 * self._flowed_ah.sum() else gains
        direction = filled(
            np.append(self._direction, np.where(current_a == 0, np.nan, np.sign(current_a)))[:, None]
        )
        self._direction = direction[-1, 0]
        return _rises(values, reach_ah) * direction[1:, 0]


def _rises(values: Floats, reach_ah: Floats) -> Floats:
    """What a counter that only counts up has gained in each row."""
    before, after = np.abs(values[:-1]), np.abs(values[1:])
    reset = (after < before) & ((after < 0.5 * before) | (after <= 1.5 * reach_ah))
    return np.where(reset, after, after - before)


def pace(net_ah: Floats, current_a: Floats, step_s: Floats) -> float | None:
    """Charge counted over charge that flowed: near 1 if all units are right, None if too little flowed."""
    counted, flowed = np.abs(np.diff(net_ah)), np.abs(current_a * step_s / 3600)[1:]
    usable = np.isfinite(counted) & np.isfinite(flowed) & (step_s[1:] <= 10 * np.median(step_s))
    counted, flowed = counted[usable], flowed[usable]
    if flowed.sum() > 0 and (np.count_nonzero(counted) >= 5 or (not counted.any() and flowed.sum() > 0.1)):
        return float(counted.sum() / flowed.sum())
    return None
