"""What `fit` tells the user: the result, the error in each file, and what the data left open."""

from collections.abc import Iterator, Sequence

import numpy as np

from packwatch.cell.chemistry import typical
from packwatch.cell.model import SOC_GRID, CellModel
from packwatch.common.arrays import Floats
from packwatch.lab.fitting.anchoring import Placed
from packwatch.lab.fitting.labtest import gentle, spans_temperatures
from packwatch.lab.fitting.procedure import Fit
from packwatch.lab.fitting.pulses import pulse_table
from packwatch.lab.fitting.slow import Branch

_LEAST_PULSE_SETS = 3
_FAR_SHARE = 0.03


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Columns of text, the first `left` of them flush left and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    specs = [f"{'<' if n < left else '>'}{width}" for n, width in enumerate(widths)]
    return ["  ".join(map(format, row, specs)).rstrip() for row in rows]


def summary(fit: Fit) -> list[str]:
    model = fit.model
    r0_ohm, *branches_ohm = model.resistance_at(0.5)
    used = [
        (ohm, tau)
        for ohm, tau, table in zip(branches_ohm, model.tau_s, model.resistance_ohm[1:], strict=True)
        if table.any()
    ]
    lines = [
        f"{model.name}: {model.chemistry}, {model.capacity_ah:.4g} Ah, "
        f"limits {model.min_voltage_v:g} to {model.max_voltage_v:g} V",
        f"At half charge and 25 °C: OCV {np.interp(0.5, SOC_GRID, model.ocv_v):.3f} V "
        f"± {1e3 * np.interp(0.5, SOC_GRID, model.hysteresis_v):.1f} mV of hysteresis, "
        f"R0 {1e3 * r0_ohm:.3g} mΩ",
        "RC branches: " + ", ".join(f"{1e3 * ohm:.3g} mΩ at {tau:.4g} s" for ohm, tau in used),
    ]
    if fit.step_ohm:
        lines.append(f"Current steps show {1e3 * fit.step_ohm:.3g} mΩ.")
    if fit.relaxation_s:
        lines.append(f"Long rests show a slow time constant of {fit.relaxation_s:.0f} s.")
    header = ("file", "used as", "°C", "SOC", "RMS mV", "worst mV")
    files = [*(_slow_row(model, b) for b in fit.loop.branches), *(_dynamic_row(model, t) for t in fit.tests)]
    lines += ["", *aligned([header, *files], left=2)]
    for placed in fit.tests:
        lines += _hppc_table(placed, model.capacity_ah)
    return lines


def _errors(error_v: Floats) -> tuple[str, str]:
    return f"{1e3 * np.sqrt(np.mean(error_v**2)):.1f}", f"{1e3 * np.abs(error_v).max():.0f}"


def _slow_row(model: CellModel, branch: Branch) -> tuple[str, ...]:
    """The error leaves out the last 5 % at each end, where a slight shift in SOC would swamp it."""
    ends = 1 - branch.depth_ah[[0, -1]] / model.capacity_ah
    soc = np.clip(1 - branch.even_depths(200)[10:-10] / model.capacity_ah, 0.0, 1.0)
    drop_v = branch.current_a * model.resistance_at(soc, branch.temperature_c).sum(axis=0)
    modelled_v = model.open_circuit_at(soc, branch.sign) + drop_v
    kind = "charge" if branch.sign > 0 else "discharge"
    role = f"C/{model.capacity_ah / abs(branch.current_a):.2g} {kind}" if branch.current_a else "OCV points"
    span = "{:z.2f} to {:z.2f}".format(*ends[:: -branch.sign])
    error_v = modelled_v - branch.at((1 - soc) * model.capacity_ah)
    return branch.name, role, f"{branch.temperature_c:z.0f}", span, *_errors(error_v)


def _dynamic_row(model: CellModel, placed: Placed) -> tuple[str, ...]:
    test, span = placed.test, f"{placed.soc[0]:z.2f} to {placed.soc[-1]:z.2f}"
    role = f"dynamic (start: {placed.basis})"
    return test.name, role, f"{test.typical_c:z.0f}", span, *_errors(placed.error_v(model)[placed.inside])


def _hppc_table(placed: Placed, capacity_ah: float) -> list[str]:
    table = pulse_table(placed.test, placed.soc, capacity_ah)
    if len(table) < _LEAST_PULSE_SETS:
        return []
    header = ("SOC", "A", "OCV V", "R0 mΩ", "Rp mΩ", "Cp F", "τ s")
    rows = [
        (
            *(f"{p.soc:z.2f}", f"{p.current_a:.3g}", f"{p.ocv_v:.4f}"),
            *(f"{1e3 * p.r0_ohm:.2f}", f"{1e3 * p.rp_ohm:.2f}", f"{p.cp_f:.0f}", f"{p.tau_s:.1f}"),
        )
        for p in table
    ]
    return ["", f"Pulses in {placed.test.name}:", *aligned([header, *rows], left=0)]


