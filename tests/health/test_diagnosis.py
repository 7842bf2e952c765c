"""Naming the weak cell and the reason, and staying silent otherwise."""

import re
from dataclasses import replace

import numpy as np
import pytest

from packwatch.alerts.rules import DEFAULTS, with_overrides
from packwatch.health.diagnosis import Diagnosis
from packwatch.simulator.demo import DemoPack
from packwatch.simulator.duty import Leg
from packwatch.simulator.pack import Fault, Flaws, SimulatedPack
from tests.health.slow_faults import HOUR_S, Watcher, rolling_scan

pytestmark = pytest.mark.slow

FAULTS = [
    Fault(3, "high_resistance", 0.5),
    Fault(8, "low_capacity", 0.15),
    Fault(13, "self_discharge", 0.08),
    Fault(20, "imbalance", 0.08),
]


def planted(faults):
    return {(fault.cell, fault.kind) for fault in faults}


def beyond_drift(watcher, faults):
    """What was named, less the imbalance that a leak or a small capacity brings about."""
    drifting = {fault.cell for fault in faults if fault.kind in ("self_discharge", "low_capacity")}
    return watcher.named - {(cell, "imbalance") for cell in drifting}


def at_rest(_):
    while True:
        yield Leg(24 * HOUR_S)


@pytest.fixture(scope="module")
def faulty():
    pack = SimulatedPack(24, faults=FAULTS, step_s=10)
    return Watcher(pack.model, 24).follow(pack, 16)


def test_each_fault_is_named_once_by_its_cause(faulty):
    assert beyond_drift(faulty, FAULTS) == planted(FAULTS)
    assert len(faulty.book.open()) == len(FAULTS)


@pytest.mark.parametrize(
    ("kind", "sentence"),
    [
        (
            "high_resistance",
            r"Cell 3 has a resistance of [\d.]+ mΩ against the pack's [\d.]+ mΩ: \d+ ± .*busbars",
        ),
        ("low_capacity", r"Cell 8 holds 4[\d.]+ Ah against the pack's [\d.]+ Ah: 1\d ± .*capacity test"),
        (
            "self_discharge",
            r"Cell 13 drains itself 1\d\d ± [\d.]+ mA faster than the pack's .*balancing switch",
        ),
        (
            "imbalance",
            r"Cell 20 is at [\d.]+ % SOC against the pack's [\d.]+ %: .* emptier .*Balance the pack",
        ),
    ],
)
def test_a_message_gives_cell_value_pack_evidence_and_remedy(faulty, kind, sentence):
    (alert,) = (alert for alert in faulty.book.open() if alert["kind"] == kind)
    assert re.match(sentence, alert["message"])
    assert alert["evidence"]["effect"] > 2 * alert["evidence"]["effect_sigma"] > 0


def test_the_ranking_leads_with_the_weak_cells_and_changes_nothing(faulty):
    before = faulty.diagnosis.save()
    ranking = faulty.diagnosis.ranking(faulty.seen)
    assert {(weak["cell"], weak["kind"]) for weak in ranking if weak["score"] >= 1} == planted(FAULTS)
    assert [weak["score"] for weak in ranking] == sorted((weak["score"] for weak in ranking), reverse=True)
    np.testing.assert_equal(faulty.diagnosis.save(), before)


def test_verdicts_survive_a_restart(faulty):
    resumed = Diagnosis(faulty.estimator.model, 24, DEFAULTS, np.ones(24, bool))
    resumed.restore(faulty.diagnosis.save())
    np.testing.assert_equal(resumed.save(), faulty.diagnosis.save())
    resumed.reset_cell(2)
    assert np.flatnonzero(~resumed.save()["is_examined"]).tolist() == [2]


def test_thresholds_can_be_changed_and_cells_excluded(faulty):
    rules = with_overrides(
        {
            "high_resistance": {"warning": 0.9},
            "low_capacity": {"critical": 0.1},
            "self_discharge": {"critical": 0.2},
        }
    )
    diagnosis = Diagnosis(faulty.estimator.model, 24, rules, np.arange(24) != 19)
    ((_, findings),) = diagnosis.assess(faulty.seen)
    assert {finding.cells: finding.severity for finding in findings} == {(8,): "critical", (13,): "warning"}


