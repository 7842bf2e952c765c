import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from packwatch import InputError, load_model
from packwatch.cell.chemistry import recognise
from packwatch.cell.loading import presets
from packwatch.cell.model import SOC_GRID
from packwatch.cell.writing import OCV_FORMS, model_text
from tests.cell.cells import CELL

POINTS = "voltage_v = [[0, 3.0], [0.5, 3.7], [1, 4.2]]"
SMALL = f"""version = 1
name = "Zelle für Prüfstand"
capacity_ah = 10

[ocv]
{POINTS}

[r0]
resistance_ohm = 0.002

[[rc]]
tau_s = 30
resistance_ohm = 0.001
"""
BRANCH = "[[rc]]\ntau_s = {}\nresistance_ohm = {}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "cell.toml").write_text(text, encoding=encoding)
        return load_model(tmp_path / "cell.toml")

    return load


def test_a_written_model_reads_back(load):
    model = replace(CELL, name='a "b"\\\n', charge_efficiency=0.95, fitted_zero_state=CELL.zero_state())
    read = load(model_text(model, comments=["a file name\nversion = 2"]))
    assert (read.name, read.capacity_ah, read.charge_efficiency) == (model.name, 5.0, 0.95)
    assert read.ocv_v == pytest.approx(model.ocv_v, abs=3e-4)
    assert read.hysteresis_v == pytest.approx(model.hysteresis_v, abs=3e-4)
    assert read.resistance_ohm == pytest.approx(model.resistance_ohm, rel=0.02)
    assert (read.tau_s, read.activation_k) == (pytest.approx(model.tau_s), pytest.approx(model.activation_k))
    assert read.fitted_zero_state.five_term == pytest.approx(model.fitted_zero_state.five_term, rel=1e-5)


@pytest.mark.parametrize("form", OCV_FORMS)
def test_each_ocv_form_reads_back(load, form):
    read = load(model_text(CELL, form))
    assert read.ocv_v[20:-20] == pytest.approx(CELL.ocv_v[20:-20], abs=0.05 if form == "five_term" else 0.003)


@pytest.mark.parametrize(
    ("curve", "at_a_quarter"),
    [
        ("voltage_v = [[1, 4.0], [0, 3.0]]", 3.25),
        ("voltage_v.polynomial = [3.0, 0.8, 0.4]", 3.225),
        ("voltage_v = { chebyshev = [3.6, 0.5, 0.04] }", 3.6 - 0.25 - 0.02),
        ("voltage_v.five_term = [3.5, -0.001, 0.4, 0.05, -0.02]", 3.596 - 0.0693147 + 0.0057536),
    ],
)
def test_the_forms_mean_what_the_manual_says(load, curve, at_a_quarter):
    assert np.interp(0.25, SOC_GRID, load(SMALL.replace(POINTS, curve)).ocv_v) == pytest.approx(at_a_quarter)


def test_a_formula_that_turns_over_is_made_monotone(load):
    han_and_sunwoo = "voltage_v.five_term = [6.8143, 6.4382e-5, 3.0301, 0.045671, 0.076233]"
    assert (np.diff(load(SMALL.replace(POINTS, han_and_sunwoo)).ocv_v) > 0).all()


