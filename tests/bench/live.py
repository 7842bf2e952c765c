"""The whole daemon with 400 cells: start-up, and a saturated bus while 100 WebSocket clients read."""

import json
import os
import re
import selectors
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import psutil

from tests.bench.kernels import Row, print_rows
from tests.daemon.rig import PACK, Rig

CELLS, FRAMES_PER_S, CLIENTS, SECONDS = 400, 8000, 100, 20
FRAMES_A_SCAN = 1 + -(-CELLS // 3)


class Client:
    """Reads the stream without decoding it, so that the clients leave a core to the daemon."""

    buffer = bytearray(1 << 20)

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.sendall(
            f"GET {PACK}/stream HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
            f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n\r\n".encode()
        )
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            head += self.socket.recv(1)
        self.left, self.newest_s, self.shown_s = 0, 0.0, None

    def read(self):
        """Once a state has arrived whole: how long the oldest frame that it is the first to show waited."""
        if not self.left:
            kind, length = self.socket.recv(2, socket.MSG_WAITALL)
            if kind == 0x89:  # A ping, answered with a mask of zeros.
                self.socket.sendall(bytes([0x8A, 0x80 | length, 0, 0, 0, 0]) + self.socket.recv(length))
                return None
            self.left = int.from_bytes(self.socket.recv(8 if length == 127 else 2, socket.MSG_WAITALL)) - 60
            if stamp := re.search(rb'"time":"([^"]+)"', self.socket.recv(60, socket.MSG_WAITALL)):
                self.newest_s = datetime.fromisoformat(stamp[1].decode()).timestamp()
        self.left -= self.socket.recv_into(self.buffer, self.left)
        if self.left:
            return None
        before_s, self.shown_s = self.shown_s, self.newest_s
        return before_s and time.time() - before_s - FRAMES_A_SCAN / FRAMES_PER_S


def ready_s(rig, **options):
    began = time.monotonic()
    rig.launch(**options)
    while not (rig.get("/readyz") if rig.get("/healthz") else None):
        time.sleep(0.05)
    return time.monotonic() - began


def under_load(rig, clients):
    process, feed = psutil.Process(rig.process.pid), rig.feed
    with selectors.DefaultSelector() as selector, ExitStack() as stack:
        for client in (Client(rig.port) for _ in range(clients)):
            selector.register(stack.enter_context(client.socket), selectors.EVENT_READ, client)
        feed.scans_per_s, feed.silent = FRAMES_PER_S / FRAMES_A_SCAN, False
        for seconds in (3, SECONDS):  # The first pass only settles.
            delays_s, began, cpu_s, sent = (
                [],
                time.monotonic(),
                sum(process.cpu_times()[:2]),
                feed.frames_sent,
            )
            while time.monotonic() - began < seconds:
                feed.amps = 20 * (int(time.monotonic()) % 3 - 1)
                delays_s += filter(None, (key.data.read() for key, _ in selector.select(0.1)))
        figures = {
            "rate": (feed.frames_sent - sent) / SECONDS,
            "core": (sum(process.cpu_times()[:2]) - cpu_s) / SECONDS,
            "resident_mb": process.memory_info().rss / 1e6,
            "delay_s": statistics.quantiles(delays_s, n=100)[-1],
        }
    feed.silent = True
    time.sleep(1)
    return figures


def rows():
    with tempfile.TemporaryDirectory() as name, Rig(Path(name), CELLS) as rig:
        cached = {"env": os.environ | {"NUMBA_CACHE_DIR": f"{name}/kernels"}}
        yield Row("Ready, the first time", "", f"{ready_s(rig, **cached):.1f} s")
        resident_mb = psutil.Process(rig.process.pid).memory_info().rss / 1e6
        yield Row("Resident memory then", "", f"{resident_mb:.0f} MB")
        rig.stop()
        time.sleep(1)  # for the feed to notice that its client has gone
        rig.feed.silent = True
        time.sleep(0.5)
        before, rig.feed.silent = rig.feed.frames_sent, False
        yield Row("Ready, with a warm cache", "", f"{ready_s(rig, **cached):.1f} s")
        for clients in (1, CLIENTS):
            got = under_load(rig, clients)
            load = f"{got['rate']:,.0f} frames a second, {clients} client{'s' * (clients > 1)}"
            yield Row(f"CPU: {load}", "One core", f"{got['core']:.0%}")
        lost = rig.feed.frames_sent - before - rig.get()["frames_received"]
        yield Row("Frames lost", f"{rig.feed.frames_sent - before:,} sent", str(lost))
        yield Row("Oldest frame of a state to client, 99th percentile", "", f"{1e3 * got['delay_s']:.0f} ms")
        yield Row("Resident memory", "", f"{got['resident_mb']:.0f} MB")
        yield Row("A state", "", f"{len(json.dumps(rig.get(), separators=(',', ':'))) / 1e3:.0f} kB")

    def help_s():
        began = time.perf_counter()
        subprocess.run(
            [Path(sys.executable).with_name("packwatch"), "--help"], capture_output=True, check=True
        )
        return time.perf_counter() - began

    yield Row("`--help`", "", f"{min(help_s() for _ in range(7)):.2f} s")


if __name__ == "__main__":
    print_rows(rows())
