"""What the screen and the watch cost: python -m tests.bench.screening [TABLE CHEMISTRY CAPACITY_AH]

The table is a clean one, gzipped or not. Times are CPU times, the best of several runs taken in turns.
"""

import gzip
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import packwatch
from packwatch.alerts.rules import DEFAULTS
from packwatch.screening.screen import Screen
from packwatch.screening.watch import Watch
from packwatch.simulator.pack import SimulatedPack
from packwatch.sources.columns import ColumnFeed
from tests.bench.kernels import CELLS, NO_ROWS, best_times

BATCH_READINGS = 200_000


def screen_and_watch(readings, model, watching=True):
    screen, length = Screen(model, readings.cells, DEFAULTS), BATCH_READINGS // readings.cells
    watch = Watch(model, np.ones(readings.cells, bool), DEFAULTS)
    watch.start(readings.time_s[0])
    for start in range(0, len(readings), length):
        rows = readings[start : start + length]
        screened = screen.feed(rows)
        if watching:
            watch.feed(rows.voltage_v, screened, NO_ROWS)


def measure(title, readings, model, baseline, name):
    screen_s, both_s, baseline_s = best_times(
        lambda: screen_and_watch(readings, model, watching=False),
        lambda: screen_and_watch(readings, model),
        baseline,
        runs=2,
    )
    ns = 1e9 / readings.voltage_v.size
    print(
        f"{title}: {both_s * ns:.2f} ns a cell-step, of which the screen takes {screen_s * ns:.2f}; "
        f"{both_s / baseline_s:.2f} times {name}"
    )


def main(table=None, chemistry="nmc", capacity_ah=100):
    pack = SimulatedPack(CELLS, duty="cycling")
    rows = pack.run(10_000).readings
    measure(f"{CELLS} cells, 1 s rows", rows, pack.preset, rows.voltage_v.copy, "a copy of the voltages")
    if table:
        log = packwatch.read(table)
        rows = ColumnFeed().readings(log.time_s, log.current_a, log.voltage_v, log.temperature_c)
        model = packwatch.load_model(chemistry, float(capacity_ah))
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, "table.csv")
            with (gzip.open if table.endswith(".gz") else open)(table, "rb") as file:
                plain.write_bytes(file.read())
            parse = partial(np.loadtxt, plain, delimiter=",", skiprows=1)
            measure(Path(table).name, rows, model, parse, "np.loadtxt of the uncompressed file")


if __name__ == "__main__":
    main(*sys.argv[1:])