def test_branches_are_sorted_and_missing_ones_are_zero(load):
    model = load(SMALL + BRANCH.format(3, 0.0005))
    assert model.tau_s.tolist() == [3, 30, 300]
    assert model.resistance_at(0.5).tolist() == [0.002, 0.0005, 0.001, 0.0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_usual_encoding_is_read(load, encoding):
    assert load(SMALL.replace("\n", "\r\n"), encoding).name == "Zelle für Prüfstand"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2\nnovelty = 1", "format 2, and this packwatch reads up to 1. Upgrade"),
        ("version = 1", "", "version: is missing"),
        ("version = 1", 'version = "1"', "version: must be a whole number"),
        ("capacity_ah", "capacity", "capacity: unknown key. Did you mean 'capacity_ah'?"),
        ("tau_s", "tau", "rc[1].tau: unknown key. Did you mean 'tau_s'?"),
        ("capacity_ah = 10", "", "capacity_ah: is missing"),
        ("= 10", "= nan", "capacity_ah: must be a number"),
        ("= 10", "= true", "capacity_ah: must be a number"),
        ("= 10", "= " + "9" * 400, "capacity_ah: must be a number"),
        ("= 10", "= 2,5", "line 3"),
        ("= 10", '= 10\nchemistry = "lifp"', "Did you mean 'lfp'?"),
        ("= 10", "= 10\ncharge_efficiency = 98", "charge_efficiency: must be a number from 0.5 to 1"),
        ("= 10", "= 10\nmax_voltage_v = 3.0", "max_voltage_v: must be a number from 3.7"),
        ("= 0.002", "= -0.002", "r0.resistance_ohm: is -0.002"),
        ("= 0.002", "= 2.0", "r0.resistance_ohm: would drop 20 V at 1C"),
        ("[0.5, 3.7], [1,", "[50, 3.7], [100,", "not percent"),
        ("3.0], [0.5, 3.7], [1, 4.2", "3000], [1, 4200", "ocv.voltage_v: is 3000 at SOC 0.00"),
        ("3.0], [0.5, 3.7], [1, 4.2", "4.2], [1, 3.0", "depth of discharge"),
        ("[0.5, 3.7]", "[0.5, 3.7], [0.6, 3.07]", "falls by 0.6"),
        ("[0.5, 3.7]", "[0.5, 3.7], [0.5, 3.8]", "two points at SOC 0.5"),
        ("[0.5, 3.7]", "[0.5, 3, 7]", "is not a point"),
        (POINTS, "voltage_v.chebychev = [3.6, 0.5]", "Did you mean 'chebyshev'?"),
        (POINTS, "voltage_v.five_term = [3.6, 0.5]", "the five numbers K0 to K4"),
        (POINTS, POINTS.replace("voltage_v", "charge_v"), "ocv.discharge_v: is missing"),
        (POINTS, "charge_v.polynomial = [3, 1]\ndischarge_v.polynomial = [3.1, 1]", "Swap the two"),
        ("[[rc]]", "[rc]", "each under its own [[rc]]"),
        ("[[rc]]", BRANCH.format(30, 0.001) + "[[rc]]", "the same tau_s"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(load, old, new, message):
    with pytest.raises(InputError, match=rf"cell\.toml.*{re.escape(message)}"):
        load(SMALL.replace(old, new))


VALUES = st.sampled_from(
    ["nan", "inf", "-1", "0", "0.5", "3.7", "1e308", "1e-320", "true", '"a"', "{}", "07:00:00"]
)
LISTS = st.recursive(
    VALUES, lambda inner: st.lists(inner, max_size=4).map(lambda each: f"[{', '.join(each)}]")
)


@pytest.mark.parametrize("form", OCV_FORMS)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow])
@given(st.data(), LISTS)
def test_any_value_in_a_model_file_gives_a_sound_model_or_a_message(load, form, data, value):
    text = model_text(CELL, form)
    entry = data.draw(st.sampled_from(list(re.finditer(r"(?ms)^\w+ = (\[\n.*?^\]|[^\n]*)", text))))
    try:
        model = load(text[: entry.start(1)] + value + text[entry.end(1) :])
    except InputError as error:
        assert "cell.toml" in str(error)
    else:
        assert (np.diff(model.ocv_v) > 0).all()
        assert np.isfinite([*model.ocv_v, *model.resistance_at(0.5, 0.0), *model.tau_s]).all()


def test_the_example_in_the_manual_loads(load):
    manual = (Path(__file__).parents[2] / "docs" / "model.md").read_text(encoding="utf-8")
    assert load(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1]).capacity_ah == 50


@pytest.mark.parametrize(
    ("model", "capacity_ah", "message"),
    [("nmcc", 5, "Did you mean 'nmc'"), ("absent.toml", 5, "cannot be read"), ("nmc", 0, "above zero")],
)
def test_a_wrong_name_or_capacity_is_refused(model, capacity_ah, message):
    with pytest.raises(InputError, match=message):
        load_model(model, capacity_ah)


@pytest.mark.parametrize("name", presets())
def test_each_preset_is_physical_and_credited(name):
    model = load_model(name)
    assert model.name == name and model.credit and model.description
    assert (np.diff(model.ocv_v) > 0).all() and (np.diff(model.tau_s) > 0).all()
    assert model.min_voltage_v < model.ocv_v[5] and model.ocv_v[-1] < model.max_voltage_v
    assert recognise(model.ocv_v) in (("nmc", "nca") if name[-2:] == "ah" else (model.chemistry,))
    drop_at_1c_v = model.resistance_at(0.5).sum() * model.capacity_ah
    assert 0.01 < drop_at_1c_v / model.ocv_v.mean() < 0.12


def test_a_preset_is_scaled_by_capacity():
    small, large = load_model("LFP", 10), load_model("lfp", 280)
    assert large.generic and large.capacity_ah == 280
    assert large.resistance_ohm * 28 == pytest.approx(small.resistance_ohm)


def test_the_lead_acid_block_is_six_cells():
    assert load_model("lead-acid-12v").ocv_v == pytest.approx(6 * load_model("lead-acid").ocv_v, abs=0.002)


def test_loading_a_model_imports_nothing_heavy():
    code = "import packwatch, sys; packwatch.load_model('nmc'); print(*sys.modules)"
    imported = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in imported
    assert not imported & {"scipy", "matplotlib", "numba", "pydantic"}
