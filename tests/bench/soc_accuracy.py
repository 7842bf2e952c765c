"""The string filter's SOC error on measured cells.

    python -m tests.bench.soc_accuracy [FOLDER OF CELLS]

Each test is joined part-way and under load, twice: with the guess 20 points and the current sensor 1 %
of 1C too high, and with both too low. The first ten minutes are not scored.
"""

import numpy as np

from packwatch.estimators.shared_gain.string_filter import StringFilter
from tests.bench import lab_cells
from tests.estimators.shared_gain.string_runs import follow

CASES = {
    "Panasonic NCA, 25 °C": lab_cells.NCA,
    "Panasonic NCA, 10 to −10 °C": lab_cells.NCA_COLD,
    "Panasonic NCA, −20 °C, fitted down to −10 °C": lab_cells.NCA_COLDER_THAN_FITTED,
    "Samsung NMC, 25 °C": lab_cells.NMC,
    "A123 LFP, 5 to 45 °C": lab_cells.LFP,
    "BBOXX lead-acid": lab_cells.LEAD_ACID,
    "Panasonic NCA with the `nmc` preset": lab_cells.NCA_AS_NMC,
    "Samsung NMC with the `nca` preset": lab_cells.NMC_AS_NCA,
}
STARTS = (0.9, 0.75, 0.6)


def join(model, test, capacity_ah, start, sign):
    """The error and the sigma over the scored rows."""
    reference = 1 + test.ah / capacity_ah
    rows = slice(np.argmax(reference <= start), None)
    reference, time_s = reference[rows], test.time_s[rows]
    string = StringFilter(model, float(np.clip(reference[0] + 0.2 * sign, 0, 1)))
    current_a = test.current_a[rows] + 0.01 * sign * capacity_ah
    step_s = np.diff(time_s, prepend=time_s[0])
    seen = follow(string, step_s, current_a, test.voltage_v[rows, 0], test.temperature_c[rows, 0])
    scored = time_s > time_s[0] + 600
    return (seen.soc - reference)[scored], seen.soc_sigma[scored]


def main(root):
    joined = " | ".join(f"Joined at {100 * start:.0f} %" for start in STARTS)
    print(f"| Cell | {joined} | Worst | Within 2 sigma | Median sigma |\n" + "|---" * 7 + "|")
    for name, case in CASES.items():
        model, tests = case.model(root), case.tables(root).values()
        runs = [
            [join(model, test, case.cell.capacity_ah, start, sign) for test in tests for sign in (-1, 1)]
            for start in STARTS
        ]
        rmse = [100 * np.mean([np.sqrt(np.mean(error**2)) for error, _ in some]) for some in runs]
        errors, sigmas = zip(*(run for some in runs for run in some), strict=True)
        error, sigma = np.abs(np.concatenate(errors)), np.concatenate(sigmas)
        figures = [f"{value:.2f}" for value in rmse]
        figures += [f"{100 * error.max():.1f}", f"{100 * np.mean(error <= 2 * sigma):.0f} %"]
        figures += [f"{100 * np.median(sigma):.2f}"]
        print(f"| {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main(lab_cells.given_root())
