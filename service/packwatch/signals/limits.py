"""Which values can be readings at all. The range that a DBC declares is too often wrong to be used."""

import math
from typing import NamedTuple

from packwatch.cell.model import CellModel
from packwatch.signals.layout import Quantity, Signal


class Limits(NamedTuple):
    possible: tuple[float, float]
    """Wide enough for a failing cell or a broken sense wire, which must reach the alerts."""
    ordinary: tuple[float, float]

    def of(self, signal: Signal) -> tuple[float, float]:
        """The values to accept from one signal.

        Senders mark "no reading" with the ends of the raw range, such as 0 or 0xFFFF. An end is
        therefore dropped unless it decodes to an ordinary value.
        """
        low, high = self.possible
        if signal.is_float:
            return low, high
        ends, margin = signal.ends, abs(signal.scale) / 2
        if ends[0] < self.ordinary[0]:
            low = max(low, ends[0] + margin)
        if ends[1] > self.ordinary[1]:
            high = min(high, ends[1] - margin)
        return low, high


ANY = Limits((-math.inf, math.inf), (-math.inf, math.inf))


def limits_for(model: CellModel, cells: int, max_current_a: float | None = None) -> dict[Quantity, Limits]:
    empty, full, one_c = model.min_voltage_v, model.max_voltage_v, model.capacity_ah
    # Small packs are raced at tens of C, but few of any size pass 1,500 A.
    most_a = max_current_a or min(max(1500.0, 10 * one_c), 100 * one_c)
    return {
        "cell_voltage": Limits((0.2 * empty, 1.25 * full), (empty, full)),
        "current": Limits((-most_a, most_a), (-one_c, one_c)),
        "temperature": Limits((-60.0, 200.0), (-30.0, 60.0)),
        # Loose, so that a wrong number of cells shows as a difference from their sum.
        "pack_voltage": Limits((0.2 * empty * cells, 20 * full * cells), (empty * cells, full * cells)),
        "soc": Limits((0.0, 1.01), (0.0, 1.005)),
        "balancing": ANY,
    }
