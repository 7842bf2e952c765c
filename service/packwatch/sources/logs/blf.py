"""Vector's binary logs: containers, mostly compressed, that hold one stream of objects.

python-can's reader loops for ever on an object of size 0 and unpacks without limit, so this one checks
every size before it uses it.
"""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress

from packwatch.common.errors import InputError
from packwatch.records.frames import EXTENDED, FD, REMOTE, Frames
from packwatch.sources.files import InputFile
from packwatch.sources.logs.base import MAX_ID, Damage, Format, Record, error_frame, frames_of, record
from packwatch.sources.stamps import date_s

MAX_OBJECT_BYTES = 32 << 20

_FILE = struct.Struct("<4xL32x8H")  # header size; year, month, weekday, day, hour, minute, second, ms
_OBJECT = struct.Struct("<4sH2xLL")  # signature, header size, size, type
_STAMP = struct.Struct("<L4xQ")  # unit, time
_CONTAINER = struct.Struct("<H14x")  # compression
_CLASSIC = struct.Struct("<HBBL8s")  # channel, flags, length code, identifier, data
_FD = struct.Struct("<HBxL5xBB5x64s")  # channel, flags, identifier, FD flags, length, data
_FD_64 = struct.Struct("<BxBxL4xL19xB4x")  # channel, length, identifier, flags, where the data ends
_IS_CONTAINER, _IS_CLASSIC, _IS_FD, _IS_FD_64, _IS_ERROR, _IS_FD_ERROR = 10, (1, 86), 100, 101, (2, 73), 104
_STORED, _DEFLATED = 0, 2
_TEN_MICROSECONDS = 1
_BATCH_FRAMES = 20_000


def recognise(start: bytes) -> Format | None:
    return Format("Vector BLF", _read) if start.startswith(b"LOGG") and b"\0" in start[:8] else None


def _read(file: InputFile, damage: Damage) -> Iterator[Frames]:
    start_s = _read_header(file)
    records: list[Record] = []
    rest, damaged = b"", 0
    for place, content in _contents(file):
        stream, at = rest + content, 0
        while at + _OBJECT.size + 4 <= len(stream):
            begin = stream.find(b"LOBJ", at, at + 8)  # after padding, which depends on the type
            _, header_size, size, kind = _OBJECT.unpack_from(stream, max(begin, 0))
            if begin < 0 or not _OBJECT.size <= header_size <= size <= MAX_OBJECT_BYTES:
                raise _broken(file, place)
            if begin + size > len(stream):
                break
            at = begin + size
            try:
                if frame := _frame(stream[begin:at], header_size, kind, start_s):
                    records.append(frame)
            except (struct.error, ValueError):
                damaged += 1
                damage.note(f"the container at byte {place:,}")
        rest = stream[at:]
        if len(records) >= _BATCH_FRAMES:
            yield frames_of(records, damaged)
            records, damaged = [], 0
    if cut := bool(rest.strip(b"\0")):
        damage.note("the end, which is cut short")
    yield frames_of(records, damaged + cut)


def _read_header(file: InputFile) -> float:
    """Step over the header, and return the Unix time of the start or 0."""
    if len(file.start) < _FILE.size:
        raise _broken(file, 0)
    size, year, month, _, day, hour, minute, second, millisecond = _FILE.unpack_from(file.start)
    file.rewind()
    if not _FILE.size <= size <= MAX_OBJECT_BYTES or len(file.read(size)) < size:
        raise _broken(file, 0)
    with suppress(ValueError):
        return date_s(f"{year:04}-{month}-{day} {hour}:{minute}:{second}.{millisecond:03}")
    return 0.0


def _contents(file: InputFile) -> Iterator[tuple[int, bytes]]:
    """Each piece of the stream of objects, with its place in the file."""
    unpacked = 0
    while header := file.read(_OBJECT.size):
        place = file.stream.tell() - len(header)
        if len(header) < _OBJECT.size:
            raise _broken(file, place)
        signature, _, size, kind = _OBJECT.unpack(header)
        if signature != b"LOBJ" or not _OBJECT.size + _CONTAINER.size <= size <= MAX_OBJECT_BYTES:
            raise _broken(file, place)
        body = file.read(size - _OBJECT.size + size % 4)[: size - _OBJECT.size]
        if len(body) < size - _OBJECT.size:
            raise _broken(file, place)
        content = _unpack(body) if kind == _IS_CONTAINER else header + body
        if content is None:
            raise _broken(file, place)
        unpacked += len(content)
        file.check_expansion(unpacked, file.bytes_done())
        yield place, content


def _unpack(container: bytes) -> bytes | None:
    (method,), packed = _CONTAINER.unpack_from(container), container[_CONTAINER.size :]
    if method == _STORED:
        return packed
    unpacker = zlib.decompressobj()
    with suppress(zlib.error):
        content = unpacker.decompress(packed, MAX_OBJECT_BYTES)
        if method == _DEFLATED and unpacker.eof:
            return content
    return None


def _frame(whole: bytes, body: int, kind: int, start_s: float) -> Record | None:
    if kind not in (*_IS_CLASSIC, _IS_FD, _IS_FD_64, *_IS_ERROR, _IS_FD_ERROR):
        return None
    unit, ticks = _STAMP.unpack_from(whole, _OBJECT.size)
    time_s = start_s + ticks / (1e5 if unit == _TEN_MICROSECONDS else 1e9)
    if kind in _IS_CLASSIC:
        channel, bits, length, can_id, data = _CLASSIC.unpack_from(whole, body)
        flags = REMOTE * bool(bits & 0x80)
    elif kind == _IS_FD:
        channel, bits, can_id, fd_bits, length, data = _FD.unpack_from(whole, body)
        flags = REMOTE * bool(bits & 0x80) | FD * (fd_bits & 1)
    elif kind == _IS_FD_64:
        channel, length, can_id, bits, end = _FD_64.unpack_from(whole, body)
        flags = REMOTE * bool(bits & 0x10) | FD * bool(bits & 0x1000)
        data = whole[body + _FD_64.size : end or None].ljust(length, b"\0")  # CANoe leaves out final zeros
    else:
        return error_frame(time_s, str(*struct.unpack_from("B", whole, body)))
    data = b"" if flags & REMOTE else data[:length]
    return record(time_s, can_id & MAX_ID, flags | EXTENDED * (can_id >> 31), data, str(channel))


def _broken(file: InputFile, place: int) -> InputError:
    return file.error(
        f"the BLF log is damaged or cut short at byte {place:,}. Copy it again, or keep what comes "
        f"before that byte (head -c {place})."
    )
