"""The learner in a checkpoint: its history of points, and what it last made of them."""

from dataclasses import replace

import numpy as np

from packwatch.cell.model import SOC_GRID
from packwatch.common.arrays import Saved
from packwatch.estimators.learning import points
from packwatch.estimators.learning.knowledge import Knowledge, Span
from packwatch.estimators.learning.learner import Learner

_TABLES = ("ocv_v", "hysteresis_v", "resistance_ohm", "tau_s", "activation_k", "error_v")
_COUNTS = {"points_at_revision": "revised_at", "points_at_comparison": "compared_at"}
_RUNNING = ("time_s", "uncounted_s", "charge_ah", "throughput_ah")
"""Totals, which need double precision. The other columns are most of a checkpoint, and do not."""
_FIELDS = points.POINT.names or ()


def save_learner(learner: Learner) -> Saved:
    recorder, known = learner.recorder, learner.knowledge
    unseen = np.concatenate([points.waiting(recorder), points.open_point(recorder)])
    history, newest = np.concatenate([learner.history, unseen]), points.newest_row(recorder)
    saved = {
        **{f"points/{name}": history[name].astype("f8" if name in _RUNNING else "f4") for name in _FIELDS},
        **{f"row/{name}": newest[name] for name in points.ROW.names or ()},
        **{f"model/{name}": getattr(known.model, name) for name in ("name", "capacity_ah", *_TABLES)},
        **{name: getattr(learner, field) for name, field in _COUNTS.items()},
        "points_in_all": learner.taken + len(unseen),
        "expected_capacity_ah": learner.expected_ah,
        "capacity_sigma_ah": known.capacity_sigma_ah,
        "soc_scale_sigma": known.scale_sigma,
        "soc_bands_seen": known.seen,
        "compared_models": np.array(list(learner.log_evidence), np.str_),
        "log_evidence": list(learner.log_evidence.values()),
    }
    if known.measured:
        saved |= {f"measured/{name}": value for name, value in known.measured._asdict().items()}
    whole = {f"learning/{name}": np.array(values) for name, values in saved.items()}
    if learner.inherited_v is not None:
        whole |= {"curve/soc": SOC_GRID.copy(), "curve/ocv_v": learner.inherited_v.copy()}
    return whole


def restore_learner(learner: Learner, everything: Saved) -> bool:
    """Resume a new learner. Returns whether anything of one was saved."""
    saved = {
        name.removeprefix("learning/"): a for name, a in everything.items() if name.startswith("learning/")
    }
    if "curve/ocv_v" in everything:
        learner.inherited_v = np.interp(SOC_GRID, everything["curve/soc"], everything["curve/ocv_v"])
    if not saved:
        return False
    learner.history, newest = (
        np.zeros(len(saved["points/time_s"]), points.POINT),
        points.newest_row(learner.recorder),
    )
    for name in _FIELDS:
        learner.history[name] = saved[f"points/{name}"]
    for name in points.ROW.names or ():
        newest[name] = saved[f"row/{name}"]
    points.begin_point(learner.recorder)
    for name, field in _COUNTS.items():
        setattr(learner, field, int(saved[name]))
    learner.taken, learner.expected_ah = int(saved["points_in_all"]), float(saved["expected_capacity_ah"])
    models = learner.models()
    evidence = zip(saved["compared_models"].tolist(), saved["log_evidence"].tolist(), strict=True)
    learner.weigh({name: value for name, value in evidence if name in models})
    model = replace(
        models.get(str(saved["model/name"]), learner.given),
        capacity_ah=float(saved["model/capacity_ah"]),
        fitted_zero_state=None,
        **{name: saved[f"model/{name}"] for name in _TABLES},  # type: ignore[arg-type]
    )
    learner.knowledge = Knowledge(
        model=replace(model, hysteresis_rate=learner.given.hysteresis_rate),
        capacity_sigma_ah=float(saved["capacity_sigma_ah"]),
        seen=saved["soc_bands_seen"],
        scale_sigma=float(saved["soc_scale_sigma"]),
        measured=Span(*(float(saved[f"measured/{name}"]) for name in Span._fields))
        if "measured/ah" in saved
        else None,
    )
    return True
