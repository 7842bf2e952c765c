"""Each kind of situation that owners meet, over cells, sizes and noise."""

from dataclasses import replace

import numpy as np
import pytest

from packwatch import diagnose, load_model
from packwatch.simulator.bms import Balancer, Bms
from packwatch.simulator.duty import DUTIES, Leg
from packwatch.simulator.pack import Fault
from tests.screening.scenes import DAY, HOUR, Scene


@pytest.fixture(params=range(6))
def seed(request):
    return request.param


def legs(*some):
    return lambda _: iter([*some, Leg(30 * DAY)])


def hidden(outcome):
    return np.isnan(outcome.screened.trusted.voltage_v)


@pytest.mark.parametrize("duty", DUTIES)
def test_an_untidy_bms_raises_nothing_and_loses_few_readings(seed, duty):
    rng = np.random.default_rng(seed + 100)
    bms = Bms(
        hold_s=rng.choice([0, 19, 45]),
        skew_s=rng.choice([0, 3, 8]),
        current_step_a=0.1,
        link_share=0.4,
        sleeps_after_s=rng.choice([120, np.inf]),
        unseen_charges=rng.choice([0, 0.5]),
        has_current=rng.random() < 0.7,
    )
    flaws = {"voltage_step_v": rng.choice([0.001, 0.01, 0.02])}
    outcome = Scene(seed, 1.5 * DAY, flaws, duty=duty, bms=bms, step_s=rng.choice([5, 10, 30])).outcome()
    assert outcome.named == []
    assert hidden(outcome).mean() < 0.02


@pytest.mark.parametrize("has_current", [True, False])
def test_a_cell_with_several_times_the_resistance_is_shown_to_the_estimator(seed, has_current):
    faults = [Fault(3, "high_resistance", 3 + seed % 6)]
    outcome = Scene(seed, 5 * HOUR, faults=faults, bms=Bms(has_current=has_current)).outcome()
    assert outcome.named == []
    assert hidden(outcome)[:, 2].mean() < 0.02


def test_lfp_cells_that_run_ahead_or_lag_at_the_top_are_no_fault(seed):
    faults = [Fault(2, "imbalance", 0.06), Fault(3, "imbalance", 0.15)]
    duty = legs(*[Leg(4 * HOUR, 0.2), Leg(HOUR, -0.3, 0.1), Leg(3 * HOUR, 0.2), Leg(HOUR)])
    assert Scene(seed, 10 * HOUR, chemistry="lfp", duty=duty, faults=faults).outcome().named == []


@pytest.mark.parametrize("mask", ["none", "flag", "dips", "wire"])
def test_nothing_hides_a_cell_that_climbs_over_its_limit(seed, mask):
    scene = Scene(seed, HOUR, duty=legs(Leg(HOUR, 0.02)), initial_soc=0.9)
    cell, time_s = scene.cell, scene.time_s
    scene.volts[:, cell] += np.linspace(
        0, scene.model.max_voltage_v + 0.15 - scene.volts[-1, cell], len(time_s)
    )
    if mask == "flag":
        scene.rows = replace(
            scene.rows, balancing=np.tile(np.arange(scene.pack.cells) == cell, (len(time_s), 1))
        )
    elif mask == "dips":
        scene.volts[time_s % 60 >= 30, cell] -= 0.1
    elif mask == "wire":
        scene.volts[time_s > 60, cell : cell + 2] += [-0.6, 0.6]
    (alert,) = (alert for alert in scene.outcome().alerts if alert["kind"] != "sensor_fault")
    assert (alert["kind"], alert["cells"], alert["severity"]) == ("over_voltage", [cell + 1], "critical")