def caveats(fit: Fit, ocv_names: Sequence[str]) -> Iterator[str]:
    """Each thing that the data could not determine, and the test that would."""
    yield from _curve_caveats(fit, ocv_names)
    if fit.tests:
        yield from _dynamic_caveats(fit)
    else:
        yield "With no dynamic test, the resistances are a typical cell's. Add a drive cycle with --dynamic."
    if fit.model.chemistry == "lead-acid" and fit.model.charge_efficiency == 1:
        yield "Charge efficiency was left at 1. A dynamic test with two full charges would measure it."


def _curve_caveats(fit: Fit, ocv_names: Sequence[str]) -> Iterator[str]:
    main, model = fit.loop.main, fit.model
    if not ocv_names:
        yield f"With no --ocv test, the curve comes from {main.name}, which is taken to span the whole range."
    if unused := [name for name in ocv_names if name not in {branch.name for branch in fit.loop.branches}]:
        yield (
            "One curve serves all temperatures, from the full tests nearest 25 °C. "
            f"Unused: {', '.join(unused)}."
        )
    if not fit.loop.charge:
        missing = "charge" if main.sign < 0 else "discharge"
        yield f"With no slow {missing}, hysteresis is a typical cell's. Add one with --ocv."
    if abs(main.current_a) > model.capacity_ah / 8:
        yield f"{main.name} is too fast to show the open-circuit voltage well. Use C/20 or slower."
    if abs(main.depth_ah[-1] / model.capacity_ah - 1) > 0.03:
        yield (
            f"{main.name} ends {main.depth_ah[-1]:.4g} Ah below full, "
            f"against a capacity of {model.capacity_ah:.4g} Ah."
        )
    usual = typical(model.chemistry, float(np.median(model.ocv_v)))
    if main.voltage_v[-1] > 0.75 * usual.nominal_v + 0.25 * usual.min_voltage_v:
        yield (
            f"{main.name} goes no lower than {main.voltage_v[-1]:.2f} V, "
            "so it shows neither empty nor the capacity."
        )
    if model.chemistry in ("nmc", "nca") and main.voltage_v[0] < 4.0:
        yield (
            f"{main.name} goes no higher than {main.voltage_v[0]:.2f} V, "
            "which was nevertheless taken as full."
        )
    if abs(fit.stretch - 1) > 0.02:
        yield (
            f"The dynamic tests reach each voltage with about {abs(1 / fit.stretch - 1):.0%} "
            f"{'less' if fit.stretch > 1 else 'more'} charge drawn than the slow test (a tester's offset, "
            "ageing, or another cell). The curve follows the dynamic tests."
        )


def _dynamic_caveats(fit: Fit) -> Iterator[str]:
    model, tests = fit.model, [placed.test for placed in fit.tests]
    lowest, highest = min(p.soc.min() for p in fit.tests), max(p.soc.max() for p in fit.tests)
    if lowest > 0.12 or highest < 0.9:
        yield (
            f"The dynamic tests cover SOC {lowest:z.2f} to {highest:.2f}. Beyond, resistances are held level."
        )
    if lowest < -0.02 or highest > 1.03:
        yield (
            f"SOC runs from {lowest:z.2f} to {highest:.2f}; rows beyond 0 to 1 were left out. "
            "See --capacity-ah."
        )
    if not fit.step_ohm:
        yield (
            "No current step is logged finely enough to part R0 from the branches. Add pulses logged at 1 Hz."
        )
    if not spans_temperatures(tests):
        yield (
            f"All dynamic tests are near {np.mean([test.typical_c for test in tests]):z.0f} °C, so the "
            "dependence on temperature is a typical cell's. Add one at another temperature."
        )
    if all(test.current_a.max() < 0.05 * model.capacity_ah for test in tests):
        yield "No dynamic test charges the cell, so the resistances are those of discharge."
    if model.chemistry == "lfp" and gentle(tests, model.capacity_ah):
        yield (
            "The dynamic tests are mostly under C/4, where LFP's slow polarisation is no guide to that under "
            "load, so the branches were held near typical values. Add a test with a heavier mean load."
        )
    for placed in fit.tests:
        if np.mean(placed.test.voltage_v > placed.ceiling_v) > 0.1:
            yield (
                f"{placed.test.name}: rows above {placed.ceiling_v:.2f} V were left out; "
                "the model has no gassing."
            )
        if placed.basis == "fitted" and model.chemistry == "lfp":
            yield (
                f"{placed.test.name} does not start full, and LFP's voltage says little of SOC. "
                "See --start-soc."
            )
        if placed.typical_error_v(model) > 0.008 * np.median(model.ocv_v):
            yield (
                f"{placed.test.name} is fitted poorly. Check its starting SOC, "
                "and that it is of the same cell."
            )
        elif len(missed := _missed_at(placed, model)):
            yield (
                f"{placed.test.name} is missed by over {_FAR_SHARE:.0%} of the voltage, mostly at SOC "
                f"{np.quantile(missed, 0.05):z.2f} to {np.quantile(missed, 0.95):.2f}. "
                "Expect poorer estimates there at that temperature."
            )


def _missed_at(placed: Placed, model: CellModel) -> Floats:
    """The SOC of the rows with a large error, if they are more than a few."""
    is_far = np.abs(placed.error_v(model)[placed.inside]) > _FAR_SHARE * np.median(model.ocv_v)
    soc: Floats = placed.soc[placed.inside][is_far & (is_far.mean() > 0.05)]
    return soc
