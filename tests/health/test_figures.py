from dataclasses import replace

import numpy as np
import pytest

from packwatch.cell.model import GRID, SOC_GRID, CellModel
from packwatch.health.figures import pack_figures
from packwatch.records.estimates import blank_estimates
from packwatch.records.state import PACK_COLUMNS

pytestmark = pytest.mark.filterwarnings("error")

# From 3 V when empty to 4 V when full, so that every figure can be worked by hand.
MODEL = CellModel(
    name="straight",
    chemistry="nmc",
    capacity_ah=10.0,
    min_voltage_v=3.0,
    max_voltage_v=4.0,
    ocv_v=3 + SOC_GRID,
    hysteresis_v=np.zeros(GRID),
    hysteresis_rate=10.0,
    resistance_ohm=np.outer([0.01, 0.004, 0, 0], np.ones(GRID)),
    tau_s=np.array([10.0, 100.0, 1000.0]),
    activation_k=np.full(4, 3000.0),
    error_v=np.full(GRID, 0.005),
    generic=False,
)
PULSE_OHM = 0.01 + 0.004 * (1 - np.exp(-1)) + 10 / 3600 / 10


def figures(soc, capacity_ah=10.0, r0_ohm=0.01, temperature_c=np.nan, included=True, extra=0.0, model=MODEL):
    soc = np.atleast_2d(soc)
    estimates = blank_estimates(np.zeros(len(soc)), soc.shape[1])
    estimates.soc[:], estimates.capacity_ah[:], estimates.r0_ohm[:] = soc, capacity_ah, r0_ohm
    estimates.soc_sigma[:] = 0.02 * soc
    per_cell = (np.broadcast_to(values, soc.shape[1]) for values in (included, extra))
    pack, bleed_ah = pack_figures(model, estimates, np.broadcast_to(temperature_c, soc.shape), *per_cell)
    return {name: values.squeeze() for name, values in (pack | {"bleed_ah": bleed_ah}).items()}


def test_the_figures_are_the_stored_columns():
    wanted = PACK_COLUMNS[PACK_COLUMNS.index("soc") : PACK_COLUMNS.index("balance_gain_ah") + 1]
    assert set(figures([0.5])) == {*wanted, "bleed_ah"}


def test_the_cells_with_least_charge_and_least_room_set_the_usable_soc():
    pack = figures([0.40, 0.45, 0.70], capacity_ah=[10, 8, 10])
    assert (pack["discharge_limiting_cell"], pack["charge_limiting_cell"]) == (2, 3)
    assert pack["remaining_ah"] == pytest.approx(3.6)
    assert pack["soc"] == pytest.approx(3.6 / (3.6 + 3.0))
    assert pack["soc_mean"] == pytest.approx(1.55 / 3)
    assert 0.009 < pack["soc_sigma"] < 0.014
    assert pack["soh_capacity"] == pytest.approx(0.8)


def test_energy_is_what_every_cell_gives_until_the_first_is_empty():
    assert figures([0.4, 0.6])["remaining_wh"] == pytest.approx(4 * 3.2 + 4 * 3.4, rel=1e-5)


def test_bleeding_as_told_wins_the_stated_charge_and_less_bleeding_does_not():
    rng = np.random.default_rng(0)
    soc, capacity_ah = rng.uniform(0.3, 0.6, (50, 12)), rng.uniform(8, 11, (50, 12))
    before = figures(soc, capacity_ah)
    after = figures(soc - before["bleed_ah"] / capacity_ah, capacity_ah)
    usable_ah = [pack["remaining_ah"] / pack["soc"] for pack in (before, after)]
    np.testing.assert_allclose(usable_ah[1] - usable_ah[0], before["balance_gain_ah"])
    np.testing.assert_allclose(usable_ah[1], capacity_ah.min(axis=1))
    assert (figures(soc - 0.9 * before["bleed_ah"] / capacity_ah, capacity_ah)["balance_gain_ah"] > 0).all()


def test_power_is_limited_by_the_first_cell_to_reach_a_voltage_limit():
    pack = figures([0.2, 0.5], extra=[0.0, 0.003])
    out_a, in_a, pack_ohm = 0.2 / PULSE_OHM, 0.5 / PULSE_OHM, 2 * PULSE_OHM + 0.003
    assert pack["discharge_power_w"] == pytest.approx(out_a * (6.7 - out_a * pack_ohm))
    assert pack["charge_power_w"] == pytest.approx(in_a * (6.7 + in_a * pack_ohm))


def test_an_empty_cell_gives_nothing_and_a_full_one_takes_nothing():
    pack = figures([0.0, 1.0], model=replace(MODEL, min_voltage_v=2.5, max_voltage_v=4.2))
    assert pack["soc"] == pack["discharge_power_w"] == pack["charge_power_w"] == pack["remaining_wh"] == 0


def test_health_by_resistance_allows_for_temperature():
    cold_ohm = MODEL.resistance_at(0.5, 0.0)[0]
    pack = figures([0.5, 0.5], r0_ohm=[cold_ohm, 0.0125], temperature_c=[0.0, 25.0])
    assert pack["soh_resistance"] == pytest.approx(0.8)


def test_with_a_preset_resistance_is_judged_against_the_median_cell():
    pack = figures([0.5] * 3, r0_ohm=[0.03, 0.03, 0.06], model=replace(MODEL, generic=True))
    assert pack["soh_resistance"] == pytest.approx(0.5)


def test_excluded_and_unread_cells_limit_nothing_and_count_as_average_ones():
    pack = figures([0.5, 0.01, np.nan], capacity_ah=[10, 1, np.nan], included=[True, False, True])
    healthy = figures([0.5] * 3)
    for name in set(pack) - {"bleed_ah"}:
        assert pack[name] == pytest.approx(healthy[name]), name
    np.testing.assert_array_equal(pack["bleed_ah"], [0, np.nan, np.nan])


def test_nothing_is_known_before_a_cell_is_read():
    for name, values in figures([[np.nan, np.nan], [0.5, 0.5]]).items():
        assert np.isnan(values[0]).all(), name
        assert np.isfinite(values[1]).all(), name
    assert figures(np.empty((0, 3)))["soc"].size == 0


def test_an_estimator_of_soc_alone_gives_power_and_energy_but_no_health():
    pack, whole = figures([0.4, 0.6], np.nan, np.nan), figures([0.4, 0.6])
    assert np.isnan([pack["soh_capacity"], pack["soh_resistance"]]).all()
    for name in ("remaining_wh", "discharge_power_w"):
        assert pack[name] == pytest.approx(whole[name])
