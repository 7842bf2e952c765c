"""Finding the signals in a DBC that was never seen, and what a log adds to that."""

import json
import struct
import tomllib
from pathlib import Path

import can
import numpy as np
import pytest

from packwatch.cell import load_model
from packwatch.cli.init import init
from packwatch.common.errors import InputError
from packwatch.daemon.config import load_config
from packwatch.onboarding.discover import Candidates
from packwatch.signals.dbc import load_dbc, parse_dbc
from packwatch.signals.decoder import Decoder
from packwatch.signals.mapping import Names
from packwatch.sources.logs import read_logs
from tests.signals.bus import (
    HEAD,
    cell_frame,
    current_frame,
    dbc_text,
    drive,
    frame,
    joined,
    latest,
    rows_of,
    signal,
)
from tests.support import SHARED, needs_shared, packwatch


def saved(folder, messages):
    with can.Logger(folder / "drive.log") as log:
        for message in sorted(messages, key=lambda message: message.timestamp):
            log(message)
    return folder / "drive.log"


def initialised(folder, text=None, messages=None, **options):
    if text:
        options["dbc"] = folder / "bms.dbc"
        options["dbc"].write_text(text, encoding="utf-8")
    if messages:
        options["log"] = saved(folder, messages)
    init(out=folder / "pack.toml", **{"model": "nmc", "capacity_ah": 50.0} | options)
    return load_config(folder / "pack.toml").packs


def volts(names, scale=0.001, unit="V"):
    return "".join(signal(name, "0|16@1+", scale, unit=unit) for name in names)


def dbc_of(**messages):
    return HEAD + "".join(
        f"BO_ {k} {name}: 8 Node\n{text}" for k, (name, text) in enumerate(messages.items(), 1)
    )


def numbered(form, count=12, first=1):
    return [form.format(k) for k in range(first, first + count)]


CELLS = numbered("Cell_{:02}")
MODULES = [f"M{module}_U{cell}" for module in (1, 2, 10) for cell in range(1, 5)]
LETTERED = [f"Voltage_{bank}_{letter}" for bank in range(4) for letter in "ABC"]
STRAY = [*CELLS[:5], "Cells_06", *CELLS[6:]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (dbc_of(A=volts(CELLS[::-1])), CELLS),
        (dbc_of(A=volts(sorted(STRAY))), STRAY),
        (dbc_of(Battery=volts(sorted(MODULES))), MODULES),
        (dbc_of(A=volts(LETTERED[::-1])), LETTERED),
        (dbc_of(A=volts(numbered("Adjusted_Cell_{}") + numbered("Cell_{}_OCV") + CELLS)), CELLS),
        (dbc_of(A=volts(numbered("Cell_{}_Min", 20) + numbered("CellLimit{}", 20) + CELLS)), CELLS),
        (dbc_of(A=volts(numbered("AnalogIn{}", 16)), B=volts(CELLS[:4])), CELLS[:4]),
        (
            dbc_of(A=volts(numbered("Cell_{}_T"), 0.01, "") + volts(numbered("Cell_{}_V"), unit="")),
            numbered("Cell_{}_V"),
        ),
        (dbc_of(A=volts(numbered("CellR{}", 20), unit="mOhm") + volts(CELLS, 1, "")), CELLS),
        (dbc_of(A=volts(numbered("Pack1_Cell{}") + numbered("Pack2_Cell{}"))), numbered("Pack1_Cell{}")),
        (dbc_of(A=volts(numbered("V{}", 4, 5) + numbered("V{}", 4))), numbered("V{}", 8)),
    ],
)
def test_cells_are_found_among_look_alikes(tmp_path, text, expected):
    (pack,) = initialised(tmp_path, text)
    found = Names(load_dbc(pack.signals.dbc)).find("", pack.signals.cell_voltage)
    assert [each.name for each in found] == expected
    assert pack.cells == len(expected)
    assert (
        Decoder(pack.signals, pack.cells, pack.load_model()).layout.signals["cell_voltage"][0].scale == 0.001
    )


def test_names_that_skip_numbers_are_pointed_out(tmp_path, capsys):
    assert initialised(tmp_path, dbc_of(A=volts(CELLS[:5] + CELLS[6:])))[0].cells == 11
    assert "skip numbers" in capsys.readouterr().out


