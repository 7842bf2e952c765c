import numpy as np
import pytest

from packwatch.health.figures import pack_figures
from packwatch.health.modules import module_states, whereabouts
from packwatch.records.estimates import blank_estimates
from tests.strings import MODEL, swinging, voltages, watch

ALL = np.ones(10, bool)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([6], "That is module 2, position 2."),
        ([9, 10], "That is the whole of module 3."),
        ([4, 5, 6, 7], "That is module 1, position 4; and module 2, positions 1–3."),
        ([], ""),
    ],
)
def test_cells_are_found_by_module_and_position(cells, words):
    assert whereabouts(cells, 4, 10) == words
    assert whereabouts(cells, None, 10) == ""


def usable_ah(soc, capacity_ah):
    estimates = blank_estimates(np.zeros(1), len(soc))
    estimates.soc[0], estimates.capacity_ah[0] = soc, capacity_ah
    figures, _ = pack_figures(MODEL, estimates, np.full((1, 10), 25.0), ALL, np.zeros(10))
    return figures["remaining_ah"][0] / figures["soc"][0]


def test_the_gains_are_what_the_pack_s_own_figures_show_once_the_work_is_done():
    soc, capacity_ah = np.full(10, 0.5), np.full(10, 50.0)
    soc[5], capacity_ah[5], soc[0] = 0.3, 45, 0.48
    statuses = ["ok"] * 5 + ["warning"] + ["ok"] * 3 + ["unknown"]
    first, second, third = module_states(4, MODEL, statuses, [], soc, capacity_ah, ALL)
    assert (second["rank"], second["status"], third["status"], third["cells"]) == (
        1,
        "warning",
        "unknown",
        [9, 10],
    )
    assert first["replace_gain_ah"] == first["balance_gain_ah"] == 0
    before = usable_ah(soc, capacity_ah)
    soc[5] = 0.5
    assert second["balance_gain_ah"] == pytest.approx(usable_ah(soc, capacity_ah) - before, abs=0.01)
    capacity_ah[5] = 50
    assert second["replace_gain_ah"] == pytest.approx(usable_ah(soc, capacity_ah) - before, abs=0.01)
    assert second["replace_gain_wh"] == pytest.approx(37 * second["replace_gain_ah"], rel=0.03)


def test_no_gain_is_given_without_a_capacity():
    modules = module_states(5, MODEL, ["ok"] * 10, [], np.full(10, 0.5), np.full(10, np.nan), ALL)
    assert [module["replace_gain_ah"] for module in modules] == [None, None]


def test_an_alert_names_its_module_and_goes_when_that_is_replaced():
    volts = voltages(current := swinging(60))
    volts[:, 4:6] = 4.3
    seen = watch(current, volts, cells_per_module=4)
    alert = next(alert for alert in seen.alerts if alert["kind"] == "over_voltage")
    assert alert["modules"] == [2]
    assert "That is module 2, position" in alert["message"]
    assert seen.state["modules"][1]["rank"] == 1
    seen.monitor.reset_cells([5, 6, 7, 8], seen.samples.time_s[-1])
    assert seen.monitor.alerts.open() == []
