"""What a source received, as text that `packwatch replay` reads: a candump log, or else a clean table."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import orjson

from packwatch.records.frames import ERROR, EXTENDED, FD, REMOTE, Frames
from packwatch.records.readings import Readings

Piece = Frames | Readings
_ERROR_BIT = 0x2000_0000


def size_of(piece: Piece) -> int:
    return sum(getattr(getattr(piece, field.name), "nbytes", 0) for field in fields(piece))


def joined(pieces: Sequence[Piece]) -> Piece:
    if frames := [piece for piece in pieces if isinstance(piece, Frames)]:
        return Frames.joined(frames)
    return Readings.joined([piece for piece in pieces if isinstance(piece, Readings)])


def heading(piece: Piece) -> tuple[str, bytes]:
    """The suffix of the file, and what comes before the first piece."""
    if isinstance(piece, Frames):
        return ".log", b""
    cells = (f"cell_{n}_v" for n in range(1, piece.cells + 1))
    sensors = (f"temperature_{n}_c" for n in range(1, piece.temperature_c.shape[1] + 1))
    return ".csv", ",".join(("time_s", "current_a", *cells, *sensors)).encode() + b"\n"


def text(piece: Piece, origin_s: float) -> bytes:
    """`origin_s` is the Unix time at which pack time is 0."""
    time_s = (origin_s + piece.time_s).round(6)
    if isinstance(piece, Readings):
        rows = np.column_stack((time_s, piece.current_a, piece.voltage_v, piece.temperature_c))
        listed = orjson.dumps(rows, option=orjson.OPT_SERIALIZE_NUMPY)
        return listed[2:-2].replace(b"],[", b"\n").replace(b"null", b"") + b"\n"
    channels = ["_".join(name.split()) or "can0" for name in piece.channels]
    digits, width, lines = piece.data.tobytes().hex().upper(), 2 * piece.data.shape[1], []
    columns = (time_s, piece.channel, piece.can_id, piece.flags, piece.length)
    for row, (at, channel, can_id, flags, length) in enumerate(
        zip(*(c.tolist() for c in columns), strict=True)
    ):
        name = f"{can_id | _ERROR_BIT * bool(flags & ERROR):0{8 if flags & (EXTENDED | ERROR) else 3}X}"
        data = (
            "R"
            if flags & REMOTE
            else "#0" * bool(flags & FD) + digits[row * width : row * width + 2 * length]
        )
        lines.append(f"({at:.6f}) {channels[channel]} {name}#{data}\n")
    return "".join(lines).encode()
