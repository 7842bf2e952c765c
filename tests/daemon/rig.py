"""A real daemon beside a made-up pack, whose frames reach it over socketcand's protocol on loopback."""

import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import httpx
import psutil

from packwatch.records.state import iso
from tests.support import eventually, free_port

ROOT = Path(__file__).parents[2]
PACK = "/api/v1/packs/rig"
CELL_V, OHM = 3.29, 0.0005


def dbc(cells):
    lines = ['VERSION ""', "BS_:", "BU_: BMS", "BO_ 256 Pack: 8 BMS"]
    lines += [
        ' SG_ Current : 0|32@1- (0.01,0) [0|0] "A" BMS',
        ' SG_ Total : 32|32@1+ (0.0001,0) [0|0] "V" BMS',
    ]
    lines += ["BO_ 512 Cells: 8 BMS", ' SG_ Group M : 0|16@1+ (1,0) [0|0] "" BMS']
    lines += [
        f' SG_ Cell{c + 1} m{c // 3} : {16 + 16 * (c % 3)}|16@1+ (0.0001,0) [0|0] "V" BMS'
        for c in range(cells)
    ]
    return "\n".join(lines) + "\n"


class Feed:
    """An LFP pack whose voltage signal counts the scans, so that a stored row tells which scan it was."""

    def __init__(self, cells, scans_per_s=5):
        self.cells, self.scans_per_s = cells, scans_per_s
        self.amps, self.shift_v, self.plugged, self.silent = 0.0, {}, True, False
        self.clock_offset_s, self.frames_sent, self.sent_at = 0.0, 0, []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def volts(self, scan, cell):
        return CELL_V + 1e-4 * ((scan + cell) % 7) + OHM * self.amps + self.shift_v.get(cell, 0)

    def scan_of(self, pack_v):
        return round((pack_v - CELL_V * self.cells) * 1e4)

    def close(self):
        self.plugged = False
        self._server.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._talk, args=[self._server.accept()[0]], daemon=True).start()

    def _talk(self, client):
        with client, suppress(OSError):
            if not self.plugged:
                return
            client.sendall(b"< hi >")
            for _ in range(2):  # The client opens a channel, and then asks for raw frames.
                client.recv(99)
                client.sendall(b"< ok >")
            due = time.monotonic() + 0.3
            while self.plugged:
                time.sleep(max(due - time.monotonic(), 0))
                due += 1 / self.scans_per_s
                if not self.silent:
                    client.sendall(self._scan())

    def _scan(self):
        scan, stamp = len(self.sent_at), time.time() + self.clock_offset_s
        self.sent_at.append(time.monotonic())
        frames = [(256, struct.pack("<iI", round(100 * self.amps), round(1e4 * CELL_V * self.cells) + scan))]
        for group in range(-(-self.cells // 3)):
            raw = (round(1e4 * self.volts(scan, 3 * group + slot)) for slot in (1, 2, 3))
            frames.append((512, struct.pack("<4H", group, *raw)))
        self.frames_sent += len(frames)
        return "".join(
            f"< frame {i:03X} {stamp + k * 1e-5:.6f} {d.hex()} >" for k, (i, d) in enumerate(frames)
        ).encode()


class Rig:
    def __init__(self, folder, cells=12, scans_per_s=5):
        self.folder, self.feed, self.port, self.process = folder, Feed(cells, scans_per_s), free_port(), None
        self.http = httpx.Client(base_url=f"http://127.0.0.1:{self.port}", timeout=30, trust_env=False)
        (folder / "pack.dbc").write_text(dbc(cells))
        (folder / "clock").write_bytes(bytes(8))
        self.configure()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.feed.close()
        if self.process and self.process.poll() is None:
            self.stop()

    def pack_table(self, name="rig", **keys):
        keys = {"name": name, "cells": self.feed.cells, "model": "lfp", "capacity_ah": 100} | keys
        return (
            "[[packs]]\n"
            + "".join(f"{key} = {value!r}\n" for key, value in keys.items())
            + "[packs.source]\n"
            f'interface = "socketcand"\nchannel = "can0"\n'
            f'options = {{host = "127.0.0.1", port = {self.feed.port}}}\n'
            '[packs.signals]\ndbc = "pack.dbc"\ncell_voltage = "Cell{n}"\npack_voltage = "Total"\n'
            'current = "Current"\ncurrent_positive = "charge"\n'
        )

    def configure(self, more="", **keys):
        (self.folder / "pack.toml").write_text(self.pack_table(**keys) + more, encoding="utf-8")

    def set_clock(self, offset_s):
        """Step the daemon's wall clock, and that of the frames."""
        self.feed.clock_offset_s = offset_s
        with (self.folder / "clock").open("r+b") as file:
            file.write(struct.pack("d", offset_s))

    @property
    def arguments(self):
        return "run", self.folder / "pack.toml", "--port", str(self.port), "--data-dir", self.folder / "data"

    def launch(self, *flags, **options):
        command = [
            sys.executable,
            "-m",
            "tests.daemon.clocked",
            self.folder / "clock",
            *self.arguments,
            *flags,
        ]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=ROOT, stderr=log, **options)

    def start(self, *flags, **options):
        self.launch(*flags, **options)
        return self.when(lambda state: not any(cell["stale"] for cell in state["cells"]), 400)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(120)

    @property
    def log(self):
        return (self.folder / "log").read_text(encoding="utf-8")

    def get(self, path=PACK, **query):
        """The JSON, or None while there is no good answer."""
        assert self.process.poll() is None, self.log
        with suppress(httpx.TransportError):
            reply = self.http.get(path, params=query)
            return reply.json() if reply.is_success else None

    def when(self, condition, seconds=120):
        return eventually(lambda: (state := self.get()) and condition(state) and state, seconds)

    def history(self, days=10):
        """The times and scans of the stored rows, and the first cell's voltages."""
        span = {
            "start": iso(time.time() - days * 86_400),
            "end": iso(time.time() + days * 86_400),
            "points": 10_000,
        }
        pack = eventually(lambda: self.get(f"{PACK}/history", **span))
        cell = eventually(lambda: self.get(f"{PACK}/cells/1/history", **span))
        first_v = dict(zip(cell["time"], cell["voltage_v"], strict=True))
        times = [datetime.fromisoformat(stamp).timestamp() for stamp in pack["time"]]
        return (
            times,
            [self.feed.scan_of(volts) for volts in pack["voltage_v"]],
            [first_v[t] for t in pack["time"]],
        )

    def signal_database(self, number):
        for child in psutil.Process(self.process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.send_signal(number)
