"""How far each cell stands from the rest of its pack in each slow trait, and how sure that is."""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.cell.model import GRID, REFERENCE_C, CellModel
from packwatch.common.arrays import Bools, Floats
from packwatch.records.deviations import Deviations
from packwatch.records.estimates import Estimates

FEW_CELLS = 5
"""With fewer, the pack's own scatter says nothing."""
_UNMAPPED_K = 12.0
_MAPPED_K = 3.0
"""How much colder than its sensors say, or than the rest of the pack, a stretch of cells may be."""
_LEAST_ACTIVATION_K = 2500.0
_MAD_TO_SIGMA = 1.4826
_DECILE_SIGMAS = 1.28
_LARGEST_SWING_DOUBT = 0.06
_BALANCED_SOC = 0.01
"""A balancer leaves alone a cell that is no fuller than this over the typical one."""
_FAINTEST_DRIFT_PER_DAY = 2.5e-4
"""As a share of the cell's voltage."""
_USUAL_OFFSET = 0.015
_USUAL_TRAVEL = 0.3
"""How far a string tends to be from the SOC at which a small cell is level with it."""
_LEAST_DOUBT_KEPT = 0.45
_EXPLAINED_SCATTER = 0.85
"""The share of a pack's scatter in SOC that is left when its scatter in capacity is allowed for."""


@dataclass(frozen=True, slots=True)
class Trait:
    """Each is (cells,), and NaN for a cell that cannot be judged."""

    effect: Floats
    """In the unit of the trait's rule. More is worse."""
    sigma: Floats
    """The estimator's doubt."""
    scatter: float
    """The robust sigma of the effect across the pack."""
    doubt: Floats
    """What `sigma` would be if the cell did not have this fault."""
    margin: Floats | float = 0.0
    """How far over its warning the effect must be for another cause to be ruled out."""