def test_modules_whose_signals_have_the_same_names(tmp_path):
    (pack,) = initialised(tmp_path, dbc_of(**{f"Module{k}": volts(CELLS[:4]) for k in (3, 1, 2)}))
    assert (pack.cells, pack.signals.cell_voltage) == (12, ("Module{n}.Cell_{n}",))


def test_the_current_is_the_batterys_own():
    def amps(*names, sign="-"):
        return "".join(signal(name, f"0|16@1{sign}", 0.1, unit="A") for name in names)

    text = dbc_of(
        Charger=amps("Current"),
        Inverter=amps("PhaseCurrent", "DC_Bus_Current"),
        BMS_Status=amps("MaxChargeCurrent", "PackCurrentLimit", "FanCurrent", "I_Batt") + volts(CELLS),
    )
    found = Candidates(parse_dbc(text, Path("a.dbc")), load_model("nmc", 50))
    assert found.currents(found.cells()[0])[0][0].name == "I_Batt"


@pytest.mark.parametrize(
    ("name", "labels", "when"), [("Valid", "", 1), ("Invalid", "", 0), ("Invalid", '1 "Valid"', 1)]
)
def test_flags_and_their_polarity(tmp_path, name, labels, when):
    flags = "".join(signal(f"{cell}_{kind}", "63|1@1+") for cell in CELLS for kind in (name, "Balancing"))
    (pack,) = initialised(tmp_path, dbc_of(A=volts(CELLS) + flags) + f"VAL_ 1 Cell_01_{name} {labels};")
    assert (pack.signals.valid.cell_voltage.flag, pack.signals.valid.cell_voltage.when) == (
        (f"Cell_{{n}}_{name}",),
        when,
    )
    assert pack.signals.balancing == ("Cell_{n}_Balancing",)


def test_without_a_log_the_sign_is_called_a_guess(tmp_path, capsys):
    initialised(tmp_path, dbc_text(12))
    assert "is a guess" in capsys.readouterr().out
    assert "is a guess" in (tmp_path / "pack.toml").read_text()


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        ({"sign": -1, "latency_s": 0.5}, ("discharge", 0.5, None)),
        ({"sign": 1}, ("charge", 0, None)),
        ({"sign": 1, "snapshot": True}, ("charge", 0, "snapshot")),
    ],
)
def test_a_log_settles_sign_timing_and_size(tmp_path, truth, expected):
    (pack,) = initialised(tmp_path, dbc_text(24), drive(**truth))
    assert (pack.signals.current_positive, pack.signals.latency_s, pack.signals.sampling) == expected
    assert (pack.cells, pack.signals.pack_voltage, pack.signals.temperature) == (12, "PackVoltage", ("Temp",))
    assert "guess" not in (tmp_path / "pack.toml").read_text()


def test_a_steady_charge_shows_the_sign_too(tmp_path):
    messages = [m for k in range(900) for m in (current_frame(k, -25), cell_frame(k, 0, 3.6 + k * 1e-4))]
    assert initialised(tmp_path, dbc_text(3), messages)[0].signals.current_positive == "discharge"
    assert "guess" not in (tmp_path / "pack.toml").read_text()


def test_inputs_with_no_cell_are_left_out(tmp_path):
    cells = [cell_frame(k, g, [3.7, 3.7, 0]) for k in range(5) for g in range(3)]
    (pack,) = initialised(tmp_path, dbc_text(9), cells + [current_frame(k, 0, 6 * 3.7) for k in range(5)])
    assert pack.signals.cell_voltage == tuple(f"Cell{k}" for k in (1, 2, 4, 5, 7, 8))


def test_other_devices_on_a_profiles_identifiers_are_not_taken_for_a_pack(tmp_path):
    rng = np.random.default_rng(0)
    ids = (0x36, 0x200, 0x250, 0x401, 0x602, 0x603, 0x6E1, 0x6F2, 0x6FA, 0x7BB, 0x7EC)
    with pytest.raises(InputError, match="follows none of the profiles"):
        initialised(tmp_path, messages=[frame(k / 100, ids[k % len(ids)], rng.bytes(8)) for k in range(9000)])


def test_names_stay_text(tmp_path):
    names = [f'Cell{k}"\\\x1b[2J\x7f#=' for k in (1, 2, 4)]
    rivals = [f"Adj_Cell{k}\x1b\x08" for k in (1, 2, 3)]
    (pack,) = initialised(tmp_path, dbc_of(A=volts(names + rivals)), name='my "pack" #1')
    assert (pack.name, list(pack.signals.cell_voltage)) == ('my "pack" #1', names)
    assert "\x1b" not in (tmp_path / "pack.toml").read_text()


