"""The step in which a BMS rounds its voltages, which for many is 10 or 20 mV."""

import math

from packwatch.common.arrays import Floats, Record
from packwatch.common.jit import helper, inline

COARSEST_V = 0.025


@helper
def follow_rounding(shared: Record, place: Record, voltage_v: Floats) -> None:
    """The resolution is the least that two readings have lately differed by, if they differed at all."""
    least_v, before_v = math.inf, shared.first_cell_v
    for cell in range(len(voltage_v)):
        apart_v, before_v = abs(voltage_v[cell] - before_v), voltage_v[cell]
        least_v = min(least_v, apart_v) if 1e-5 < apart_v < COARSEST_V * place.scale else least_v
    shared.first_cell_v = voltage_v[0]
    if least_v < math.inf:
        shared.resolution_v = min(least_v, 1.02 * shared.resolution_v or math.inf)


@inline
def rounding_v(shared: Record, place: Record) -> float:
    """The sigma of the difference of two rounded readings, beyond the noise that any reading is allowed.

    No mean takes it away while the voltage stays within one step.
    """
    sigma_v: float = max(shared.resolution_v - shared.noise.reading_v * place.scale, 0.0) / math.sqrt(6)
    return sigma_v
