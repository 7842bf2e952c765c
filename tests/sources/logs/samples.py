"""The same few frames written in every format, by python-can where it can and by hand where not."""

import can
import numpy as np

from packwatch.records.frames import EXTENDED
from packwatch.sources.logs import read_logs

START_S = 1_772_366_400.0  # 2026-03-01 12:00 UTC
_KINDS = [(0x102, 8), (0x18FF50E5, 8), (0x7BB, 3), (0x036, 1)]
FRAMES = [
    (k * 0.025, can_id, bytes((37 * k + 101 * n) % 256 for n in range(length)))
    for k, (can_id, length) in enumerate(_KINDS * 10)
]


def messages():
    return [
        can.Message(START_S + time_s, can_id, is_extended_id=can_id > 0x7FF, data=data, channel=0)
        for time_s, can_id, data in FRAMES
    ]


def write_with_python_can(path, some=None):
    with can.Logger(path) as writer:
        for message in some or messages():
            writer(message)
    return path


def read(*paths):
    """Each frame as (time, identifier, flags, data, channel), and the number of damaged ones."""
    batches = list(read_logs(paths))
    frames = [
        (b.time_s[k], b.can_id[k], b.flags[k], bytes(b.data[k, : b.length[k]]), b.channels[b.channel[k]])
        for b in batches
        for k in range(len(b))
    ]
    for batch in batches:
        assert not batch.data[np.arange(batch.data.shape[1]) >= batch.length[:, None]].any()
    return frames, sum(batch.damaged for batch in batches)


def assert_are_the_frames(path, start_s=None):
    frames, damaged = read(path)
    assert damaged == 0
    assert [frame[1:4] for frame in frames] == [(i, EXTENDED * (i > 0x7FF), data) for _, i, data in FRAMES]
    time_s = np.array([frame[0] for frame in frames])
    origin_s = time_s[0] if start_s is None else start_s
    np.testing.assert_allclose(time_s - origin_s, [frame[0] for frame in FRAMES], rtol=0, atol=2e-5)


def _text(head, line, end=""):
    def fields(k, time_s, can_id, data):
        extended = can_id > 0x7FF
        return {
            "k": k + 1,
            "t": time_s,
            "unix": START_S + time_s,
            "ms": round(time_s * 1000),
            "tenths": round(time_s * 10_000),
            "step": 0.025 * (k > 0),
            "id": can_id,
            "id3": f"{can_id:08X}" if extended else f"{can_id:03X}",
            "id4": f"{can_id:08X}" if extended else f"{can_id:04X}",
            "x": "x" * extended,
            "sx": "x" if extended else "s",
            "bits": 29 if extended else 11,
            "true": str(extended).lower(),
            "n": len(data),
            "hex": data.hex().upper(),
            "spaced": data.hex(" ").upper(),
            "commas": data.hex(",").upper(),
            "excel": ",".join(f"{byte:X}" for byte in data.ljust(8, b"\0")),
            "prefixed": "".join(f"0x{byte:02X};" for byte in data),
            "decimal": " ".join(map(str, data)),
            "decimals": ",".join(map(str, data)),
            "number": int.from_bytes(data, "little"),
        }

    return head + "".join(line.format(**fields(k, *frame)) + "\n" for k, frame in enumerate(FRAMES)) + end


_ASC = "date Sun Mar 1 12:00:00.000 pm 2026\nbase {} timestamps {}\ninternal events logged\n"
_TRC = ";$FILEVERSION={}\n;$STARTTIME=46082.5\n"
_BUSMASTER = (
    "***BUSMASTER Ver 3.2.2***\n***START DATE AND TIME 1:3:2026 12:0:0:0***\n***{}***\n***{} MODE***\n"
)
_BYTES = ",".join(f"D{n}" for n in range(1, 9))

