"""Voltage error of fitted models on tests that the fit has not seen, and the time that each fit takes.

The model runs open loop from full, on the tester's Ah counter. The error is the RMS between SOC 0.2
and 0.9, and over the whole test.
"""

import time

import numpy as np

from packwatch.cell.fitting.anchoring import Placed
from packwatch.cell.fitting.procedure import fit_model
from packwatch.cell.model import SOC_GRID
from tests.cell.cells import measured

CASES = {  # folder, capacity, slow tests, dynamic tests, held-out tests
    "Panasonic NCA, 25 °C": (
        *("panasonic_18650pf", 2.997, "25C_ocv_c20", "25C_cycle1 25C_cycle2"),
        "25C_us06 25C_hwfet_a 25C_hwfet_b 25C_la92 25C_nn 25C_cycle3 25C_cycle4",
    ),
    "Panasonic NCA, cold": (
        *("panasonic_18650pf", 2.997, "25C_ocv_c20", "25C_cycle1 10C_cycle1 00C_cycle1 m10C_cycle1"),
        " ".join(f"{t}_{load}" for t in ("10C", "00C", "m10C") for load in ("us06", "hwfet", "la92", "nn")),
    ),
    "Samsung NMC, 25 °C": (
        *("calce_inr18650_20r", 2.157, "25C_ocv_c20", "25C_dst_80"),
        " ".join(f"25C_{load}_{start}" for load in ("fuds", "us06", "bjdst") for start in (80, 50)),
    ),
    "A123 LFP, 5 to 45 °C": (
        *("a123_26650_lfp", 2.591, "25C_ocv_c30_discharge 25C_ocv_c30_charge", "25C_dyn20 15C_dyn10"),
        "25C_udds 35C_udds 35C_dyn05 45C_dyn10 05C_dyn10",
    ),
    "BBOXX lead-acid, 12 V": (
        *("leadacid_bboxx_17ah", 19.85, "discharge_0.5A", "discharge_3.0A discharge_1.5A"),
        "discharge_2.5A discharge_2.0A discharge_1.0A",
    ),
}


def main():
    print(f"{'cell':24}{'tests':>6}{'mV, 0.2-0.9':>13}{'mV, all':>9}{'within 2 error_v':>18}{'CPU s':>7}")
    for name, (folder, capacity_ah, *lists) in CASES.items():
        ocv, dynamic, held_out = (measured(folder, *names.split()) for names in lists)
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
    main()
