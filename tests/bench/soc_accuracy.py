"""The string filter's SOC error on measured cells, and what a row costs it.

    python -m tests.bench.soc_accuracy [FOLDER OF CELLS]

Each test is joined part-way and under load, twice: with the guess 20 points and the current sensor 1 %
of 1C too high, and with both too low. The first ten minutes are not scored. No scored test is among
those that its model was fitted to.
"""

import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

from packwatch.cell import load_model
from packwatch.cell.fitting.labtest import lab_test
from packwatch.cell.fitting.procedure import fit_model
from packwatch.estimators.string_filter import StringFilter
from packwatch.sources.tables import load_table
from tests.estimators.string_runs import follow
from tests.support import SHARED

# The folder, the capacity that defines the reference SOC, the rated capacity, and the slow tests.
PANASONIC = ("panasonic_18650pf", 2.997, 2.9, "25C_ocv_c20")
SAMSUNG = ("calce_inr18650_20r", 2.157, 2.0, "25C_ocv_c20")
A123 = ("a123_26650_lfp", 2.591, 2.5, "25C_ocv_c30_discharge 25C_ocv_c30_charge")
BBOXX = ("leadacid_bboxx_17ah", 19.85, 17.0, "discharge_0.5A")
PANASONIC_25 = "25C_us06 25C_hwfet_a 25C_la92 25C_nn 25C_cycle3 25C_cycle4"
SAMSUNG_25 = "25C_fuds_80 25C_us06_80 25C_bjdst_80"

# The name, the cell, the tests to fit to (or a preset), and the tests to score.
CASES = [
    ("Panasonic NCA, 25 °C", PANASONIC, "25C_cycle1 25C_cycle2", PANASONIC_25),
    (
        "Panasonic NCA, 10 to −10 °C",
        PANASONIC,
        "25C_cycle1 10C_cycle1 00C_cycle1 m10C_cycle1",
        "10C_us06 10C_hwfet 00C_us06 00C_udds m10C_hwfet m10C_la92",
    ),
    ("Samsung NMC, 25 °C", SAMSUNG, "25C_dst_80", SAMSUNG_25),
    ("A123 LFP, 5 to 45 °C", A123, "25C_dyn20 15C_dyn10", "25C_udds 35C_udds 35C_dyn05 45C_dyn10 05C_dyn10"),
    (
        "BBOXX lead-acid",
        BBOXX,
        "discharge_3.0A discharge_1.5A",
        "discharge_2.5A discharge_2.0A discharge_1.0A",
    ),
    ("Panasonic NCA with the `nmc` preset", PANASONIC, "nmc", PANASONIC_25),
    ("Samsung NMC with the `nca` preset", SAMSUNG, "nca", SAMSUNG_25),
]
STARTS = (0.9, 0.75, 0.6)


@cache
def table(folder, name):
    return load_table(folder / f"{name}.csv.gz")


def model_for(folder, cell, source):
    _, capacity_ah, rated_ah, slow = cell
    if "_" not in source:
        return load_model(source, rated_ah)
    ocv, dynamic = (
        [lab_test(name, table(folder, name)) for name in names.split()] for names in (slow, source)
    )
    return fit_model(ocv, dynamic, capacity_ah=capacity_ah).model


def join(model, test, capacity_ah, start, sign):
    """The error and the sigma over the scored rows, and the seconds that a row took."""
    reference = 1 + test.ah / capacity_ah
    rows = slice(np.argmax(reference <= start), None)
    reference, time_s = reference[rows], test.time_s[rows]
    string = StringFilter(model, float(np.clip(reference[0] + 0.2 * sign, 0, 1)))
    current_a = test.current_a[rows] + 0.01 * sign * capacity_ah
    step_s, began = np.diff(time_s, prepend=time_s[0]), time.process_time()
    seen = follow(string, step_s, current_a, test.voltage_v[rows, 0], test.temperature_c[rows, 0])
    row_s, scored = (time.process_time() - began) / len(time_s), time_s > time_s[0] + 600
    return (seen.soc - reference)[scored], seen.soc_sigma[scored], row_s


def main(cells):
    joined = " | ".join(f"Joined at {start:.0%}" for start in STARTS)
    print(f"| Cell | {joined} | Worst | Within 2 sigma | Median sigma | ns a row |\n" + "|---" * 8 + "|")
    for name, cell, source, tests in CASES:
        folder = cells / cell[0]
        model = model_for(folder, cell, source)
        runs = [
            [
                join(model, table(folder, test), cell[1], start, sign)
                for test in tests.split()
                for sign in (-1, 1)
            ]
            for start in STARTS
        ]
        rmse = [100 * np.mean([np.sqrt(np.mean(error**2)) for error, _, _ in some]) for some in runs]
        errors, sigmas, row_s = zip(*(run for some in runs for run in some), strict=True)
        error, sigma = np.abs(np.concatenate(errors)), np.concatenate(sigmas)
        figures = [f"{value:.2f}" for value in rmse]
        figures += [f"{100 * error.max():.1f}", f"{np.mean(error <= 2 * sigma):.0%}"]
        figures += [f"{100 * np.median(sigma):.2f}", f"{1e9 * np.median(row_s):.0f}"]
        print(f"| {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else SHARED / "cells")
