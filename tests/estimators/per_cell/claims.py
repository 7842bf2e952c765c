"""Each paper's own experiment, on a simulated cell with 1 mV of noise. Errors are the worst, as fractions."""

from dataclasses import replace

import numpy as np

from packwatch.cell import load_model
from packwatch.cell.model import GRID
from packwatch.cell.zero_state import fit_zero_state
from packwatch.estimators import create
from tests.estimators.per_cell.duties import drive, estimate, every_row, simulate


def worst(result, run, after_s=600):
    return np.abs(result.soc - run.soc)[run.readings.time_s >= after_s].max()


def thesis_cell():
    """Table 6.1 and Appendix A, with the error that a fit to this simulation would report."""
    return replace(load_model("klintberg-26ah"), error_v=np.full(GRID, 1e-3))


def dual_ekf_states(cells=20):
    """Section 6.1: SOC, R0, R1 and C1 start up to 20 % off. The errors of SOC, R0 and τ1 after 4 h."""
    truth, rng, time_s = thesis_cell(), np.random.default_rng(0), np.arange(4 * 3600.0)
    run, errors = simulate(truth, time_s, drive(time_s, 26, -0.1), [0.7]), []
    for soc, r0, r1, c1 in rng.uniform(0.8, 1.2, (cells, 4)):
        model = replace(
            truth,
            resistance_ohm=truth.resistance_ohm * [[r0], [r1], [1], [1]],
            tau_s=truth.tau_s * [r1 * c1, 1, 1],
        )
        estimator = create("dual-ekf", model, 1, 0.7 + soc - 1)
        result, tau_s = every_row(estimator, run.readings), model.tau_s[0] / estimator.field("rate_scale")[0]
        errors.append([result.soc[-1, 0] - run.soc[-1, 0], result.r0_ohm[-1, 0] / 1e-3 - 1, tau_s / 10 - 1])
    return np.abs(errors).max(axis=0)


def cycles(count, current_a, load_s, rest_s, step_s=10.0):
    """Rest, discharge, rest, charge, and so on, ending with a rest."""
    time_s = np.arange(0, count * 2 * (load_s + rest_s) + rest_s, step_s)
    half, within_s = np.divmod(time_s, load_s + rest_s)
    return time_s, current_a * (within_s >= rest_s) * np.where(half % 2, 1, -1)


def dual_ekf_capacity():
    """Figure 6.2: the capacity starts up to 20 % off. Its error after five cycles."""
    truth = thesis_cell()
    run = simulate(truth, *cycles(5, 13.0, 4300, 1800), [0.9])
    models = [replace(truth, capacity_ah=26 * factor) for factor in (0.8, 0.9, 1.1, 1.2)]
    return max(abs(estimate("dual-ekf", model, run.readings).capacity_ah[-1, 0] / 26 - 1) for model in models)


def lfp():
    """Three A123 cells in parallel, as in the paper."""
    return replace(load_model("lfp", 6.9), generic=False)


def cukf_open_circuit_voltage():
    """Figure 2: 10 s pulses of 1.5 C every 140 s, with the resistances 20 % off. The error in volts."""
    truth, time_s = lfp(), np.arange(2800.0)
    phase_s = time_s % 140
    current_a = 1.5 * 6.9 * (1.0 * ((phase_s >= 90) & (phase_s < 100)) - ((phase_s >= 40) & (phase_s < 50)))
    run = simulate(truth, time_s, current_a, [0.6])
    open_circuit = simulate(
        replace(truth, resistance_ohm=0 * truth.resistance_ohm), time_s, current_a, [0.6], 0
    )
    estimator, errors_v = create("cukf", replace(truth, resistance_ohm=1.2 * truth.resistance_ohm), 1), []
    for row in range(len(time_s)):
        every_row(estimator, run.readings[row : row + 1])
        errors_v.append(estimator.field("measured_ocv_v")[0] - open_circuit.readings.voltage_v[row, 0])
    return np.abs(errors_v[1400:]).max()


def cukf_wrong_efficiency():
    """Figure 5: 4 h of a hybrid's duty, a guess of 0. The errors after 10 min and after 1 h of cukf with
    η = (0.94, 1.06), of cukf with the true η, and of counting from the truth with the wrong η.
    """
    truth, time_s = lfp(), np.arange(4 * 3600.0)
    run = simulate(truth, time_s, drive(time_s, 6.9, -0.16), [0.98])
    wrong = replace(truth, charge_efficiency=0.94, discharge_efficiency=1.06)
    results = [estimate("cukf", model, run.readings, 0.0, initial_soc_sigma=1.0) for model in (wrong, truth)]
    results.append(estimate("coulomb", wrong, run.readings, 0.98))
    return [[worst(result, run, after_s) for result in results] for after_s in (600, 3600)]


def roukf_bus_cycle():
    """Section 3.5: twenty 300 s cycles of a city bus, from a guess 10 points low."""
    model, time_s = load_model("appiah-70ah"), np.arange(6000.0)
    c_rates = np.repeat(
        [0, -0.4, -1.0, -0.3, 0.3, -0.6, -1.3, -0.4, 0.4, 0], [20, 20, 15, 60, 10, 30, 15, 90, 15, 25]
    )
    run = simulate(model, time_s, 70 * np.tile(c_rates, 20), [1.0])
    return worst(estimate("roukf", model, run.readings, 0.9), run, after_s=60)


def aukf_recovery():
    """Figure 3: a discharge from full, a guess of 30 %. The seconds to 2 points, and the error after."""
    model, time_s = replace(load_model("nmc", 2.0), generic=False), np.arange(6000.0)
    run = simulate(model, time_s, -1.0 * (time_s >= 30), [1.0])
    result = estimate("aukf", model, run.readings, 0.3)
    recovered_s = time_s[np.argmax(np.abs(result.soc - run.soc) < 0.02)]
    return recovered_s, worst(result, run, after_s=recovered_s)


def hysteresis_ekf_pulses():
    """Figures 12 and 13: pulses of discharge and of charge, the model fitted to them, a guess of 50 %."""
    truth, time_s = replace(load_model("lead-acid-12v", 20), generic=False), np.arange(0, 30_000, 2.0)
    pulses_a = (5 - 0.5 * (time_s // 3000)) * (time_s % 3000 < 2000)
    runs = [simulate(truth, time_s, sign * pulses_a, [0.5 - sign * 0.38]) for sign in (-1, 1)]
    loaded = [np.c_[run.soc, run.readings.current_a, run.readings.voltage_v][pulses_a > 0] for run in runs]
    soc, current_a, voltage_v = np.vstack(loaded).T
    model = replace(truth, fitted_zero_state=fit_zero_state(soc, current_a, voltage_v, np.ones(len(soc))))
    return max(
        worst(estimate("hysteresis-ekf", model, run.readings, 0.5, initial_soc_sigma=1.0), run)
        for run in runs
    )
