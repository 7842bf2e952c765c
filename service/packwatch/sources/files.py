"""A log or a table on disk, streamed in blocks of whole lines and held to the limits."""

import codecs
import gzip
import stat
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO, Self, cast

from packwatch.common.errors import InputError
from packwatch.common.text import GZIP_MAGIC, decode, unreadable, wide_encoding

MAX_FILE_BYTES = 1 << 40
MAX_LINE_BYTES = 1 << 20
MAX_EXPANSION = 500
"""Bytes unpacked per byte of file, once past `FREE_EXPANSION_BYTES`. Real logs reach about 20."""
FREE_EXPANSION_BYTES = 16 << 20
BLOCK_BYTES = 2 << 20

Progress = Callable[[float], object]
Paths = Path | str | Iterable[Path | str]

_ARCHIVES = {
    b"7z\xbc\xaf": "7z",
    b"Rar!": "RAR",
    b"\xfd7zXZ": "xz",
    b"BZh9": "bzip2",
    b"\x28\xb5\x2f\xfd": "zstd",
}


class InputFile:
    """A file that can be read from its start any number of times, gzipped or not."""

    stream: BinaryIO
    """The unpacked bytes, for a library that reads them itself."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        try:
            status = self.path.stat()
            if not stat.S_ISREG(status.st_mode):
                kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
                raise InputError(f"{path}: is {kind}. Name a file.")
            self._disk = self.path.open("rb")
            self.gzipped = self._disk.read(2) == GZIP_MAGIC
        except OSError as error:
            raise unreadable(self.path, error) from None
        self.size = status.st_size
        try:
            self.rewind()
            self.start = self.read(512)
            self._check_kind()
        except InputError:
            self._disk.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._disk.close()

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def bytes_done(self) -> int:
        return self._disk.tell()

    def rewind(self) -> None:
        self._disk.seek(0)
        self.stream = cast(BinaryIO, gzip.GzipFile(fileobj=self._disk)) if self.gzipped else self._disk

    def read(self, count: int) -> bytes:
        try:
            data = self.stream.read(count)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise self.error(
                f"the gzip data is damaged or cut short near byte {self.bytes_done():,}. "
                "Copy the file again, or unpack what is left of it with zcat."
            ) from None
        except OSError as error:
            raise unreadable(self.path, error) from None
        self.check_expansion(self.stream.tell(), self.bytes_done())
        return data

    def check_expansion(self, unpacked_bytes: int, packed_bytes: int) -> None:
        if unpacked_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_bytes):
            raise self.error(
                f"unpacks to more than {MAX_EXPANSION} times its size, which no real recording does. "
                "If you trust it, unpack it first."
            )

    def blocks(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """Whole lines, each ended by a line feed except perhaps the last. ASCII stands for itself."""
        rest = b""
        for piece in self._pieces(size):
            end = piece.rfind(b"\n") + 1
            if end:
                block, rest = b"".join((rest, memoryview(piece)[:end])), piece[end:]
                self._check_lines(block)
                yield block
            else:
                rest += piece
            self._check_lines(rest)
        if rest := rest.rstrip(b"\0\x1a"):
            yield rest

    def first_lines(self, size: int = 1 << 16) -> list[str]:
        """The lines in about the first `size` bytes."""
        with closing(self._pieces(size)) as pieces:
            data = next(pieces, b"")
            data = data[: data.rfind(b"\n") + 1] or data if next(pieces, b"") else data
        return decode(data).split("\n")

    def _pieces(self, size: int) -> Generator[bytes, None, None]:
        self.rewind()
        encoding = wide_encoding(self.start)
        decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        mark, after_return = codecs.BOM_UTF8, False
        while piece := self.read(size):
            if decoder:
                piece = decoder.decode(piece).encode()
            piece, mark = piece.removeprefix(mark), b""
            if after_return:
                piece = piece.removeprefix(b"\n")
            after_return = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield piece

    def _check_lines(self, block: bytes) -> None:
        start = 0
        while len(block) - start > MAX_LINE_BYTES:
            start = block.rfind(b"\n", start, start + MAX_LINE_BYTES + 1) + 1
            if not start:
                raise self.error(
                    f"has a line longer than {MAX_LINE_BYTES >> 20} MiB, the limit, before byte "
                    f"{self.stream.tell():,}. Check that it is a log or a table."
                )

    def _check_kind(self) -> None:
        if not self.start:
            raise self.error("is empty. Check that it is the right file.")
        if self.size > MAX_FILE_BYTES:
            raise self.error(f"is larger than {MAX_FILE_BYTES >> 40} TiB, the limit. Split it.")
        for magic, kind in _ARCHIVES.items():
            if self.start.startswith(magic):
                raise self.error(f"is a {kind} archive. Unpack it first: only gzip is read directly.")


def in_turn(paths: Paths, progress: Progress | None) -> Iterator[tuple[InputFile, Callable[[], None]]]:
    """Each file open in turn, with a function that reports the share of all bytes done.

    Every file is tried first, so that a mistyped last name does not end a long run.
    """
    names = [paths] if isinstance(paths, Path | str) else list(paths)
    sizes = []
    for name in names:
        with InputFile(name) as file:
            sizes.append(file.size)
    for index, name in enumerate(names):
        with InputFile(name) as file:

            def report(file: InputFile = file, before: int = sum(sizes[:index])) -> None:
                if progress:
                    progress(min(1.0, (before + file.bytes_done()) / sum(sizes)))

            yield file, report
    if progress:
        progress(1.0)
