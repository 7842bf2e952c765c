"""False alerts, and the smallest fault that is found, on real packs and beside a rule on voltage.

    python -m tests.bench.field FOLDER [--packs packs.toml] [--model nmc] [--capacity-ah Q]

Every clean table in the folder is replayed as it is, and then with faults of falling size planted in it. The
file of `--packs` says what is known of each, under its file's name:

    [car-3]
    model = "nmc"
    capacity_ah = 120
    odd_cells = [2, 81]   # really are odd: naming them is no false alert, and nothing is planted in them
    until_h = 650         # the rest is left out, such as where the whole pack has changed
"""

import argparse
import tomllib
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from packwatch.health.diagnosis import Diagnosis
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.records.readings import Readings
from packwatch.simulator.pack import Fault
from packwatch.sources.columns import ColumnFeed
from packwatch.sources.tables import TableOptions, read_tables
from tests.bench.planting import Host

PACKS = Path(__file__).with_name("field_packs.toml")
SIZES = {
    "high_resistance": (1.0, 0.5, 0.3, 0.2),
    "low_capacity": (0.2, 0.12, 0.08, 0.05),
    "self_discharge": (0.02, 0.005, 0.002, 0.001),
    "imbalance": (0.12, 0.08, 0.05, 0.03),
}
_LEAST_PLANTED_DAYS, _LEAST_PLANTED_CELLS = 1.5, 20


@dataclass
class Pack:
    name: str
    settings: PackSettings
    readings: Readings
    odd_cells: set

    @property
    def days(self):
        return np.ptp(self.readings.time_s) / 86_400

    @property
    def can_host(self):
        """Four faults at once need a pack that they do not dominate, with a current to size them by."""
        has_current = np.isfinite(self.readings.current_a).any()
        return (
            has_current and self.settings.cells >= _LEAST_PLANTED_CELLS and self.days >= _LEAST_PLANTED_DAYS
        )

    def faults(self, level, seed=0):
        """One of each kind, in sound cells that are no neighbours."""
        sound = [cell for cell in range(1, self.settings.cells + 1, 2) if cell not in self.odd_cells]
        cells = np.random.default_rng([seed, level]).choice(sound, len(SIZES), replace=False).tolist()
        return [
            Fault(cell, kind, sizes[level]) for cell, (kind, sizes) in zip(cells, SIZES.items(), strict=True)
        ]


def load(folder, known_path=PACKS, **defaults):
    known, packs = tomllib.loads(Path(known_path).read_text()), []
    for path in sorted(Path(folder).glob("*.csv*")):
        name = path.name.partition(".csv")[0]
        about = defaults | known.get(name, {})
        if "." in name or not about.get("capacity_ah"):
            continue
        feed, tables = ColumnFeed(), read_tables([path], TableOptions())
        parts = [feed.readings(t.time_s, t.current_a, t.voltage_v, t.temperature_c) for t in tables]
        readings = Readings(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Readings)))
        end_s = readings.time_s[0] + 3600 * about.get("until_h", np.inf)
        settings = PackSettings(
            name=name, cells=readings.cells, model=about["model"], capacity_ah=about["capacity_ah"]
        )
        packs.append(
            Pack(
                name,
                settings,
                readings[: readings.time_s.searchsorted(end_s)],
                set(about.get("odd_cells", [])),
            )
        )
    return packs


def named(settings, readings):
    """The hour at which each (cell, kind) of slow fault is first named."""
    monitor, hours = Monitor(settings, settings.load_model()), {}
    monitor.feed(readings)
    for time_s, alert in monitor.alerts.take_changes():
        for cell in alert["cells"] if alert["kind"] in Diagnosis.KINDS else ():
            hours.setdefault((cell, alert["kind"]), (time_s - readings.time_s[0]) / 3600)
    return hours


def voltage_rule(readings):
    """The hour at which each cell is first further from the mean than one sigma and 20 mV, for a minute."""
    sound = ((readings.voltage_v > 1) & (readings.voltage_v < 5)).all(axis=1)
    time_s, volts = readings.time_s[sound], readings.voltage_v[sound]
    over = np.abs(volts - volts.mean(axis=1, keepdims=True)) > volts.std(axis=1, keepdims=True) + 0.02
    broken = ~over | (np.diff(time_s, prepend=-np.inf) > 600)[:, None]
    held = time_s[:, None] - np.maximum.accumulate(np.where(broken, time_s[:, None], -np.inf)) > 60
    return {
        cell + 1: (time_s[held[:, cell].argmax()] - time_s[0]) / 3600
        for cell in np.flatnonzero(held.any(axis=0))
    }


