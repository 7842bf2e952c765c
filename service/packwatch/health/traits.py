"""How far each cell stands from the rest of its pack in each slow trait, and how sure that is.

Many assessments are worked out at once: an array is (times, cells), or (times, 1) for the whole pack.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from packwatch.cell.arrhenius import REFERENCE_C, coldness
from packwatch.cell.model import CellModel
from packwatch.common.arrays import Bools, Floats, Ints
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
    """NaN stands for a cell that cannot be judged."""

    effect: Floats
    """In the unit of the trait's rule. More is worse."""
    sigma: Floats
    noise: Floats
    """The sigma that the effect would have if the cell did not have this fault."""
    least: Floats
    """What the effect is at the least."""
    scatter: Floats
    """The robust sigma of the effect across the pack."""
    sigmas: Floats
    """The effect over the greater of its noise and that scatter."""

    def at(self, time: int) -> "Trait":
        return Trait(*(getattr(self, name)[time] for name in self.__slots__))


def _ordered(values: Floats) -> tuple[Floats, Ints]:
    """Each time's values in rising order with NaN last, and how many of them are known."""
    return np.sort(values), np.count_nonzero(values == values, axis=-1, keepdims=True)


def median(values: Floats) -> Floats:
    """Of the cells that are known, or NaN. Many times quicker than `np.nanmedian`."""
    if values.shape[-1] == 1:
        return values
    ordered, count = _ordered(values)
    return (
        np.take_along_axis(ordered, (count - 1) // 2, -1) + np.take_along_axis(ordered, count // 2, -1)
    ) / 2


def from_estimates(estimates: Estimates, included: Bools, has_own_curve: bool) -> Deviations:
    """The differences between cells that were each estimated alone, with the whole of each one's sigma."""
    soc, r0_ohm, capacity_ah = (
        np.where(included, figure, np.nan)
        for figure in (estimates.soc, estimates.r0_ohm, estimates.capacity_ah)
    )
    if not has_own_curve:  # A filter that trusts a wrong curve reads each cell's error on it as a capacity.
        capacity_ah = capacity_ah * np.nan
    typical_ohm, typical_ah, unknown = median(r0_ohm), median(capacity_ah), np.full(soc.shape, np.nan)

    def deviation(value: Floats, sigma: Floats) -> Deviation:
        return Deviation(value, sigma, sigma)

    with np.errstate(all="ignore"):
        return Deviations(
            soc=deviation(soc - median(soc), estimates.soc_sigma),
            resistance=deviation(r0_ohm / typical_ohm - 1, estimates.r0_sigma_ohm / typical_ohm),
            swing=deviation(
                typical_ah / capacity_ah - 1, estimates.capacity_sigma_ah * typical_ah / capacity_ah**2
            ),
            leak_per_day=deviation(unknown, unknown),
            leaked_soc=unknown,
            rested_v=unknown,
            stray_v=unknown,
            slope_error=np.ones((len(soc), 1)),
        )


def _against_pack(values: Floats, included: Bools) -> tuple[Floats, Floats]:
    """Each value over the typical cell's, and their scatter.

    Faults lie on the high side, so the scatter is taken from the low half of the pack, which is healthy even
    when a third of the cells are not. Of two cells, the better is the typical one.
    """
    values = values if included.all() else np.where(included, values, np.nan)
    ordered, count = _ordered(values)
    ranks = np.concatenate(((count - 1) // 2, count // 2, count // 10), axis=1)
    typical, middle, decile = np.take_along_axis(ordered, ranks, 1).T[:, :, None]
    scatter = np.where(count >= FEW_CELLS, (middle - decile) / _DECILE_SIGMAS, 0.0)
    return values - np.where(count >= 2, typical, np.nan), scatter


def _sigmas(effect: Floats, noise: Floats, scatter: Floats) -> Floats:
    return effect / np.maximum(noise, np.maximum(scatter, 1e-12))


def _logarithm(deviation: Deviation) -> Deviation:
    """Ratios are compared as logarithms, so that ten times the resistance is not ten times as vague."""
    ratio = np.maximum(1 + deviation.value, 0.05)
    per_ratio = 1 / np.maximum(ratio, 1)
    return Deviation(np.log(ratio), deviation.sigma * per_ratio, deviation.noise * per_ratio)


def resistance_trait(
    model: CellModel, deviations: Deviations, temperature_c: Floats, included: Bools
) -> Trait:
    """Resistance over what the cell's temperature, place in the string and capacity explain."""
    found, activation_k = _logarithm(deviations.resistance), model.activation_k[0]
    colder = coldness(temperature_c) - coldness(median(temperature_c))
    colder[colder != colder] = 0.0
    ratio, _ = _against_pack(found.value - activation_k * colder, included)
    # A cell that has lost electrode area has gained resistance in proportion, and that is one fault.
    shrunk, _ = _against_pack(_logarithm(deviations.swing).value, included)
    ratio -= np.minimum(np.fmax(shrunk, 0), np.maximum(ratio, 0))
    # A preset's activation energy is a guess, so part of a measured difference stays uncertain too.
    unknown_k = np.where(colder.any(axis=1, keepdims=True), _MAPPED_K, _UNMAPPED_K)
    allowed = max(activation_k, _LEAST_ACTIVATION_K) * (
        coldness(REFERENCE_C - unknown_k) + np.abs(colder) / 2
    )
    ratio, scatter = _against_pack(ratio - np.clip(_along_string(ratio), -allowed, allowed), included)
    times = np.exp(ratio)
    effect, noise = times - 1, (1 - np.exp(-found.noise)) * times
    sigmas = _sigmas(ratio, found.noise, scatter)
    return Trait(effect, found.sigma * times, noise, effect - noise, scatter, sigmas)


def _along_string(values: Floats) -> Floats:
    """The level of each cell's neighbours: temperature varies smoothly along a string, and faults do not."""
    is_known, trend = values == values, np.zeros(values.shape)
    changes = np.flatnonzero((is_known[1:] != is_known[:-1]).any(axis=1)) + 1
    for start, stop in pairwise([0, *changes.tolist(), len(values)]):
        known = np.flatnonzero(is_known[start])
        if len(known) >= FEW_CELLS:
            reach = 4 if len(known) >= 16 else 2
            mirrored = values[start:stop, np.pad(known, reach, mode="reflect")]
            trend[start:stop, known] = _running_median(mirrored, 2 * reach + 1)
    return trend


def _running_median(values: Floats, width: int) -> Floats:
    """Bubbles the largest out of each window until its middle is reached, for all windows at once."""
    count = values.shape[1] - width + 1
    left = [values[:, shift : shift + count] for shift in range(width)]
    for _ in range(width // 2 + 1):
        largest = left.pop()
        for index, other in enumerate(left):
            left[index], largest = np.minimum(other, largest), np.maximum(other, largest)
    return largest


def capacity_trait(deviations: Deviations, included: Bools) -> Trait:
    """Capacity under the typical cell's, as a share of it."""
    found = _logarithm(deviations.swing)
    ratio, scatter = _against_pack(found.value, included)
    kept = np.exp(-ratio)
    effect, noise = 1 - kept, found.noise * kept
    return Trait(
        effect, found.sigma * kept, noise, effect - noise, scatter, _sigmas(ratio, found.noise, scatter)
    )


def leak_trait(deviations: Deviations, included: Bools) -> Trait:
    """SOC lost in a day beyond the typical cell's.

    A balancer drains a cell just as a leak does, but not below the rest. So only a cell that has been seen to
    sink below them leaks.
    """
    found = deviations.leak_per_day
    effect, scatter = _against_pack(found.value, included)
    least = (effect - found.noise) * (deviations.leaked_soc >= _LEAST_LEAKED_SOC)
    return Trait(effect, found.sigma, found.noise, least, scatter, _sigmas(effect, found.noise, scatter))


def imbalance_trait(deviations: Deviations, soc: Floats, included: Bools) -> Trait:
    """The least distance from the typical cell's SOC anywhere from empty to full.

    A small cell runs ahead of the others and meets them again, which no balancing would mend. A pack that is
    uneven throughout needs balancing too, so its scatter excuses a cell only as far as the curve is
    uncertain.
    """
    found, swing = deviations.soc, deviations.swing
    emptier, above = _against_pack(-found.value, included)
    scatter = np.minimum(above, _against_pack(found.value, included)[1])
    sure_swing = swing.value * swing.value**2 / (swing.value**2 + swing.noise**2 + 1e-12)
    sure_swing[sure_swing != sure_swing] = 0.0
    empty, full = emptier + sure_swing * soc, emptier - sure_swing * (1 - soc)
    effect = np.minimum(np.abs(empty), np.abs(full)) * (empty * full > 0)
    sigmas = _sigmas(effect, found.noise, scatter * deviations.slope_error)
    return Trait(effect, found.sigma, found.noise, effect - found.noise, scatter, sigmas)


def stray_trait(deviations: Deviations, scale: float, included: Bools) -> Trait:
    """Volts for which no cause is known, per 4 V of cell."""
    effect = np.where(included, deviations.stray_v / scale, np.nan)
    scatter, none = median(effect), np.zeros(effect.shape)
    return Trait(effect, none, none, effect, scatter, _sigmas(effect, none, scatter))
