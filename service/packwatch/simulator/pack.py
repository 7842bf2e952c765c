"""A seeded pack whose truth is known: scattered cells, imperfect sensors and planted faults."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from packwatch.cell import CellModel, load_model
from packwatch.cell.arrhenius import REFERENCE_C, arrhenius_factor
from packwatch.cell.model import GRID, SOC_GRID
from packwatch.common.arrays import Bools, Floats
from packwatch.common.errors import InputError, suggest
from packwatch.records.readings import MAX_CELLS, Readings, sensor_of_cells
from packwatch.simulator import physics
from packwatch.simulator.bms import Balancer, Bms, Scanner
from packwatch.simulator.duty import DUTIES, Duty, Leg

FAULT_SIZES = {"high_resistance": 10.0, "low_capacity": 0.9, "self_discharge": 10.0, "imbalance": 0.9}
"""The kinds of fault, each with the largest size that it can have."""
_BLOCK = 100_000
"""How many cell-steps are simulated at a time."""


@dataclass(frozen=True, slots=True)
class Fault:
    cell: int
    """Numbered from 1."""
    kind: str
    size: float
    """The share of R0 that is added, the share of capacity that is lost, the share of capacity that
    leaks away in a day, or the SOC by which the cell is lower than the rest."""
    start_s: float = 0.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Flaws:
    """How a healthy pack and its sensors depart from the ideal. Scatter and noise are one sigma."""

    capacity_scatter: float = 0.01
    resistance_scatter: float = 0.03
    soc_scatter: float = 0.007
    leak_scatter: float = 0.0002
    """As a share of the capacity in a day."""
    gradient_c: float = 6.0
    """From the first cell to the last."""
    daily_swing_c: float = 3.0
    voltage_noise_v: float = 0.0006
    voltage_offset_v: float = 0.001
    voltage_step_v: float = 0.001
    current_noise_c: float = 0.001
    current_offset_c: float = 0.002
    """The same on every seed, not a sigma."""
    model_error: float = 1.0
    """Scales how far the true cell is from the preset. At 0 they are the same."""


@dataclass(frozen=True, slots=True)
class Run:
    """Some rows of a pack's life."""

    readings: Readings
    """What its sensors reported."""
    soc: Floats
    """(rows, cells) The truth."""
    current_a: Floats
    """(rows,) The truth."""


