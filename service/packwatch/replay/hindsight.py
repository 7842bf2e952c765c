"""`packwatch learn`: a replay, and then one fit to a longer history than a running monitor keeps."""

from packwatch.common.arrays import Record
from packwatch.common.errors import InputError
from packwatch.estimators.learning.learner import Learner
from packwatch.estimators.learning.smoother import Solution
from packwatch.pipeline.monitor import Monitor
from packwatch.replay.run import Replay


def learn_from(run: Replay) -> tuple[Learner, Solution, Record]:
    """The learner at the end, with the last fit and its points."""

    def keep_all(monitor: Monitor) -> None:
        assert monitor.estimator.learner
        monitor.estimator.learner.archive = []

    for _ in run.samples(None, keep_all):
        pass
    learner = run.monitor.estimator.learner
    assert learner
    if wrong := run.monitor.set_up_fault:
        raise InputError(f"{run.paths[0]}: no model was written. {wrong.message}")
    if (found := learner.look_back()) is None:
        raise InputError(
            f"{run.paths[0]}: no cell model explains its voltages, so none was written. Check the current's "
            "sign and unit, and --capacity-ah."
        )
    if not learner.knowledge.seen.any():
        raise InputError(
            f"{run.paths[0]}: too little charge was counted in it to learn from. Give a record with a "
            "current, best of a charge or discharge between below 20 % and full."
        )
    return learner, *found
