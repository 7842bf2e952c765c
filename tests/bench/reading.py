"""How fast logs and tables are read, beside what a Python user would otherwise call."""

import tempfile
import time
from pathlib import Path

import can
import numpy as np

from packwatch.sources.logs import read_logs
from packwatch.sources.tables import load_table

FRAMES, ROWS, CELLS = 1_000_000, 86_400, 48


def fastest_s(work, runs=5):
    times = []
    for _ in range(runs):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def write_candump(path, frames):
    rng = np.random.default_rng(0)
    payloads = [rng.bytes(length).hex().upper() for length in rng.choice([8, 8, 8, 6, 4], 1000)]
    with path.open("w") as log:
        log.writelines(
            f"({1.7e9 + k / 4000:.6f}) can0 {0x100 + k % 50:03X}#{payloads[k % 1000]}\n"
            for k in range(frames)
        )


def write_table(path):
    rng = np.random.default_rng(0)
    current_a = rng.normal(0, 20, ROWS)
    voltage_v = 3.7 + 1e-3 * current_a[:, None] + rng.normal(0, 1e-3, (ROWS, CELLS))
    header = ",".join(["time_s", "current_a", *(f"cell_{n + 1}_v" for n in range(CELLS))])
    np.savetxt(path, np.c_[np.arange(ROWS), current_a, voltage_v], "%.3f", ",", header=header, comments="")


def main():
    with tempfile.TemporaryDirectory() as folder:
        long, short, table = (Path(folder, name) for name in ("long.log", "short.log", "table.csv"))
        write_candump(long, FRAMES)
        write_candump(short, FRAMES // 20)
        write_table(table)
        ours = fastest_s(lambda: sum(map(len, read_logs(long)))) / FRAMES
        theirs = fastest_s(lambda: sum(1 for _ in can.LogReader(short)), 3) / (FRAMES // 20)
        print(f"candump log: {ours * 1e9:.0f} ns a line, {theirs / ours:.0f}x python-can")
        ours = fastest_s(lambda: load_table(table), 3)
        theirs = fastest_s(lambda: np.loadtxt(table, delimiter=",", skiprows=1), 3)
        print(
            f"table of {ROWS:,} rows and {CELLS} cells: {ours:.2f} s, {theirs / ours:.2f}x bare numpy.loadtxt"
        )


if __name__ == "__main__":
    main()