def median(values: Floats) -> float:
    """Of those that are known, or NaN. Several times quicker than NumPy's on a pack."""
    known = np.sort(values[values == values])
    return float(known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2 if len(known) else np.nan


def from_estimates(estimates: Estimates, included: Bools) -> Deviations:
    """The differences between cells that were each estimated alone, with all of each one's doubt."""
    soc, r0_ohm, capacity_ah = (
        np.where(included, figure[0], np.nan)
        for figure in (estimates.soc, estimates.r0_ohm, estimates.capacity_ah)
    )
    typical_ohm, typical_ah = median(r0_ohm), median(capacity_ah)
    with np.errstate(all="ignore"):
        return Deviations(
            soc=soc - median(soc),
            soc_sigma=estimates.soc_sigma[0],
            resistance=r0_ohm / typical_ohm - 1,
            resistance_sigma=estimates.r0_sigma_ohm[0] / typical_ohm,
            swing=typical_ah / capacity_ah - 1,
            swing_sigma=estimates.capacity_sigma_ah[0] * typical_ah / capacity_ah**2,
            leak_per_day=24 * estimates.leak_a[0] / capacity_ah,
            leak_sigma_per_day=24 * estimates.leak_sigma_a[0] / capacity_ah,
        )


def against_pack(values: Floats, sigma: Floats, included: Bools, two_sided: bool = False) -> Trait:
    """Each value over the typical cell's.

    Faults lie on one side, so the scatter is taken from the better half of the pack, which is healthy
    even when a third of the cells are not. Of two cells, the better is the typical one.
    """
    values = np.where(included & (sigma == sigma), values, np.nan)
    ordered = np.sort(values[values == values])
    count = len(ordered)
    if count < 2:
        return Trait(np.full(len(values), np.nan), sigma, 0.0, sigma)
    effect = values - ordered[count // 2 if two_sided else (count - 1) // 2]
    if count < FEW_CELLS:
        return Trait(effect, sigma * np.sqrt(2), 0.0, sigma * np.sqrt(2))
    middle, tail = ordered[count // 2], count // 10
    below, above = middle - ordered[tail], ordered[count - 1 - tail] - middle
    scatter = (min(below, above) if two_sided else below) / _DECILE_SIGMAS
    return Trait(
        effect, sigma, max(float(scatter), _MAD_TO_SIGMA * median(np.abs(effect)) * two_sided), sigma
    )


def resistance_trait(
    model: CellModel, deviations: Deviations, temperature_c: Floats, included: Bools, floor: float
) -> Trait:
    """Resistance over what the cell's temperature, place in the string and capacity explain.

    Below `floor` nothing hangs on the allowances, so they are only worked out if a cell is over it.
    """
    ratio = np.maximum(1 + deviations.resistance, 0.02)
    log_ratio, sigma = np.log(ratio), deviations.resistance_sigma / ratio
    per_kelvin = model.activation_k[0] / (REFERENCE_C + 273.15) ** 2
    warmer_k = temperature_c - median(temperature_c)
    log_ratio += per_kelvin * np.where(warmer_k == warmer_k, warmer_k, 0.0)
    trait = against_pack(log_ratio, sigma, included)
    if (trait.effect > np.log1p(floor)).any():
        # A preset's activation energy is a guess, so part of a mapped difference stays in doubt too.
        allowed_k = np.where(warmer_k == warmer_k, _MAPPED_K + np.abs(warmer_k) / 2, _UNMAPPED_K)
        allowed = allowed_k * max(model.activation_k[0], _LEAST_ACTIVATION_K) / (REFERENCE_C + 273.15) ** 2
        # A cell that has lost electrode area has gained resistance in proportion, and that is one fault.
        # It earns no credit for not having done so, which would make its neighbours look resistive.
        explained = np.fmax(_log_swing(deviations, included).effect, 0)
        log_ratio = trait.effect - np.minimum(explained, np.maximum(trait.effect, 0))
        trait = against_pack(
            log_ratio - np.clip(_along_string(log_ratio), -allowed, allowed), sigma, included
        )
    effect = np.expm1(trait.effect)
    # Until a cell's capacity is known, that may yet explain a little more.
    unsettled = np.fmin(deviations.swing_sigma, _LARGEST_SWING_DOUBT) / 2
    return Trait(effect, trait.sigma * (1 + effect), trait.scatter, trait.sigma, unsettled)


def _along_string(values: Floats) -> Floats:
    """The level of each cell's neighbours: temperature varies smoothly along a string, and faults do not."""
    known = np.flatnonzero(values == values)
    trend = np.zeros(len(values))
    if len(known) >= FEW_CELLS:
        reach = 4 if len(known) >= 16 else 2
        padded = np.pad(values[known], reach, mode="reflect")
        trend[known] = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1))[:, reach]
    return trend


def capacity_trait(deviations: Deviations, soc: float, included: Bools) -> Trait:
    """Capacity under the typical cell's, as a share of it."""
    trait = _log_swing(deviations, included)
    kept = np.exp(-trait.effect)
    unexplained = _least_offset(deviations.soc - median(deviations.soc), _sure_swing(deviations), soc)
    doubt = _without_fault(trait.sigma, unexplained, _USUAL_TRAVEL * trait.effect)
    return Trait(1 - kept, trait.sigma * kept, trait.scatter, doubt)


def _log_swing(deviations: Deviations, included: Bools) -> Trait:
    ratio = np.maximum(1 + deviations.swing, 0.1)
    return against_pack(np.log(ratio), deviations.swing_sigma / np.maximum(ratio, 1), included)


def leak_trait(model: CellModel, deviations: Deviations, included: Bools) -> Trait:
    """SOC lost in a day beyond the typical cell's.

    A balancer that nobody mapped drains the fullest cells just as a leak would, so they are not judged.
    And the flatter the curve, the larger the leak that a slight drift of the voltage could fake.
    """
    trait = against_pack(deviations.leak_per_day, deviations.leak_sigma_per_day, included)
    fuller = deviations.soc - median(deviations.soc) > _BALANCED_SOC
    low_v, high_v = model.ocv_v[GRID // 4], model.ocv_v[3 * GRID // 4]
    faint = _FAINTEST_DRIFT_PER_DAY * high_v / (2 * (high_v - low_v))
    effect = np.where(fuller, np.minimum(trait.effect, 0), trait.effect)
    return replace(trait, effect=effect, doubt=np.hypot(trait.sigma, faint))


def imbalance_trait(deviations: Deviations, soc: float, included: Bools) -> Trait:
    """The least distance from the typical cell's SOC anywhere from empty to full.

    A small cell runs ahead of the others and meets them again, which no balancing would mend.
    """
    offset = against_pack(deviations.soc, deviations.soc_sigma, included, two_sided=True)
    effect = _least_offset(offset.effect, _sure_swing(deviations), soc)
    doubt = _without_fault(offset.sigma, np.abs(offset.effect) - effect, effect)
    return Trait(effect, offset.sigma, offset.scatter * _EXPLAINED_SCATTER, doubt, offset.sigma / 2)


def _without_fault(sigma: Floats, kept: Floats, explained: Floats) -> Floats:
    """The sigma that a cell would have, were it nearer its string by the SOC that the fault explains.

    A wrong curve scales a cell's distance from its string. So the doubt about an odd cell is largely
    about how odd it is, and only the rest could fake the fault. That is never less than a typical cell's.
    """
    rest = kept**2 + _USUAL_OFFSET**2
    share = np.maximum(np.sqrt(rest / (rest + explained**2)), _LEAST_DOUBT_KEPT)
    doubt: Floats = np.maximum(sigma * share, np.minimum(sigma, median(sigma)))
    return doubt


def _least_offset(offset: Floats, swing: Floats, soc: float) -> Floats:
    empty, full = offset - swing * soc, offset + swing * (1 - soc)
    least: Floats = np.minimum(np.abs(empty), np.abs(full)) * (empty * full > 0)
    return least


def _sure_swing(deviations: Deviations) -> Floats:
    """Each cell's swing, shrunk to nothing where it is in doubt."""
    swing = deviations.swing - median(deviations.swing)
    sure = swing**3 / (swing**2 + deviations.swing_sigma**2 + 1e-12)
    return np.where(sure == sure, sure, 0.0)
