"""Functions of SOC: the forms that a model file may give them in, and making an OCV curve monotone."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from packwatch.cell.model import SOC_GRID
from packwatch.cell.zero_state import five_terms
from packwatch.common.arrays import Floats, Ints

FORMULAS: dict[str, Callable[[Floats, int], Floats]] = {
    "polynomial": lambda soc, count: np.vander(soc, count, increasing=True).astype(float),
    "chebyshev": lambda soc, count: chebyshev.chebvander(2 * soc - 1, count - 1).astype(float),
    "five_term": lambda soc, count: five_terms(soc),
}
"""Each formula's terms at the given SOCs, as (SOCs, count): a curve is those times its coefficients."""

LEAST_RISE = 1e-3
"""An OCV curve rises by at least this share of its voltage per unit of SOC, so that it has an inverse."""


def increasing(volts: Floats) -> Floats:
    """The nearest curve on `SOC_GRID` that rises throughout, by pooling adjacent violators."""
    ramp = LEAST_RISE * np.median(volts) * SOC_GRID
    means: list[float] = []
    sizes: list[int] = []
    for mean in (volts - ramp).tolist():
        size = 1
        while means and means[-1] > mean:
            mean = (mean * size + means[-1] * sizes[-1]) / (size + sizes[-1])
            size += sizes.pop()
            means.pop()
        means.append(mean)
        sizes.append(size)
    return np.asarray(np.repeat(means, sizes) + ramp)


def middle_and_half_gap(discharge_v: Floats, charge_v: Floats) -> tuple[Floats, Floats]:
    """`ocv_v` and `hysteresis_v` from the two branches. Where they cross, both take their mean."""
    middle_v = (discharge_v + charge_v) / 2
    low_v, high_v = increasing(np.minimum(discharge_v, middle_v)), increasing(np.maximum(charge_v, middle_v))
    return (low_v + high_v) / 2, np.maximum(high_v - low_v, 0.0) / 2


def corners(values: Floats, tolerance: float) -> Ints:
    """Few indices between which straight lines stay within the tolerance of evenly spaced values."""
    kept = [0, len(values) - 1]
    while True:
        miss = np.abs(np.interp(np.arange(len(values)), kept, values[kept]) - values)
        if miss.max() <= tolerance:
            return np.array(kept)
        kept = sorted([*kept, int(miss.argmax())])
