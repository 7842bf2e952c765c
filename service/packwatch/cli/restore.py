"""`packwatch restore`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from packwatch.cli.storage_options import ConfigFile, DataDir, Dsn, database_of
from packwatch.common.errors import InputError


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file from `packwatch backup`.")],
    config: ConfigFile = None,
    data_dir: DataDir = None,
    dsn: Dsn = None,
) -> None:
    """Add a backup to a database of either kind. Nothing that is there is overwritten."""
    import asyncio

    from packwatch.storage import backup
    from packwatch.storage.location import opened

    where, lines = database_of(config, data_dir, dsn), _lines(file)

    async def add_all() -> None:
        header = backup.read_header(lines)
        async with opened(where, create=True) as database:
            rows = await backup.restore(database, header, lines, shared=isinstance(where, str))
        packs = ", ".join(pack["name"] for pack in header["packs"])
        print(f"Restored {rows:,} rows of {packs} to {database.name}, unless already there.", file=sys.stderr)

    try:
        asyncio.run(add_all())
    except backup.Damaged as error:
        raise InputError(f"{file}: {error}. Use a whole file from `packwatch backup`.") from None


def _lines(file: Path) -> Iterator[bytes]:
    """The whole file is checked first, since gzip's checksum is at its end."""
    import gzip
    import zlib

    from packwatch.cli.progress import progress
    from packwatch.storage.backup import Damaged

    try:
        with file.open("rb") as raw:
            gzipped = raw.read(2) == b"\x1f\x8b"  # or else a browser has unpacked it
            raw.seek(0)
            stream = gzip.GzipFile(fileobj=raw) if gzipped else raw
            size = 0
            while block := stream.read(1 << 20):
                size += len(block)
            stream.seek(0)
            with progress("Restoring") as report:
                for line in stream:
                    yield line
                    report(stream.tell() / size)
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise Damaged("it is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{file}: cannot read ({error.strerror or error}). Check the path.") from None
