"""The diagnosis behind a BMS as untidy as a real one, through the whole monitor, over seeded cells and
sizes."""

from dataclasses import replace

import numpy as np
import pytest

from packwatch.health.diagnosis import Diagnosis
from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.pipeline.snapshot import Intake, snapshot
from packwatch.records.readings import Readings
from packwatch.simulator.bms import Balancer, Bms
from packwatch.simulator.duty import Leg
from packwatch.simulator.pack import Fault, Flaws, SimulatedPack
from tests.health.slow_faults import HOUR_S

seeded = pytest.mark.parametrize("seed", range(3))


class Watched:
    def __init__(self, pack, hours, alter=lambda readings: readings, model=None, **keys):
        settings = PackSettings(
            name="rig",
            cells=pack.cells,
            model=model or pack.preset.name,
            capacity_ah=pack.preset.capacity_ah,
            **keys,
        )
        self.pack, self.monitor, self.alerts = pack, Monitor(settings, settings.load_model()), {}
        self.run(hours, alter)

    def run(self, hours, alter=lambda readings: readings):
        self.monitor.feed(alter(self.pack.run(hours * HOUR_S).readings))
        changed = (alert for _, alert in self.monitor.alerts.take_changes())
        self.alerts |= {alert["id"]: alert for alert in changed if alert["kind"] in Diagnosis.KINDS}
        self.state = snapshot(self.monitor, Intake(None))
        return self

    @property
    def named(self):
        return [(alert["kind"], alert["cells"]) for alert in self.alerts.values()]

    @property
    def statuses(self):
        return {cell["status"] for cell in self.state["cells"]}


def drawn(seed, cells, low, high):
    """A cell and a size."""
    rng = np.random.default_rng(seed)
    return int(rng.integers(1, cells + 1)), float(rng.uniform(low, high))


def shifted(cell, volts_of):
    def alter(readings):
        volts = readings.voltage_v.copy()
        volts[:, cell - 1] += volts_of(readings)
        return replace(readings, voltage_v=volts)

    return alter


@pytest.mark.parametrize(
    ("step_s", "bms", "resolution_v"),
    [
        (1, Bms(hold_s=19, skew_s=6), 0.001),
        (10, Bms(skew_s=9), 0.01),
        (30, Bms(skew_s=20), 0.02),
        (60, Bms(skew_s=5), 0.001),
    ],
)
def test_held_skewed_and_rounded_values_accuse_only_the_bad_joint(step_s, bms, resolution_v):
    def thinned(readings):
        rows = readings[::step_s]
        return Readings.of(rows.time_s, rows.current_a, rows.voltage_v)

    cell, size = drawn(step_s, 48, 0.9, 1.3)
    faults, flaws = [Fault(cell, "high_resistance", size)], Flaws(voltage_step_v=resolution_v)
    pack = SimulatedPack(48, faults=faults, seed=step_s, bms=bms, flaws=flaws)
    assert Watched(pack, 12, thinned, model="nca").named == [("high_resistance", [cell])]


@pytest.mark.slow
@seeded
def test_a_fifth_of_a_percent_a_day_is_named_in_a_car_that_sleeps_and_charges_unseen(seed):
    cell, _ = drawn(seed, 24, 0, 1)
    bms = Bms(skew_s=5, sleeps_after_s=120, unseen_charges=0.7)
    pack = SimulatedPack(
        24, duty="commuting", faults=[Fault(cell, "self_discharge", 0.002)], seed=seed, step_s=10, bms=bms
    )
    assert Watched(pack, 30 * 24).named == [("self_discharge", [cell])]


@pytest.mark.slow
def test_a_leak_shows_after_a_healthy_year():
    bms, fault = (
        Bms(sleeps_after_s=120, unseen_charges=1),
        Fault(7, "self_discharge", 0.003, 365 * 24 * HOUR_S),
    )
    pack = SimulatedPack(
        12, duty="commuting", faults=[fault], step_s=30, bms=bms, flaws=Flaws(leak_scatter=1e-5)
    )
    watched = Watched(pack, 365 * 24)
    assert not watched.named
    assert watched.run(20 * 24).named == [("self_discharge", [7])]


