"""What the routes share: the backend, look-ups that answer 404, and a bounded way to the database."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Path, Query
from pydantic import AfterValidator, BeforeValidator
from starlette.exceptions import HTTPException

from packwatch.api import limits
from packwatch.api.backend import Backend
from packwatch.api.settings import ServerSettings
from packwatch.common.errors import suggest
from packwatch.notify.board import Posted
from packwatch.records.state import CellState
from packwatch.storage.reader import Reader, StorageUnavailable


def _restore_plus(text: object) -> object:
    """The + of an offset, typed into a URL as it is, arrives as a space."""
    if isinstance(text, str) and len(text) > 19 and text[-6] == " ":
        return f"{text[:-6]}+{text[-5:]}"
    return text


def _in_utc(moment: datetime) -> datetime:
    if not 1970 <= moment.year < 3000:
        raise ValueError("the year must be from 1970 to 2999")
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


Moment = Annotated[datetime, BeforeValidator(_restore_plus), AfterValidator(_in_utc)]
PackName = Annotated[str, Path(description="The pack's name.")]
CellNumber = Annotated[int, Path(description="The cell's number, from 1.")]
Fields = Annotated[str | None, Query(description="Only these fields, separated by commas.")]


class Context:
    def __init__(self, backend: Backend, settings: ServerSettings) -> None:
        self.backend = backend
        self.settings = settings
        self.streams = 0
        self._queries = 0

    def pack(self, name: str) -> Posted:
        packs = self.backend.board.packs
        if (posted := packs.get(name)) is None:
            hint = suggest(name[:80], packs) if packs else "None is known yet."
            raise HTTPException(404, f"There is no pack {name[:80]!r}. {hint}")
        return posted

    def cell(self, name: str, number: int) -> CellState:
        cells = self.pack(name).state["cells"]
        if not 1 <= number <= len(cells):
            raise HTTPException(404, f"Pack {name!r} has the cells 1 to {len(cells)}.")
        return cells[number - 1]

    @asynccontextmanager
    async def database(self, wait_s: float = limits.DATABASE_WAIT_S) -> AsyncIterator[Reader]:
        if self._queries >= limits.DATABASE_REQUESTS:
            raise HTTPException(429, "Too many requests wait for the database.", {"Retry-After": "1"})
        self._queries += 1
        try:
            async with asyncio.timeout(wait_s):
                yield self.backend.reader
        except (StorageUnavailable, TimeoutError) as error:
            detail = str(error) or f"The database did not answer within {wait_s:g} s."
            raise HTTPException(503, detail, {"Retry-After": "5"}) from None
        finally:
            self._queries -= 1
