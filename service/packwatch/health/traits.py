"""How far each cell stands from the rest of its pack in each slow trait, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from packwatch.cell.model import REFERENCE_C, CellModel
from packwatch.common.arrays import Bools, Floats
from packwatch.records.deviations import Deviation, Deviations
from packwatch.records.estimates import Estimates

FEW_CELLS = 5
"""With fewer, the pack's own scatter says nothing."""
_UNMAPPED_K = 8.0
_MAPPED_K = 3.0
"""How much colder than the rest of the pack, or than its own sensors say, a stretch of cells may be."""
_LEAST_ACTIVATION_K = 2500.0
_DECILE_SIGMAS = 1.28
_LEAST_LEAKED_SOC = 0.01


@dataclass(frozen=True, slots=True)
class Trait:
    """Each is (cells,), and NaN for a cell that cannot be judged."""

    effect: Floats
    """In the unit of the trait's rule. More is worse."""
    sigma: Floats
    noise: Floats
    """The sigma that the effect would have if the cell did not have this fault."""
    scatter: float
    """The robust sigma of the effect across the pack."""
    sigmas: Floats
    """The effect over the greater of those two."""
    seen: Bools | bool = True
    """Whether the plain evidence that this fault must leave is there."""

    @property
    def least(self) -> Floats:
        """What the effect is at the least."""
        return (self.effect - self.noise) * self.seen


