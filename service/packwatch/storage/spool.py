"""A capped queue on disk, through which everything passes on its way to the database.

Records are appended to numbered files, and leave only once the database has confirmed them. After a
kill the oldest file is sent again from its start, which the tables' keys make harmless. While the
database keeps up, a file is deleted before the kernel would have written it out, so it wears no flash.

A file is `HEADER`, then records: `MARK`, length, samples and CRC-32 (little-endian uint32), payload.
A finished file has its samples in its name, which shows how many are gone if it is cut short. An empty
file named `N.lost` tells the next run of N samples that a full disk did not take at shutdown.
"""

import errno
import logging
import os
import re
import struct
import threading
import time
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from packwatch.common.errors import InputError
from packwatch.common.paths import sync

log = logging.getLogger(__name__)

VERSION = 2
"""Version 2 adds the BMS's SOC to a record of samples."""
HEADER = b"packwatch spool %d\n" % VERSION
MARK = b"\xf5PW\x1e"
MEMORY_BYTES = 32_000_000
"""What may wait in memory while the disk takes nothing."""
_FRAME = struct.Struct("<4sIII")
_FILE_BYTES = 512_000
_FILE_LIFE_S = 15


class Record(NamedTuple):
    samples: int
    payload: bytes


@dataclass(eq=False)
class _File:
    path: Path
    size: int
    samples: int
    """Those that are not confirmed yet."""
    appended: int = 0
    """The samples that this run has written to it."""
    confirmed: int = 0
    """The offset up to which the database has it."""
    growing: bool = False
    synced: bool = True
    made_s: float = field(default_factory=time.monotonic)


@dataclass(frozen=True)
class Batch:
    records: list[Record]
    file: _File | None = None
    """None if the records come straight from memory."""
    end: int = 0
    damaged: int = 0


