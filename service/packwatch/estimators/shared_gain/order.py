"""Medians and quantiles over the cells, for kernels that may not make an array."""

import math

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.common.jit import helper


@helper
def quantile(values: Floats, share: float, work: Floats) -> float:
    """As `np.nanquantile`, by Hoare's selection. `work` is scratch space, and may be `values`."""
    count = 0
    for index in range(len(values)):
        value = work[count] = values[index]
        count += value == value
    if count == 0:
        return math.nan
    place = share * (count - 1)
    rank, first, last = int(place), 0, count
    while last - first > 1:
        pivot = work[(first + last) // 2]
        under = _partition(work, first, last, pivot)
        if rank < under:
            last = under
        else:
            first = _partition(work, under, last, np.nextafter(pivot, math.inf))
            if rank < first:
                break
    following = math.inf if rank + 1 < count else work[rank]
    for index in range(rank + 1, count):
        following = min(following, work[index])
    found: float = work[rank] + (place - rank) * (following - work[rank])
    return found


@helper
def _partition(work: Floats, first: int, last: int, pivot: float) -> int:
    """Move the values under the pivot to the front, with no branch to mispredict. Returns where they end."""
    end = first
    for index in range(first, last):
        value = work[index]
        work[index], work[end] = work[end], value
        end += value < pivot
    return end
