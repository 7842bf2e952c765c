"""The chain of migrations that brings a checkpoint's quantities from any version to the present one.

A step is a pure function of what the older version stored. It imports nothing from the stages, and
spells out the layout that it reads, so that it goes on working however they change.
"""

from collections.abc import Callable, Mapping
from typing import Any

from packwatch.common.arrays import Saved
from packwatch.storage.checkpoint_upgrades import (
    v1_decoder,
    v1_deviations,
    v1_diagnosis,
    v1_per_cell,
    v1_screen,
    v1_string,
)

Stages = dict[str, Saved]


def _from_1(stages: Stages, setup: Mapping[str, Any]) -> Stages:
    old = stages["estimator"]
    if setup["estimator"] == "shared-gain":
        estimator = v1_string.upgrade(old) | v1_deviations.upgrade(old) | {"time_s": old["time_s"]}
    else:
        estimator = v1_per_cell.upgrade(old, setup["estimator"])
    return {
        "source": v1_decoder.upgrade(stages.get("decoder", {})),
        "screen": v1_screen.upgrade(stages["screen"]),
        "estimator": estimator,
        "diagnosis": v1_diagnosis.upgrade(stages["diagnosis"]),
    }


_STEPS: tuple[Callable[[Stages, Mapping[str, Any]], Stages], ...] = (_from_1,)
VERSION = len(_STEPS) + 1


def upgrade(version: int, stages: Stages, setup: Mapping[str, Any]) -> Stages:
    for step in _STEPS[version - 1 :]:
        stages = step(stages, setup)
    return stages
