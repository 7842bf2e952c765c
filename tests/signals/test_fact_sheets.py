"""Profiles that no log has confirmed, on frames packed by hand from each protocol's description."""

import struct

import numpy as np
import pytest

from tests.signals.bus import decoder_for, frame, latest, reply_frames, rows_of

MV = (3300 + 20 * (np.arange(192) * 7 % 37)).tolist()


def threes(cells):
    return [(k, MV[k : min(k + 3, cells)]) for k in range(0, cells, 3)]


def replies(can_id, payloads):
    return [(can_id, each.data) for payload in payloads for each in reply_frames(0, can_id, payload)]


def fd_replies(can_id, payloads):
    """A single frame of CAN FD has its length in a byte of its own."""
    return [(can_id, (bytes([0, len(payload)]) + payload).ljust(64, b"\xaa")) for payload in payloads]


def jk():
    yield 0x2F4, struct.pack("<HHB3x", 528, 4125, 50)
    yield 0x18F228F4, bytes([0, 71, 72, 99, 0, 0, 0, 0])
    yield from ((0x18E028F4 + (k << 16), struct.pack("<4H", *MV[4 * k : 4 * k + 4])) for k in range(4))


def daly():
    yield 0x18904001, struct.pack(">4H", 528, 0, 30_125, 500)
    yield 0x18964001, bytes([1, 61, 62, 0, 0, 0, 0, 0])
    yield from ((0x18954001, struct.pack(">B3Hx", k // 3 + 1, *mv)) for k, mv in threes(18))


def vesc():
    yield 39 << 8 | 104, struct.pack(">ff", 99, 12.5)
    yield 38 << 8 | 104, struct.pack(">ff", 52.8, 0)
    yield 45 << 8 | 104, struct.pack(">4xB3x", 128)
    yield 43 << 8 | 104, struct.pack(">BB2h", 0, 2, 2100, 2200)
    yield 42 << 8 | 104, (16 << 56 | 1 << 9).to_bytes(8)
    yield from ((41 << 8 | 104, struct.pack(f">BB{len(mv)}h", k, 16, *mv)) for k, mv in threes(16))


def mg():
    yield 0x3AC, struct.pack(">4H", 0, 500, 0xF000 | 1440, 20_250)
    yield 0x3AC, bytes(8)
    yield from ((0x3BE, struct.pack(">xBHxB2x", 61 + k % 2, MV[k] - 1000, k)) for k in range(96))


def zoe_1():
    yield 0x155, struct.pack(">xHxH2x", 0xF000 | 1950, 20_000)
    sensors = b"".join(bytes([0, 0, 61 + k]) for k in range(12))
    cells = [b"\x61\x41" + struct.pack(">62H", *MV[:62]), b"\x61\x42" + struct.pack(">34H", *MV[62:96])]
    yield from replies(0x7BB, [b"\x61\x04" + sensors, *cells])


def zoe_2():
    asked = [each for each in range(0x9021, 0x9084) if each not in (0x9040, 0x9060, 0x9080)]
    values = {0x9001: 5000, 0x925D: 32_240, 0x9131: 976, 0x9132: 992}
    values |= {each: round(mv * 1.024) for each, mv in zip(asked, MV, strict=False)}
    yield from replies(0x18DAF1DB, [struct.pack(">BHH", 0x62, *each) for each in values.items()])


def atto_3():
    yield 0x444, struct.pack("<HHxB2x", 0xF000 | 420, 5125, 50)
    yield 0x43C, bytes([0, 61, 62, 255, 255, 255, 255, 0])
    yield from (
        (0x43D, struct.pack("<B3Hx", k // 3, *(0xF000 | each for each in mv))) for k, mv in threes(126)
    )


def meb(can_id=0x1C42007B):
    yield 0x0CF, (16_175 << 24 | 1440 << 52).to_bytes(8, "little")
    yield 0x0CF, (7 << 16 | 16_000 << 24).to_bytes(8, "little")
    yield 0x12DD54D1, (1000 << 17).to_bytes(8, "little")
    yield 0x12DD54D1, (0xFFFE << 48 | 300 << 17).to_bytes(8, "little")
    yield 0x16A954E8, bytes([0xF0, 122, 124]).ljust(64, b"\xfd")
    yield from replies(can_id, [struct.pack(">BHH", 0x62, 0x1E40 + k, MV[k] - 1000) for k in range(108)])


def e_gmp(frames=replies):
    steps = bytes(mv // 20 for mv in MV)
    payloads = [b"\x62\x01\x01" + struct.pack(">4xB5xhHbb", 100, 125, 7200, 21, 18)]
    payloads += [
        bytes([0x62, 1, n, 0, 0, 0, 0]) + steps[32 * k :][:32] for k, n in enumerate(b"\2\3\4\n\v\f")
    ]
    return frames(0x7EC, payloads)


def decoded(profile, cells, sent):
    sign = {"current_positive": "discharge"} if profile in ("jk", "daly") else {}
    decoder = decoder_for(None, cells, capacity_ah=100, profile=profile, **sign)
    return rows_of(decoder, [frame(k / 1000, can_id, data) for k, (can_id, data) in enumerate(sent)])


@pytest.mark.parametrize(
    ("profile", "cells", "sent", "pack_v", "celsius"),
    [
        ("jk", 16, jk, 52.8, [21, 22]),
        ("daly", 16, daly, 52.8, [21, 22]),
        ("vesc", 16, vesc, 52.8, [21, 22]),
        ("mg-zs", 96, mg, 360, [21, 22]),
        ("renault-zoe-1", 96, zoe_1, np.nan, [21, 22]),
        ("renault-zoe-2", 96, zoe_2, np.nan, [21, 22]),
        ("byd-atto-3", 126, atto_3, 420, [21, 22]),
        ("vw-meb", 108, meb, 360, [21, 22]),
        ("hyundai-e-gmp", 192, e_gmp, 720, [21]),
        ("hyundai-e-gmp", 192, lambda: e_gmp(fd_replies), 720, [21]),
    ],
)
def test_a_discharge_of_12_5_amperes(profile, cells, sent, pack_v, celsius):
    rows = decoded(profile, cells, sent())
    assert latest(rows) == pytest.approx(np.array(MV[:cells]) / 1e3, abs=5e-4)
    assert (rows.current_a[-1], rows.pack_voltage_v[-1]) == pytest.approx((-12.5, pack_v), nan_ok=True)
    assert rows.temperature_c[-1, :2] == pytest.approx(celsius)
    assert rows.bms_soc[-1] == pytest.approx(0.5, abs=0.002)


def test_meb_on_classic_can():
    assert latest(decoded("vw-meb-classic", 84, meb(0x17FE007B))) == pytest.approx(np.array(MV[:84]) / 1e3)


def test_vesc_says_which_cell_is_bled():
    assert np.flatnonzero(decoded("vesc", 16, vesc()).balancing[-1]).tolist() == [9]
