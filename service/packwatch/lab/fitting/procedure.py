"""From laboratory tests to a cell model, step by step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from packwatch.cell import chemistry as chemistries
from packwatch.cell.arrhenius import REFERENCE_C, arrhenius_factor
from packwatch.cell.curves import middle_and_half_gap
from packwatch.cell.model import BRANCHES, GRID, SOC_GRID, CellModel
from packwatch.cell.zero_state import ZeroStateModel, fit_zero_state
from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.lab.fitting import pulses, slow
from packwatch.lab.fitting.anchoring import Placed, charge_efficiency, place
from packwatch.lab.fitting.curve_source import check_alike, loop_from_load, loop_from_slow_tests
from packwatch.lab.fitting.joint import JointFit
from packwatch.lab.fitting.labtest import LabTest, spans_temperatures
from packwatch.lab.fitting.points import RestedPoints
from packwatch.lab.fitting.regression import TYPICAL_SHARES
from packwatch.lab.fitting.sampling import Sample, local_rms, sample
from packwatch.lab.fitting.shape import USUAL_HYSTERESIS_RATE, USUAL_TAU_S

Method = Literal["joint", "pulses"]

TYPICAL_DROP = 0.018
"""The share of its voltage that an ordinary cell loses at once under a 1C load."""


@dataclass(frozen=True, eq=False)
class Fit:
    model: CellModel
    loop: slow.MajorLoop
    tests: list[Placed]
    """The tests that the resistances were fitted to."""
    step_ohm: float | None
    """R0 as current steps show it, at 25 °C."""
    relaxation_s: float | None
    stretch: float = 1.0


def fit_model(
    ocv: Sequence[LabTest | RestedPoints],
    dynamic: Sequence[LabTest],
    *,
    name: str = "cell",
    capacity_ah: float | None = None,
    chemistry: str | None = None,
    start_soc: Sequence[float | None] = (),
    method: Method = "joint",
    progress: Callable[[float], None] | None = None,
) -> Fit:
    """`start_soc` has an entry for each dynamic test, or none. What is left out is worked out."""
    starts = list(start_soc) or [None] * len(dynamic)
    loop = loop_from_slow_tests(ocv, capacity_ah) if ocv else loop_from_load(dynamic, starts, capacity_ah)
    capacity_ah = capacity_ah or float(loop.main.depth_ah[-1])
    check_alike(loop, dynamic, capacity_ah)
    if not dynamic:
        stepped = {branch.name for branch in loop.branches if branch.current_a == 0}
        dynamic = [test for test in ocv if isinstance(test, LabTest) and test.name in stepped]
        starts = [None] * len(dynamic)

    curve_v = loop.main.at(loop.main.even_depths(100))
    chemistry = chemistry or chemistries.recognise(curve_v)
    usual = chemistries.typical(chemistry, float(np.median(curve_v)))
    # A lithium cell gives back all but a thousandth, which is less than a tester can resolve.
    lossy = chemistry in ("lead-acid", chemistries.OTHER)
    efficiency = (charge_efficiency(dynamic, loop.main, capacity_ah) if lossy else None) or 1.0
    tests = [place(t, loop.main, capacity_ah, efficiency, z) for t, z in zip(dynamic, starts, strict=True)]
    if chemistry == "lead-acid":
        tests = [replace(placed, ceiling_v=float(loop.main.voltage_v[0])) for placed in tests]

    step_ohm = _median([_step_at_reference(test, usual) for test in dynamic])
    guess_ohm = step_ohm or TYPICAL_DROP * usual.nominal_v / capacity_ah
    middle_v, gap_v = loop.middle_and_half_gap((1 - SOC_GRID) * capacity_ah, usual.hysteresis_v)
    ocv_v, hysteresis_v = middle_and_half_gap(middle_v - gap_v, middle_v + gap_v)
    model = CellModel(
        name=name,
        chemistry=chemistry,
        capacity_ah=capacity_ah,
        min_voltage_v=usual.min_voltage_v,
        max_voltage_v=max(usual.max_voltage_v, round(1.012 * float(loop.main.voltage_v[0]), 2)),
        ocv_v=ocv_v,
        hysteresis_v=hysteresis_v,
        hysteresis_rate=USUAL_HYSTERESIS_RATE,
        resistance_ohm=np.zeros((1 + BRANCHES, GRID)),
        tau_s=USUAL_TAU_S,
        activation_k=np.full(1 + BRANCHES, usual.activation_k),
        charge_efficiency=efficiency,
        error_v=np.full(GRID, 0.003 * usual.nominal_v),
        generic=not tests,
    )
    fit = Fit(model, loop, tests, step_ohm, _median([pulses.relaxation_time(test) for test in dynamic]))
    if method == "pulses":
        return _from_pulses(fit)
    return _jointly(fit, usual, guess_ohm, progress) if tests else _with_typical_resistances(fit, guess_ohm)


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _step_at_reference(test: LabTest, usual: chemistries.Chemistry) -> float | None:
    step_ohm = pulses.step_resistance(test)
    if step_ohm is None or step_ohm <= 0:
        return None
    return float(step_ohm / arrhenius_factor(usual.activation_k, test.typical_c))


def _with_typical_resistances(fit: Fit, step_ohm: float) -> Fit:
    """For slow tests alone: an ordinary cell's circuit, whose steady drop is taken off the curves."""
    model, loop = fit.model, fit.loop
    model = replace(model, resistance_ohm=np.outer(TYPICAL_SHARES * step_ohm, np.ones(GRID)))
    main_v, charge_v = (
        branch.current_a * model.resistance_at(0.5, branch.temperature_c).sum()
        for branch in (loop.main, loop.charge or loop.main)
    )
    low_v, high_v = model.ocv_v - model.hysteresis_v - main_v, model.ocv_v + model.hysteresis_v - charge_v
    ocv_v, hysteresis_v = middle_and_half_gap(low_v, high_v)
    return replace(fit, model=replace(model, ocv_v=ocv_v, hysteresis_v=hysteresis_v))


