"""Voltage error of fitted models on tests that the fit has not seen, and the time that each fit takes.

The model runs open loop from full, on the tester's Ah counter. The error is the RMS between SOC 0.2
and 0.9, and over the whole test.
"""

import time
from dataclasses import replace

import numpy as np

from packwatch.cell.model import SOC_GRID
from packwatch.lab.fitting.anchoring import Placed
from packwatch.lab.fitting.procedure import fit_model
from tests.bench import lab_cells

CASES = {  # Where there are more held-out tests than SOC is scored on, all of them count here.
    "Panasonic NCA, 25 °C": replace(lab_cells.NCA, scored=f"{lab_cells.NCA.scored} 25C_hwfet_b"),
    "Panasonic NCA, cold": replace(
        lab_cells.NCA_COLD,
        scored=" ".join(
            f"{t}_{load}" for t in ("10C", "00C", "m10C") for load in ("us06", "hwfet", "la92", "nn")
        ),
    ),
    "Samsung NMC, 25 °C": replace(
        lab_cells.NMC, scored=f"{lab_cells.NMC.scored} 25C_fuds_50 25C_us06_50 25C_bjdst_50"
    ),
    "A123 LFP, 5 to 45 °C": lab_cells.LFP,
    "BBOXX lead-acid, 12 V": lab_cells.LEAD_ACID,
}


def main(root):
    print(f"{'cell':24}{'tests':>6}{'mV, 0.2-0.9':>13}{'mV, all':>9}{'within 2 error_v':>18}{'CPU s':>7}")
    for name, case in CASES.items():
        cell, capacity_ah = case.cell, case.cell.capacity_ah
        ocv, dynamic, held_out = (
            cell.tests(root, names) for names in (cell.slow, case.fitted_to, case.scored)
        )
        started = time.process_time()
        model = fit_model(ocv, dynamic, capacity_ah=capacity_ah).model
        seconds = time.process_time() - started
        scores = []
        for test in held_out:
            soc = 1 + test.ah / capacity_ah
            error_v = Placed(test, soc, "full").error_v(model)
            middle_mv, all_mv = (
                1e3 * np.sqrt(np.mean(e**2)) for e in (error_v[abs(soc - 0.55) < 0.35], error_v)
            )
            scores.append(
                (middle_mv, all_mv, np.mean(abs(error_v) < 2 * np.interp(soc, SOC_GRID, model.error_v)))
            )
        middle_mv, all_mv, within = np.mean(scores, axis=0)
        print(f"{name:24}{len(scores):6}{middle_mv:13.1f}{all_mv:9.1f}{within:18.0%}{seconds:7.1f}")


if __name__ == "__main__":
    main(lab_cells.given_root())