# name: (format, Unix time of the first frame if the file says, text)
TEXTS = {
    "candump": ("candump log", START_S, _text("", "({unix:.6f}) can0 {id3}#{hex}")),
    "candump-padded": ("candump log", START_S, _text("# a note\n", "({unix:.9f})   can0 {id3}#{hex} R")),
    "screen": ("candump screen", START_S, _text("", " ({unix:.6f})  can0  {id3}   [{n}]  {spaced}   '....'")),
    "screen-dated": (
        "candump screen",
        START_S,
        _text("", " (2026-03-01 12:00:{t:09.6f})  can0  RX - -  {id3}   [{n}]  {spaced}"),
    ),
    "screen-deltas": ("candump screen", 0, _text("", " ({step:010.6f})  can0  {id3}   [{n}]  {spaced}")),
    "asc": (
        "Vector ASC",
        START_S,
        _text(_ASC.format("hex", "absolute"), " {t:.6f} 1 {id:X}{x} Rx d {n} {spaced}"),
    ),
    "asc-decimal-relative": (
        "Vector ASC",
        START_S,
        _text(_ASC.format("dec", "relative"), " {step:.6f} 1 {id}{x} Rx d {n} {decimal} Length = 1"),
    ),
    "asc-wrongly-relative": (
        "Vector ASC",
        START_S,
        _text(_ASC.format("hex", "relative"), " {t:.6f} 1 {id:X}{x} Rx d {n} {spaced}"),
    ),
    "asc-named-german": (
        "Vector ASC",
        START_S,
        _text(
            "date Son Mär 1 12:00:00.000 2026\nbase hex timestamps absolute\n",
            " {t:.6f} 1 Cells Rx d {n} {spaced} Length = 0 BitCount = 0 ID = {id}{x}",
        ),
    ),
    "trc-1.0": (
        "PCAN TRC",
        START_S,
        _text(";  Start time: 01.03.2026 12:00:00.000\n", " {k}) {ms} {id4} {n} {spaced}"),
    ),
    "trc-1.1": ("PCAN TRC", START_S, _text(_TRC.format("1.1"), " {k}) {ms}.0 Rx {id4} {n} {spaced} ")),
    "trc-1.2": ("PCAN TRC", START_S, _text(_TRC.format("1.2"), " {k}) {ms}.000 1 Rx {id4} {n} {spaced}")),
    "trc-1.3": ("PCAN TRC", START_S, _text(_TRC.format("1.3"), " {k}) {ms}.000 1 Rx {id4} - {n} {spaced}")),
    "trc-2.0": (
        "PCAN TRC",
        START_S,
        _text(
            _TRC.format("2.0"), " {k} {ms}.000 DT {id4} Rx {n} {spaced}", " 99 999.000 ST Rx 00 00 00 08\n"
        ),
    ),
    "trc-3.0": (
        "PCAN TRC",
        START_S,
        _text(
            _TRC.format("3.0") + ";$COLUMNS=N,O,T,B,I,d,R,L,D\n", " {k} {ms}.000 DT 1 {id4} Rx - {n} {spaced}"
        ),
    ),
    "busmaster": (
        "BusMaster",
        START_S,
        _text(_BUSMASTER.format("HEX", "SYSTEM"), "12:00:00:{tenths:04} Rx 1 0x{id:03X} {sx} {n} {spaced} "),
    ),
    "busmaster-decimal": (
        "BusMaster",
        START_S,
        _text(_BUSMASTER.format("DEC", "ABSOLUTE"), "00:00:00:{tenths:04} Rx 1 {id} {sx} {n} {decimal}"),
    ),
    "busmaster-by-savvycan": (
        "BusMaster",
        START_S,
        _text(_BUSMASTER.format("HEX", "SYSTEM"), "12:0:0:{ms} Rx 0 {id:08X} {sx} {n} {spaced}"),
    ),
    "crtd": ("CRTD", START_S, _text("1.0 CXX OVMS CRTD\n", "{unix:.6f} 2R{bits} {id:X} {spaced}")),
    "microchip": (
        "Microchip CAN BUS Analyzer",
        0,
        _text("//--\nMicrochip\n//--\n", "{ms};RX;0x{id:X};{n};{prefixed}"),
    ),
    "can-hacker": (
        "CAN-Hacker TRC",
        0,
        _text("@ TEXT @ 3 @ 64 @\n", "0,{ms:03}000\t1\t00000004\t{id3}\t{n}\t{spaced}\t00000000\t").replace(
            "\n", "\r"
        ),
    ),
    "savvycan": (
        "SavvyCAN CSV",
        0,
        _text(
            f"Time Stamp,ID,Extended,Dir,Bus,LEN,{_BYTES}\n", "{tenths}00,{id:08X},{true},Rx,0,{n},{commas},"
        ),
    ),
    "savvycan-resaved": (
        "SavvyCAN CSV",
        0,
        _text(f"Time Stamp,ID,Extended,Bus,LEN,{_BYTES}\n", "{tenths}00,{id:X},{true},0,{n},{excel}").upper(),
    ),
    "canedge": (
        "delimited log",
        START_S,
        _text("TimestampEpoch;BusChannel;ID;DLC;DataLength;DataBytes\n", "{unix:.4f};1;{id:X};{n};{n};{hex}"),
    ),
    "cl2000": (
        "delimited log",
        None,
        _text("# Logger\nTimestamp;Type;ID;Data\n", "01T120000{ms:03};0;{id:x};{hex}"),
    ),
    "dated": (
        "delimited log",
        START_S,
        _text("data,can_id,timestamp\n", '"{spaced}",0x{id:X},2026-03-01T13:00:{t:06.3f}+01:00'),
    ),
    "decimal": ("delimited log", 0, _text(f"Time (ms),id,DLC,{_BYTES}\n", "{ms},{id},{n},{decimals}")),
    "one-number": (
        "delimited log",
        None,
        _text(
            "Recv time , ID , DLC, data , float[1], float[0]\n",
            "22:51:{t:06.3f} , 0x0x{id:X} , {n}, 0x{number:016X} , 0, 0",
        ),
    ),
    "spaces": ("delimited log", 0, _text("Time ID DLC Data Comment\n", "{t:06.3f} {id3} {n} {spaced}")),
}