@seeded
def test_a_balancer_that_nobody_mapped_is_no_leak(seed):
    cell, size = drawn(seed, 14, 0.05, 0.1)
    ahead = [Fault(other, "imbalance", size) for other in range(1, 15) if other != cell]
    bms = Bms(balancer=Balancer(bleed_c=0.008, from_soc=0.6))
    pack = SimulatedPack(14, "nca", duty="solar", faults=ahead, seed=seed, step_s=20, bms=bms)
    assert Watched(pack, 72).named == [("imbalance", [cell])]


@seeded
def test_sound_lfp_cells_that_lag_at_the_top_knee_are_out_of_balance(seed):
    cell, size = drawn(seed, 16, 0.1, 0.18)
    pack = SimulatedPack(16, "lfp", 280, "solar", [Fault(cell, "imbalance", size)], seed, 20, initial_soc=0.6)
    assert Watched(pack, 72).named == [("imbalance", [cell])]


@seeded
def test_a_small_cell_is_found_in_a_pack_of_eight(seed):
    cell, size = drawn(seed, 8, 0.11, 0.16)
    pack = SimulatedPack(
        8, "nmc", 100, "solar", [Fault(cell, "low_capacity", size)], seed, 30, initial_soc=0.95
    )
    assert [found for found in Watched(pack, 120).named if found != ("imbalance", [cell])] == [
        ("low_capacity", [cell])
    ]


@seeded
def test_a_bad_joint_is_found_under_a_current_that_ripples(seed):
    def rippling(readings):
        factor = 1 + np.sin(np.random.default_rng(seed).uniform(0, 2 * np.pi, len(readings)))
        return replace(readings, current_a=factor * readings.current_a, charge_ah=factor * readings.charge_ah)

    cell, size = drawn(seed, 16, 0.7, 1.0)
    pack = SimulatedPack(
        16, "lfp", 280, "shallow", [Fault(cell, "high_resistance", size)], seed, 5, initial_soc=0.7
    )
    assert Watched(pack, 12, rippling).named == [("high_resistance", [cell])]


@seeded
def test_nine_minutes_show_the_outlier_and_call_nothing_healthy(seed):
    cell, size = drawn(seed, 8, 0.4, 0.8)
    watched = Watched(SimulatedPack(8, faults=[Fault(cell, "high_resistance", size)], seed=seed), 0.15)
    assert watched.state["weakest"][0]["cell"] == cell
    assert watched.statuses == {"unknown"} == {watched.state["status"]}
    assert (watched.state["soh_capacity"], watched.state["soh_resistance"]) == (None, None)
    watched.run(3)
    assert watched.statuses == {"ok", "warning"}
    assert watched.state["soh_capacity"] == pytest.approx(1, abs=0.15)


@seeded
def test_without_a_current_a_bad_joint_is_named_and_nothing_is_healthy(seed):
    cell, size = drawn(seed, 24, 0.7, 1.0)
    faults = [Fault(cell, "high_resistance", size)]
    watched = Watched(SimulatedPack(24, faults=faults, seed=seed, step_s=10, bms=Bms(has_current=False)), 12)
    assert watched.named == [("high_resistance", [cell])]
    assert watched.statuses == {"unknown", "warning"}
    assert (watched.state["soh_capacity"], watched.state["soh_resistance"]) == (None, None)


@seeded
def test_a_cell_that_strays_to_and_fro_for_no_cause_is_abnormal(seed):
    cell, size_v = drawn(seed, 15, 0.11, 0.14)
    pack = SimulatedPack(
        15, "lfp", duty="shallow", seed=seed, step_s=20, bms=Bms(has_current=False), initial_soc=0.7
    )
    wander = shifted(
        cell, lambda readings: size_v * np.sin(readings.time_s / 1500) * (readings.time_s > 4712)
    )
    watched = Watched(pack, 12, wander)
    assert ("abnormal_voltage", [cell]) in watched.named
    assert {tuple(cells) for _, cells in watched.named} == {(cell,)}


@seeded
def test_links_between_modules_are_one_alert_that_says_how_to_declare_them(seed):
    def pack():
        return SimulatedPack(96, seed=seed, step_s=5, bms=Bms(link_share=0.6, skew_s=2))

    watched, links = Watched(pack(), 6), list(range(13, 96, 12))
    (alert,) = watched.alerts.values()
    assert (alert["kind"], alert["cells"]) == ("high_resistance", links)
    assert "12 cells apart" in alert["message"]
    assert "extra_resistance_ohm" in alert["message"]
    extra_ohm = dict.fromkeys(links, 0.6 * float(watched.pack.model.resistance_at(0.5)[0]))
    assert not Watched(pack(), 6, extra_resistance_ohm=extra_ohm).named


