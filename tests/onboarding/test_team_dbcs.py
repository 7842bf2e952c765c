"""The ways in which teams number 24 cells. cantools encodes the frames, and `init` must read them back."""

import cantools
import numpy as np
import pytest

from packwatch.cli.init import init
from packwatch.daemon.config import load_config
from packwatch.signals.decoder import Decoder
from packwatch.sources.logs import read_logs
from tests.signals.bus import HEAD, joined, latest, signal

REST_V = 3.6 + np.arange(24) * 37 % 101 / 1000
OHM = 1e-3


def volts(name, start):
    return signal(name, f"{start}|16@1+", 0.001, unit="V")


def index(name, start=0, length=8, scale=1, unit=""):
    return signal(name, f"{start}|{length}@1+", scale, unit=unit)


def message(number, name, text):
    return f"\nBO_ {32 + number} {name}: 8 BMS\n{text}"


def one_by_one(index_text, *numbers):
    """A frame for each cell. Each of `numbers` gives an index's value from the cell's."""
    text = message(0, "BMS_Cell", index_text + volts("cell_voltage", 32))
    return text, lambda v: [(0, [*(number(n) for number in numbers), v[n]]) for n in range(24)]


def in_threes(index_text, names, step):
    text = message(0, "BMS_Cells", index_text + "".join(volts(n, 8 + 16 * k) for k, n in enumerate(names)))
    return text, lambda v: [(0, [step * m, *v[3 * m : 3 * m + 3]]) for m in range(8)]


def in_fours(name):
    text = "".join(
        message(m, f"Cells{m}", "".join(volts(name(m, k), 16 * k) for k in range(4))) for m in range(6)
    )
    return text, lambda v: [(m, v[4 * m : 4 * m + 4]) for m in range(6)]


def in_halves(names, signal_name):
    """Each module sends two messages."""
    text = "".join(
        message(m, name, index("module") + "".join(volts(signal_name(m, k), 8 + 16 * k) for k in range(3)))
        for m, name in enumerate(names)
    )
    return text, lambda v: [(m % 2, [m // 2, *v[3 * m : 3 * m + 3]]) for m in range(8)]


V0_TO_V2 = ["cell_v_0", "cell_v_1", "cell_v_2"]
LAYOUTS = {
    "hexadecimal numbers": in_fours(lambda m, k: f"CellV_{4 * m + k:02X}"),
    "the cell before its module": in_fours(lambda m, k: f"Cell{k + 1}_Mod{m + 1}"),
    "numbers in words": in_threes(index("start"), [f"{n}_cell" for n in ("first", "second", "third")], 3),
    "a counter that is the index": in_threes(index("frame_counter"), V0_TO_V2, 1),
    "a scaled index": in_threes(index("first_cell", scale=3), V0_TO_V2, 3),
    "a module over two messages": in_halves(["VoltsA", "VoltsB"], lambda m, k: f"Cell{3 * m + k + 1}"),
    "messages named in Greek": in_halves(["Alpha_Cells", "Beta_Cells"], lambda _, k: f"voltage_{k}"),
    "a wide index": one_by_one(index("cell_index", length=32), lambda n: n),
    "an index with a unit": one_by_one(index("cell_index", unit="V"), lambda n: n),
    "the module in the upper digits": one_by_one(index("cell_address"), lambda n: n // 6 * 16 + n % 6),
    "German": one_by_one(index("Zellnummer") + index("Stapel", 8), lambda n: n % 12, lambda n: n // 12),
    "an unnamed module": one_by_one(index("cell") + index("qq", 8), lambda n: n % 6, lambda n: n // 6),
}


def read_back(folder, layout, current=(0.1, "A", 1), pack_cells=None):
    """The last voltages and current as `init`'s configuration reads them, and as they were sent."""
    (text, frames), (scale, unit, counts_per_a) = layout, current
    pack = signal("pack_current", "0|16@1-", scale, unit=unit) + signal("pack_voltage", "16|16@1+", 0.1)
    (folder / "team.dbc").write_text(text := HEAD + message(9, "BMS_Pack", pack) + text)
    database, lines = cantools.database.load_string(text), []
    for current_a in np.random.default_rng(0).uniform(-60, 60, 30).round(1):
        cells_v = (REST_V + OHM * current_a).round(3)
        pack_v = cells_v.mean() * pack_cells if pack_cells else 0
        of_pack = (9, [current_a * counts_per_a, pack_v])
        for number, values in [each for of_cells in frames(cells_v) for each in (of_pack, of_cells, of_pack)]:
            sent = database.get_message_by_frame_id(32 + number)
            data = sent.encode(
                dict(zip((each.name for each in sent.signals), values, strict=True)), strict=False
            )
            lines.append(f"({1.7e9 + len(lines) / 200:.6f}) can0 {sent.frame_id:03X}#{data.hex()}\n")
    (log := folder / "drive.log").write_text("".join(lines))
    init("nmc", folder / "pack.toml", dbc=folder / "team.dbc", log=log, capacity_ah=50.0)
    (pack,) = load_config(folder / "pack.toml").packs
    decoder = Decoder(pack.signals, pack.cells, pack.load_model())
    rows = joined([*map(decoder.feed, read_logs([log])), decoder.flush()])
    return [*latest(rows), rows.current_a[-1]], [*cells_v, current_a]


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_cell_is_read_in_its_place(tmp_path, name):
    got, sent = read_back(tmp_path, LAYOUTS[name])
    assert got == pytest.approx(sent)


@pytest.mark.parametrize("current", [(1, "", 10), (1, "0.1A", 10), (0.1, "V", 1), (0.1, "mA", 1)], ids=str)
def test_a_current_with_a_missing_or_wrong_unit(tmp_path, current):
    got, sent = read_back(tmp_path, LAYOUTS["hexadecimal numbers"], current)
    assert got == pytest.approx(sent)


def test_a_pack_voltage_of_more_cells_is_pointed_out(tmp_path, capsys):
    read_back(tmp_path, LAYOUTS["hexadecimal numbers"], pack_cells=48)
    assert "but only 24 were found" in " ".join(capsys.readouterr().out.split())