def test_nothing_is_judged_before_there_is_evidence():
    watcher = Watcher(SimulatedPack().model, 6)
    assert [findings for _, findings in watcher.diagnosis.assess(watcher.seen)] == [[]]
    assert watcher.diagnosis.ranking(watcher.seen) == []
    assert not watcher.diagnosis.healthy.any()


def test_the_demo_names_its_cells_within_twelve_hours():
    demo = DemoPack()
    watcher = Watcher(demo.pack.preset, demo.pack.cells).follow(demo.pack, 12, every_s=300)
    assert beyond_drift(watcher, demo.faults) == planted(demo.faults)


def test_a_rolling_lossy_scan_with_a_preset_is_enough():
    pack = SimulatedPack(24, faults=FAULTS, seed=1)
    watcher = Watcher(pack.preset, 24).follow(pack, 24, rolling_scan(3, 1))
    assert beyond_drift(watcher, FAULTS) == planted(FAULTS)


@pytest.mark.parametrize("kind", [fault.kind for fault in FAULTS])
def test_a_fault_that_appears_after_days_of_health_is_found(kind):
    (fault,) = (replace(fault, start_s=72 * HOUR_S) for fault in FAULTS if fault.kind == kind)
    pack = SimulatedPack(24, duty="commuting", faults=[fault], step_s=15, seed=2)
    watcher = Watcher(pack.model, 24).follow(pack, 72 + 96, every_s=1800)
    assert beyond_drift(watcher, [fault]) == planted([fault])
    assert min(watcher.first_s.values()) > fault.start_s


@pytest.mark.parametrize("model", ["model", "preset"])
def test_a_sensor_offset_on_the_lfp_plateau_is_no_cells_leak(model):
    flaws = Flaws(current_offset_c=0.3 / 280)
    pack = SimulatedPack(16, "lfp", 280, "shallow", step_s=30, initial_soc=0.6, flaws=flaws)
    assert not Watcher(getattr(pack, model), 16).follow(pack, 14 * 24, every_s=1800).named


@pytest.mark.parametrize("sensors", [0, 4])
def test_hard_use_near_empty_with_a_warm_and_a_cold_end_is_healthy(sensors):
    pack = SimulatedPack(48, duty="racing", step_s=2, sensors=sensors, flaws=Flaws(gradient_c=20))
    watcher, spread_v = Watcher(pack.preset, 48), 0
    for _ in range(12 * 12):
        readings = pack.run(300).readings
        spread_v = max(spread_v, np.ptp(readings.voltage_v, axis=1).max())
        watcher.feed(readings)
    assert spread_v > 0.15
    assert not watcher.named
    assert watcher.diagnosis.healthy.mean() > 0.95


def test_a_bad_joint_is_found_at_the_warm_end():
    fault = Fault(46, "high_resistance", 0.4)
    pack = SimulatedPack(48, faults=[fault], step_s=5, sensors=0, flaws=Flaws(gradient_c=20))
    assert Watcher(pack.preset, 48).follow(pack, 2).named == planted([fault])


def test_charge_bled_by_the_balancer_is_no_leak():
    def flagged(readings):
        bled = np.tile(np.arange(12) == 4, (len(readings), 1)) & (readings.time_s % 600 < 400)[:, None]
        return replace(readings, voltage_v=np.where(bled, np.nan, readings.voltage_v), balancing=bled)

    def named(alter):
        pack = SimulatedPack(12, duty=at_rest, faults=[Fault(5, "self_discharge", 0.05)], step_s=10)
        return Watcher(pack.model, 12).follow(pack, 14, alter).named

    assert (5, "self_discharge") in named(lambda readings: readings)
    assert (5, "self_discharge") not in named(flagged)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_without_a_current_nobody_is_accused(chemistry):
    def blind(readings):
        unknown = np.full(len(readings), np.nan)
        return replace(readings, current_a=unknown, charge_ah=unknown)

    pack = SimulatedPack(24, chemistry, duty="commuting", step_s=10)
    assert not Watcher(pack.preset, 24).follow(pack, 72, blind).named


