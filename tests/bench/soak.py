"""The whole daemon through 30 simulated days of the demo, with a reader, and its memory day by day."""

import argparse
import subprocess
import tempfile
import time
from contextlib import suppress

import httpx
import psutil

from tests.support import PACKWATCH, free_port

SPEED, CELLS = 3000, 48


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    days, port = parser.parse_args().days, free_port()
    frames_a_day = 86_400 / 30 * 23  # A scan each 30 s: 16 frames of cells, 2 of temperatures, 5 of current.
    with tempfile.TemporaryDirectory() as folder, httpx.Client(trust_env=False, timeout=60) as http:
        flags = {"--speed": SPEED, "--cells": CELLS, "--port": port, "--data-dir": folder}
        command = [*PACKWATCH, "demo", *(str(word) for flag in flags.items() for word in flag)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as demo:
            try:
                day, url = 0, f"http://127.0.0.1:{port}"
                while day < days and demo.poll() is None:
                    time.sleep(1)
                    with suppress(httpx.TransportError):
                        state = http.get(f"{url}/api/v1/packs/demo").json()
                        for path in (
                            "/metrics",
                            "/api/v1/alerts",
                            "/api/v1/packs/demo/cells/1/history?points=50",
                        ):
                            http.get(url + path)
                        if state["frames_received"] >= (day + 1) * frames_a_day:
                            day += 1
                            process = psutil.Process(demo.pid)
                            print(
                                f"day {day:2}: {process.memory_info().rss / 1e6:.1f} MB, "
                                f"{process.num_fds()} files, "
                                f"{process.num_threads()} threads, {len(state['alerts'])} alerts open",
                                flush=True,
                            )
            finally:
                demo.terminate()
    print(f"exit code {demo.returncode}")


if __name__ == "__main__":
    main()
