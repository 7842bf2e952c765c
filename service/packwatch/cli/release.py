"""`packwatch release`."""

import sys
from typing import Annotated

import typer

from packwatch.cli.storage_options import ConfigFile, Dsn, database_of
from packwatch.common.errors import InputError


def release(
    pack: Annotated[str, typer.Argument(metavar="PACK", help="The pack's name.")],
    config: ConfigFile = None,
    dsn: Dsn = None,
) -> None:
    """Let another site take over a pack in a shared database, with its history."""
    import asyncio

    from packwatch.storage import ownership
    from packwatch.storage.location import opened
    from packwatch.storage.schema import require_schema

    where = database_of(config, None, dsn)
    if not isinstance(where, str):
        raise InputError("only a shared database has sites. Give its URL with --dsn.")

    async def let_go() -> None:
        async with opened(where) as database, database.transaction() as sql:
            await require_schema(sql, database)
            await ownership.release(sql, pack)

    asyncio.run(let_go())
    print(f"Released {pack}. The next daemon to start with that name gets it.", file=sys.stderr)
