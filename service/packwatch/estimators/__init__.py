"""The estimators, one method a module. Only the one in use is imported and compiled."""

import math
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING

from packwatch.common.errors import InputError, suggest

if TYPE_CHECKING:
    from packwatch.cell.model import CellModel
    from packwatch.estimators.base import Estimator

DEFAULT = "shared-gain"
ESTIMATORS = {
    "shared-gain": ("shared_gain.estimator", "SharedGain"),
    "dual-ekf": ("per_cell.dual_ekf", "DualEkf"),
    "cukf": ("per_cell.cukf", "Cukf"),
    "roukf": ("per_cell.roukf", "Roukf"),
    "aukf": ("per_cell.aukf", "Aukf"),
    "hysteresis-ekf": ("per_cell.hysteresis_ekf", "HysteresisEkf"),
    "coulomb": ("per_cell.coulomb", "Coulomb"),
}
_TUNING_ALIASES = {"resistance_doubt": "resistance_sigma", "hysteresis_doubt": "hysteresis_sigma"}


def create(
    name: str,
    model: "CellModel",
    cells: int,
    initial_soc: float | None = None,
    tuning: Mapping[str, float] | None = None,
) -> "Estimator":
    """The estimator of that name, for a string of `cells` cells."""
    if name not in ESTIMATORS:
        raise InputError(f"There is no estimator {name!r}. {suggest(name, ESTIMATORS)}")
    if initial_soc is not None and not 0 <= initial_soc <= 1:
        raise InputError(f"The initial SOC is {initial_soc}. Give a fraction from 0 to 1.")
    if model.chemistry == "auto" and name != DEFAULT:
        raise InputError(f"The estimator {name} cannot tell the chemistry. Name a preset in place of 'auto'.")
    module, class_name = ESTIMATORS[name]
    method: type[Estimator] = getattr(import_module(f"{__name__}.{module}"), class_name)
    settings: dict[str, float] = {}
    for key, value in (tuning or {}).items():
        setting = _TUNING_ALIASES.get(key, key)
        if setting in settings:
            raise InputError(f"tuning.{setting} is given twice, under both of its names. Keep one.")
        if setting not in method.TUNING:
            remedy = suggest(key, method.TUNING) if method.TUNING else "It has no tuning."
            raise InputError(f"tuning.{key} is not a setting of {name}. {remedy}")
        if not math.isfinite(value):
            raise InputError(f"tuning.{key} is {value}. Give a finite number.")
        settings[setting] = value
    return method(model, cells, initial_soc, settings)
