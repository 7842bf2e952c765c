"""Every speed target, as one table. It takes a few minutes, and wants a quiet machine."""

from tests.bench import history, http, kernels, live, replay
from tests.bench.kernels import Row


def rows():
    yield from kernels.rows()
    yield from replay.rows()
    yield Row("`GET` of a 400-cell state", "FastAPI, constant bytes", f"{http.state_ratio():.2f}x", "0.8x")
    yield from live.rows()
    day = history.measure()
    for span, ms in day.read_ms.items():
        yield Row(f"One cell's history, last {span}", day.server, f"{ms:.0f} ms", "50 ms")


if __name__ == "__main__":
    print("| Work | Against | Measured | Target |\n|---|---|---|---|")
    for row in rows():
        print("| " + " | ".join(row) + " |", flush=True)
