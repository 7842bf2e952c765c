"""Kill, freeze, unplug and step the clock at random, then audit the stored rows against the scans sent.

Exits with 1 if a row is wrong, doubled, or missing for any reason but a kill just after it.
"""

import argparse
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from tests.daemon.rig import Rig
from tests.support import eventually

CELLS, SCANS_PER_S = 24, 5
MOST_LOST_AT_A_KILL_S = 2.5
COVERED_S = 1.5
"""Rows are a second apart, so a scan that was taken in has a stored row this near to it."""


class Chaos:
    def __init__(self, rig, seed):
        self.rig, self.random = rig, random.Random(seed)
        self.seen, self.last_before_kill = set(), []

    def watch(self, seconds):
        """Note which scans the daemon shows, since those it has taken in and must store."""
        until, scan = time.monotonic() + seconds, None
        while time.monotonic() < until:
            state = self.rig.get()
            if state and state["voltage_v"] and not state["stale"]:
                self.seen.add(scan := self.rig.feed.scan_of(state["voltage_v"]))
            time.sleep(0.1)
        return scan

    def kill_daemon(self):
        last = self.watch(0.3)
        self.rig.stop(signal.SIGKILL)
        self.last_before_kill += [last] if last is not None else []
        self.rig.start()

    def kill_database(self):
        self.rig.signal_database(signal.SIGKILL)

    def freeze_database(self):
        self.rig.signal_database(signal.SIGSTOP)
        self.watch(self.random.uniform(0.5, 7))
        self.rig.signal_database(signal.SIGCONT)

    def cut_bus(self):
        self.rig.feed.silent = True
        self.watch(self.random.uniform(0.5, 4))
        self.rig.feed.silent = False

    def step_clock(self):
        self.rig.set_clock(self.random.choice([-600, -3, 2, 600, 3 * 86_400]) + self.random.random())

    def run(self, count):
        faults = [self.kill_daemon, self.kill_database, self.freeze_database, self.cut_bus, self.step_clock]
        order = [faults[k % len(faults)] for k in range(count)]
        self.random.shuffle(order)
        for fault in order:
            self.watch(self.random.uniform(0.3, 2.5))
            fault()
        self.watch(3)
        return Counter(fault.__name__.replace("_", " ") for fault in order)

    def audit(self):
        feed, last = self.rig.feed, max(self.seen)
        eventually(lambda: self.rig.get("/readyz") and max(self.rig.history()[1], default=0) >= last, 300)
        _, scans, first_v = self.rig.history()
        sent_s, stored = np.array(feed.sent_at), np.array(sorted(scans))
        true_v = [feed.volts(scan, 1) for scan in scans]
        wrong = int((stored >= len(sent_s)).sum() + (np.abs(np.subtract(first_v, true_v)) > 6e-5).sum())
        kills_s = sent_s[self.last_before_kill]
        lost_s = [at - sent_s[stored[sent_s[stored] <= at]].max(initial=0) for at in kills_s]
        lost_s = [
            min(lost, at - min(self._run_of(at, sent_s))) for lost, at in zip(lost_s, kills_s, strict=True)
        ]
        missing = sum(
            np.abs(sent_s[stored] - at).min() > COVERED_S
            and not ((kills_s >= at) & (kills_s - at <= MOST_LOST_AT_A_KILL_S)).any()
            for at in sent_s[sorted(self.seen)]
        )
        # Voltages are held over a pause that is too short to count as a cut.
        pauses_s = np.diff(sent_s)
        before_pause = set(np.flatnonzero((pauses_s > 1) & (pauses_s < 1.6)).tolist())
        repeated = {scan: count for scan, count in Counter(scans).items() if count > 1}
        return {
            "rows stored": len(scans),
            "scans seen live": len(self.seen),
            "wrong": wrong,
            "stored twice": sum(count - 1 - (scan in before_pause) for scan, count in repeated.items()),
            "held over a pause": len(repeated.keys() & before_pause),
            "missing": int(missing),
            "most lost at a kill, s": round(float(max(lost_s, default=0)), 1),
        }

    def _run_of(self, at, sent_s):
        """When each scan was sent that was seen since the last break before `at`."""
        times = np.sort(sent_s[list(self.seen)])
        times = times[times <= at]
        return times[np.flatnonzero(np.diff(times, prepend=-np.inf) > COVERED_S)[-1] :]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), CELLS, SCANS_PER_S) as rig:
        rig.start()
        chaos, began = Chaos(rig, options.seed), time.monotonic()
        print(dict(chaos.run(options.faults)), f"in {time.monotonic() - began:.0f} s")
        found = chaos.audit()
        found["tracebacks"] = rig.log.count("Traceback")
        print(found)
        if failed := any(found[key] for key in ("wrong", "stored twice", "missing", "tracebacks")):
            print(rig.log[-6000:], file=sys.stderr)
    sys.exit(failed)


if __name__ == "__main__":
    main()
