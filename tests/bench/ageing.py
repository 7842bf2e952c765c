"""Whether the string filter's capacity follows real ageing, on NASA's cells B0018 and B0029.

    python -m tests.bench.ageing [FOLDER]

Neither cell has a slow test. Both are run with presets at the rated 2 Ah, and B0029, whose charges were
logged, also with a model fitted to its second and third discharges and the charge between them.
"""

import csv
import sys
from pathlib import Path

import numpy as np

from packwatch.cell import load_model
from packwatch.estimators.shared_gain.string_filter import StringFilter
from packwatch.lab.fitting.labtest import lab_test
from packwatch.lab.fitting.procedure import fit_model
from packwatch.sources.tables import Table
from tests.estimators.shared_gain.string_runs import follow
from tests.support import SHARED

SETTLING = 5


class AgedCell:
    def __init__(self, folder, name):
        self.name = name[:5].upper()
        self.rows = np.loadtxt(folder / f"{name}.csv.gz", delimiter=",", skiprows=1, usecols=range(4))
        with (folder / f"{name}_segments.csv").open() as file:
            segments = list(csv.DictReader(file))
        start_s, end_s, net_ah = (
            np.array([float(segment[key]) for segment in segments])
            for key in ("start_s", "end_s", "integrated_ah")
        )
        self.starts = np.searchsorted(self.rows[:, 0], start_s - 0.5)
        self.ends = np.searchsorted(self.rows[:, 0], end_s + 0.5)
        self.discharges = np.flatnonzero(net_ah < 0)
        self.measured_ah = -net_ah[self.discharges]

    def fitted(self):
        rows = self.rows[self.starts[self.discharges[1]] : self.ends[self.discharges[2]]]
        columns = (rows[:, 0] - rows[0, 0], rows[:, 1], rows[:, 2:3], rows[:, 3:])
        test = lab_test(self.name, Table(*map(np.ascontiguousarray, columns)))
        return fit_model([], [test], capacity_ah=self.measured_ah[1], start_soc=[1.0]).model

    def estimated(self, model):
        """The capacity and its sigma after each discharge."""
        time_s, current_a, voltage_v, temperature_c = self.rows.T
        step_s = np.diff(time_s, prepend=time_s[0])
        charge_ah = current_a * step_s / 3600
        # Nothing was logged between segments, and for B0018 that hides every charge.
        charge_ah[self.starts] = np.nan
        seen = follow(StringFilter(model), step_s, current_a, voltage_v, temperature_c, charge_ah)
        last = self.ends[self.discharges] - 1
        return seen.capacity_ah[last], seen.capacity_sigma_ah[last]


def main(folder):
    b0018, b0029 = AgedCell(folder, "b0018_24C_discharges"), AgedCell(folder, "b0029_43C_cycles")
    cases = [(b0029, "fitted", b0029.fitted())]
    cases += [
        (cell, f"`{name}`", load_model(name, 2.0)) for name in ("nmc", "nca") for cell in (b0029, b0018)
    ]
    print(f"From discharge {SETTLING + 1} on.\n")
    print("| Cell | Model | Measured, Ah | Estimated, Ah | Fade | Estimated fade | RMSE | Within 2 sigma |")
    print("|---" * 8 + "|")
    for cell, label, model in cases:
        measured, estimated, sigma = (
            column[SETTLING:] for column in (cell.measured_ah, *cell.estimated(model))
        )
        print(
            f"| {cell.name} | {label} | {measured[0]:.2f} to {measured[-1]:.2f} "
            f"| {estimated[0]:.2f} to {estimated[-1]:.2f} "
            f"| {1 - measured[-1] / measured[0]:.0%} | {1 - estimated[-1] / estimated[0]:.0%} "
            f"| {np.sqrt(np.mean((estimated / measured - 1) ** 2)):.1%} "
            f"| {np.mean(np.abs(estimated - measured) <= 2 * sigma):.0%} |"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else SHARED / "cells" / "nasa_ageing")
