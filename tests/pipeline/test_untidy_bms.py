"""A sound pack stays sound, and its figures true, behind a BMS that rounds coarsely or reads late."""

import numpy as np
import pytest

from packwatch.pipeline.monitor import Monitor
from packwatch.pipeline.settings import PackSettings
from packwatch.simulator.bms import Balancer, Bms
from packwatch.simulator.pack import Fault, Flaws, SimulatedPack

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("seed", range(3))]

DAY_S = 86_400


def watch(chemistry, duty, seed, days, model="preset", **habits):
    pack = SimulatedPack(24, chemistry, 50, duty, seed=seed, step_s=10, **habits)
    settings = PackSettings(name="rig", cells=24, model=chemistry, capacity_ah=50)
    monitor = Monitor(settings, getattr(pack, model))
    monitor.feed(pack.run(days * DAY_S).readings)
    return pack, monitor


def accused(monitor):
    return {(cell, alert["kind"]) for _, alert in monitor.alerts.take_changes() for cell in alert["cells"]}


def test_the_middle_cell_of_a_resting_pack_does_not_seem_to_leak(seed):
    _, monitor = watch("nmc", "standby", seed, days=1)
    assert np.abs(monitor.estimator.deviations().leak_per_day.value).max() < 0.004


def test_steps_of_20_mv_on_a_plateau_are_no_imbalance(seed):
    _, monitor = watch("lfp", "shallow", seed, days=4, flaws=Flaws(voltage_step_v=0.02))
    assert accused(monitor) == set()


def test_faults_are_found_through_steps_of_20_mv(seed):
    faults = [Fault(3, "high_resistance", 0.8), Fault(9, "low_capacity", 0.2), Fault(17, "imbalance", 0.1)]
    _, monitor = watch("nmc", "cycling", seed, days=3, faults=faults, flaws=Flaws(voltage_step_v=0.02))
    found = accused(monitor)
    assert found >= {(fault.cell, fault.kind) for fault in faults}
    assert {cell for cell, _ in found} == {3, 9, 17}


def test_a_dip_that_is_still_shown_after_the_balancing_flag_blames_no_cell(seed):
    bms = Bms(cells_per_module=6, hold_s=20, skew_s=10, balancer=Balancer(dip_v=0.1, mapped=True))
    _, monitor = watch("nmc", "commuting", seed, days=6, bms=bms)
    # The neighbours of a bled cell do read over the limit, which is never excused.
    assert {kind for _, kind in accused(monitor)} <= {"over_voltage"}


def test_held_voltages_do_not_hide_the_resistance(seed):
    tidy, late = (
        watch("nmc", "cycling", seed, days=1, bms=Bms(hold_s=hold_s, skew_s=hold_s / 2))[1].estimator.latest()
        for hold_s in (0, 20)
    )
    assert np.median(late.r0_ohm) == pytest.approx(np.median(tidy.r0_ohm), rel=0.5)
    assert abs(np.median(late.r0_ohm - tidy.r0_ohm)) < 2 * np.median(late.r0_sigma_ohm)


def test_held_voltages_do_not_spoil_the_capacity_of_a_fitted_model(seed):
    pack, monitor = watch("lfp", "cycling", seed, days=2, model="model", bms=Bms(hold_s=20))
    found_ah = np.median(monitor.estimator.latest().capacity_ah)
    assert found_ah == pytest.approx(np.median(pack.capacity_ah), rel=0.03)
