"""How often a healthy pack behind an untidy BMS is accused, beside a voltage rule, and how true the sigmas
are.

    python -m tests.bench.detection [--days 1008] [--seed 0]

Everything is seeded. The packs are the simulator's: 24 cells in modules of 6, with a row every 10 s.
`tests.bench.field` has the same on real packs, and the time to find a fault.
"""

import argparse
from collections import Counter
from itertools import product

import numpy as np

from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.simulator.bms import Balancer, Bms
from packwatch.simulator.duty import DUTIES
from packwatch.simulator.pack import Flaws, SimulatedPack
from tests.bench.field import voltage_rule

CELLS, STEP_S, CHECK_S = 24, 10.0, 6 * 3600
CHEMISTRIES = ("nmc", "nca", "lfp")
MODELS = ("fitted", "preset")
LIMITS = ("under_voltage", "over_voltage")
"""A pack that is driven to its limit does reach it."""


def untidy(rng):
    """Each habit of a real BMS, by chance. Links are smaller than the warning level, or they are rightly
    named."""
    bms = Bms(
        cells_per_module=6,
        hold_s=rng.choice([0, 20]),
        skew_s=rng.choice([0, 2, 10]),
        link_share=rng.choice([0, 0.1]),
        balancer=rng.choice([None, Balancer(), Balancer(dip_v=0.02), Balancer(dip_v=0.1, mapped=True)]),
        sleeps_after_s=rng.choice([np.inf, 300]),
        unseen_charges=rng.choice([0, 0.5]),
        has_current=rng.random() < 0.8,
    )
    flaws = Flaws(voltage_step_v=rng.choice([0.001, 0.001, 0.01, 0.02]))
    return {"bms": bms, "flaws": flaws, "sensors": int(rng.choice([0, 2]))}


def covered(monitor, soc, capacity_ah):
    """How many cells' true deviations lie within two sigma of the estimates."""
    found, tally = monitor.estimator.deviations(), Counter(cells=CELLS)
    for name, truth in (("soc", soc), ("swing", np.median(capacity_ah) / capacity_ah), ("leak_per_day", 0)):
        error = getattr(found, name).value - truth
        tally[name] = int((abs(error - np.median(error)) < 2 * getattr(found, name).sigma).sum())
    return tally


def false_alerts(days, seed):
    runs = list(product(CHEMISTRIES, MODELS, DUTIES, range(2)))
    days = max(round(days / len(runs)), 1)
    tallies = {key: Counter() for key in product(CHEMISTRIES, MODELS)}
    for number, (chemistry, model, duty, _) in enumerate(runs):
        habits = untidy(np.random.default_rng([seed, number]))
        pack = SimulatedPack(CELLS, chemistry, 50, duty, seed=1000 * seed + number, step_s=STEP_S, **habits)
        settings = PackSettings(name="rig", cells=CELLS, model=chemistry, capacity_ah=50)
        monitor = Monitor(settings, pack.model if model == "fitted" else pack.preset)
        tally, accused, alerts = tallies[chemistry, model], set(), {}
        for _ in range(days * 86_400 // CHECK_S):
            run = pack.run(CHECK_S)
            if len(run.readings):
                accused |= set(voltage_rule(run.readings))
                monitor.feed(run.readings)
                tally.update(covered(monitor, run.soc[-1], pack.capacity_ah))
        for time_s, alert in monitor.alerts.take_changes():
            no_current = alert["kind"] == "setup" and not pack.bms.has_current
            if alert["severity"] != "info" and alert["kind"] not in LIMITS and not no_current:
                alerts.setdefault(alert["id"], (round(time_s / 3600), alert["kind"], alert["cells"]))
        tally.update(days=days, ours=len(alerts), theirs=len(accused))
        if alerts:
            print(f"Pack {number}, {chemistry} {model} {duty}: {list(alerts.values())[:3]}", flush=True)
    print("\n| Cells | Model | Pack-days | False alerts | Cells accused by the voltage rule", end="")
    print(" | SOC within 2σ | Capacity within 2σ | Leak within 2σ |\n" + "|---" * 8 + "|")
    for (chemistry, model), tally in tallies.items():
        shares = " | ".join(
            f"{100 * tally[name] / tally['cells']:.1f} %" for name in ("soc", "swing", "leak_per_day")
        )
        print(f"| {chemistry} | {model} | {tally['days']} | {tally['ours']} | {tally['theirs']} | {shares} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--days", type=int, default=1008, help="healthy pack-days in all")
    parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args()
    false_alerts(chosen.days, chosen.seed)
