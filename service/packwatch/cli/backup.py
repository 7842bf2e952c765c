"""`packwatch backup`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from packwatch.cli.storage_options import ConfigFile, DataDir, Dsn, database_of, writing


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to write it, such as rig.backup.gz.")],
    config: ConfigFile = None,
    data_dir: DataDir = None,
    dsn: Dsn = None,
) -> None:
    """Copy all stored history and alerts to one file, whether or not the daemon is running."""
    import asyncio
    from contextlib import aclosing

    from packwatch.storage.backup import backup_lines
    from packwatch.storage.location import opened

    where = database_of(config, data_dir, dsn)

    async def write_all() -> None:
        async with opened(where) as database, aclosing(backup_lines(database)) as lines:
            with writing(file, gzipped=True) as write:
                async for line in lines:
                    write(line)
            print(f"Backed up {database.name} to {file}.", file=sys.stderr)

    asyncio.run(write_all())
