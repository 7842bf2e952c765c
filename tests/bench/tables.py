"""Tables read, estimated, learned from and diagnosed: python -m tests.bench.tables [TABLE MODEL CAPACITY_AH]

The tables are simulated. A clean table of your own is timed beside them.
"""

import gzip
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import packwatch
from packwatch.replay.run import Replay
from packwatch.simulator.bms import Bms
from packwatch.simulator.pack import SimulatedPack
from packwatch.sources.tables import TableOptions
from tests.bench.kernels import Row, best_times, print_rows
from tests.bench.replay import peak_mb
from tests.support import packwatch as command

DAY_S, FLEET = 86_400, 8
PRESET = ("--model", "nmc", "--capacity-ah", "50")
wall_times = partial(best_times, runs=2, clock=time.perf_counter)


def write_table(path, pack, days):
    with path.open("w") as table:
        print("time_s", "current_a", *(f"cell_{n + 1}_v" for n in range(pack.cells)), sep=",", file=table)
        for _ in range(days):
            rows = pack.run(DAY_S).readings
            np.savetxt(table, np.column_stack([rows.time_s, rows.current_a, rows.voltage_v]), "%.3f", ",")
    return path


def replay(table, model="nmc", capacity_ah=50):
    run = Replay([table], {"name": "bench", "model": model, "capacity_ah": capacity_ah}, TableOptions())
    run.count_cycles()
    assert not list(run.samples(None)) and run.summary()["soc"] is not None


def against_loadtxt(work, table, *model):
    parse = partial(np.loadtxt, table, delimiter=",", skiprows=1)
    ours, theirs = wall_times(partial(replay, table, *model), parse)
    return Row(work, "`np.loadtxt`, reading only", f"{ours / theirs:.1f} times as long")


def of_a_pack(folder):
    def car():
        return SimulatedPack(96, duty="commuting", step_s=10, bms=Bms(skew_s=5))

    short, long = (write_table(folder / f"{days}.csv", car(), days) for days in (6, 60))
    yield against_loadtxt("Replay of a table: 96 cells, 60 days, a row every 10 s", long)
    short_s, long_s = wall_times(partial(replay, short), partial(replay, long))
    yield Row("Time for ten times the table", "The table", f"{long_s / short_s:.1f}x")
    less, more = (peak_mb(table, *PRESET, "--cycles", folder / "cycles.csv") for table in (short, long))
    yield Row("Peak memory for ten times the table", "The table", f"{more / less:.2f}x")

    files = [folder / f"van-{number}.csv" for number in range(FLEET)]
    for file in files:
        file.hardlink_to(long)
    one, two = wall_times(*(partial(command, "screen", *files, *PRESET, "--jobs", n) for n in (1, 2)), runs=1)
    yield Row(f"`screen` of {FLEET} such tables on two cores", "One core", f"{one / two:.1f}x as fast")


def of_a_cell(folder):
    table = write_table(folder / "cell.csv", SimulatedPack(1, step_s=10), 20)
    time_s, current_a, voltage_v = np.loadtxt(table, delimiter=",", skiprows=1).T
    model = packwatch.load_model("nmc", 50)
    alone = partial(packwatch.estimate, time_s, current_a, voltage_v, model=model, every_s=1e5)
    ours, theirs = wall_times(partial(replay, table), alone)
    yield Row("Replay of one cell's 20 days of cycling", "`estimate`", f"{ours / theirs:.1f} times as long")


def rows(table=None, model="nmc", capacity_ah=50):
    with tempfile.TemporaryDirectory() as name:
        if table:
            with (gzip.open if table.endswith(".gz") else open)(table, "rb") as file:
                (plain := Path(name, "own.csv")).write_bytes(file.read())
            yield against_loadtxt(f"Replay of {Path(table).name}", plain, model, float(capacity_ah))
        yield from of_a_pack(Path(name))
        yield from of_a_cell(Path(name))


if __name__ == "__main__":
    print_rows(rows(*sys.argv[1:]))
