"""Someone who follows a page in an empty folder, and has whichever files its examples name."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import numpy as np

from packwatch import read
from packwatch.cell.writing import model_text
from packwatch.daemon.config import load_config
from tests.cell.cells import CELL, drive_steps, hppc_steps, run, save, slow_steps
from tests.manual.pages import Command
from tests.support import PACKWATCH, eventually, free_port

_SERVERS = ("demo", "run", "serve")
_WRITTEN_AFTER = ("--out", "--report", "--summary", "--cycles", "--plot", "backup")
_LOGS = (".log", ".asc", ".blf", ".trc")
_ARRAYS = """
import packwatch
_log = packwatch.read("arrays.csv")
time_s, current_a, voltage_v = _log.time_s, _log.current_a, _log.voltage_v
del packwatch
"""


class Reader:
    def __init__(self, folder):
        self.folder, self.port, self.server = folder, free_port(), None
        self.environment = {key: value for key, value in os.environ.items() if "PACKWATCH_" not in key}
        self.environment |= {"PACKWATCH_DATA_DIR": str(folder / "data"), "no_proxy": "*"}

    def follow(self, command):
        program, *words = command.words
        self._stays_here(command)
        if program == "curl":
            if not self.server:
                self._serve(Command(["packwatch", "demo", "--cells", "32"], {}, None, False))
            words = [word.replace(":8080", f":{self.port}") for word in words]
            self._run(["curl", "--silent", "--show-error", "--fail-with-body", *words])
            return
        words = self._with_inputs(words)
        if words[0] in _SERVERS:
            self._serve(command)
        else:
            printed = self._run([*PACKWATCH, *words], command.environment)
            if command.output:
                (self.folder / command.output).write_text(printed, encoding="utf-8")

    def run_python(self, code):
        for name in ("arrays.csv", *re.findall(r"""["']([\w./-]+)["']""", code)):
            self._provide(name)
        self._run([sys.executable, "-c", _ARRAYS + code])

    def stop_server(self):
        if server := self.server:
            self.server = None
            server.terminate()
            assert server.wait() == 0

    def _stays_here(self, command):
        advice = f"`{command}` leaves this folder or this computer. Put '# Needs …' above it."
        for word in (*command.words, *command.environment.values(), command.output or ""):
            assert not word.startswith(("/", "~", "..", "--interface", "--mqtt", "--dsn", "--host")), advice
            assert "://" not in word or urlsplit(word).netloc == "127.0.0.1:8080", advice

    def _run(self, words, environment=None):
        options = {"cwd": self.folder, "env": self.environment | (environment or {})}
        done = subprocess.run(words, capture_output=True, text=True, timeout=1800, **options)
        assert done.returncode == 0, f"{' '.join(map(str, words))}\n{done.stdout}{done.stderr}"
        return done.stdout

    def _serve(self, command):
        self.stop_server()
        if command.words[1] == "run":
            packs = load_config(self.folder / command.words[2]).packs
            assert all(pack.source.log for pack in packs), f"`{command}` needs a bus or a broker. Say so."
        words = [*PACKWATCH, *command.words[1:], "--port", str(self.port)]
        self.server = subprocess.Popen(words, cwd=self.folder, env=self.environment | command.environment)

        def has_readings():
            assert self.server.poll() is None, f"`{command}` ended"
            with suppress(httpx.TransportError), httpx.Client(trust_env=False, timeout=30) as client:
                address = f"http://127.0.0.1:{self.port}"
                ready = client.get(f"{address}/readyz").is_success
                return ready and client.get(f"{address}/api/v1/packs").is_success

        eventually(has_readings, 900)

    def _with_inputs(self, words):
        """Make the files that the command reads, and expand `*` as a shell would."""
        if words[0] in ("export", "backup", "serve") and not (self.folder / "data").exists():
            self._run([*PACKWATCH, "replay", self._provide("drive.log"), "--config", "pack.toml", "--store"])
        expanded = []
        for before, word in zip(["", *words], words, strict=False):
            names = [word.replace("*", each) for each in ("one", "two")] if "*" in word else [word]
            if before in _WRITTEN_AFTER:
                (self.folder / word).unlink(missing_ok=True)
            else:
                for name in names:
                    self._provide(name, before if words[0] in ("fit", "compare") else None)
            expanded += names
        return expanded

    def _provide(self, name, laboratory_flag=None):
        path, kind = self.folder / name, Path(name.removesuffix(".gz")).suffix
        if kind not in (*_LOGS, ".dbc", ".toml", ".csv") or path.exists():
            return name
        path.parent.mkdir(parents=True, exist_ok=True)
        if kind == ".csv" and laboratory_flag:
            save(_laboratory_test(name, laboratory_flag), path)
        elif kind == ".toml" and ("cell" in name or "model" in name):
            path.write_text(model_text(CELL), encoding="utf-8")
        elif kind in _LOGS:
            self._simulate("--out", name)
            self._provide("pack.toml")
        else:
            self._from_the_simulated_pack(path, kind)
        return name

    def _simulate(self, *flags):
        self._run([*PACKWATCH, "simulate", "--cells", "32", "--hours", "4", *flags])

    def _from_the_simulated_pack(self, path, kind):
        made = self.folder / "simulated"
        if not made.exists():
            self._simulate("--out", "simulated.log", "--config-dir", "simulated")
        if kind == ".dbc":
            path.write_bytes((made / "pack.dbc").read_bytes())
        elif kind == ".toml":
            text = (made / "pack.toml").read_text(encoding="utf-8")
            text = re.sub(r'"([^"]+\.(?:dbc|log))"', lambda found: f"'{made / found[1]}'", text)
            path.write_text(text, encoding="utf-8")
        else:
            log = read(self.folder / "simulated.log", config=made / "pack.toml")
            cells = [f"cell_{number}_v" for number in range(1, log.voltage_v.shape[1] + 1)]
            rows = np.column_stack([log.time_s, log.current_a, log.voltage_v])
            header = ",".join(["time_s", "current_a", *cells])
            np.savetxt(path, rows, fmt="%.4f", delimiter=",", header=header, comments="")


def _laboratory_test(name, flag):
    if flag != "--ocv":
        steps = hppc_steps() if "hppc" in name or "pulse" in name else drive_steps(len(name))
        return run(steps, temperature_c=0.0 if "_0C" in name else 25.0)
    if "discharge" in name:
        return run(slow_steps(-1 / 20))
    if "charge" in name:
        return run(slow_steps(1 / 20), soc=0.0)
    return run(slow_steps(-1 / 20) + slow_steps(1 / 20))