@pytest.mark.parametrize(
    ("kind", "size"), [("low_capacity", 0.12), ("self_discharge", 0.03), ("imbalance", 0.08)]
)
def test_a_block_is_one_alert_and_a_later_fault_elsewhere_is_another(kind, size):
    block = list(range(13, 19))
    faults = [*(Fault(cell, kind, size) for cell in block), Fault(40, kind, 1.5 * size, start_s=48 * HOUR_S)]
    watched = Watched(SimulatedPack(48, faults=faults, step_s=20), 96)
    assert [cells for found, cells in watched.named if found == kind] == [block, [40]]


def test_a_neighbour_that_fails_weeks_later_is_news():
    faults = [Fault(7, "high_resistance", 1.0), Fault(8, "high_resistance", 1.0, start_s=9 * 24 * HOUR_S)]
    watched = Watched(SimulatedPack(24, duty="commuting", faults=faults, step_s=20), 12 * 24)
    assert watched.named == [("high_resistance", [7]), ("high_resistance", [8])]


def test_alerts_are_the_same_however_the_rows_are_cut():
    def told(batch_h):
        faults = [
            Fault(3, "high_resistance", 0.6),
            Fault(9, "low_capacity", 0.15),
            Fault(14, "imbalance", 0.1),
        ]
        watched = Watched(SimulatedPack(16, faults=faults, step_s=10), 0.01)
        readings = watched.pack.run(12 * HOUR_S).readings
        for start in range(0, len(readings), round(360 * batch_h)):
            watched.monitor.feed(readings[start : start + round(360 * batch_h)])
        changes = watched.monitor.alerts.take_changes()
        return [(time_s, alert["kind"], alert["cells"], alert["severity"]) for time_s, alert in changes]

    assert len(told(12)) >= 3
    assert told(12) == told(0.05) == told(1.7)


def test_the_weakest_are_the_emptiest_and_not_the_fullest():
    faults = [Fault(cell, "imbalance", 0.1 if cell != 5 else 0.15) for cell in range(2, 13)]
    assert Watched(SimulatedPack(12, faults=faults, step_s=5), 1).state["weakest"][0]["cell"] == 5


def test_a_cell_that_was_balanced_by_hand_is_believed_and_not_accused():
    def rest(_):
        yield Leg(1e6)

    watched = Watched(SimulatedPack(12, duty=rest, step_s=10), 24, shifted(3, lambda _: -0.09))
    watched.run(3)
    assert watched.named == [("imbalance", [3])]
    assert not watched.monitor.alerts.open()


def test_a_mended_joint_clears_under_a_steady_charge_and_leaves_the_soc_alone():
    def duty(_):
        yield Leg(HOUR_S, -0.5, 0.5)
        yield Leg(600)
        yield Leg(3 * HOUR_S, 0.2)

    pack = SimulatedPack(12, duty=duty, step_s=5)
    joint_ohm = 4 * pack.model.resistance_at(0.5)[0]
    watched = Watched(pack, 1.1, shifted(3, lambda readings: joint_ohm * readings.current_a)).run(2)
    assert watched.named == [("high_resistance", [3])]
    assert not watched.monitor.alerts.open()
    assert watched.state["cells"][2]["soc"] == pytest.approx(watched.state["soc_mean"], abs=0.02)


def test_a_preset_with_quite_another_slope_gives_way_to_the_learned_curve():
    pack = SimulatedPack(24, "lmo", faults=[Fault(5, "imbalance", 0.08)], step_s=10)
    watched = Watched(pack, 48, model="nmc")
    assert [(alert["kind"], alert["cells"]) for alert in watched.state["alerts"] if alert["cells"]] == [
        ("imbalance", [5])
    ]
    soc = np.array([cell["soc"] for cell in watched.state["cells"]])
    assert np.median(soc) - soc[4] == pytest.approx(0.08, abs=0.025)

    resumed = Monitor(watched.monitor.settings, watched.monitor.given)
    resumed.restore(saved := watched.monitor.save(), 0.0)
    assert np.array_equal(*(each["estimator"]["deviations/ocv_v"] for each in (saved, resumed.save())))
