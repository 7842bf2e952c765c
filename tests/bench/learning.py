"""What is learned of real cells from ordinary operation, given only a preset and the nameplate.

    python -m tests.bench.learning [--data FOLDER] [NAME…]

Lives: each measured capacity is compared with the estimate just before its measurement.
Drives: the cell is watched through some drives from full, with every charge hidden in a gap. Further
drives are then joined under load at 75 %, and the charge below full is scored after ten minutes.
Cars: the mean SOC over the second half is compared with the BMS's, after the best straight line.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import packwatch
from packwatch.sources.tables import load_table
from tests.bench import lab_cells
from tests.support import SHARED

DAY_S = 86_400


def rms(error):
    return 100 * np.sqrt(np.mean(np.square(error)))


def named_columns(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def estimated(time_s, current_a, voltage_v, temperature_c, model):
    degrees = temperature_c if np.isfinite(temperature_c).any() else None
    return packwatch.estimate(time_s, current_a, voltage_v, model=model, temperature_c=degrees)


def of_table(path, model):
    table = load_table(path)
    return estimated(table.time_s, table.current_a, table.voltage_v, table.temperature_c, model)


@dataclass(frozen=True)
class Life:
    HEADINGS = ("Measured, Ah", "Estimated, Ah", "RMSE, %", "Last sigma, %", "Within 2 sigma, %")
    history: str
    truth: str
    rated_ah: float
    after_days: float = 0.0
    above_health: float = 0.0
    """Later, a discharge at 1C shows resistance more than capacity."""

    def measurements(self, data):
        truth = named_columns(data / self.truth)
        if "integrated_ah" in truth.dtype.names:
            truth = truth[truth["integrated_ah"] < 0]
            start_s, ah = truth["start_s"], -truth["integrated_ah"]
        else:
            start_s, ah = (
                truth["start_s" if "start_s" in truth.dtype.names else "time_s"],
                truth["capacity_ah"],
            )
        scored = (start_s > self.after_days * DAY_S) & (ah >= self.above_health * ah[0])
        return start_s[scored], ah[scored]

    def figures(self, data, preset):
        result = of_table(data / self.history, packwatch.load_model(preset, self.rated_ah))
        start_s, true_ah = self.measurements(data)
        before = np.searchsorted(result.time_s, start_s) - 1
        ah, sigma_ah = result.capacity_ah[before, 0], result.capacity_sigma_ah[before, 0]
        return (
            *(f"{each[0]:.3g} to {each[-1]:.3g}" for each in (true_ah, ah)),
            f"{rms(ah / true_ah - 1):.1f}",
            f"{100 * sigma_ah[-1] / true_ah[-1]:.1f}",
            f"{100 * np.mean(np.abs(ah - true_ah) <= 2 * sigma_ah):.0f}",
        )


@dataclass(frozen=True)
class Drives:
    HEADINGS = ("Depth RMSE, points", "Capacity error, %", "Its sigma, %")
    cell: lab_cells.Cell
    capacity_ah: float
    watched: str
    scored: str

    def joined(self, data):
        """Time, current, voltage, temperature, the charge since full, and whether a row is scored."""
        parts, start_s = [], 0.0
        for name, table in self.cell.tables(data / "cells", f"{self.watched} {self.scored}").items():
            is_scored = name in self.scored.split()
            first = np.argmax(table.ah <= -0.25 * self.capacity_ah) if is_scored else 0
            since_s = table.time_s - table.time_s[first]
            columns = table.current_a, table.voltage_v, table.temperature_c, table.ah
            parts.append(np.column_stack([start_s + since_s, *columns, is_scored & (since_s > 600)])[first:])
            start_s += since_s[-1] + DAY_S / 4
        return np.concatenate(parts).T

    def figures(self, data, preset):
        *columns, ah, scored = self.joined(data)
        result = estimated(*columns, packwatch.load_model(preset, self.cell.rated_ah))
        depth_ah = (1 - result.soc[:, 0]) * result.capacity_ah[:, 0]
        return (
            f"{rms((depth_ah + ah)[scored > 0] / self.capacity_ah):.2f}",
            f"{100 * (result.capacity_ah[-1, 0] / self.capacity_ah - 1):+.1f}",
            f"{100 * result.capacity_sigma_ah[-1, 0] / self.capacity_ah:.1f}",
        )


@dataclass(frozen=True)
class Car:
    HEADINGS = ("Capacity, Ah", "Its sigma, Ah", "SOC against the BMS's, points", "Slope")
    log: str
    rated_ah: float

    def figures(self, data, preset):
        result = of_table(data / f"field/{self.log}.csv.gz", packwatch.load_model(preset, self.rated_ah))
        soc, stated = result.soc.mean(axis=1), named_columns(data / f"field/{self.log}.bms.csv.gz")["bms_soc"]
        scored = (np.arange(len(soc)) >= len(soc) / 2) & (stated > 0) & np.isfinite(soc)
        slope, offset = np.polyfit(soc[scored], stated[scored], 1)
        return (
            f"{np.median(result.capacity_ah[-1]):.3g}",
            f"{np.median(result.capacity_sigma_ah[-1]):.2g}",
            f"{rms(slope * soc[scored] + offset - stated[scored]):.1f}",
            f"{slope:.2f}",
        )


def life(folder, rated_ah, **scoring):
    return Life(f"ageing/{folder}/history.csv.gz", f"ageing/{folder}/truth.csv", rated_ah, **scoring)


def nasa(name):
    return Life(f"cells/nasa_ageing/{name}.csv.gz", f"cells/nasa_ageing/{name}_segments.csv", 2.0, 1)


_PANASONIC = "25C_cycle1 25C_cycle2 25C_cycle3 25C_cycle4 25C_us06 25C_hwfet_a"
_SAMSUNG = "25C_dst_80 25C_fuds_50 25C_us06_50 25C_bjdst_50 25C_dst_50"
CASES = {
    "Kokam NMC": (life("oxford_trading", 16, after_days=30), "nmc auto"),
    "CALCE LCO": (life("calce_cs2_35", 1.1, above_health=0.8), "lco auto"),
    "Samsung 30Q": (life("arts_30q", 3.0, after_days=2, above_health=0.8), "nca auto"),
    "NASA B0029": (nasa("b0029_43C_cycles"), "nmc auto"),
    "NASA B0018": (nasa("b0018_24C_discharges"), "lco auto"),
    "Panasonic NCA": (
        Drives(lab_cells.PANASONIC, 2.997, _PANASONIC, "25C_hwfet_b 25C_la92 25C_nn"),
        "nmc auto",
    ),
    "Panasonic NCA, scored at 10 °C": (
        Drives(lab_cells.PANASONIC, 2.997, _PANASONIC, "10C_hwfet 10C_la92 10C_nn"),
        "nmc",
    ),
    "Samsung NMC": (
        Drives(lab_cells.SAMSUNG, 2.08, _SAMSUNG, "25C_fuds_80 25C_us06_80 25C_bjdst_80"),
        "nca auto",
    ),
    "A123 LFP": (
        Drives(lab_cells.A123, 2.591, "25C_dyn20 25C_dyn50 35C_dyn05", "25C_udds 35C_udds"),
        "lfp auto",
    ),
    "Leaf": (Car("leaf-24kwh", 66), "lmo nmc auto"),
    "Car 2": (Car("car-2", 100), "auto"),
    "Car 3": (Car("car-3", 120), "auto"),
}


def main(data, names):
    kind = None
    for name, (case, presets) in CASES.items():
        for preset in presets.split():
            if names and not f"{name} {preset}".startswith(tuple(names)):
                continue
            if type(case) is not kind:
                kind = type(case)
                print(
                    f"\n| Cell | Model | {' | '.join(case.HEADINGS)} |\n"
                    + "|---" * (len(case.HEADINGS) + 2)
                    + "|"
                )
            print(f"| {name} | `{preset}` | {' | '.join(case.figures(data, preset))} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, default=SHARED)
    parser.add_argument("names", nargs="*", help="only the cases that start with these")
    chosen = parser.parse_args()
    main(chosen.data, chosen.names)