def false_alerts(packs):
    print(
        "| Pack | Cells | Days | Odd cells | Named | Sound cells accused | By the voltage rule |\n"
        + "|---" * 7
        + "|"
    )
    ours = theirs = 0
    for pack in packs:
        cells = {cell for cell, _ in named(pack.settings, pack.readings)}
        false, by_rule = cells - pack.odd_cells, set(voltage_rule(pack.readings)) - pack.odd_cells
        ours, theirs = ours + len(false), theirs + len(by_rule)
        figures = (
            pack.settings.cells,
            f"{pack.days:.1f}",
            len(pack.odd_cells),
            len(cells & pack.odd_cells),
            len(false),
            len(by_rule),
        )
        print(f"| {pack.name} | " + " | ".join(map(str, figures)) + " |", flush=True)
    days = sum(pack.days for pack in packs)
    print(f"\nFalse alerts a pack-day, over {days:.0f} days: {ours / days:.3f} ({ours} in all)")
    print(f"The same for the voltage rule: {theirs / days:.3f} ({theirs} in all)\n")


def planted(pack, seed=0, levels=range(4)):
    """The hours at which each fault is named by its cause and accused by the rule, and the wrong verdicts."""
    host, ours, theirs, wrong = Host(pack.readings, pack.settings.load_model()), {}, {}, []
    for level in levels:
        faults = pack.faults(level, seed)
        readings = host.plant(faults)
        found, by_rule = named(pack.settings, readings), voltage_rule(readings)
        for fault in faults:
            ours[fault.kind, fault.size] = found.pop((fault.cell, fault.kind), None)
            theirs[fault.kind, fault.size] = by_rule.get(fault.cell)
            if fault.kind != "high_resistance":  # It really does drift out of balance.
                found.pop((fault.cell, "imbalance"), None)
        truth = {fault.cell: f"{fault.kind} of {100 * fault.size:g} %" for fault in faults}
        wrong += [
            f"{kind} for {truth.get(cell, 'a sound cell')}"
            for cell, kind in found
            if cell not in pack.odd_cells
        ]
    return ours, theirs, wrong


def smallest(hours, kind):
    """The smallest size that is found, and all the larger ones too."""
    text = "none"
    for size in SIZES[kind]:
        if hours[kind, size] is None:
            break
        text = f"{100 * size:g} % in {hours[kind, size]:.{int(hours[kind, size] < 10)}f} h"
    return text


def detection(packs, seed):
    print(
        "| Pack | By | "
        + " | ".join(f"`{kind}`" for kind in SIZES)
        + " |\n"
        + "|---" * (2 + len(SIZES))
        + "|"
    )
    remarks = []
    for pack in (pack for pack in packs if pack.can_host):
        ours, theirs, wrong = planted(pack, seed)
        for who, hours in (("packwatch", ours), ("voltage rule", theirs)):
            print(
                f"| {pack.name} | {who} | " + " | ".join(smallest(hours, kind) for kind in SIZES) + " |",
                flush=True,
            )
        remarks += [f"{pack.name}: {verdict}" for verdict in wrong]
    print(f"\nWrong verdicts beside the planted faults: {len(remarks)}", *remarks, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--packs", type=Path, default=PACKS)
    parser.add_argument("--model", default="nmc", help="for tables that --packs does not name")
    parser.add_argument("--capacity-ah", type=float, help="likewise; without it they are passed over")
    parser.add_argument("--seed", type=int, default=0, help="chooses the cells to plant faults in")
    chosen = parser.parse_args()
    loaded = load(chosen.folder, chosen.packs, model=chosen.model, capacity_ah=chosen.capacity_ah)
    if not loaded:
        parser.error(f"{chosen.folder} has no table whose capacity is known. Give --capacity-ah or --packs.")
    false_alerts(loaded)
    detection(loaded, chosen.seed)
