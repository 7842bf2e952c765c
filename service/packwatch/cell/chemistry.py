"""What is typical of each chemistry, and telling which one a cell is."""

from dataclasses import dataclass, replace

import numpy as np

from packwatch.common.arrays import Floats


@dataclass(frozen=True)
class Chemistry:
    """Per electrochemical cell: a 12 V lead-acid block has six."""

    nominal_v: float
    min_voltage_v: float
    max_voltage_v: float
    hysteresis_v: float
    activation_k: float
    saturates: bool = False
    """Slow polarisation grows far less than the current does, so gentle tests overstate it under load."""


CHEMISTRIES = {
    "nmc": Chemistry(3.7, 2.5, 4.25, 0.005, 2500.0),
    "nca": Chemistry(3.7, 2.5, 4.25, 0.005, 2500.0),
    "lco": Chemistry(3.8, 2.5, 4.25, 0.005, 2500.0),
    "lmo": Chemistry(3.9, 2.5, 4.25, 0.004, 2500.0),
    "lfp": Chemistry(3.3, 2.0, 3.7, 0.015, 2500.0, saturates=True),
    "lto": Chemistry(2.3, 1.5, 2.85, 0.003, 2500.0),
    "sodium-ion": Chemistry(3.1, 1.5, 4.0, 0.005, 2500.0),
    "lead-acid": Chemistry(2.03, 1.7, 2.5, 0.003, 1500.0),
}
OTHER = "other"
AUTO = "auto"
"""Stands for the chemistry, and for the model's name, while the data is to tell which it is."""
NAMES = (*CHEMISTRIES, OTHER)


def are_kin(one: str, other: str) -> bool:
    """Whether two chemistries work in one range of voltage, so that only their curves' shapes differ."""
    return one == other or {one, other} <= {"nmc", "nca", "lco", "lmo"}


def title(chemistry: str) -> str:
    """As it is written in a sentence."""
    return chemistry.upper() if len(chemistry) == 3 else chemistry


def cells_in_block(chemistry: str, middle_v: float) -> int:
    return max(round(middle_v / CHEMISTRIES[chemistry].nominal_v), 1)


def typical(chemistry: str, middle_v: float) -> Chemistry:
    """The chemistry's figures for a cell or block that has this voltage when half full."""
    if chemistry == OTHER:
        return Chemistry(middle_v, 0.7 * middle_v, 1.15 * middle_v, 0.001 * middle_v, 2500.0)
    one, count = CHEMISTRIES[chemistry], cells_in_block(chemistry, middle_v)
    return replace(
        one,
        nominal_v=count * one.nominal_v,
        min_voltage_v=round(count * one.min_voltage_v, 3),
        max_voltage_v=round(count * one.max_voltage_v, 3),
        hysteresis_v=count * one.hysteresis_v,
    )


def recognise(voltage_v: Floats) -> str:
    """The chemistry, from voltages at evenly spaced charge over most of a discharge.

    The median and the spread tell the families apart. Of the layered oxides, NMC has a plateau below
    half charge and NCA is nearly straight; LCO and LMO lie higher, and differ in the same way.
    That label is a guess, and nothing is computed from it.
    """
    low, middle, high = np.quantile(voltage_v, [0.2, 0.5, 0.8])
    spread = (high - low) / middle
    if 3.1 < middle < 3.4 and spread < 0.06:
        return "lfp"
    if 2.8 < middle < 3.4 and spread > 0.15:
        return "sodium-ion"
    if 3.78 < middle < 4.05 and spread < 0.085:
        return "lco" if middle - low < 0.8 * (high - middle) else "lmo"
    if 3.4 < middle < 4.05:
        return "nmc" if middle - low < 0.6 * (high - middle) else "nca"
    if 2.17 < middle < 2.5:
        return "lto"
    if any(1.92 < middle / count < 2.14 for count in (1, 3, 4, 6, 12, 24)) and spread < 0.1:
        return "lead-acid"
    return OTHER
