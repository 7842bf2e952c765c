"""A candump log read, decoded, estimated and diagnosed, against python-can and cantools decoding it."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import can
import cantools

from packwatch.daemon.config import load_config
from packwatch.replay.run import Replay
from packwatch.simulator.demo import DemoPack
from packwatch.sources.tables import TableOptions
from tests.bench.kernels import Row, best_times, print_rows

SECONDS = 600
PEAK = "import runpy\ntry: runpy.run_module('packwatch')\nfinally: print(open('/proc/self/status').read())"


def write_log(path, lines, repeats):
    with path.open("w") as log:
        for k in range(repeats):
            log.writelines(f"({time_s + k * SECONDS:.6f}) {rest}" for time_s, rest in lines)
    return path


def peak_mb(*arguments):
    command = [sys.executable, "-c", PEAK, "replay", *arguments]
    status = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return int(status.partition("VmHWM:")[2].split()[0]) / 1e3


def rows():
    with tempfile.TemporaryDirectory() as name:
        folder, pack = Path(name), DemoPack(96, 1, step_s=0.1)
        config = pack.write_files(folder, {"log": "short.log"})
        frames = (frame for scan in pack.scans(1.7e9, SECONDS) for frame in scan)
        lines = [(f.timestamp, f"can0 {f.arbitration_id:03X}#{f.data.hex().upper()}\n") for f in frames]
        once, short, long = (write_log(folder / f"{n}.log", lines, n) for n in (1, 3, 30))
        database, settings = cantools.database.load_file(folder / "pack.dbc"), load_config(config).pack(None)

        def theirs():
            for frame in can.LogReader(once):
                database.decode_message(frame.arbitration_id, frame.data)

        def ours(log):
            run = Replay([log], settings, TableOptions())
            assert not list(run.samples(None)) and run.summary()["frames_received"] % len(lines) == 0

        ours(once)
        works = theirs, lambda: ours(short), lambda: ours(long)
        their_s, short_s, long_s = best_times(*works, runs=2, clock=time.perf_counter)
        (cpu_s,) = best_times(works[2], runs=1)
        work, against = "Replay of a candump log, 96 cells, every frame used", "python-can and cantools"
        each = f"{1e9 * long_s / 30 / len(lines):.0f} ns a frame"
        yield Row(work, against, f"{30 * their_s / long_s:.0f}x ({each})")
        yield Row("The same, in CPU time of both threads", against, f"{30 * their_s / cpu_s:.0f}x")
        less, more = (peak_mb(log, "--config", config) for log in (short, long))
        yield Row("Time for ten times the log", "The log", f"{long_s / short_s:.1f}x")
        yield Row("Peak memory for ten times the log", "The log", f"{more / less:.2f}x")


if __name__ == "__main__":
    print_rows(rows())
