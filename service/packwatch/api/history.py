"""Stored samples of a pack or a cell, as columns."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

from fastapi import FastAPI, Query, Request, Response
from starlette.exceptions import HTTPException

from packwatch.api import limits
from packwatch.api.context import CellNumber, Context, Fields, Moment, PackName
from packwatch.api.replies import problems, reply, selected, selection
from packwatch.storage.history import CellHistory, PackHistory

Start = Annotated[
    Moment | None, Query(description="UTC unless it has an offset. Default: `end` less an hour.")
]
End = Annotated[Moment | None, Query(description="Default: now.")]
Points = Annotated[
    int, Query(ge=1, le=limits.HISTORY_POINTS, description="More samples than this come back in buckets.")
]


def _period(start: datetime | None, end: datetime | None) -> tuple[datetime, datetime]:
    end = end or datetime.now(UTC)
    start = start or end - timedelta(hours=1)
    if start > end:
        raise HTTPException(422, "start: it is later than end, which is now unless it is given.")
    if end - start > limits.HISTORY_RANGE:
        days = limits.HISTORY_RANGE.days
        raise HTTPException(422, f"start: the range is over {days} days. Ask for it in parts.")
    return start, end


def add_routes(app: FastAPI, context: Context) -> None:
    errors = problems(404, 429, 503)

    @app.get("/api/v1/packs/{name}/history", response_model=PackHistory, responses=errors, tags=["history"])
    async def get_pack_history(
        request: Request,
        name: PackName,
        start: Start = None,
        end: End = None,
        points: Points = 1000,
        fields: Fields = None,
    ) -> Response:
        """The pack's figures over a period."""
        context.pack(name)
        period, wanted = _period(start, end), selection(fields, PackHistory)
        async with context.database() as reader:
            columns = await reader.pack_history(name, *period, points)
        return reply(request, selected(columns, wanted))

    @app.get(
        "/api/v1/packs/{name}/cells/{n}/history",
        response_model=CellHistory,
        responses=errors,
        tags=["history"],
    )
    async def get_cell_history(
        request: Request,
        name: PackName,
        n: CellNumber,
        start: Start = None,
        end: End = None,
        points: Points = 1000,
        fields: Fields = None,
    ) -> Response:
        """One cell's figures over a period, beside those of the pack's median cell."""
        context.cell(name, n)
        period, wanted = _period(start, end), selection(fields, CellHistory)
        async with context.database() as reader:
            columns = await reader.cell_history(name, n, *period, points)
        return reply(request, selected(columns, wanted))