def test_use_while_the_monitor_was_off_is_no_leak():
    fault = Fault(8, "low_capacity", 0.15)
    pack = SimulatedPack(24, faults=[fault], step_s=10)
    watcher = Watcher(pack.model, 24)
    for _ in range(10):
        watcher.follow(pack, 2)
        pack.run(1.3 * HOUR_S)
        watcher.estimator.restore(watcher.estimator.save(), 1.3 * HOUR_S)
    assert beyond_drift(watcher, [fault]) == planted([fault])


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_tiny_healthy_packs_are_silent(cells):
    pack = SimulatedPack(cells, step_s=10)
    watcher = Watcher(pack.model, cells).follow(pack, 24)
    assert not watcher.named
    assert watcher.diagnosis.healthy.all()


def test_identical_cells_are_no_division_by_zero():
    def cloned(readings):
        return replace(readings, voltage_v=np.repeat(readings.voltage_v, 8, axis=1))

    pack = SimulatedPack(1, step_s=10)
    with np.errstate(divide="raise"):
        assert not Watcher(pack.model, 8).follow(pack, 4, cloned).named


@pytest.mark.parametrize("cells", [1, 2, 3])
@pytest.mark.parametrize("fault", [Fault(1, "low_capacity", 0.3), Fault(1, "high_resistance", 2.0)])
def test_the_weak_cell_of_a_tiny_pack_is_named(cells, fault):
    pack = SimulatedPack(cells, faults=[fault], step_s=10)
    assert beyond_drift(Watcher(pack.model, cells).follow(pack, 24), [fault]) == planted([fault])


def test_a_lone_cell_with_a_preset_is_judged_against_its_past():
    fault = Fault(1, "high_resistance", 2.0, start_s=36 * HOUR_S)
    pack = SimulatedPack(1, faults=[fault], step_s=10)
    watcher = Watcher(pack.preset, 1).follow(pack, 60, every_s=120)
    assert watcher.first_s[1, "high_resistance"] > fault.start_s


@pytest.mark.parametrize(("kind", "size"), [("low_capacity", 0.15), ("high_resistance", 1.0)])
@pytest.mark.parametrize("cells", [range(1, 49, 3), range(17, 33)], ids=["scattered", "together"])
def test_a_third_of_the_pack_is_one_alert(cells, kind, size):
    faults = [Fault(cell, kind, size) for cell in cells]
    pack = SimulatedPack(48, faults=faults, step_s=10)
    watcher = Watcher(pack.model, 48).follow(pack, 12)
    assert beyond_drift(watcher, faults) == planted(faults)
    assert [alert["cells"] for alert in watcher.book.open()] == [list(cells)]


def test_a_worn_pack_is_one_alert_about_no_cell():
    pack = SimulatedPack(24, faults=[Fault(cell, "low_capacity", 0.3) for cell in range(1, 25)], step_s=10)
    assert Watcher(pack.model, 24).follow(pack, 48).named == {(0, "low_capacity")}


@pytest.mark.parametrize(
    ("estimator", "expected"), [("dual-ekf", {(3, "high_resistance")}), ("coulomb", set())]
)
def test_other_estimators_give_what_they_can_and_accuse_no_healthy_cell(estimator, expected):
    pack = SimulatedPack(24, faults=FAULTS, step_s=2)
    named = Watcher(pack.model, 24, estimator).follow(pack, 8).named
    assert expected <= named
    assert {cell for cell, _ in named} <= {fault.cell for fault in FAULTS}


@pytest.mark.parametrize("model", ["model", "preset"])
def test_a_pack_that_is_uneven_throughout_shows_it_and_raises_one_alert(model):
    pack = SimulatedPack(
        40, duty=lambda _: iter([Leg(1e6)]), step_s=10, initial_soc=0.6, flaws=Flaws(soc_scatter=0.12)
    )
    watcher = Watcher(getattr(pack, model), 40).follow(pack, 2)
    true_soc = pack.run(10).soc[-1]
    assert np.abs(watcher.estimator.latest().soc[0] - true_soc).mean() < 0.05
    assert [alert["kind"] for alert in watcher.book.open()] == ["imbalance"]


@pytest.mark.parametrize(("seed", "rolling"), [(47, True), (1046, False)])
def test_days_at_rest_do_not_talk_a_healthy_cell_into_a_leak(seed, rolling):
    pack = SimulatedPack(24, "nca", 50, "standby", seed=seed, step_s=10, sensors=2 * rolling)
    scan = rolling_scan(6, 10, seed=seed) if rolling else lambda readings: readings
    assert not Watcher(pack.preset, 24).follow(pack, 12 if rolling else 110, scan, every_s=1200).named
