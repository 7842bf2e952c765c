"""What the learner knows, for people: in the pack state, as alerts, and as a model file."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from packwatch.cell.chemistry import AUTO, are_kin
from packwatch.cell.model import CellModel
from packwatch.cell.writing import model_text
from packwatch.common.errors import InputError
from packwatch.estimators.learning.knowledge import BANDS, Knowledge
from packwatch.estimators.learning.learner import Learner
from packwatch.records.findings import Finding
from packwatch.records.state import Learning, Measured, iso

ENOUGH = 0.8
"""The share of the curve from which a learned model stands for one that was fitted."""
_REFUTED, _UNLIKELY = 0.02, 0.2
"""The probability of the named preset under which the alert is raised, and under which it stays."""
_LIKELY_CAPACITY, _USUAL_CAPACITY = (0.45, 1.4), (0.5, 1.3)
"""The same for the capacity over the configured one."""


def learning(learner: Learner) -> Learning:
    known, chances = learner.knowledge, learner.chances()
    name = known.model.name
    return {
        "based_on": None if name == AUTO else name,
        "chance": round(chances[name], 3) if name in chances else None,
        "curve_share": known.share,
        "summary": summary(learner),
    }


def measured(learner: Learner, newest_s: float, wall: Callable[[float], float]) -> Measured | None:
    if not (span := learner.knowledge.measured) or np.isnan(newest_s):
        return None
    return {
        "ah": float(f"{span.ah:.4g}"),
        "sigma_ah": float(f"{span.sigma_ah:.2g}"),
        "from_v": round(span.from_v, 3),
        "to_v": round(span.to_v, 3),
        "time": iso(max(wall(newest_s) - (learner.now_s - span.end_s), 0.0)),
    }


def summary(learner: Learner) -> str:
    known = learner.knowledge
    sentences = [_chemistry(learner), _progress(known)]
    if span := known.measured:
        sentences.append(
            f"Measured: {span.ah:.3g} Ah between {span.from_v:.2f} and {span.to_v:.2f} V at rest."
        )
    return " ".join(filter(None, [*sentences, _advice(known)]))


def _chemistry(learner: Learner) -> str:
    name, given = learner.knowledge.model.name, learner.given
    if name == AUTO:
        return "The chemistry is not known yet."
    if name == given.name:
        return ""
    chance = min(learner.chances().get(name, 0.0), 0.99)
    return f"The cells are most like the preset {name} ({100 * chance:.0f} % sure)."


def _progress(known: Knowledge) -> str:
    if not known.model.generic:
        return f"The model file gives the curve, and {100 * known.share:.0f} % of it has been seen in use."
    if not known.seen.any():
        return "Nothing of the voltage curve has been learned yet."
    low, high = 100 * (np.flatnonzero(known.seen)[[0, -1]] + [0, 1]) // BANDS
    return f"{100 * known.share:.0f} % of the voltage curve is learned, between {low} and {high} % SOC."


def _advice(known: Knowledge) -> str:
    lacks_low, lacks_high = not known.seen[: BANDS // 5].any(), not known.seen[-BANDS // 10 :].any()
    aim = "To learn more, and the capacity" if known.model.generic else "To measure the capacity"
    if lacks_low and not lacks_high:
        return f"{aim}, let it watch one discharge from full to below 20 %."
    if lacks_high or known.share < 0.7:
        return f"{aim}, let it watch one charge from below 20 % to full."
    return ""


def findings(learner: Learner) -> list[Finding]:
    """At most one: a wrong chemistry would explain a wrong capacity."""
    found = [finding for finding in (_wrong_preset(learner), _wrong_capacity(learner)) if finding]
    return sorted(found, key=lambda finding: (finding.fading, finding.severity == "info"))[:1]


def _wrong_preset(learner: Learner) -> Finding | None:
    given, better = learner.given, learner.knowledge.model
    chance, kin = learner.chances().get(given.name, 1.0), are_kin(given.chemistry, better.chemistry)
    # One make of NMC differs from another as much as from NCA.
    alike = given.chemistry == better.chemistry or {given.chemistry, better.chemistry} == {"nmc", "nca"}
    if chance > _UNLIKELY or given.chemistry == AUTO or alike or (kin and learner.knowledge.share < 0.3):
        return None
    harm = (
        "SOC and capacity already follow that one"
        if kin
        else f"The limits in use, {given.min_voltage_v:g} to {given.max_voltage_v:g} V, may not suit them"
    )
    message = (
        f"The cells' voltage does not follow the model {given.name!r}; the preset {better.name} fits it. "
        f'{harm}. Check the data sheet, and set model = "{better.name}" or "auto".'
    )
    severity = "info" if kin else "warning"
    return Finding("setup", "chemistry", (), severity, message, {"chance": chance}, fading=chance > _REFUTED)  # type: ignore[arg-type]


def _wrong_capacity(learner: Learner) -> Finding | None:
    found_ah, rated_ah = learner.knowledge.model.capacity_ah, learner.given.capacity_ah
    if _USUAL_CAPACITY[0] <= found_ah / rated_ah <= _USUAL_CAPACITY[1]:
        return None
    message = (
        f"The cells hold about {found_ah:.3g} Ah, but {rated_ah:.4g} Ah is configured. Check the current "
        "sensor's scale, and that capacity_ah is that of one series position with all its parallel cells."
    ) + " If both are right, the cells are worn out." * (found_ah < rated_ah)
    fading = _LIKELY_CAPACITY[0] <= found_ah / rated_ah <= _LIKELY_CAPACITY[1]
    evidence = {"capacity_ah": found_ah, "configured_ah": rated_ah}
    return Finding("setup", "capacity", (), "warning", message, evidence, fading=fading)


def learned_model(learner: Learner, name: str) -> CellModel:
    known = learner.knowledge
    if known.model.chemistry == AUTO:
        raise InputError("No cell has been read yet, so even the chemistry is not known.")
    return replace(
        known.model,
        name=name,
        description=f"Learned from operation, starting from {known.model.name}",
        generic=known.model.generic and known.share < ENOUGH,
    )


def model_file(learner: Learner | None, name: str) -> str:
    if learner is None:
        raise InputError('Only the estimator "shared-gain" learns a model. Leave `estimator` out to use it.')
    return model_text(learned_model(learner, name), comments=[summary(learner)])
