import numpy as np
import pytest

from packwatch import load_model
from packwatch.cell.model import SOC_GRID
from packwatch.health.cycles import Cycles
from packwatch.records.readings import Readings

NMC, LFP = load_model("nmc", 10), load_model("lfp", 10)


def duty(*steps, model=NMC, soc=0.2):
    """Rows 10 s apart, from steps of (amps, minutes). Cell 2 has the most resistance."""
    current_a = np.concatenate([[0.0], *(np.full(round(6 * minutes), float(a)) for a, minutes in steps)])
    open_v = np.interp(soc + np.cumsum(np.nan_to_num(current_a)) / 3600, SOC_GRID, model.ocv_v)
    volts = open_v[:, None] + np.nan_to_num(current_a)[:, None] * [0.004, 0.006, 0.004]
    return Readings.of(10.0 * np.arange(len(volts)), current_a, volts, 25 + np.abs(current_a))


def counted(readings, model=NMC, batch=10**6):
    cycles = Cycles(model, readings.cells)
    for start in range(0, len(readings), batch):
        cycles.feed(readings[start : start + batch])
    return cycles.take_ended() + cycles.going_on()


def test_each_stretch_has_its_times_charge_energy_extremes_and_limiting_cell():
    readings = duty((0, 5), (5, 60), (0, 10), (-10, 30), (5, 60))
    charge, discharge, again = counted(readings)
    assert [(row["kind"], row["start_s"], row["end_s"], row["ah"]) for row in (charge, discharge)] == [
        ("charge", 300, 3900, 5),
        ("discharge", 4500, 6300, -5),
    ]
    out = readings.current_a < 0
    assert discharge["wh"] == pytest.approx(readings.charge_ah[out] @ readings.voltage_v[out].sum(1), 1e-5)
    assert discharge["min_voltage_v"] == pytest.approx(readings.voltage_v.min(), abs=1e-4)
    assert (discharge["limiting_cell"], discharge["max_temperature_c"]) == (2, 35)
    assert discharge["energy_efficiency"] is None
    assert again["coulombic_efficiency"] == 1
    assert again["energy_efficiency"] == pytest.approx(-discharge["wh"] / again["wh"], abs=1e-4)


def test_braking_does_not_split_a_drive_but_a_long_rest_and_a_gap_do():
    drive = [(-20, 1), (6, 0.5)] * 5
    rows = counted(duty(*drive, (0, 40), *drive, (np.nan, 1), *drive, soc=0.9))
    assert [(row["kind"], round(row["ah"], 2)) for row in rows] == [("discharge", -1.47)] * 3


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (LFP, [(5, 40), (-5, 40), (5, 40)]),
        (NMC, [(5, 60), (-5, 60), (5, 56)]),
        (NMC, [(5, 60), (np.nan, 1), (-5, 60), (5, 60)]),
    ],
    ids=["on a plateau", "another end", "across a gap"],
)
def test_no_efficiency_is_given_unless_the_cycle_surely_closes(model, steps):
    rows = counted(duty(*steps, model=model), model)
    assert [row["coulombic_efficiency"] for row in rows] == [None] * 3


def test_batching_and_missing_readings_change_nothing():
    rng = np.random.default_rng(0)
    readings = duty(*zip(rng.choice([-9, -3, 0, 4, 8], 60), rng.choice([0.5, 2, 8, 35], 60), strict=True))
    readings.voltage_v[rng.random(readings.voltage_v.shape) < 0.5] = np.nan
    whole = counted(readings)
    assert len(whole) > 10
    assert counted(readings, batch=1) == counted(readings, batch=37) == whole
