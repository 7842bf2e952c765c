"""Loading or compiling every kernel before the sources start, so that the first readings do not wait.

numba compiles on one core. The estimator is over half of the work, so where there is something to
compile, a second process puts it into the cache while this one does the rest.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

import numpy as np
from numba.core import event

from packwatch import estimators
from packwatch.cell import CellModel, load_model
from packwatch.common import jit
from packwatch.estimators.learning.tridiagonal import solve_in_place
from packwatch.health.cycles import Cycles
from packwatch.pipeline.monitor import Monitor
from packwatch.records.readings import Readings

if TYPE_CHECKING:
    from packwatch.daemon.pack import LivePack

_NO_ROWS = np.empty(0, np.int64)


def warm_up(packs: Collection["LivePack"]) -> None:
    """Run a spare monitor for each pack on made-up readings."""
    spares = [(pack.settings, pack.monitor.model) for pack in packs]
    names = {settings.estimator for settings, _ in spares}
    with ExitStack() as others:
        listener = jit.FirstCompile(lambda: _compile_aside(names, others))
        with event.install_listener("numba:compile", listener):
            for pack in packs:
                pack.source.prepare()
            for settings, model in spares:
                monitor, readings = Monitor(settings, model), _made_up(model, settings.cells)
                monitor.watch.feed(readings.voltage_v, monitor.screen.feed(readings), _NO_ROWS)
                Cycles(model, settings.cells).feed(readings)
            solve_in_place(np.ones(2), np.zeros(1), np.ones((2, 2)))  # the learner's, which is hours away
    for settings, model in spares:
        Monitor(settings, model).feed(_made_up(model, settings.cells))


def _made_up(model: CellModel, cells: int) -> Readings:
    """Long enough for a diagnosis to fall due."""
    time_s = np.arange(0.0, 180.0, 30.0)
    return Readings.of(time_s, np.zeros(len(time_s)), np.full((len(time_s), cells), np.median(model.ocv_v)))


def _compile_aside(names: set[str], others: ExitStack) -> None:
    """Start the second process, for which `others` will wait. If it fails, this one does its work."""
    if (root := jit.cache_root()) and (os.cpu_count() or 1) > 1:
        command, quiet = [sys.executable, "-P", "-m", __name__, *names], subprocess.DEVNULL
        environment = os.environ | {"NUMBA_CACHE_DIR": str(root)}
        with suppress(OSError):
            others.enter_context(subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet))


def _compile_estimators(names: Sequence[str]) -> None:
    model = load_model("nmc", 1.0)
    for name in names:
        estimator = estimators.create(name, model, 2)
        estimator.run(_made_up(model, 2), _NO_ROWS)
        estimator.latest()


if __name__ == "__main__":
    gc.disable()
    _compile_estimators(sys.argv[1:])
