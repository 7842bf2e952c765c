"""Every estimator on one laboratory test, scored against the tester's count of charge."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from packwatch.cell.arrhenius import REFERENCE_C
from packwatch.cell.model import SOC_GRID, CellModel
from packwatch.cell.response import terminal_voltage
from packwatch.common.arrays import Floats
from packwatch.common.errors import InputError
from packwatch.estimators import create
from packwatch.records.readings import Readings
from packwatch.sources.columns import ColumnFeed
from packwatch.sources.tables import Table

log = logging.getLogger(__name__)

CONVERGED = 0.02
CONVERGED_FOR_S = 600.0
_FULL_ENOUGH = 0.95
_OUT_OF_RANGE = 0.1
# A model whose median error is over this share of the voltage is hardly of this cell.
_FOREIGN = 0.04


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """How the test is made harder than it was run."""

    reference_soc: float | None = None
    """The true SOC at the test's first row. Without it, the first voltage decides."""
    join_at_soc: float | None = None
    guess_error: float | None = None
    """Added to the true SOC to make the first guess. Without it there is no guess."""
    current_offset_a: float = 0.0
    settling_s: float = 600.0


@dataclass(frozen=True)
class Trial:
    """What the estimators are given, and the truth that they are not."""

    readings: Readings
    reference: Floats
    guess: float | None
    current_offset_a: float
    settling_s: float


@dataclass(frozen=True, kw_only=True)
class Score:
    """Errors are fractions of SOC, over the rows after the settling time."""

    estimator: str
    soc: Floats
    soc_sigma: Floats
    rmse: float
    worst: float
    within_2_sigma: float
    converged_s: float | None
    """When the error first came within `CONVERGED` and stayed there for `CONVERGED_FOR_S`, or to the end."""
    row_cost_s: float


def prepare(name: str, table: Table, model: CellModel, conditions: Conditions) -> Trial:
    """The trial for the table of the file `name`."""
    if (cells := table.voltage_v.shape[1]) != 1:
        raise InputError(
            f"{name} has {cells} cells, and compare takes one. Choose it with --column voltage=NAME."
        )
    voltage_v = table.voltage_v[:, 0]
    voltage_v = np.where(
        (voltage_v > model.min_voltage_v / 4) & (voltage_v < 1.35 * model.max_voltage_v), voltage_v, np.nan
    )
    read_v = voltage_v[np.isfinite(voltage_v)]
    if 2 * len(read_v) < np.isfinite(table.voltage_v).sum() or not (
        len(read_v) and 0.9 * model.min_voltage_v <= np.median(read_v) <= 1.1 * model.max_voltage_v
    ):
        raise InputError(
            f"{name}: its voltages are not those of the model {model.name!r}, which runs from "
            f"{model.min_voltage_v:g} to {model.max_voltage_v:g} V. Choose the model of this cell."
        )
    first_soc = conditions.reference_soc
    if first_soc is None:
        first_soc = _first_soc(name, table, voltage_v, model)
    reference = first_soc + _counted_ah(name, table) / model.capacity_ah
    if reference.min() < -_OUT_OF_RANGE or reference.max() > 1 + _OUT_OF_RANGE:
        raise InputError(
            f"{name}: at {model.capacity_ah:g} Ah and from an SOC of {first_soc:.2f}, its charge puts "
            f"the true SOC between {reference.min():.2f} and {reference.max():.2f}. "
            "Correct --capacity-ah or --reference-soc"
            + (", or cut the file short of any overcharge." if reference.max() > max(first_soc, 1) else ".")
        )

    rows = slice(_joining_row(name, reference, conditions.join_at_soc), None)
    time_s = table.time_s[rows] - table.time_s[rows][0]
    if not (np.isfinite(voltage_v[rows]) & (time_s >= conditions.settling_s)).any():
        raise InputError(
            f"{name}: nothing is left to score, as the test ends {time_s[-1]:g} s after it is joined. "
            f"Give a --settling-s under that, not {conditions.settling_s:g}."
        )
    _warn_of_misfit(name, table, voltage_v, reference, model)
    current_a = table.current_a[rows] + conditions.current_offset_a
    readings = ColumnFeed().readings(time_s, current_a, voltage_v[rows], table.temperature_c[rows])
    guess = conditions.guess_error
    if guess is not None:
        guess = float(np.clip(reference[rows][0] + guess, 0, 1))
    return Trial(readings, reference[rows], guess, conditions.current_offset_a, conditions.settling_s)


def score(trial: Trial, model: CellModel, estimator: str, timings: int = 3) -> Score:
    """The cost is the least of `timings` runs: the first may have to compile, and any may be interrupted."""
    readings, every_row = trial.readings, np.arange(len(trial.readings))
    cost_s = np.inf
    for _ in range(timings):
        method = create(estimator, model, 1, trial.guess)
        began = time.perf_counter()
        estimates = method.run(readings, every_row)
        cost_s = min(cost_s, time.perf_counter() - began)

    soc, sigma = estimates.soc[:, 0], estimates.soc_sigma[:, 0]
    error = np.abs(soc - trial.reference)
    scored = (readings.time_s >= trial.settling_s) & np.isfinite(error)
    return Score(
        estimator=estimator,
        soc=soc,
        soc_sigma=sigma,
        rmse=float(np.sqrt(np.mean(error[scored] ** 2))),
        worst=float(error[scored].max()),
        within_2_sigma=float(np.mean(error[scored] <= 2 * sigma[scored])),
        converged_s=converged_s(readings.time_s, error),
        row_cost_s=cost_s / len(readings),
    )


