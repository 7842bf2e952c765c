"""The measured cells that SOC is scored on. No scored test is among those that its model is fitted to."""

import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from packwatch.cell import load_model
from packwatch.lab.fitting.labtest import lab_test
from packwatch.lab.fitting.procedure import fit_model
from packwatch.sources.tables import load_table
from tests.support import SHARED


@dataclass(frozen=True)
class Cell:
    folder: str
    capacity_ah: float
    """It defines the reference SOC."""
    rated_ah: float
    """What a preset is scaled to, as its user knows no better."""
    slow: str

    def tables(self, root, names):
        return {name: _table(root / self.folder / f"{name}.csv.gz") for name in names.split()}

    def tests(self, root, names):
        return [lab_test(name, table) for name, table in self.tables(root, names).items()]

    def fitted(self, root, dynamic, slow=None, method="joint"):
        slow_tests, dynamic_tests = self.tests(root, slow or self.slow), self.tests(root, dynamic)
        return fit_model(slow_tests, dynamic_tests, capacity_ah=self.capacity_ah, method=method).model


@dataclass(frozen=True, kw_only=True)
class Case:
    cell: Cell
    scored: str
    fitted_to: str = ""
    preset: str = ""

    def model(self, root):
        if self.preset:
            return load_model(self.preset, self.cell.rated_ah)
        return self.cell.fitted(root, self.fitted_to)

    def tables(self, root):
        return self.cell.tables(root, self.scored)


PANASONIC = Cell("panasonic_18650pf", 2.997, 2.9, "25C_ocv_c20")
SAMSUNG = Cell("calce_inr18650_20r", 2.157, 2.0, "25C_ocv_c20")
A123 = Cell("a123_26650_lfp", 2.591, 2.5, "25C_ocv_c30_discharge 25C_ocv_c30_charge")
BBOXX = Cell("leadacid_bboxx_17ah", 19.85, 17.0, "discharge_0.5A")

NCA = Case(
    cell=PANASONIC,
    fitted_to="25C_cycle1 25C_cycle2",
    scored="25C_us06 25C_hwfet_a 25C_la92 25C_nn 25C_cycle3 25C_cycle4",
)
NCA_COLD = Case(
    cell=PANASONIC,
    fitted_to="25C_cycle1 10C_cycle1 00C_cycle1 m10C_cycle1",
    scored="10C_us06 10C_hwfet 00C_us06 00C_udds m10C_hwfet m10C_la92",
)
NCA_COLDER_THAN_FITTED = Case(
    cell=PANASONIC, fitted_to=NCA_COLD.fitted_to, scored="m20C_us06 m20C_hwfet m20C_udds m20C_la92 m20C_nn"
)
NMC = Case(cell=SAMSUNG, fitted_to="25C_dst_80", scored="25C_fuds_80 25C_us06_80 25C_bjdst_80")
LFP = Case(
    cell=A123, fitted_to="25C_dyn20 15C_dyn10", scored="25C_udds 35C_udds 35C_dyn05 45C_dyn10 05C_dyn10"
)
LFP_WARM = Case(cell=A123, fitted_to="25C_dyn20", scored="25C_udds 35C_udds")
LEAD_ACID = Case(
    cell=BBOXX,
    fitted_to="discharge_3.0A discharge_1.5A",
    scored="discharge_2.5A discharge_2.0A discharge_1.0A",
)
NCA_AS_NMC = Case(cell=PANASONIC, preset="nmc", scored=NCA.scored)
NMC_AS_NCA = Case(cell=SAMSUNG, preset="nca", scored=NMC.scored)


def given_root():
    """The folder that holds each cell's own: the script's argument, or the reference data."""
    return Path(sys.argv[1]) if sys.argv[1:] else SHARED / "cells"


@cache
def _table(path):
    return load_table(path)
