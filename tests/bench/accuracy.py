"""The two tables of docs/estimators.md: python -m tests.bench.accuracy

The first needs the reference data. Each model is fitted on other tests than those that are scored.
"""

import numpy as np

from packwatch.cell import load_model
from packwatch.cell.fitting.labtest import lab_test
from packwatch.cell.fitting.procedure import fit_model
from packwatch.cell.model import REFERENCE_C
from packwatch.estimators import ESTIMATORS
from packwatch.estimators.comparison import Conditions, prepare, score
from packwatch.sources.tables import load_table
from tests.estimators import claims
from tests.support import SHARED

NCA, NMC = ("panasonic_18650pf", 2.997), ("calce_inr18650_20r", 2.157)
LFP, LEAD = ("a123_26650_lfp", 2.591), ("leadacid_bboxx_17ah", 19.85)
LFP_SLOW = "25C_ocv_c30_discharge 25C_ocv_c30_charge"
WARM = "25C_us06 25C_hwfet_a 25C_la92 25C_nn 25C_cycle3 25C_cycle4"
COLD = "10C_us06 10C_hwfet 00C_us06 00C_udds m10C_hwfet m10C_la92"
# The cell, the slow and the dynamic tests to fit (or a preset), those to score, and where they are joined.
CASES = {
    "NCA": (NCA, ("25C_ocv_c20", "25C_cycle1 25C_cycle2"), WARM, 0.75),
    "NCA, cold": (NCA, ("25C_ocv_c20", "25C_cycle1 10C_cycle1 00C_cycle1 m10C_cycle1"), COLD, 0.75),
    "NCA, `nmc` preset": (NCA, "nmc", WARM, 0.75),
    "NMC": (NMC, ("25C_ocv_c20", "25C_dst_80"), "25C_fuds_80 25C_us06_80 25C_bjdst_80", 0.75),
    "LFP from full": (LFP, (LFP_SLOW, "25C_dyn20"), "25C_udds 35C_udds", 1.0),
    "LFP": (LFP, (LFP_SLOW, "25C_dyn20 15C_dyn10"), "25C_udds 35C_udds 35C_dyn05 45C_dyn10 05C_dyn10", 0.75),
    "Lead-acid": (
        LEAD,
        ("discharge_0.5A", "discharge_3.0A discharge_1.5A"),
        "discharge_2.5A discharge_2.0A discharge_1.0A",
        0.75,
    ),
}


def paths(folder, names):
    return [SHARED / "cells" / folder / f"{name}.csv.gz" for name in names.split()]


def measure(cell, source, tests, join_at_soc):
    """Each estimator's mean RMSE and share within 2 sigma, with guess and sensor both low and both high."""
    folder, capacity_ah = cell
    if isinstance(source, str):
        model = load_model(source, capacity_ah)
    else:
        slow, dynamic = (
            [lab_test(p.name, load_table(p), REFERENCE_C) for p in paths(folder, names)] for names in source
        )
        model = fit_model(slow, dynamic, capacity_ah=capacity_ah).model
    hardships = [
        Conditions(
            reference_soc=1.0,
            join_at_soc=join_at_soc,
            guess_error=0.2 * sign,
            current_offset_a=0.01 * sign * capacity_ah,
        )
        for sign in (-1, 1)
    ]
    tables = {str(path): load_table(path) for path in paths(folder, tests)}
    trials = [
        prepare(name, table, model, hardship) for name, table in tables.items() for hardship in hardships
    ]
    for name in ESTIMATORS:
        scores = [score(trial, model, name) for trial in trials]
        yield np.mean([[result.rmse, result.within_2_sigma] for result in scores], axis=0)


def main():
    if SHARED.is_dir():
        print("| | " + " | ".join(f"`{name}`" for name in ESTIMATORS) + " |")
        for title, case in CASES.items():
            figures = " | ".join(f"{100 * rmse:.1f} ({100 * share:.0f})" for rmse, share in measure(*case))
            print(f"| {title} | {figures} |", flush=True)
    for experiment in (
        claims.dual_ekf_states,
        claims.dual_ekf_capacity,
        claims.cukf_open_circuit_voltage,
        claims.cukf_wrong_efficiency,
        claims.roukf_bus_cycle,
        claims.aukf_recovery,
        claims.hysteresis_ekf_pulses,
    ):
        print(f"{experiment.__doc__}\n    {np.round(experiment(), 4)}")


if __name__ == "__main__":
    main()
