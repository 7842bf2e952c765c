"""How soon slow faults are named, and how often a healthy pack is accused, beside a voltage rule.

    python -m tests.bench.detection [--days 1008] [--seed 0] [--only false-alerts|faults]

Everything is seeded. The packs are the simulator's: 24 cells, scanned every 10 s.
"""

import argparse
from collections import Counter
from itertools import product

import numpy as np

from packwatch.simulator.duty import DUTIES
from packwatch.simulator.pack import Fault, SimulatedPack
from tests.health.slow_faults import HOUR_S, Watcher, rolling_scan

CELLS, STEP_S, ASSESS_S = 24, 10.0, 1200
CHEMISTRIES = ("nmc", "nca", "lfp")
MODELS = ("fitted", "preset")
FAULTS = {
    "high_resistance": (0.15, 0.3, 0.6),
    "low_capacity": (0.04, 0.08, 0.15),
    "self_discharge": (0.01, 0.03, 0.1),
    "imbalance": (0.03, 0.06, 0.12),
}
FAULT_HOURS, FAULT_SEEDS = 72, 3


class VoltageRule:
    """A cell is accused when it is further from the mean than one sigma and 20 mV, for a minute."""

    def __init__(self):
        self.first_s = {}
        self._rows = np.zeros(CELLS)

    def feed(self, readings):
        volts = readings.voltage_v
        over = np.abs(volts - volts.mean(axis=1, keepdims=True)) > volts.std(axis=1, keepdims=True) + 0.02
        if not over.any():
            self._rows[:] = 0
            return
        for time_s, row in zip(readings.time_s, over, strict=True):
            self._rows = (self._rows + 1) * row
            for index in np.flatnonzero(self._rows * STEP_S >= 60):
                self.first_s.setdefault(index + 1, time_s)


def watcher_for(pack, model):
    return Watcher(pack.model if model == "fitted" else pack.preset, CELLS)


def false_alerts(days, seed):
    """Half of the packs have no temperature sensors, and a third are read by a rolling, lossy scan."""
    runs = list(product(CHEMISTRIES, MODELS, DUTIES, range(2)))
    hours = 24 * max(round(days / len(runs)), 1)
    tallies = {key: Counter() for key in product(CHEMISTRIES, MODELS)}
    for number, (chemistry, model, duty, sensors) in enumerate(runs):
        pack = SimulatedPack(
            CELLS, chemistry, 50, duty, seed=1000 * seed + number, step_s=STEP_S, sensors=2 * sensors
        )
        watcher, rule, tally = watcher_for(pack, model), VoltageRule(), tallies[chemistry, model]
        scan = rolling_scan(6, STEP_S, seed=number) if number % 3 == 2 else lambda readings: readings
        for batch in range(hours * HOUR_S // ASSESS_S):
            run = pack.run(ASSESS_S)
            rule.feed(run.readings)
            watcher.feed(scan(run.readings))
            if batch % 18 == 17:
                tally.update(_covered(watcher, run.soc[-1], pack.capacity_ah))
        tally.update(days=hours // 24, ours=len(watcher.alerts), theirs=len(rule.first_s))
        if watcher.named:
            first = sorted((round(time_s / HOUR_S), *named) for named, time_s in watcher.first_s.items())[:3]
            print(f"Pack {number}, {chemistry} {model} {duty}: false (hour, cell, kind) {first}", flush=True)
    print("\n| Cells | Model | Pack-days | False alerts | Cells accused by the voltage rule", end="")
    print(" | SOC within 2σ | Capacity within 2σ | Leak within 2σ |\n|---|---|---|---|---|---|---|---|")
    for (chemistry, model), tally in tallies.items():
        shares = " | ".join(
            f"{100 * tally[name] / tally['cells']:.1f} %" for name in ("soc", "swing", "leak")
        )
        print(f"| {chemistry} | {model} | {tally['days']} | {tally['ours']} | {tally['theirs']} | {shares} |")


def _covered(watcher, soc, capacity_ah):
    """How many cells' true deviations lie within two sigma of the estimates."""
    found = watcher.estimator.deviations()
    errors = {
        "soc": (found.soc - soc, found.soc_sigma),
        "swing": (found.swing - np.median(capacity_ah) / capacity_ah, found.swing_sigma),
        "leak": (found.leak_per_day, found.leak_sigma_per_day),
    }
    within = {
        name: int((abs(error - np.median(error)) < 2 * sigma).sum())
        for name, (error, sigma) in errors.items()
    }
    return within | {"cells": CELLS}


def detection_times(seed):
    """Each pack is a commuter's car with one fault of each kind, which are there from the start."""
    columns = list(product(("nmc", "lfp"), MODELS))
    hours, wrong = {}, []
    for level, (chemistry, model), repeat in product(range(3), columns, range(FAULT_SEEDS)):
        cells = np.random.default_rng([seed, level, repeat]).choice(CELLS, len(FAULTS), replace=False) + 1
        faults = [
            Fault(int(cell), kind, FAULTS[kind][level]) for cell, kind in zip(cells, FAULTS, strict=True)
        ]
        pack = SimulatedPack(
            CELLS, chemistry, 50, "commuting", faults, 1000 * seed + 10 * level + repeat, STEP_S
        )
        watcher, rule = watcher_for(pack, model), VoltageRule()
        for _ in range(FAULT_HOURS * HOUR_S // ASSESS_S):
            readings = pack.run(ASSESS_S).readings
            rule.feed(readings)
            watcher.feed(readings)
        for fault in faults:
            row = hours.setdefault((fault.kind, fault.size), {})
            row.setdefault((chemistry, model), []).append(
                watcher.first_s.get((fault.cell, fault.kind), np.inf)
            )
            if model == "fitted":
                row.setdefault((chemistry, "voltage rule"), []).append(rule.first_s.get(fault.cell, np.inf))
        # A cell that leaks or has shrunk really does drift out of balance.
        for cell, kind in sorted(
            watcher.named - {(f.cell, k) for f in faults for k in (f.kind, "imbalance")}
        ):
            truth = next((f"{f.kind} of {f.size:.0%}" for f in faults if f.cell == cell), "no fault")
            wrong.append(f"{chemistry} {model}: {kind} for {truth}")
    columns = list(product(("nmc", "lfp"), (*MODELS, "voltage rule")))
    print(f"\nMedian hours to an alert over {FAULT_SEEDS} packs; a dash is none in {FAULT_HOURS} h.\n")
    print("| Fault | Size | " + " | ".join(f"{chemistry}, {model}" for chemistry, model in columns) + " |")
    print("|---" * (2 + len(columns)) + "|")
    for kind, sizes in FAULTS.items():
        for size in sizes:
            medians = (np.sort(hours[kind, size][column])[FAULT_SEEDS // 2] / HOUR_S for column in columns)
            times = " | ".join(f"{median:.1f}" if np.isfinite(median) else "–" for median in medians)
            print(f"| `{kind}` | {100 * size:g} % | {times} |")
    print(f"\nHealthy cells accused, and weak cells given a wrong cause: {len(wrong)}", *wrong, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--days", type=int, default=1008, help="healthy pack-days in all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("false-alerts", "faults"))
    chosen = parser.parse_args()
    if chosen.only != "faults":
        false_alerts(chosen.days, chosen.seed)
    if chosen.only != "false-alerts":
        detection_times(chosen.seed)
