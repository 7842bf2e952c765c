"""`packwatch export`."""

import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from packwatch.cli.storage_options import ConfigFile, DataDir, Dsn, database_of, writing
from packwatch.common.errors import InputError

log = logging.getLogger(__name__)


def export(
    config: ConfigFile = None,
    data_dir: DataDir = None,
    dsn: Dsn = None,
    pack: Annotated[list[str] | None, typer.Option(help="Only this pack. May be repeated.")] = None,
    cell: Annotated[
        list[int] | None,
        typer.Option(min=1, max=1_000_000, metavar="N", help="Only this cell. May be repeated."),
    ] = None,
    start: Annotated[str | None, typer.Option(help="As 2026-03-01 or 2026-03-01T12:00, in UTC.")] = None,
    end: Annotated[
        str | None, typer.Option(help="The last instant. A date alone means that day's end.")
    ] = None,
    every: Annotated[
        Literal["sample", "minute", "hour"], typer.Option(help="Minutes and hours are kept for longer.")
    ] = "sample",
    rows: Annotated[
        Literal["cells", "pack", "alerts", "cycles", "notes"],
        typer.Option(help="A row for each cell, for the pack, or for each alert, cycle or note."),
    ] = "cells",
    out: Annotated[
        Path | None, typer.Option(help="A file in place of standard output, gzipped if it ends in .gz.")
    ] = None,
) -> None:
    """Write stored history as CSV, whether or not the daemon is running."""
    import asyncio

    from packwatch.storage.export import Selection, csv_pieces
    from packwatch.storage.location import opened

    first = _instant("--start", start, "T00:00") or Selection.start
    last = _instant("--end", end, "T23:59:59.999") or Selection.end
    if start and end and last < first:
        raise InputError(f"--end ({end}) is before --start ({start}). Swap them.")
    if cell and rows == "pack":
        raise InputError("--rows pack has no cells to choose from. Leave out --cell.")
    selection = Selection(rows, every, pack or (), sorted(set(cell or ())), first, last)
    where = database_of(config, data_dir, dsn)

    async def write_all() -> None:
        async with opened(where) as database:
            with writing(out, gzipped=out is not None and out.suffix == ".gz") as write:
                pieces = 0
                async for piece in csv_pieces(database, selection):
                    write(piece.encode())
                    pieces += 1
                if pieces == 1:
                    hint = " Older history is kept as --every minute or hour." * (every == "sample")
                    log.warning("Nothing stored matches.%s", hint if rows in ("cells", "pack") else "")

    asyncio.run(write_all())


def _instant(flag: str, text: str | None, time_of_a_date: str) -> datetime | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text + time_of_a_date if len(text) <= len("2026-03-01") else text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag} {text!r} is not a time. Write it as 2026-03-01, 2026-03-01T12:00 or with +01:00 after."
        ) from None