class SimulatedPack:
    """The same arguments give the same rows, however `run` is asked for them."""

    def __init__(
        self,
        cells: int = 48,
        chemistry: str = "nmc",
        capacity_ah: float = 50.0,
        duty: str | Duty = "cycling",
        faults: Sequence[Fault] = (),
        seed: int = 0,
        step_s: float = 1.0,
        *,
        initial_soc: float = 0.8,
        temperature_c: float = 25.0,
        sensors: int | None = None,
        flaws: Flaws | None = None,
        bms: Bms | None = None,
    ) -> None:
        _check(cells, duty, faults, step_s)
        self.cells, self.faults, self.step_s = cells, tuple(faults), step_s
        self.sensors = math.ceil(cells / 12) if sensors is None else sensors
        self.flaws = flaws = flaws or Flaws()
        self.bms = bms = bms or Bms()
        self._scanner = Scanner(bms, cells, step_s)
        build, self._use, self._noise, self._habits = np.random.default_rng(seed).spawn(4)
        self.preset = load_model(chemistry, capacity_ah)
        if self.preset.chemistry == "auto":
            raise InputError("A simulated pack needs a chemistry. Name a preset in place of 'auto'.")
        """What a user with no model of the cell would monitor it with."""
        self.model = _true_cell(self.preset, flaws.model_error, build)
        """The typical cell as it really is, which is what a perfect fit would give."""
        self.offset_a = flaws.current_offset_c * capacity_ah

        def scatter(sigma: float) -> Floats:
            return sigma * np.clip(build.standard_normal(cells), -3, 3)

        self._ambient_c = temperature_c
        self._above_ambient_c = flaws.gradient_c * ((np.arange(cells) + 0.5) / cells - 0.5)
        self._voltage_offset_v = scatter(flaws.voltage_offset_v)
        self._cells = state = np.zeros((physics.ROWS, cells))
        state[physics.SOC] = np.clip(initial_soc + scatter(flaws.soc_scatter), 0, 1)
        state[physics.CAPACITY_AH] = self.model.capacity_ah * (1 + scatter(flaws.capacity_scatter))
        state[physics.LEAK_A] = np.abs(scatter(flaws.leak_scatter)) * capacity_ah / 24
        state[physics.SCALE] = (1 + scatter(flaws.resistance_scatter)) * self._warmth(
            REFERENCE_C + self._above_ambient_c
        )
        links = slice(bms.cells_per_module, None, bms.cells_per_module)
        state[physics.CONTACT_OHM, links] = bms.link_share * self.model.resistance_ohm[0, GRID // 2]
        self._waiting = sorted(faults, key=lambda fault: fault.start_s)
        self._plant(0.0)
        self._blocks = self._live(DUTIES[duty] if isinstance(duty, str) else duty)
        self._left: list[Any] = []
        self._was_heard = True
        self._asked_s, self._given = 0.0, 0

    @property
    def capacity_ah(self) -> Floats:
        """(cells,) The true capacities."""
        capacity_ah: Floats = self._cells[physics.CAPACITY_AH].copy()
        return capacity_ah

    def run(self, seconds: float) -> Run:
        """The rows of the next `seconds`, and at least one unless the BMS sleeps through them."""
        self._asked_s += seconds
        rows = max(round(self._asked_s / self.step_s) - self._given, 1)
        self._given += rows
        blocks = [self._left] if self._left else []
        ready = sum(len(block[0]) for block in blocks)
        while ready < rows:
            blocks.append(next(self._blocks))
            ready += len(blocks[-1][0])
        columns = blocks[0] if len(blocks) == 1 else [np.concatenate(c) for c in zip(*blocks, strict=True)]
        self._left = [column[rows:] for column in columns]
        heard = columns[0][:rows]
        follows = np.append(self._was_heard, heard[:-1])[heard]
        self._was_heard, shown = heard[-1], slice(None) if heard.all() else heard
        time_s, read_a, voltage_v, temperature_c, pack_v, bled, soc, true_a = (
            column[:rows][shown] for column in columns[1:]
        )
        charge_ah = np.where(follows, read_a * self.step_s / 3600, np.nan)
        readings = Readings.of(time_s, read_a, voltage_v, temperature_c, charge_ah)
        if self.bms.balancer and self.bms.balancer.mapped:
            readings = replace(readings, balancing=bled)
        return Run(replace(readings, pack_voltage_v=pack_v), soc, true_a)

    def _live(self, duty: Duty) -> Iterator[list[Any]]:
        model, step_s, done = self.model, self.step_s, 0
        table = np.column_stack([model.ocv_v, model.hysteresis_v, *model.resistance_ohm])
        margin_v = 0.02 * (model.max_voltage_v - model.min_voltage_v)
        limits_v = (model.min_voltage_v + 4 * margin_v, model.max_voltage_v - margin_v)
        balancer = self.bms.balancer or Balancer(bleed_c=0)
        bleed_a = balancer.bleed_c * self.preset.capacity_ah
        for leg in duty(self._use):
            quiet_s = done * step_s + self._heard_for_s(leg)
            left = max(round(leg.seconds / step_s), 1)
            while left:
                self._plant(done * step_s)
                rows = min(left, max(_BLOCK // self.cells, 16))
                if self._waiting:
                    rows = min(rows, max(math.ceil(self._waiting[0].start_s / step_s) - done, 1))
                time_s = np.arange(done, done + rows, dtype=np.float64) * step_s
                ambient_c = self._ambient_c + self.flaws.daily_swing_c * np.sin(time_s * 2 * np.pi / 86_400)
                current_a = leg.demand_c(rows, step_s, self._use) * self.preset.capacity_ah
                voltage_v, soc = np.empty((2, rows, self.cells))
                bled = np.repeat(balancer.is_on(time_s)[:, None], self.cells, axis=1)
                made = physics.simulate(
                    self._cells,
                    table,
                    np.exp(-step_s / model.tau_s),
                    self._warmth(ambient_c),
                    float(model.hysteresis_rate),
                    limits_v,
                    float(step_s),
                    float(leg.until_soc),
                    float(np.sign(leg.mean_c)),
                    (float(bleed_a), float(balancer.from_soc), float(balancer.above_v)),
                    bled,
                    current_a,
                    voltage_v,
                    soc,
                )
                time_s, current_a, bled = time_s[:made], current_a[:made], bled[:made]
                measured = self._measure(done, current_a, voltage_v[:made], bled, ambient_c[:made])
                done += made
                left = left - made if made == rows else 0
                yield [time_s < quiet_s, time_s, *measured, bled, soc[:made], current_a]

    def _heard_for_s(self, leg: Leg) -> float:
        if leg.mean_c > 0 and self._habits.random() < self.bms.unseen_charges:
            return 0.0
        return math.inf if leg.mean_c or leg.swing_c else self.bms.sleeps_after_s

    def _measure(
        self, first_row: int, current_a: Floats, voltage_v: Floats, bled: Bools, ambient_c: Floats
    ) -> list[Floats]:
        flaws, bms, noise = self.flaws, self.bms, self._noise
        noise_a = flaws.current_noise_c * self.preset.capacity_ah * noise.standard_normal(len(current_a))
        read_a = _rounded(current_a + self.offset_a + noise_a, bms.current_step_a)
        if not bms.has_current:
            read_a[:] = np.nan
        read_v = self._scanner.skewed(voltage_v) + self._voltage_offset_v
        if bms.balancer:
            read_v -= bms.balancer.lead_drop_v(bled)
        read_v += flaws.voltage_noise_v * noise.standard_normal(voltage_v.shape, np.float32)
        read_v = self._scanner.held(first_row, _rounded(read_v, flaws.voltage_step_v))
        above_c = np.empty(0)
        if self.sensors:
            sensor = sensor_of_cells(self.cells, self.sensors)
            above_c = np.bincount(sensor, self._above_ambient_c) / np.bincount(sensor)
        temperature_c = np.round(ambient_c[:, None] + above_c, 1)
        return [read_a, read_v, temperature_c, voltage_v.sum(axis=1)]

    def _warmth(self, temperature_c: Floats) -> Floats:
        factor: Floats = arrhenius_factor(self.model.activation_k[0], temperature_c)
        return factor

    def _plant(self, now_s: float) -> None:
        while self._waiting and self._waiting[0].start_s <= now_s:
            fault = self._waiting.pop(0)
            cell = self._cells[:, fault.cell - 1]
            if fault.kind == "high_resistance":
                cell[physics.CONTACT_OHM] += fault.size * self.model.resistance_ohm[0, GRID // 2]
            elif fault.kind == "low_capacity":
                cell[physics.CAPACITY_AH] *= 1 - fault.size
            elif fault.kind == "self_discharge":
                cell[physics.LEAK_A] += fault.size * self.model.capacity_ah / 24
            else:
                cell[physics.SOC] = max(cell[physics.SOC] - fault.size, 0.0)


def _rounded(values: Floats, step: float) -> Floats:
    return np.rint(values / step) * step if step else values


def _true_cell(preset: CellModel, error: float, rng: Generator) -> CellModel:
    """A cell of the preset's chemistry, with a curve, resistances and time constants of its own."""

    def wave(size: float) -> Floats:
        """A smooth random function of SOC that is zero at both ends."""
        orders = np.arange(1, 5)
        shape: Floats = (rng.uniform(-1, 1, 4) / orders) @ np.sin(np.pi * orders[:, None] * SOC_GRID)
        return error * size * shape

    def factor(spread: float, count: int = 1) -> Floats:
        return np.exp(error * rng.uniform(-spread, spread, count))

    # Bending the SOC axis keeps the curve increasing, and a plateau flat.
    ocv_v = np.interp(SOC_GRID + wave(0.02), SOC_GRID, preset.ocv_v)
    ohm = preset.resistance_ohm * factor(0.3, len(preset.resistance_ohm))[:, None] * (1 + wave(0.1))
    return replace(
        preset,
        name=f"simulated {preset.name}",
        capacity_ah=preset.capacity_ah * float(factor(0.03)[0]),
        ocv_v=ocv_v,
        hysteresis_v=preset.hysteresis_v * factor(0.3),
        hysteresis_rate=preset.hysteresis_rate * float(factor(0.3)[0]),
        resistance_ohm=ohm,
        tau_s=preset.tau_s * factor(0.3),
        activation_k=np.full_like(preset.activation_k, preset.activation_k.mean() * factor(0.15)[0]),
        charge_efficiency=1.0,
        discharge_efficiency=1.0,
        error_v=np.full(GRID, 5e-4 * ocv_v[GRID // 2]),
        generic=False,
    )


def _check(cells: int, duty: str | Duty, faults: Sequence[Fault], step_s: float) -> None:
    if not 1 <= cells <= MAX_CELLS:
        raise InputError(f"A pack cannot have {cells} cells. Give a number from 1 to {MAX_CELLS}.")
    if isinstance(duty, str) and duty not in DUTIES:
        raise InputError(f"There is no duty {duty!r}. {suggest(duty, DUTIES)}")
    if not 0.001 <= step_s <= 600:
        raise InputError(f"Scans cannot be {step_s:g} s apart. Give a time from 0.001 to 600 s.")
    for fault in faults:
        if fault.kind not in FAULT_SIZES:
            raise InputError(f"There is no fault {fault.kind!r}. {suggest(fault.kind, FAULT_SIZES)}")
        if not 1 <= fault.cell <= cells:
            raise InputError(f"There is no cell {fault.cell} to give a fault. Choose one from 1 to {cells}.")
        if not 0 < fault.size <= FAULT_SIZES[fault.kind]:
            raise InputError(
                f"A {fault.kind} fault cannot have the size {fault.size:g}. "
                f"Give a fraction above 0, up to {FAULT_SIZES[fault.kind]:g}."
            )