def _jointly(
    fit: Fit, usual: chemistries.Chemistry, guess_ohm: float, progress: Callable[[float], None] | None
) -> Fit:
    joint = JointFit(fit.loop, fit.tests, fit.model.capacity_ah, usual, guess_ohm)
    solution = joint.run(fit.relaxation_s, progress)
    shape = solution.shape
    ocv_v, hysteresis_v = middle_and_half_gap(solution.discharge_v, solution.charge_v)
    model = replace(
        fit.model,
        ocv_v=ocv_v,
        hysteresis_v=hysteresis_v,
        hysteresis_rate=shape.hysteresis_rate,
        resistance_ohm=solution.resistance_ohm,
        tau_s=shape.tau_s,
        activation_k=shape.activation_k,
    )
    tests = [replace(test, soc=test.soc + shift) for test, shift in zip(fit.tests, shape.shifts, strict=True)]
    samples = [replace(s, placed=test) for s, test in zip(solution.samples, tests, strict=True)]
    for placed in tests:
        if (typical_v := placed.typical_error_v(model)) > 0.05 * usual.nominal_v:
            raise InputError(
                f"{placed.test.name}: the best model still misses it by {typical_v:.2f} V. "
                "Check that all tests are of one kind of cell, and see --start-soc."
            )
    model = _with_errors(model, samples, solution.held_out_v)
    return replace(fit, model=model, tests=tests, stretch=shape.stretch)


def _from_pulses(fit: Fit) -> Fit:
    """The Thevenin model of the HPPC tables, with the slow tests' curve as it is."""
    model = fit.model
    found = {test: pulses.pulse_table(test.test, test.soc, model.capacity_ah) for test in fit.tests}
    found = {test: table for test, table in found.items() if table}
    if not found:
        raise InputError(
            "--method pulses: no test has a steady pulse of 2 to 60 s between rests. "
            "Give an HPPC test as --dynamic, or leave --method out."
        )
    everything = [pulse for table in found.values() for pulse in table]
    table = found[min(found, key=lambda placed: abs(placed.test.typical_c - REFERENCE_C))][::-1]
    activation_k, resistance_ohm = model.activation_k.copy(), model.resistance_ohm.copy()
    for row, quantity in enumerate(("r0_ohm", "rp_ohm")):
        if spans_temperatures([placed.test for placed in found]):
            all_ohm = np.array([getattr(pulse, quantity) for pulse in everything])
            activation_k[row] = np.clip(pulses.pulse_activation(everything, all_ohm), 0.0, 9000.0)
        ohm = [getattr(p, quantity) / arrhenius_factor(activation_k[row], p.temperature_c) for p in table]
        resistance_ohm[row] = np.interp(SOC_GRID, [pulse.soc for pulse in table], ohm)
    tau_s = np.median([pulse.tau_s for pulse in table]) * 10.0 ** np.arange(BRANCHES)
    model = replace(model, resistance_ohm=resistance_ohm, activation_k=activation_k, tau_s=tau_s)
    samples = [sample(placed, 4000) for placed in fit.tests]
    return replace(
        fit, model=_with_errors(model, samples, [s.placed.error_v(model)[s.rows] for s in samples])
    )


def _with_errors(model: CellModel, samples: list[Sample], errors_v: list[Floats]) -> CellModel:
    """Add the error to expect at each SOC, and the zero-state model of the same rows."""
    soc = np.concatenate([s.placed.soc[s.rows] for s in samples])
    weight = np.concatenate([s.weight for s in samples])
    found_v = local_rms(soc, np.concatenate(errors_v), weight, SOC_GRID)
    ahead_v, behind_v = (model.open_circuit_at(SOC_GRID + offset) for offset in (0.015, -0.015))
    slope_v = (ahead_v - behind_v) / 0.03
    # Where no test went, the curve is the slow test's alone, which is good to a point or two of SOC.
    untested = np.clip(np.maximum(soc.min() - SOC_GRID, SOC_GRID - soc.max()) / 0.05, 0.0, 1.0)
    untested_v = untested * np.hypot(0.015 * slope_v, model.error_v)
    # A lone test cannot be held out, so it shows nothing of the scatter from one test to the next.
    scatter_v = 0.004 * slope_v * (len(samples) == 1)
    error_v = np.sqrt(found_v**2 + untested_v**2 + scatter_v**2 + (5e-4 * np.median(model.ocv_v)) ** 2)
    return replace(model, error_v=error_v, fitted_zero_state=_zero_state(model, samples, soc, weight))


def _zero_state(
    model: CellModel, samples: list[Sample], soc: Floats, weight: Floats
) -> ZeroStateModel | None:
    """That model has no temperature and no relaxation, so it is fitted to loaded rows near 25 °C.

    Its five terms run wild outside the data, so tests of part of the range give none.
    """
    current_a = np.concatenate([s.placed.test.current_a[s.rows] for s in samples])
    voltage_v = np.concatenate([s.placed.test.voltage_v[s.rows] for s in samples])
    off_c = np.concatenate(
        [np.full(len(s.rows), abs(s.placed.test.typical_c - REFERENCE_C)) for s in samples]
    )
    used = (np.abs(current_a) > 0.01 * model.capacity_ah) & (off_c < off_c.min() + 7)
    if used.sum() < 50 or np.ptp(soc[used]) < 0.6 or np.ptp(current_a[used]) < 0.02 * model.capacity_ah:
        return None
    return fit_zero_state(soc[used], current_a[used], voltage_v[used], weight[used])
