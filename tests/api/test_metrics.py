import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.api.staged import Staged, make_alert, make_state, serving

NAME = 'a "quoted" \\ {pack}'
RULES = Path(__file__).parents[2] / "service/deploy/prometheus/rules.yml"
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus's promtool")


@pytest.fixture(scope="module")
def served():
    alerts = [make_alert("a", NAME), make_alert("b", NAME, "stale", [3, 4])]
    with serving(Staged(make_state(NAME, alerts=alerts))) as served:
        yield served


def series(served, **parameters):
    """Each value by its name without the prefix, and its labels other than the pack's."""
    families = text_string_to_metric_families(served.http.get("/metrics", params=parameters).text)
    samples = [sample for family in families for sample in family.samples]
    assert {sample.labels.pop("pack", NAME) for sample in samples} == {NAME}
    found = {(s.name.removeprefix("packwatch_"), *filter(None, s.labels.values())): s.value for s in samples}
    assert len(found) == len(samples)
    return found


def test_figures_are_in_base_units(served):
    found, cell = series(served), served.backend.board.packs[NAME].state["cells"][0]
    assert found["pack_remaining_coulombs",] == 35 * 3600
    assert found["pack_remaining_joules",] == 500 * 3600
    assert found["pack_soc_ratio",] == 0.61
    assert found["cell_resistance_ohms", "1"] == cell["r0_ohm"]
    assert found["cell_capacity_coulombs", "1"] == pytest.approx(3600 * cell["capacity_ah"])


def test_what_is_unknown_or_stale_has_no_series(served):
    found = series(served)
    assert ("pack_current_offset_amperes",) not in found
    assert [key[1] for key in found if key[0] == "cell_voltage_volts"] == ["1", "2"]
    assert found["pack_stale_cells",] == 2


def test_alerts_input_and_database_are_counted(served):
    found = series(served, cells=False)
    assert (
        found["alert_open", "2", "high_resistance", "warning"] == found["alert_open", "stale", "warning"] == 1
    )
    assert (found["pack_open_alerts", "warning"], found["pack_open_alerts", "critical"]) == (2, 0)
    assert found["frames_received_total",] == 48211
    assert found["decoder_events_total", "rejected_sentinel"] == 3
    assert (found["lag_seconds",], found["database_up",], found["spool_bytes",]) == (0.02, 0, 4096)
    assert not any(key[0].startswith("cell_") for key in found)


def test_the_rules_use_only_metrics_that_exist(served):
    used = set(re.findall(r"packwatch_(\w+)", RULES.read_text()))
    assert used and used <= {key[0] for key in series(served)}


def promtool(*arguments, **options):
    run = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stdout + run.stderr


@needs_promtool
def test_promtool_finds_no_fault_in_the_metrics(served):
    promtool("check", "metrics", input=served.http.get("/metrics").text)


@needs_promtool
def test_the_rules_are_sound_and_fire_when_they_should():
    promtool("check", "rules", RULES)
    promtool("test", "rules", Path(__file__).with_name("rules_test.yml"))
