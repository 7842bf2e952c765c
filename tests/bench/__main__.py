"""Every figure of speed, as one table: python -m tests.bench [TABLE MODEL CAPACITY_AH]

It takes a few minutes, and wants a quiet machine. A clean table of a real pack is timed too, if one is given.
"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy is imported

from tests.bench import history, http, kernels, live, replay, tables
from tests.bench.kernels import Row, print_rows


def rows():
    yield from tables.rows(*sys.argv[1:])
    yield from replay.rows()
    yield from kernels.rows()
    yield Row("`GET` of a 400-cell state", "FastAPI, constant bytes", f"{http.state_ratio():.2f}x")
    yield from live.rows()
    day = history.measure()
    for span, ms in day.read_ms.items():
        yield Row(f"One cell's history, last {span}", day.server, f"{ms:.0f} ms")


if __name__ == "__main__":
    print_rows(rows())