def test_a_file_is_replaced_only_when_asked(tmp_path):
    (tmp_path / "pack.toml").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        initialised(tmp_path, dbc_text(3))
    with pytest.raises(InputError, match="is an input"):
        init("nmc", tmp_path / "bms.dbc", dbc=tmp_path / "bms.dbc", capacity_ah=5.0, force=True)
    assert (tmp_path / "pack.toml").read_text() == "mine"
    assert initialised(tmp_path, dbc_text(3), force=True)[0].cells == 3


def test_a_dbc_without_cells_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(InputError, match="no numbered signals"):
        initialised(tmp_path, dbc_of(A=volts(["CellMin", "CellMax"])))
    assert not (tmp_path / "pack.toml").exists()


def test_a_named_profile(tmp_path):
    with pytest.raises(InputError, match="--cells"):
        initialised(tmp_path, profile="orion")
    (pack,) = initialised(tmp_path, profile="nissan-leaf")
    assert (pack.cells, pack.signals.poll) == (96, False)


def test_from_the_command_line_to_a_replay(tmp_path):
    (tmp_path / "bms.dbc").write_text(dbc_text(12))
    (tmp_path / "site").mkdir()
    saved(tmp_path, drive(30))
    flags = "--dbc bms.dbc --log drive.log --model nmc --capacity-ah 50 --out site/pack.toml"
    for command in (
        f"init {flags}",
        "check site/pack.toml",
        "replay drive.log --config site/pack.toml --estimator coulomb --summary state.json",
    ):
        done = packwatch(*command.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
    assert all(cell["voltage_v"] for cell in json.loads((tmp_path / "state.json").read_text())["cells"])


@needs_shared
@pytest.mark.parametrize(
    ("name", "cells", "first", "current", "sensors"),
    [
        ("dbc/foxbms.dbc", 216, "f_CellVoltages.CellVoltage_{n}", "f_PackValuesP0.Current", 180),
        ("dbc/Model3CAN.dbc", 108, "Cell{n}", "SmoothBattCurrent132", 1),
        ("dbc/Volt_BMS.dbc", 96, "Cell_01", None, 16),
        ("dbc/VW-GTE-HV-Battery.dbc", 96, "CMC_{n}_CellVoltage_{n}", None, 16),
        ("chevy-bolt-96s/gm_global_a_high_voltage_management.dbc", 96, "Voltage_1_0_A", "Pack_Current", 9),
        ("waterloo-fsae-140s/2024CAR.dbc", 140, "VoltageCell{n}", "CurrentDCBatteryHV", 189),
    ],
)
def test_real_dbc_files(tmp_path, name, cells, first, current, sensors):
    (pack,) = initialised(tmp_path, dbc=SHARED / "can" / name)
    assert (pack.cells, pack.signals.cell_voltage[0], pack.signals.current) == (cells, first, current)
    assert Decoder(pack.signals, pack.cells, pack.load_model()).layout.count("temperature") == sensors


FURTHER = ("ford-mach-e-96s", "hyundai-ioniq-28kwh", "porsche-taycan-198s", "zeekr-001-110s")
LOGS = sorted(path.parent for path in SHARED.glob("can/*/pack.toml"))


@needs_shared
@pytest.mark.parametrize(
    "folder", LOGS + [SHARED / "can/further" / name for name in FURTHER], ids=lambda p: p.name
)
def test_real_logs_get_a_configuration_that_reads_them_rightly(tmp_path, folder):
    expected = json.loads((folder / "expected.json").read_text())
    known = tomllib.loads((folder / "pack.toml").read_text())["packs"][0]
    log, dbc = folder / expected["log"], next(folder.glob("*.dbc"), None)
    packs = initialised(
        tmp_path, dbc=dbc, log=log, model=known["model"], capacity_ah=float(known["capacity_ah"])
    )
    assert len(packs) == len(list(folder.glob("expected*.json")))
    decoder = Decoder(packs[0].signals, packs[0].cells, packs[0].load_model())
    rows = joined([*map(decoder.feed, read_logs([log])), decoder.flush()])
    assert latest(rows) == pytest.approx(
        np.array(expected["latest_valid_cells_V"], float), abs=1e-5, nan_ok=True
    )
    if expected["net_Ah"] is not None:
        assert decoder.net_ah == pytest.approx(expected["net_Ah"], abs=1e-3)


def scanned(folder, text, frames, **options):
    """The cells that a configuration from `init` reads from six passes of these frames."""
    messages = [frame(k / 100, 1, data) for k, data in enumerate(frames * 6)]
    (pack,) = initialised(folder, dbc_of(BMS_Data=text), messages, **options)
    return pack, latest(rows_of(Decoder(pack.signals, pack.cells, pack.load_model()), messages))


MV = 3600 + np.arange(60) * 37 % 101
THREE = "".join(signal(f"voltage_{k}", f"{16 * k}|16@1+", 0.001, unit="V") for k in (3, 2, 1))


@pytest.mark.parametrize(("name", "first"), [("CellID", 0), ("idx", 1), ("qq", 0)])
def test_an_index_and_a_value(tmp_path, capsys, name, first):
    text = signal(name, "0|8@1+") + signal("CellVoltage", "8|16@1+", 0.001, unit="V") + signal("x", "24|8@1+")
    frames = [struct.pack("<BHB", first + k, MV[k], k // 12) for k in range(24)]
    assert scanned(tmp_path, text, frames)[1] == pytest.approx(MV[:24] / 1e3)
    assert f"numbered by {name}," in capsys.readouterr().out


def test_an_index_that_names_a_frames_first_cell(tmp_path):
    frames = [struct.pack("<4H", k, *MV[k : k + 3]) for k in range(0, 30, 3)]
    assert scanned(tmp_path, signal("first_index", "0|8@1+") + THREE, frames)[1] == pytest.approx(
        MV[:30] / 1e3
    )


def test_two_indices_and_an_unused_input_on_each_chip(tmp_path):
    inputs = np.insert(MV[:20].reshape(4, 5), 2, 0, axis=1).reshape(4, 2, 3)
    frames = [struct.pack("<BB3H", group, ic, *inputs[ic, group]) for group in range(2) for ic in range(4)]
    pack, volts = scanned(tmp_path, signal("cell", "0|8@1+") + signal("ic", "8|8@1+") + THREE, frames)
    assert volts == pytest.approx(MV[:20] / 1e3)
    assert pack.signals.unused_inputs == (3, 9, 15, 21)


@pytest.mark.parametrize("name", ["AliveCounter", "qq"])
def test_a_rolling_counter_is_no_index(tmp_path, name):
    noise = np.random.default_rng(0).integers(-2, 3, (64, 3))
    frames = [struct.pack("<4H", k % 4, *(MV[:3] + noise[k])) for k in range(64)]
    assert scanned(tmp_path, signal(name, "0|8@1+") + THREE.replace("voltage", "Cell"), frames)[0].cells == 3


def test_an_index_needs_a_log_or_the_number_of_cells(tmp_path):
    text = dbc_of(Cells=signal("idx", "0|8@1+") + THREE)
    with pytest.raises(InputError, match=r"numbered by idx\. Give --log or --cells"):
        initialised(tmp_path, text)
    assert initialised(tmp_path, text, cells=20)[0].signals.index.cell_voltage[0].count == 7


@pytest.mark.parametrize(
    ("scale", "unit", "stated"),
    [
        (1, "", "0.1 mV"),
        (1, "volts", "0.1 mV"),
        (0.001, "V", "100 mV"),
        (1e-4, "mV", "V"),
        (1e-4, "degC", "V"),
    ],
)
def test_a_missing_or_wrong_unit_is_told_from_the_log(tmp_path, capsys, scale, unit, stated):
    text = "".join(signal(f"CellVoltage{k + 1}", f"{16 * k}|16@1+", scale, unit=unit) for k in range(4))
    assert scanned(tmp_path, text, [struct.pack("<4H", *MV[:4] * 10)])[1] == pytest.approx(MV[:4] / 1e3)
    assert f"cell_voltage to be in {stated}." in capsys.readouterr().out


def test_a_current_with_no_unit_that_can_only_be_in_milliamperes(tmp_path):
    text = dbc_text(12).replace('(0.01,0) [0|0] "A"', '(10,0) [0|0] ""')
    assert initialised(tmp_path, text, drive(30))[0].signals.units.current == "mA"


def test_a_given_dbc_is_not_overruled_by_a_profile(tmp_path):
    messages = [frame(k / 100, 0x401, struct.pack("<4H", k % 32, *[37_000] * 3)) for k in range(320)]
    with pytest.raises(InputError, match=r"gives no cell voltages.*tesla-model-3.*leave out --dbc"):
        initialised(tmp_path, dbc_text(12), messages)