class Spool:
    """`put` and the counters never wait. Every other method touches the disk, and belongs in a thread."""

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self.folder, self.limit_bytes = folder, limit_bytes
        self.lost = 0
        self.failure: str | None = None
        """Why the disk takes nothing, while it does not."""
        self._files: deque[_File] = deque()
        self._next_number = 1
        self._disk = threading.Lock()
        self._memory: deque[Record] = deque()
        self._memory_bytes = 0
        self._memory_lock = threading.Lock()

    @property
    def waiting(self) -> int:
        with self._memory_lock:
            in_memory = sum(record.samples for record in self._memory)
            return in_memory + sum(file.samples for file in list(self._files))

    @property
    def waiting_bytes(self) -> int:
        return sum(file.size - file.confirmed for file in list(self._files))

    @property
    def in_memory(self) -> bool:
        return bool(self._memory)

    def put(self, records: list[Record]) -> None:
        with self._memory_lock:
            if self._memory_bytes > MEMORY_BYTES and self.failure:
                self.lost += sum(record.samples for record in records)
            else:
                self._memory.extend(records)
                self._memory_bytes += sum(len(record.payload) for record in records)

    def open(self) -> None:
        """Take up what an earlier run left."""
        for note in self.folder.glob("*.lost"):
            if note.stem.isdecimal():
                log.error("%s entries were lost at the last stop, as %s took nothing", note.stem, self.folder)
                self._count_lost(int(note.stem))
                note.unlink()
        names = (re.fullmatch(r"(\d{12})(?:-(\d+))?\.spool", path.name) for path in self.folder.glob("*"))
        for name in sorted(filter(None, names), key=lambda name: name[0]):
            path = self.folder / name[0]
            with path.open("rb") as stream:
                version = re.match(rb"packwatch spool (\d+)\n", stream.read(32))
            if version and int(version[1]) > VERSION:
                raise InputError(f"{path} was written by a newer packwatch. Upgrade, or move the file away.")
            samples = int(name[2] or _samples_written(path.read_bytes()))
            self._files.append(_File(path, path.stat().st_size, samples))
            self._next_number = int(name[1]) + 1

    def save(self) -> None:
        """Move what is in memory to disk, where it survives a kill."""
        with self._disk:
            try:
                while self._memory:
                    self._append(self._memory[0])
                    self._forget_oldest_in_memory()
                self._keep_to_limit()
            except OSError as error:
                self.failure = f"cannot write to {self.folder}: {error.strerror}"
            else:
                self.failure = None

    def sync(self) -> None:
        """Make what is on disk survive a power cut."""
        with self._disk, suppress(OSError):  # the next save reports a disk that has failed
            if unsynced := [file for file in self._files if file.samples and not file.synced]:
                for path in (*(file.path for file in unsynced), self.folder):
                    sync(path)
                for file in unsynced:
                    file.synced = True

    def oldest(self) -> Batch | None:
        """The next records for the database. They stay until `confirm`."""
        with self._disk:
            for file in self._files:
                if file.confirmed < file.size or file.samples:
                    records = [record for _, record in _unpack(self._read(file))]
                    missing = file.samples - sum(record.samples for record in records)
                    return Batch(records, file, file.size, max(missing, 0))
            if self.failure and self._memory:
                with self._memory_lock:
                    return Batch(list(self._memory)[:100])
            return None

    def confirm(self, batch: Batch) -> None:
        with self._disk:
            if (file := batch.file) is None:
                for record in batch.records:
                    if self._memory and self._memory[0] is record:
                        self._forget_oldest_in_memory()
                return
            samples = sum(record.samples for record in batch.records)
            if file not in self._files:  # dropped at the limit while on its way, so not lost after all
                self._count_lost(-samples)
                return
            if batch.damaged:
                log.error("%s is damaged: %d of its entries are lost", file.path, batch.damaged)
                self._count_lost(batch.damaged)
            file.confirmed, file.samples = batch.end, max(file.samples - samples - batch.damaged, 0)
            self._remove_confirmed(_FILE_LIFE_S)

    def set_aside(self, record: Record) -> None:
        """Count a record that the database will not have as lost, but keep it while there is room."""
        self._count_lost(record.samples)
        with suppress(OSError), (self.folder / "refused").open("ab") as stream:
            if stream.tell() < self.limit_bytes / 10:
                stream.write((b"" if stream.tell() else HEADER) + _pack(record))

    def close(self) -> None:
        """What the disk does not take now is lost."""
        self.save()
        with self._disk:
            self._remove_confirmed(0)
            if self._files:
                self._seal(self._files[-1])
            if lost := sum(record.samples for record in self._memory):
                log.error("%d entries are lost: %s", lost, self.failure)
                self._count_lost(lost)
                while self._memory:
                    self._forget_oldest_in_memory()
                with suppress(OSError):  # a name needs no free block
                    (self.folder / f"{lost}.lost").touch()
        self.sync()

    def _append(self, record: Record) -> None:
        if self._files and self._files[-1].size >= min(_FILE_BYTES, self.limit_bytes / 8):
            self._seal(self._files[-1])
        if not (self._files and self._files[-1].growing):
            self._files.append(_File(self.folder / f"{self._next_number:012}.spool", 0, 0, growing=True))
            self._next_number += 1
        file = self._files[-1]
        data = (b"" if file.size else HEADER) + _pack(record)
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            with open(file.path, "wb", opener=_open_in_place) as stream:
                stream.seek(file.size)
                stream.write(data)
        except OSError:
            with suppress(OSError):  # or the part that a full disk took would pass for a lost record
                os.truncate(file.path, file.size)
            raise
        file.appended += record.samples
        file.size, file.samples, file.synced = file.size + len(data), file.samples + record.samples, False

    def _seal(self, file: _File) -> None:
        if file.growing:
            with suppress(OSError):
                file.path = file.path.rename(file.path.with_stem(f"{file.path.stem}-{file.appended}"))
        file.growing = False

    def _read(self, file: _File) -> bytes:
        try:
            with file.path.open("rb") as stream:
                stream.seek(file.confirmed)
                return stream.read(file.size - file.confirmed)
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.EIO):  # waiting will not bring it back
                return b""
            raise

    def _keep_to_limit(self) -> None:
        while len(self._files) > 1 and sum(file.size for file in self._files) > self.limit_bytes:
            self._files[0].path.unlink(missing_ok=True)
            self._count_lost(self._files.popleft().samples)

    def _remove_confirmed(self, life_s: float) -> None:
        while self._files and (file := self._files[0]).confirmed == file.size and not file.samples:
            if file.growing and time.monotonic() - file.made_s < life_s:
                break
            with suppress(OSError):
                file.path.unlink()
            self._files.popleft()

    def _forget_oldest_in_memory(self) -> None:
        with self._memory_lock:
            self._memory_bytes -= len(self._memory.popleft().payload)

    def _count_lost(self, samples: int) -> None:
        with self._memory_lock:
            self.lost += samples


def _open_in_place(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_TRUNC, 0o600)


def _pack(record: Record) -> bytes:
    checksum = zlib.crc32(record.payload, record.samples)
    return _FRAME.pack(MARK, len(record.payload), record.samples, checksum) + record.payload


def _samples_written(data: bytes) -> int:
    """In a file that was never finished, damaged ones too. Where damage hides their number, at least one."""
    total, end = 0, len(HEADER)
    for start, record in (*_unpack(data), (len(data), Record(0, b""))):
        while end < start:
            mark, length, samples, _ = _FRAME.unpack_from(
                data[end : end + _FRAME.size].ljust(_FRAME.size, b"\0")
            )
            legible = mark == MARK and 0 < samples <= length
            total += samples if legible else 1
            end = end + _FRAME.size + length if legible else start
        total, end = total + record.samples, start + _FRAME.size + len(record.payload)
    return total


def _unpack(data: bytes) -> Iterator[tuple[int, Record]]:
    """Every whole record with its offset, also those after a damaged one."""
    at = 0
    while 0 <= (at := data.find(MARK, at)) <= len(data) - _FRAME.size:
        _, length, samples, checksum = _FRAME.unpack_from(data, at)
        payload = data[at + _FRAME.size : at + _FRAME.size + length]
        if len(payload) == length > 0 and zlib.crc32(payload, samples) == checksum:
            yield at, Record(samples, payload)
            at += _FRAME.size + length
        else:
            at += 1
