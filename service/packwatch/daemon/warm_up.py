"""Loading every kernel before the sources start, so that the first readings do not wait.

What is not in the cache is compiled by two other processes. numba compiles on one core, and never gives back
the quarter of a gigabyte that it takes.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numba.core import event

from packwatch.cell import CellModel
from packwatch.common import jit
from packwatch.daemon.sources import source_for
from packwatch.estimators.learning.tridiagonal import solve_in_place
from packwatch.health.cycles import Cycles
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.records.readings import Readings

if TYPE_CHECKING:
    from packwatch.daemon.pack import LivePack

Spares = list[tuple[PackSettings, CellModel]]
_NO_ROWS = np.empty(0, np.int64)
_HALVES = ("estimator", "rest")


class _NotCachedError(Exception):
    pass


def warm_up(packs: Collection["LivePack"]) -> None:
    """Run a spare monitor for each pack on made-up readings."""

    def give_up() -> None:
        raise _NotCachedError

    spares = [(pack.settings, pack.monitor.model) for pack in packs]
    try:
        with event.install_listener("numba:compile", jit.FirstCompile(give_up)):
            _load(packs, spares)
    except _NotCachedError:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, len(_HALVES))) as pool:
            list(pool.map(partial(_compile_aside, pickle.dumps(spares)), _HALVES))
        _load(packs, spares)


def _load(packs: Collection["LivePack"], spares: Spares) -> None:
    for pack in packs:
        pack.source.prepare()
    for settings, model in spares:
        _run_the_rest(settings, model)
        monitor = Monitor(settings, model)
        monitor.feed(_made_up(model, settings.cells))
        monitor.latest()


def _run_the_rest(settings: PackSettings, model: CellModel) -> None:
    monitor, readings = Monitor(settings, model), _made_up(model, settings.cells)
    monitor.watch.feed(readings.voltage_v, monitor.screen.feed(readings), _NO_ROWS)
    Cycles(model, settings.cells).feed(readings)
    solve_in_place(np.ones(2), np.zeros(1), np.ones((2, 2)))  # The learner needs it only hours later.


def _made_up(model: CellModel, cells: int) -> Readings:
    """Long enough for a diagnosis to fall due."""
    time_s = np.arange(0.0, 240.0, 30.0)
    return Readings.of(time_s, np.zeros(len(time_s)), np.full((len(time_s), cells), np.median(model.ocv_v)))


def _compile_aside(spares: bytes, half: str) -> None:
    """Fill the cache from another process. Whatever that fails to do, this one does later."""
    if root := jit.cache_root():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(root)}
        with suppress(OSError):
            command = [sys.executable, "-P", "-m", __name__, half]
            subprocess.run(command, input=spares, env=environment, capture_output=True, check=False)


def _compile(spares: Spares, half: str) -> None:
    for settings, model in spares:
        if half == "estimator":
            estimator = Monitor(settings, model).estimator
            estimator.run(_made_up(model, settings.cells), _NO_ROWS)
            estimator.latest()
        else:
            source_for(settings, model, {}).prepare()
            _run_the_rest(settings, model)


if __name__ == "__main__":
    gc.disable()
    _compile(pickle.load(sys.stdin.buffer), sys.argv[1])
