"""A known cell, and laboratory tests of it, simulated by a plain loop that shares no code with the fit."""

import math
from dataclasses import replace

import numpy as np

from packwatch.cell.model import GRID, SOC_GRID, CellModel
from packwatch.cell.response import terminal_voltage
from packwatch.lab.fitting.labtest import LabTest, lab_test
from packwatch.sources.tables import load_table
from tests.support import SHARED

CELL = CellModel(
    name="known",
    chemistry="nmc",
    capacity_ah=5.0,
    min_voltage_v=2.5,
    max_voltage_v=4.25,
    ocv_v=3.5 + 0.25 * SOC_GRID + 0.42 * SOC_GRID**3 - 0.5 * np.exp(-25 * SOC_GRID),
    hysteresis_v=np.full(GRID, 0.008),
    hysteresis_rate=40.0,
    resistance_ohm=np.outer([0.014, 0.004, 0.006, 0.005], 1 + 0.5 * (1 - SOC_GRID) ** 2),
    tau_s=np.array([5.0, 45.0, 350.0]),
    activation_k=np.full(4, 3600.0),
    error_v=np.full(GRID, 0.002),
    generic=False,
)
THEVENIN = replace(
    CELL,
    resistance_ohm=CELL.resistance_ohm * np.array([[1], [2], [0], [0]]),
    hysteresis_v=np.zeros(GRID),
)


def run(steps, cell=CELL, soc=1.0, temperature_c=25.0, name="test", noise_v=0.0002):
    """`steps` are (seconds, C-rate, seconds between rows)."""
    step_s = np.concatenate([[0.0], *(np.full(round(length / every), every) for length, _, every in steps)])
    rates = np.concatenate([[0.0], *(np.full(round(length / every), rate) for length, rate, every in steps)])
    current_a = rates * cell.capacity_ah
    ah = np.cumsum(current_a * step_s) / 3600
    moved = rates * step_s / 3600 * np.where(rates > 0, cell.charge_efficiency, 1.0)
    z = soc + np.cumsum(moved)
    warmth = np.exp(cell.activation_k * (1 / (temperature_c + 273.15) - 1 / 298.15))
    ohm = np.array([np.interp(z, SOC_GRID, table) for table in cell.resistance_ohm]).T * warmth
    ocv_v, gap_v = np.interp(z, SOC_GRID, cell.ocv_v), np.interp(z, SOC_GRID, cell.hysteresis_v)
    h, u, volts = (1.0 if soc == 1 else 0.0), np.zeros(3), []
    for row, amperes in enumerate(current_a):
        kept = np.exp(-step_s[row] / cell.tau_s)
        u = kept * u + (1 - kept) * ohm[row, 1:] * amperes
        h += (np.sign(amperes) - h) * (1 - math.exp(-cell.hysteresis_rate * abs(moved[row])))
        volts.append(ocv_v[row] + h * gap_v[row] + ohm[row, 0] * amperes + u.sum())
    voltage_v = np.array(volts) + np.random.default_rng(1).normal(0, noise_v, len(volts))
    return LabTest(name, np.cumsum(step_s), current_a, voltage_v, np.full(len(z), temperature_c), ah)


def slow_steps(rate):
    return [(3600, 0, 120), (3600 / abs(rate), rate, 120), (3600, 0, 120)]


def drive_steps(seed, depth=0.93):
    """Random loads with regeneration and a rest now and then, until this share of the charge is drawn."""
    random, steps, drawn = np.random.default_rng(seed), [(60, 0, 2)], 0.0
    while drawn < depth:
        length_s, rate = 2 * int(random.integers(2, 30)), random.uniform(-1.8, 0.7 if drawn > 0.05 else -0.2)
        steps.append((length_s, rate, 2) if len(steps) % 40 else (900, 0, 10))
        drawn -= steps[-1][0] * steps[-1][1] / 3600
    return steps


def hppc_steps():
    one_set = [(10, -1, 0.1), (60, 0, 0.5), (540, 0, 20), (350, -1, 10), (1800, 0, 60)]
    return [(600, 0, 60), *one_set * 10]


def save(test, path, columns=("time_s", "current_a", "voltage_v", "temperature_c", "ah")):
    values = np.column_stack([getattr(test, column) for column in columns])
    np.savetxt(path, values, fmt="%.5f", delimiter=",", header=",".join(columns), comments="")
    return path


def rms_v(model, test, soc=1.0):
    """The error of a model on a test that starts at this SOC."""
    z = soc + test.ah / model.capacity_ah
    volts = terminal_voltage(model, test.time_s, test.current_a, z, test.temperature_c, float(soc == 1))
    return float(np.sqrt(np.mean((volts - test.voltage_v) ** 2)))


def measured(folder, *names):
    return [lab_test(name, load_table(SHARED / "cells" / folder / f"{name}.csv.gz")) for name in names]