def median(values: Floats) -> float:
    """Of those that are known, or NaN. Several times quicker than NumPy's on a pack."""
    known = np.sort(values[values == values])
    return float(known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2 if len(known) else np.nan


def from_estimates(estimates: Estimates, included: Bools, has_own_curve: bool) -> Deviations:
    """The differences between cells that were each estimated alone, with the whole of each one's sigma."""
    soc, r0_ohm, capacity_ah = (
        np.where(included, figure[0], np.nan)
        for figure in (estimates.soc, estimates.r0_ohm, estimates.capacity_ah)
    )
    if not has_own_curve:  # A filter that trusts a wrong curve reads each cell's error on it as a capacity.
        capacity_ah = capacity_ah * np.nan
    typical_ohm, typical_ah, unknown = median(r0_ohm), median(capacity_ah), np.full(len(soc), np.nan)

    def deviation(value: Floats, sigma: Floats) -> Deviation:
        return Deviation(value, sigma, sigma)

    with np.errstate(all="ignore"):
        return Deviations(
            soc=deviation(soc - median(soc), estimates.soc_sigma[0]),
            resistance=deviation(r0_ohm / typical_ohm - 1, estimates.r0_sigma_ohm[0] / typical_ohm),
            swing=deviation(
                typical_ah / capacity_ah - 1, estimates.capacity_sigma_ah[0] * typical_ah / capacity_ah**2
            ),
            leak_per_day=deviation(unknown, unknown),
            leaked_soc=unknown,
            stray_v=unknown,
            slope_error=1.0,
        )


def _against_pack(values: Floats, included: Bools) -> tuple[Floats, float]:
    """Each value over the typical cell's, and their scatter.

    Faults lie on the high side, so the scatter is taken from the low half of the pack, which is healthy even
    when a third of the cells are not. Of two cells, the better is the typical one.
    """
    values = np.where(included, values, np.nan)
    ordered = np.sort(values[values == values])
    count = len(ordered)
    if count < 2:
        return values * np.nan, 0.0
    scatter = (ordered[count // 2] - ordered[count // 10]) / _DECILE_SIGMAS if count >= FEW_CELLS else 0.0
    return values - ordered[(count - 1) // 2], float(scatter)


def _sigmas(effect: Floats, noise: Floats, scatter: float) -> Floats:
    return effect / np.maximum(noise, max(scatter, 1e-12))


def _logarithm(deviation: Deviation) -> Deviation:
    """Ratios are compared as logarithms, so that ten times the resistance is not ten times as vague."""
    ratio = np.maximum(1 + deviation.value, 0.05)
    per_ratio = 1 / np.maximum(ratio, 1)
    return Deviation(np.log(ratio), deviation.sigma * per_ratio, deviation.noise * per_ratio)


def resistance_trait(
    model: CellModel, deviations: Deviations, temperature_c: Floats, included: Bools
) -> Trait:
    """Resistance over what the cell's temperature, place in the string and capacity explain."""
    found, per_kelvin = _logarithm(deviations.resistance), 1 / (REFERENCE_C + 273.15) ** 2
    warmer_k = np.nan_to_num(temperature_c - median(temperature_c))
    ratio, _ = _against_pack(found.value + warmer_k * model.activation_k[0] * per_kelvin, included)
    # A cell that has lost electrode area has gained resistance in proportion, and that is one fault.
    shrunk, _ = _against_pack(_logarithm(deviations.swing).value, included)
    ratio -= np.minimum(np.fmax(shrunk, 0), np.maximum(ratio, 0))
    # A preset's activation energy is a guess, so part of a measured difference stays uncertain too.
    allowed_k = _MAPPED_K + np.abs(warmer_k) / 2 if warmer_k.any() else _UNMAPPED_K
    allowed = allowed_k * max(model.activation_k[0], _LEAST_ACTIVATION_K) * per_kelvin
    ratio, scatter = _against_pack(ratio - np.clip(_along_string(ratio), -allowed, allowed), included)
    effect = np.expm1(ratio)
    noise = -np.expm1(-found.noise) * (1 + effect)
    return Trait(effect, found.sigma * (1 + effect), noise, scatter, _sigmas(ratio, found.noise, scatter))


def _along_string(values: Floats) -> Floats:
    """The level of each cell's neighbours: temperature varies smoothly along a string, and faults do not."""
    known = np.flatnonzero(values == values)
    trend = np.zeros(len(values))
    if (count := len(known)) >= FEW_CELLS:
        reach = 4 if count >= 16 else 2
        mirrored = (
            count - 1 - np.abs(count - 1 - np.abs(np.arange(count)[:, None] + np.arange(-reach, reach + 1)))
        )
        trend[known] = np.sort(values[known][mirrored])[:, reach]
    return trend


def capacity_trait(deviations: Deviations, included: Bools) -> Trait:
    """Capacity under the typical cell's, as a share of it."""
    found = _logarithm(deviations.swing)
    ratio, scatter = _against_pack(found.value, included)
    kept = np.exp(-ratio)
    return Trait(
        1 - kept, found.sigma * kept, found.noise * kept, scatter, _sigmas(ratio, found.noise, scatter)
    )


def leak_trait(deviations: Deviations, included: Bools) -> Trait:
    """SOC lost in a day beyond the typical cell's.

    A balancer drains a cell just as a leak does, but not below the rest. So only a cell that has been seen to
    sink below them leaks.
    """
    found = deviations.leak_per_day
    effect, scatter = _against_pack(found.value, included)
    seen = deviations.leaked_soc >= _LEAST_LEAKED_SOC
    return Trait(effect, found.sigma, found.noise, scatter, _sigmas(effect, found.noise, scatter), seen)


def imbalance_trait(deviations: Deviations, soc: float, included: Bools) -> Trait:
    """The least distance from the typical cell's SOC anywhere from empty to full.

    A small cell runs ahead of the others and meets them again, which no balancing would mend. A pack that is
    uneven throughout needs balancing too, so its scatter excuses a cell only as far as the curve is
    uncertain.
    """
    found, swing = deviations.soc, deviations.swing
    emptier, above = _against_pack(-found.value, included)
    scatter = min(above, _against_pack(found.value, included)[1])
    sure_swing = np.nan_to_num(swing.value**3 / (swing.value**2 + swing.noise**2 + 1e-12))
    empty, full = emptier + sure_swing * soc, emptier - sure_swing * (1 - soc)
    effect = np.minimum(np.abs(empty), np.abs(full)) * (empty * full > 0)
    sigmas = _sigmas(effect, found.noise, scatter * deviations.slope_error)
    return Trait(effect, found.sigma, found.noise, scatter, sigmas)


def stray_trait(deviations: Deviations, scale: float, included: Bools) -> Trait:
    """Volts for which no cause is known, per 4 V of cell."""
    effect = np.where(included, deviations.stray_v / scale, np.nan)
    scatter, none = median(effect), np.zeros(len(effect))
    return Trait(effect, none, none, scatter, _sigmas(effect, none, scatter))