@pytest.mark.parametrize("shared_leads", [True, False])
def test_the_dips_of_an_unmapped_balancer_are_hidden_and_marked(seed, shared_leads):
    balancer = Balancer(dip_v=0.19, on_s=20, above_v=0.015, shared_leads=shared_leads, mapped=True)
    cells, duty = 6 + 3 * (seed % 6), legs(Leg(3 * HOUR, 0.1, until_soc=0.91))
    lower = [Fault(cell, "imbalance", 0.04) for cell in range(1, cells + 1) if cell % 5 != 1 + seed % 4]
    scene = Scene(
        seed, 3 * HOUR, {"soc_scatter": 0.001}, cells=cells, chemistry="nca", duty=duty, faults=lower,
        bms=Bms(balancer=balancer),
    )  # fmt: skip
    bled = scene.rows.balancing
    assert bled.any()
    scene.rows = replace(scene.rows, balancing=bled[:, :0].copy())
    outcome = scene.outcome()
    assert outcome.named == []
    assert hidden(outcome)[bled].all()
    np.testing.assert_array_equal(outcome.screened.trusted.balancing, bled)


def test_an_active_balancer_on_the_sense_leads_is_neither_a_short_nor_over_the_limit(seed):
    scene = Scene(
        seed, 3 * HOUR, chemistry="lfp", duty=legs(Leg(2 * HOUR, 0.1), Leg(HOUR, -0.05)), initial_soc=0.9
    )
    true_v, leads = scene.volts.copy(), Balancer(dip_v=0.2)
    working = (scene.rng.random(len(true_v)) < 0.5)[:, None] & (scene.time_s > 60)[:, None]
    bled, fed = (working & (true_v.argsort().argsort() == rank) for rank in (scene.pack.cells - 1, 0))
    scene.volts += 0.9 * leads.lead_drop_v(fed) - leads.lead_drop_v(bled)
    outcome = scene.outcome()
    assert set(outcome.kinds) <= {"sensor_fault"}
    assert np.mean(np.abs(outcome.screened.trusted.voltage_v - true_v) > 0.05) < 0.001


def test_a_bouncing_tap_is_one_alert(seed):
    scene = Scene(seed, 4 * HOUR, duty="commuting")
    loose = (np.cumsum(scene.rng.random(len(scene.time_s)) < 0.1) % 2 == 1) & (scene.time_s > 600)
    scene.volts[loose, scene.cell : scene.cell + 2] += [1.15, -1.15]
    outcome = scene.outcome()
    assert set(outcome.kinds) == {"sensor_fault"}
    assert len(outcome.alerts) <= 3
    assert outcome.alerts[-1]["cells"] == [scene.cell + 1, scene.cell + 2]


def test_a_tap_that_bounces_under_load_is_not_learned_as_resistance(seed):
    scene = Scene(seed, 1.5 * HOUR, duty=legs(Leg(HOUR, -0.4, 0.8, 6)), initial_soc=0.9, step_s=5)
    loose = (scene.rng.random(len(scene.time_s)) < 0.5) & (scene.time_s > 600)
    scene.volts[loose, scene.cell : scene.cell + 2] += [1.1, -1.1]
    assert set(scene.outcome().kinds) == {"sensor_fault"}


@pytest.mark.parametrize("between_v", [(0.3, 1.1), (0.1, 0.4)])
def test_an_erratic_channel_is_one_alert(seed, between_v):
    scene = Scene(seed, 6 * HOUR, duty=legs(Leg(6 * HOUR, -0.04, 0.02, 600)))
    late = scene.time_s > HOUR
    scene.volts[late, scene.cell] += scene.rng.uniform(*between_v, late.sum())
    outcome = scene.outcome()
    assert [each for each in outcome.named if each[0] != "over_voltage"] == [
        ("sensor_fault", [scene.cell + 1])
    ]
    assert len(outcome.alerts) <= 3


@pytest.mark.parametrize("with_current", [True, False])
def test_values_that_all_freeze_are_a_fault(seed, with_current):
    scene = Scene(seed, 12 * HOUR, duty=legs(Leg(12 * HOUR, -0.05, 0.02, 300)))
    row = len(scene.time_s) // 8
    scene.volts[row:] = scene.volts[row]
    if with_current:
        scene.read_current_as(
            np.where(
                np.arange(len(scene.time_s)) < row, scene.rows.current_a, -0.05 * scene.model.capacity_ah
            )
        )
    assert scene.outcome().kinds == ["sensor_fault"]


