"""The habits of a real BMS, which an estimator's assumptions leave out."""

import math
from dataclasses import dataclass

import numpy as np

from packwatch.common.arrays import Bools, Floats


@dataclass(frozen=True, slots=True, kw_only=True)
class Balancer:
    """Bleeds each cell that is `above_v` over the lowest, unless the pack is being discharged."""

    bleed_c: float = 0.002
    above_v: float = 0.01
    from_soc: float = 0.85
    on_s: float = 30.0
    """It is then off for as long."""
    dip_v: float = 0.0
    """What the bleed current drops in the cell's sense leads."""
    shared_leads: bool = True
    """Whether each neighbour then reads half of the dip high."""
    mapped: bool = False
    """Whether the readings say which cells are bled."""

    def is_on(self, time_s: Floats) -> Bools:
        return time_s % (2 * self.on_s) < self.on_s

    def lead_drop_v(self, bled: Bools) -> Floats:
        drop_v = np.where(bled, self.dip_v, 0.0)
        if self.shared_leads:
            drop_v[:, 1:] -= self.dip_v / 2 * bled[:, :-1]
            drop_v[:, :-1] -= self.dip_v / 2 * bled[:, 1:]
        return drop_v


@dataclass(frozen=True, slots=True, kw_only=True)
class Bms:
    """By default it is tidy: always awake, with every cell read afresh at the instant of the current."""

    cells_per_module: int = 12
    hold_s: float = 0.0
    """How long a cell's value is repeated before it is read again."""
    skew_s: float = 0.0
    """How long before the current the last module is read. The first is read with it."""
    current_step_a: float = 0.0
    link_share: float = 0.0
    """The link that is measured with the first cell of each further module, as a share of R0."""
    balancer: Balancer | None = None
    sleeps_after_s: float = math.inf
    """How long into a rest the rows stop."""
    unseen_charges: float = 0.0
    """The share of charges that give no rows."""
    has_current: bool = True


class Scanner:
    """Turns what the cells were at each row into what the BMS shows then. Takes the rows in order."""

    def __init__(self, bms: Bms, cells: int, step_s: float) -> None:
        module = np.arange(cells) // bms.cells_per_module
        self._lag_rows = bms.skew_s / step_s * module / max(module[-1], 1)
        self._hold_rows = max(bms.hold_s / step_s, 1.0)
        self._past_v: Floats | None = None
        self._shown_v = np.full((1, cells), np.nan)

    def skewed(self, voltage_v: Floats) -> Floats:
        """A module that is read between two rows gets a blend of them."""
        if not self._lag_rows.any() or not len(voltage_v):
            return voltage_v
        whole, part = np.divmod(self._lag_rows, 1)
        depth = int(whole.max()) + 1
        past_v = np.repeat(voltage_v[:1], depth, axis=0) if self._past_v is None else self._past_v
        volts = np.concatenate((past_v, voltage_v))
        self._past_v = volts[-depth:]
        rows = np.arange(depth, len(volts))[:, None] - whole.astype(int)
        later_v, earlier_v = (np.take_along_axis(volts, each, axis=0) for each in (rows, rows - 1))
        blend_v: Floats = later_v + part * (earlier_v - later_v)
        return blend_v

    def held(self, first_row: int, read_v: Floats) -> Floats:
        if self._hold_rows == 1 or not len(read_v):
            return read_v
        is_read = np.diff(np.arange(first_row - 1, first_row + len(read_v)) // self._hold_rows) > 0
        latest = np.maximum.accumulate(is_read * np.arange(1, len(read_v) + 1))
        shown_v: Floats = np.concatenate((self._shown_v, read_v))[latest]
        self._shown_v = shown_v[-1:]
        return shown_v
