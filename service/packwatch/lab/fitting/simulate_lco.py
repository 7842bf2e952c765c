"""Tables for the `lco` preset: `python -m packwatch.lab.fitting.simulate_lco FOLDER`. It needs PyBaMM.

They are laboratory tests, simulated with the Doyle-Fuller-Newman model and the parameters that Ai et al.
measured on an Enertech LCO pouch cell (J. Electrochem. Soc. 167 (2020) 013512).
"""

import importlib
import os
from pathlib import Path

import numpy as np
import typer

_PULSES = (
    "Discharge at 1C for 10 seconds or until 3.0 V",
    "Rest for 40 seconds",
    "Charge at 0.5C for 10 seconds or until 4.3 V",
    "Rest for 40 seconds",
    "Discharge at 0.5C for 12 minutes or until 3.0 V",
    "Rest for 30 minutes",
)
TESTS = {
    "25C_ocv_c20": (["Rest for 1 minute", "Discharge at C/20 until 3.0 V"], "60 seconds"),
    "25C_hppc": (["Rest for 10 minutes", *_PULSES * 10], "2 seconds"),
}


def main(folder: Path) -> None:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    pybamm = importlib.import_module("pybamm")
    folder.mkdir(parents=True, exist_ok=True)
    for name, (steps, period) in TESTS.items():
        simulation = pybamm.Simulation(
            pybamm.lithium_ion.DFN(),
            parameter_values=pybamm.ParameterValues("Ai2020"),
            experiment=pybamm.Experiment(steps, period=period),
        )
        solved = simulation.solve()
        time_s, drawn_a, voltage_v = (
            solved[key].entries for key in ("Time [s]", "Current [A]", "Voltage [V]")
        )
        rows = np.column_stack([time_s, -drawn_a, voltage_v, np.full(len(time_s), 25.0)])
        np.savetxt(
            folder / f"{name}.csv.gz",
            rows[np.diff(time_s, prepend=-1) > 1e-3],
            fmt="%.5f",
            delimiter=",",
            header="time_s,current_a,voltage_v,temperature_c",
            comments="",
        )


if __name__ == "__main__":
    typer.run(main)
