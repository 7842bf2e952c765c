"""The weakest cells of a pack, whether or not they are weak enough for an alert."""

import numpy as np

from packwatch.common.arrays import Bools, Floats
from packwatch.health import words
from packwatch.health.observations import Figures
from packwatch.health.traits import Trait
from packwatch.records.rules import Rules
from packwatch.records.state import Kind, WeakCell

RANKED = 10
_FULLER_SHARE = 0.25
"""A cell that is too full costs charge as one that is too empty does, but it is seldom the weak one."""


def weakest(
    found: dict[Kind, Trait],
    in_question: dict[Kind, Bools],
    figures: Figures,
    rested_v: Floats | float,
    rules: Rules,
) -> list[WeakCell]:
    """Each cell by its worst trait at one time. `rested_v` is over the typical cell's, per 4 V of cell.

    The score is the least that the trait can be, over its warning level. It is marked down where the trait
    stands out by fewer sigmas than an alert needs.
    """
    kinds, scores = list(found), np.zeros((len(found), len(figures.soc)))
    for score, (kind, trait) in zip(scores, found.items(), strict=True):
        rule = rules[kind]
        certainty = np.clip(trait.sigmas / max(rule.sigmas, 1e-6), 0, 1) ** 2
        score[:] = np.fmax(trait.least / max(rule.warning, 1e-6) * certainty, 0)
        if kind == "imbalance":
            score[figures.soc > figures.typical_soc] *= _FULLER_SHARE
            # Near empty a point of SOC is a tenth of a volt, and the lowest cell stops the pack.
            under_v = np.fmax(-rested_v, 0)
            score[:] = np.maximum(score, under_v / (under_v + max(rules["abnormal_voltage"].warning, 1e-6)))
        score *= in_question[kind]
    worst, ranked = scores.max(axis=0), []
    for index in np.argsort(-worst, kind="stable")[:RANKED].tolist():
        if worst[index] >= 0.005:
            kind = kinds[scores[:, index].argmax()]
            reason = f"It {words.describe(kind, index, found[kind], figures)[0]}."
            ranked.append(
                WeakCell(cell=index + 1, kind=kind, score=round(float(worst[index]), 2), reason=reason)
            )
    return ranked
