"""The figures of docs/estimators.md: every estimator on measured cells, and each paper's experiment.

    python -m tests.bench.accuracy [FOLDER OF CELLS]

Without the measured cells, only the simulated experiments are run.
"""

from dataclasses import replace

import numpy as np

from packwatch.estimators import ESTIMATORS
from packwatch.lab.comparison import Conditions, prepare, score
from tests.bench import lab_cells
from tests.estimators.per_cell import claims

CASES = {  # Each with the SOC at which its tests are joined.
    "NCA": (lab_cells.NCA, 0.75),
    "NCA, cold": (lab_cells.NCA_COLD, 0.75),
    "NCA, `nmc` preset": (lab_cells.NCA_AS_NMC, 0.75),
    "NMC": (lab_cells.NMC, 0.75),
    "LFP from full": (lab_cells.LFP_WARM, 1.0),
    "LFP": (lab_cells.LFP, 0.75),
    "Lead-acid": (lab_cells.LEAD_ACID, 0.75),
}
SIMULATED = (
    claims.dual_ekf_states,
    claims.dual_ekf_capacity,
    claims.cukf_open_circuit_voltage,
    claims.cukf_wrong_efficiency,
    claims.roukf_bus_cycle,
    claims.aukf_recovery,
    claims.hysteresis_ekf_pulses,
)


def trials(root, case, model, **conditions):
    """The truth is on the scale of the measured capacity, also where the model is on that of the rated."""
    measured = replace(model, capacity_ah=case.cell.capacity_ah)
    hardship = Conditions(reference_soc=1.0, **conditions)
    return [prepare(name, table, measured, hardship) for name, table in case.tables(root).items()]


def measure(root, case, join_at_soc):
    """Each estimator's mean RMSE and share within 2 sigma, with guess and sensor both low and both high."""
    model, runs = case.model(root), []
    for sign in (-1, 1):
        wrong = {"guess_error": 0.2 * sign, "current_offset_a": 0.01 * sign * case.cell.capacity_ah}
        runs += trials(root, case, model, join_at_soc=join_at_soc, **wrong)
    for name in ESTIMATORS:
        scores = [score(trial, model, name, timings=1) for trial in runs]
        yield np.mean([[result.rmse, result.within_2_sigma] for result in scores], axis=0)


def worst_errors(root, case, model, estimator, **conditions):
    runs = trials(root, case, model, **conditions)
    return [score(trial, model, estimator, timings=1).worst for trial in runs]


def roukf_measured(root):
    """Section 3.5 on the NCA cell: a model from HPPC pulses, a guess 10 points low. Each drive's worst."""
    model = lab_cells.PANASONIC.fitted(root, "25C_hppc", slow="25C_hppc", method="pulses")
    return worst_errors(root, lab_cells.NCA, model, "roukf", guess_error=-0.1)


def hysteresis_ekf_measured(root):
    """Figure 12 on the lead-acid block: steady discharges from full, a guess of 50 %. The worst of each after
    20 min, as they open with up to 11 min of rest, in which the method corrects nothing.
    """
    case = lab_cells.LEAD_ACID
    return worst_errors(root, case, case.model(root), "hysteresis-ekf", guess_error=-0.5, settling_s=1200)


def show(experiment, *arguments):
    figures = np.round(experiment(*arguments), 4).tolist()
    print(f"\n{experiment.__name__}: {' '.join(experiment.__doc__.split())}\n    {figures}")


def main(root):
    if root.is_dir():
        print("| Cell | " + " | ".join(f"`{name}`" for name in ESTIMATORS) + " |")
        print("|---" * (1 + len(ESTIMATORS)) + "|")
        for title, case in CASES.items():
            figures = (f"{100 * rmse:.1f} ({100 * share:.0f})" for rmse, share in measure(root, *case))
            print(f"| {title} | {' | '.join(figures)} |", flush=True)
        show(roukf_measured, root)
        show(hysteresis_ekf_measured, root)
    else:
        print(f"There is no folder {root}, so the measured cells are left out.")
    for experiment in SIMULATED:
        show(experiment)


if __name__ == "__main__":
    main(lab_cells.given_root())
