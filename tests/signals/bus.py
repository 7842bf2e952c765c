"""A small pack on paper: its DBC, its frames, and a decoder for them."""

from dataclasses import fields
from itertools import pairwise

import can
import numpy as np

from packwatch.cell import load_model
from packwatch.records.frames import Frames
from packwatch.records.readings import Readings
from packwatch.signals.decoder import Decoder
from packwatch.signals.settings import SignalSettings

CURRENT_ID, CELL_ID = 0x100, 0x200
HEAD = 'VERSION ""\n\nNS_ :\n\nBS_:\n\nBU_: BMS\n\n'
SIGNALS = {"cell_voltage": "Cell{n}", "current": "Current", "current_positive": "charge"}
LEAF_MV = 3800 + np.arange(96)
LEAF_REPLY = b"\x61\x02" + LEAF_MV.astype(">u2").tobytes() + bytes(4)


def signal(name, bits, scale=1, offset=0, unit=""):
    return f' SG_ {name} : {bits} ({scale},{offset}) [0|0] "{unit}" BMS\n'


def dbc_text(cells):
    """Three cells a frame, behind a 16-bit multiplexer."""
    text = HEAD + f"BO_ {CURRENT_ID} Pack: 8 BMS\n" + signal("Current", "0|24@1-", 0.01, unit="A")
    text += signal("PackVoltage", "24|16@1+", 0.1, unit="V") + signal("Temp", "40|8@1+", 1, -40, "degC")
    text += f"\nBO_ {CELL_ID} Cells: 8 BMS\n" + signal("Group M", "0|16@1+")
    return text + "".join(
        signal(f"Cell{k + 1} m{k // 3}", f"{16 + 16 * (k % 3)}|16@1+", 0.0001, unit="V") for k in range(cells)
    )


def decoder_for(folder, cells, text=None, model="nmc", capacity_ah=50, **signals):
    if "profile" not in signals:
        if "dbc" not in signals:
            (folder / "pack.dbc").write_text(text or dbc_text(cells), encoding="utf-8")
        signals = {"dbc": folder / "pack.dbc", **SIGNALS, **signals}
    return Decoder(SignalSettings(**signals), cells, load_model(model, capacity_ah))


def frame(time_s, can_id, data, **options):
    options.setdefault("is_extended_id", can_id > 0x7FF)
    return can.Message(timestamp=time_s, arbitration_id=can_id, data=bytes(data), **options)


def current_frame(time_s, amps, pack_v=0.0, celsius=-40, **options):
    data = round(amps * 100).to_bytes(3, "little", signed=True) + round(pack_v * 10).to_bytes(2, "little")
    return frame(time_s, CURRENT_ID, [*data, celsius + 40, 0, 0], **options)


def cell_frame(time_s, group, volts, **options):
    raw = np.round(np.broadcast_to(volts, 3) * 1e4)
    return frame(time_s, CELL_ID, np.array([group, *raw], "<u2").tobytes(), **options)


def reply_frames(time_s, can_id, data):
    """An ISO-TP message, a frame every 10 ms."""
    payloads = [bytes([len(data)]) + data]
    if len(data) > 7:
        payloads = [(0x1000 | len(data)).to_bytes(2) + data[:6]]
        payloads += [
            bytes([0x20 | k % 16]) + data[at : at + 7] for k, at in enumerate(range(6, len(data), 7), 1)
        ]
    return [frame(time_s + k / 100, can_id, payload.ljust(8, b"\xff")) for k, payload in enumerate(payloads)]


def batch(messages):
    return Frames.from_messages(sorted(messages, key=lambda message: message.timestamp))


def joined(pieces):
    return Readings(*(np.concatenate([getattr(piece, f.name) for piece in pieces]) for f in fields(Readings)))


def rows_of(decoder, messages):
    return joined([decoder.feed(batch(messages)), decoder.flush()])


def latest(rows):
    """Each cell's last reading, or NaN."""
    last = len(rows) - 1 - np.isfinite(rows.voltage_v)[::-1].argmax(axis=0)
    return rows.voltage_v[last, np.arange(rows.cells)]


def drive(
    seconds=120, cells=12, latency_s=0.0, snapshot=False, smooth=False, sign=1, pack_cells=None, seed=0
):
    """The frames of a one-RC pack: the current at 50 Hz, and a frame of cells every 0.23 s."""
    rng = np.random.default_rng(seed)
    grid_s = np.arange(0, seconds, 0.01)
    amps = np.repeat(rng.uniform(-100, 100, len(grid_s)), 170)[: len(grid_s)].round(2)
    if smooth:
        amps = (60 * np.sin(0.5 * grid_s) + 40 * np.sin(1.3 * grid_s)).round(2)
    polarisation = np.convolve(amps, 5e-4 * 0.01 / 5 * np.exp(-np.arange(2000) * 0.01 / 5))[: len(amps)]
    volts = 3.7 + 1e-3 * amps + polarisation
    pack_v = volts * (pack_cells or cells)
    messages = [current_frame(grid_s[k], sign * amps[k], pack_v[k], 25) for k in range(0, len(grid_s), 2)]
    for k, sent in enumerate(range(1, len(grid_s), 23)):
        group = k % (cells // 3)
        sampled = np.clip(sent - round(100 * latency_s) - snapshot * 23 * group, 1, len(volts))
        messages.append(cell_frame(grid_s[sent] - 0.005, group, volts[sampled - 1] + rng.normal(0, 5e-4, 3)))
    return sorted(messages, key=lambda message: message.timestamp)


def assert_same(one, other):
    for field in fields(Readings):
        np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name), field.name)


def in_batches(decoder, frames, cuts):
    edges = [0, *sorted(cuts), len(frames)]
    return joined([*(decoder.feed(frames[start:stop]) for start, stop in pairwise(edges)), decoder.flush()])