@pytest.mark.parametrize(("rows", "junk_v"), [(1, 0.0), (3, 6.553)])
def test_junk_at_wake_up_counts_no_charge_and_raises_nothing(seed, rows, junk_v):
    scene = Scene(seed, DAY, duty="solar", step_s=30)
    net_ah, current_a = scene.rows.charge_ah.sum(), scene.rows.current_a.copy()
    junk = 6 * scene.rng.choice(len(current_a) // 6, 12, replace=False)[:, None] + np.arange(rows)
    scene.volts[junk], current_a[junk] = junk_v, -10 * scene.model.capacity_ah
    scene.read_current_as(current_a)
    outcome = scene.outcome()
    assert outcome.named == []
    for counted_ah in (
        np.nansum(outcome.screened.trusted.charge_ah),
        scene.rows.charge_ah.sum() - outcome.screen.discarded_ah,
    ):
        assert counted_ah == pytest.approx(net_ah, abs=0.005 * scene.model.capacity_ah)


def test_a_logger_that_writes_0_v_for_an_hour_loses_none_of_a_usual_current(seed):
    scene = Scene(seed, 3 * HOUR, duty=legs(Leg(3 * HOUR, -0.1, 0.02, 120)))
    scene.volts[(scene.time_s > HOUR) & (scene.time_s < 2 * HOUR)] = 0.0
    counted_ah = np.nansum(scene.outcome().screened.trusted.charge_ah)
    assert counted_ah == pytest.approx(scene.rows.charge_ah.sum(), rel=0.02)


def test_junk_in_a_table_reaches_the_screen_with_its_current(tmp_path):
    rows = [f"{30 * k},-3000,0,0" if k == 20 else f"{30 * k},10,3.30{k % 3},3.31{k % 2}" for k in range(41)]
    (tmp_path / "log.csv").write_text("\n".join(["time_s,current_a,cell_1_v,cell_2_v", *rows]))
    state = diagnose(tmp_path / "log.csv", model="lfp", capacity_ah=280, estimator="coulomb").state
    assert state["net_ah"] == pytest.approx(10 * 1200 / HOUR)


def test_a_cell_that_stays_at_0_v_is_critical_and_a_few_such_rows_are_not(seed):
    scene = Scene(seed, HOUR)
    scene.volts[(scene.time_s > 600) & (scene.time_s < 620), scene.cell :] = 0.0
    scene.volts[scene.time_s > 1800, scene.cell] = 0.0
    (alert,) = scene.outcome().alerts
    assert (alert["kind"], alert["cells"], alert["severity"]) == (
        "under_voltage",
        [scene.cell + 1],
        "critical",
    )
    assert 1800 < alert["raised_s"] < 1870
    assert "the cell or its wire" in alert["message"]


@pytest.mark.parametrize("has_current", [True, False])
@pytest.mark.parametrize(("soc", "fall_v", "within_s"), [(0.6, 0.25, 60), (0.95, 0.5, 60), (0.95, 0.25, 220)])
def test_a_sudden_fall_is_a_short(seed, has_current, soc, fall_v, within_s):
    scene = Scene(
        seed, HOUR, duty=legs(Leg(HOUR, -0.05, 0.03)), initial_soc=soc, bms=Bms(has_current=has_current)
    )
    scene.volts[scene.time_s > 1800, scene.cell] -= fall_v
    (alert,) = scene.outcome().alerts
    assert (alert["kind"], alert["cells"], alert["severity"]) == (
        "internal_short",
        [scene.cell + 1],
        "critical",
    )
    assert alert["raised_s"] < 1800 + within_s


def test_a_runaway_is_critical_at_once_and_only_a_few_alerts(seed):
    scene = Scene(seed, HOUR, cells=24, duty=legs(), bms=Bms(has_current=False))
    for delay_s, cell in zip((0, 120, 200, 260), (10, 8, 11, 9), strict=True):
        burning = scene.time_s > 1800 + delay_s
        scene.volts[burning, cell] = scene.rng.uniform(0.3, 1.2, burning.sum())
    scene.volts[scene.time_s > 1800, 12] = 4.998
    alerts = scene.outcome().alerts
    (short,) = (alert for alert in alerts if alert["kind"] == "internal_short")
    assert (short["cells"], short["severity"]) == ([9, 10, 11, 12], "critical")
    assert short["raised_s"] < 1860
    assert len(alerts) <= 6
    assert not any(word in alert["message"] for alert in alerts for word in ("fine", "recharge"))


@pytest.mark.parametrize("open_c", [-40, -30])
def test_an_unplugged_probe_is_at_fault_and_no_cold_charge(seed, open_c):
    scene = Scene(seed, HOUR, duty=legs(Leg(HOUR, 0.2)), initial_soc=0.4, sensors=2 + seed % 3)
    scene.rows.temperature_c[:, -1] = open_c
    outcome = scene.outcome()
    assert outcome.named == [("sensor_fault", [])]
    assert np.isnan(outcome.screened.trusted.temperature_c).all(axis=0).nonzero()[0].tolist() == [
        1 + seed % 3
    ]


def test_only_a_lasting_charge_of_lithium_below_freezing_is_a_cold_charge(seed):
    charge, drive = legs(Leg(HOUR, 0.1 + 0.02 * (seed % 6))), legs(Leg(HOUR, -0.3, 0.3, 5))
    cold = {"initial_soc": 0.5, "temperature_c": -10}
    assert Scene(seed, HOUR, duty=charge, **cold).outcome().kinds == ["cold_charge"]
    assert Scene(seed, HOUR, duty=drive, **cold).outcome().kinds == []
    assert Scene(seed, HOUR, duty=charge, chemistry="lead-acid", **cold).outcome().kinds == []
    assert Scene(seed, HOUR, duty=charge, initial_soc=0.5, temperature_c=5).outcome().kinds == []


def setup_says(outcome):
    (alert,) = outcome.alerts
    assert (alert["kind"], alert["cleared_at"]) == ("setup", None)
    return alert["message"]


def test_a_reversed_sign_is_found_at_light_load(seed):
    scene = Scene(seed, 8 * HOUR, duty=legs(Leg(DAY, -0.02, 0.015, 600)))
    scene.read_current_as(-scene.rows.current_a)
    assert "sign" in setup_says(scene.outcome())


def test_a_load_that_bypasses_the_sensor_is_named(seed):
    scene = Scene(seed, 4 * DAY, chemistry="nmc", duty="commuting", step_s=10)
    scene.read_current_as(np.maximum(scene.rows.current_a, 0))
    assert "load seems to bypass" in setup_says(scene.outcome())


def test_a_bypass_is_named_on_shallow_cycles_too(seed):
    day = [
        Leg(3 * HOUR),
        Leg(2 * HOUR, -0.2, 0.3, until_soc=0.55),
        Leg(5 * HOUR),
        Leg(4 * HOUR, 0.15, until_soc=0.95),
    ]
    scene = Scene(seed, 2 * DAY, chemistry="nmc", duty=legs(*day * 4), initial_soc=0.95, step_s=10)
    scene.read_current_as(np.maximum(scene.rows.current_a, 0))
    assert "load seems to bypass" in setup_says(scene.outcome())


@pytest.mark.parametrize(("times", "says"), [(1000, "large"), (0.1, "small"), (0.001, "small")])
def test_a_mistyped_capacity_is_named(seed, times, says):
    scene = Scene(seed, 6 * HOUR)
    assert f"too {says}" in setup_says(scene.outcome(scene.model.scaled_to(times * scene.model.capacity_ah)))


@pytest.mark.parametrize("duty", ["cycling", "commuting", "solar"])
def test_a_cold_aged_pack_with_a_wrong_preset_is_set_up_right(seed, duty):
    scene = Scene(seed, 2 * DAY, duty=duty, step_s=10, temperature_c=5)
    model = load_model("nmc", scene.model.capacity_ah / 0.6)
    assert "setup" not in scene.outcome(model).kinds