def converged_s(time_s: Floats, error: Floats) -> float | None:
    edges = np.flatnonzero(np.diff(np.r_[False, error <= CONVERGED, False]))
    for first, after in edges.reshape(-1, 2):
        if after == len(time_s) or time_s[after - 1] - time_s[first] >= CONVERGED_FOR_S:
            return float(time_s[first])
    return None


def as_text(trial: Trial, scores: Sequence[Score]) -> str:
    """The table, best first."""
    guess = "no guess" if trial.guess is None else f"a guess of {100 * trial.guess:.0f} %"
    offset = f" and a current offset of {trial.current_offset_a:+g} A" if trial.current_offset_a else ""
    lines = [
        f"{trial.readings.time_s[-1] / 3600:.1f} h from {100 * trial.reference[0]:.0f} % to "
        f"{100 * trial.reference[-1]:.0f} % SOC, with {guess}{offset}.",
        f"Errors are in points of SOC, after the first {trial.settling_s:g} s.",
        "",
        f"{'estimator':<16}{'RMSE':>7}{'worst':>8}{'converged':>12}{'within 2 sigma':>17}{'cost a row':>13}",
    ]
    for result in sorted(scores, key=lambda result: result.rmse):
        converged = "never" if result.converged_s is None else f"{result.converged_s:.0f} s"
        lines.append(
            f"{result.estimator:<16}{100 * result.rmse:>7.2f}{100 * result.worst:>8.2f}{converged:>12}"
            f"{100 * result.within_2_sigma:>15.0f} %{1e9 * result.row_cost_s:>10.0f} ns"
        )
    if trial.guess is None and not offset and any(result.estimator == "coulomb" for result in scores):
        lines += [
            "",
            "The truth is a count of charge too, which flatters coulomb. "
            "For a harder test, add --guess-error and --current-offset-a.",
        ]
    return "\n".join(lines)


def _counted_ah(name: str, table: Table) -> Floats:
    if table.ah is not None and (is_counted := np.isfinite(table.ah)).any():
        ah = np.interp(np.arange(len(table)), np.flatnonzero(is_counted), table.ah[is_counted])
        return np.asarray(ah - ah[0])
    if not np.isfinite(table.current_a).any():
        raise InputError(f"{name} has neither an Ah counter nor a current, so there is no true SOC to go by.")
    log.warning("%s has no Ah counter, so the true SOC is counted from its current.", name)
    return np.asarray(np.nancumsum(table.current_a * np.diff(table.time_s, prepend=table.time_s[0])) / 3600)


def _first_soc(name: str, table: Table, voltage_v: Floats, model: CellModel) -> float:
    row = int(np.argmax(np.isfinite(voltage_v)))
    ohmic_v = model.resistance_ohm[0] * np.nan_to_num(table.current_a[row])
    soc = float(SOC_GRID[np.abs(model.ocv_v + ohmic_v - voltage_v[row]).argmin()])
    if soc >= _FULL_ENOUGH:
        return 1.0
    log.warning(
        "%s does not start full. Its first voltage suggests an SOC of %.2f, and all errors are against that. "
        "Give --reference-soc if you know better.",
        name,
        soc,
    )
    return soc


def _warn_of_misfit(name: str, table: Table, voltage_v: Floats, reference: Floats, model: CellModel) -> None:
    known_c = table.temperature_c[np.isfinite(table.temperature_c)]
    temperature_c = np.full(len(table), np.median(known_c) if len(known_c) else REFERENCE_C)
    current_a = np.nan_to_num(table.current_a)
    model_v = terminal_voltage(model, table.time_s, current_a, np.clip(reference, 0, 1), temperature_c, 0.0)
    if (error_v := np.nanmedian(np.abs(voltage_v - model_v))) > _FOREIGN * np.nanmedian(voltage_v):
        log.warning(
            "%s: at the true SOC, the model %r is typically %.0f mV from its voltage, so expect every filter "
            "to do badly. Check --model, --capacity-ah and --reference-soc.",
            name,
            model.name,
            1e3 * error_v,
        )


def _joining_row(name: str, reference: Floats, soc: float | None) -> int:
    if soc is None:
        return 0
    is_past = np.clip(reference, 0, 1) <= soc if reference[0] >= soc else reference >= soc
    if not is_past.any():
        raise InputError(
            f"{name} never reaches an SOC of {soc:g}. "
            f"Give a --join-at-soc from {reference.min():.2f} to {reference.max():.2f}."
        )
    return int(is_past.argmax())
