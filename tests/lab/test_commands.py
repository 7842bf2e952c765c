import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from packwatch import InputError, load_model
from packwatch.cell.loading import presets
from packwatch.cli.fit import fit
from packwatch.cli.models import models
from packwatch.lab.fitting import make_presets
from packwatch.lab.fitting.points import read_points
from tests.cell.cells import drive_steps, hppc_steps, rms_v, run, save, slow_steps
from tests.support import SHARED, needs_shared, packwatch

pytestmark = pytest.mark.slow

POINTS = [(0, 3.0), (25, 3.55), (50, 3.7), (75, 3.9), (100, 4.2)]


def invoke(command, *arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    save(run(slow_steps(-1 / 25) + slow_steps(1 / 25)), folder / "slow.csv")
    save(run(drive_steps(1)), folder / "drive $1$.csv", ("time_s", "current_a", "voltage_v"))
    save(run(hppc_steps()), folder / "hppc.csv")
    return folder


def test_one_command_gives_a_model_a_report_and_a_picture(lab, tmp_path):
    out, plot = tmp_path / "mine.toml", tmp_path / "fit.png"
    files = ("--ocv", lab / "slow.csv", "--dynamic", lab / "drive $1$.csv")
    done = packwatch("fit", *files, "--out", out, "--plot", plot)
    assert done.returncode == 0, done.stderr
    assert "mine: nmc, 5 Ah" in done.stdout
    assert "has no temperature, so 25 °C was assumed" in done.stdout
    printed_mv = next(line for line in done.stdout.splitlines() if line.startswith("drive")).split()[-2]
    assert float(printed_mv) == pytest.approx(1e3 * rms_v(load_model(out), run(drive_steps(1))), abs=0.2)
    assert rms_v(load_model(out), run(drive_steps(2))) < 0.003
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_long_fit_shows_its_progress(lab, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("packwatch.cli.progress._LINE_EVERY_S", 0)
    files = ("--ocv", lab / "slow.csv", "--dynamic", lab / "drive $1$.csv")
    app = typer.Typer()
    app.command()(fit)
    app([*map(str, files), "--out", str(tmp_path / "mine.toml")], standalone_mode=False)
    lines = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Fitting")]
    assert (len(lines) > 1, lines[-1]) == (True, "Fitting: 100%")


def test_pulses_are_tabled_and_the_curve_can_be_a_chebyshev_series(lab, tmp_path):
    out = tmp_path / "m.toml"
    flags = ("--method", "pulses", "--ocv-form", "chebyshev", "--chemistry", "NCA")
    printed = invoke(fit, "--ocv", lab / "slow.csv", "--dynamic", lab / "hppc.csv", *flags, "--out", out)
    assert "Pulses in hppc.csv" in printed
    assert "charge_v.chebyshev" in out.read_text(encoding="utf-8")
    assert load_model(out).chemistry == "nca"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--start-soc", "80"], "a fraction from 0 to 1"),
        (["--start-soc", "1", "--start-soc", "auto"], "2 times for 1 dynamic"),
        (["--capacity-ah", "nan"], "above zero"),
        (["--chemistry", "leadacid"], "Did you mean 'lead-acid'"),
        (["--temperature-c", "298"], "no cell survives"),
        (["--plot", "fit.doc"], "end the name in"),
        (["--out", "absent/m.toml"], "a folder that exists"),
        (["--out", "slow.csv"], "would overwrite"),
        (["--dynamic", "absent.csv"], "absent.csv: cannot be read"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(lab, monkeypatch, flags, message):
    monkeypatch.chdir(lab)
    before = {path: path.read_bytes() for path in lab.iterdir()}
    with pytest.raises(InputError, match=message):
        invoke(fit, "--ocv", "slow.csv", "--dynamic", "drive $1$.csv", "--out", "m.toml", *flags)
    assert {path: path.read_bytes() for path in lab.iterdir()} == before


@pytest.mark.parametrize(
    "text",
    [
        "soc,ocv_v\n" + "".join(f"{soc / 100},{volts}\n" for soc, volts in POINTS),
        "Data sheet\n\nOCV (mV)\tSOC (%)\n"
        + "".join(f"{volts * 1000:.0f}\t{soc}%\n" for soc, volts in POINTS),
        "SoC;Voltage\n"
        + "".join(f"{soc};{volts}\n".replace(".", ",") for soc, volts in POINTS[::-1])
        + ";\n",
    ],
)
def test_rested_points_are_read_as_people_type_them(tmp_path, text):
    (tmp_path / "points.csv").write_text(text)
    points = read_points(tmp_path / "points.csv")
    assert np.column_stack([100 * points.soc, points.voltage_v]) == pytest.approx(np.array(POINTS))


@pytest.mark.parametrize("row", ["0.5,n/a", "0,5,3,7", "#N/A,3.7"])
def test_a_bad_rested_point_is_named_by_its_line(tmp_path, row):
    (tmp_path / "points.csv").write_text(f"soc,ocv_v\n0,3.0\n{row}\n")
    with pytest.raises(InputError, match=r"points\.csv, line 3"):
        read_points(tmp_path / "points.csv")


def test_models_lists_every_preset():
    assert [line.split()[0] for line in invoke(models).split("\n\n")[0].splitlines()[1:]] == list(presets())


def test_a_printed_preset_is_a_model_file(tmp_path):
    (tmp_path / "mine.toml").write_text(invoke(models, "lfp"), encoding="utf-8")
    assert load_model(tmp_path / "mine.toml").ocv_v == pytest.approx(load_model("lfp").ocv_v)
    with pytest.raises(InputError, match="Did you mean 'lfp'"):
        invoke(models, "lfpo")


@needs_shared
def test_the_generic_presets_are_what_their_recipes_give(tmp_path):
    make_presets.main(SHARED / "cells", tmp_path)
    generic = [name for name in presets() if load_model(name).generic and name != "lco"]  # needs PyBaMM
    assert sorted(path.stem for path in tmp_path.iterdir()) == generic
    for name in generic:
        made, shipped = load_model(tmp_path / f"{name}.toml"), load_model(name)
        assert made.ocv_v[20:] == pytest.approx(shipped.ocv_v[20:], rel=1e-3)
        assert made.resistance_at(0.5).sum() == pytest.approx(shipped.resistance_at(0.5).sum(), rel=0.05)
