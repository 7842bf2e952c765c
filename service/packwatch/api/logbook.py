"""A pack's cycles, notes and trends, and the replacing of a module."""

import logging
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated

from fastapi import FastAPI, Path, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException
from typing_extensions import TypedDict

from packwatch.api import limits
from packwatch.api.context import CellNumber, Context, Moment, PackName
from packwatch.api.replies import problems, reply
from packwatch.common.errors import InputError
from packwatch.records.cycles import DatedCycle
from packwatch.records.notes import Note, new_note
from packwatch.storage.records import EPOCH
from packwatch.storage.trends import Trends

log = logging.getLogger(__name__)

Limit = Annotated[int, Query(ge=1, le=limits.HISTORY_POINTS)]
_END = datetime(3000, 1, 1, tzinfo=UTC)


class CycleList(TypedDict):
    cycles: list[DatedCycle]


class NoteList(TypedDict):
    notes: list[Note]


class NewNote(BaseModel):
    model_config = ConfigDict(extra="forbid")

    text: str = Field(max_length=limits.NOTE_CHARACTERS, pattern=r"^\s*[^\s\x00][^\x00]*$")
    cells: list[Annotated[int, Field(strict=True)]] = Field([], description="Leave out for the whole pack.")


async def replace_cells(context: Context, pack: str, cells: Sequence[int], subject: str) -> None:
    """Forget what was learned of them, and leave a note of it."""
    try:
        await context.backend.reset_cells(pack, cells)
    except InputError as error:
        raise HTTPException(409, str(error)) from None
    context.backend.add_note(new_note(pack, time.time(), "replacement", cells, f"{subject} was replaced."))
    log.info("%s of pack %s was reset", subject, pack)


def add_routes(app: FastAPI, context: Context) -> None:
    errors, pack = problems(404, 429, 503), "/api/v1/packs/{name}"

    @app.get(f"{pack}/cycles", response_model=CycleList, responses=errors, tags=["history"])
    async def list_cycles(
        request: Request,
        name: PackName,
        start: Moment | None = None,
        end: Moment | None = None,
        limit: Limit = 100,
    ) -> Response:
        """Each charge and discharge that began in the period, the newest first."""
        context.pack(name)
        async with context.database() as reader:
            return reply(
                request, CycleList(cycles=await reader.cycles(name, start or EPOCH, end or _END, limit))
            )

    @app.get(f"{pack}/trends", response_model=Trends, responses=errors, tags=["history"])
    async def get_pack_trends(request: Request, name: PackName) -> Response:
        """The typical cell's capacity and resistance, and the spread of SOC, day by day."""
        context.pack(name)
        async with context.database() as reader:
            return reply(request, await reader.trends(name, None, {}))

    @app.get(f"{pack}/cells/{{n}}/trends", response_model=Trends, responses=errors, tags=["history"])
    async def get_cell_trends(request: Request, name: PackName, n: CellNumber) -> Response:
        """One cell beside the typical one, day by day, and when it will reach the critical level."""
        context.cell(name, n)
        rules = context.backend.rules(name)
        async with context.database() as reader:
            found = await reader.trends(
                name, n, {kind: rules[kind].critical for kind in ("low_capacity", "high_resistance")}
            )
        return reply(request, found)

    @app.get(f"{pack}/notes", response_model=NoteList, responses=errors, tags=["notes"])
    async def list_notes(
        request: Request,
        name: PackName,
        start: Moment | None = None,
        end: Moment | None = None,
        cell: Annotated[int | None, Query(ge=1, le=1_000_000, description="With the whole pack's.")] = None,
        limit: Limit = 100,
    ) -> Response:
        """Notes and replacements, the newest first."""
        context.pack(name)
        async with context.database() as reader:
            notes = await reader.notes(name, start or EPOCH, end or _END, limit, cell)
        return reply(request, NoteList(notes=notes))

    @app.post(f"{pack}/notes", status_code=201, responses=errors | problems(400, 413), tags=["notes"])
    async def add_note(name: PackName, body: NewNote) -> Note:
        """Leave a note. A daemon keeps it while the database is away, and lists it once it is stored."""
        count = context.pack(name).state["cell_count"]
        if not all(1 <= cell <= count for cell in body.cells):
            raise HTTPException(422, f"cells: pack {name!r} has the cells 1 to {count}.")
        note = new_note(name, time.time(), "note", body.cells, body.text)
        if not context.backend.add_note(note):
            async with context.database() as reader:
                await reader.add_note(note)
        return note

    @app.post(f"{pack}/modules/{{m}}/reset", status_code=204, responses=problems(404, 409), tags=["packs"])
    async def reset_module(name: PackName, m: Annotated[int, Path(description="From 1.")]) -> None:
        """Forget what was learned of a module's cells, because it has been replaced. Their history stays."""
        modules = context.pack(name).state["modules"]
        if not 1 <= m <= len(modules):
            has = f"the modules 1 to {len(modules)}" if modules else "no modules. Set cells_per_module"
            raise HTTPException(404, f"Pack {name!r} has {has}.")
        await replace_cells(context, name, modules[m - 1]["cells"], f"Module {m}")
