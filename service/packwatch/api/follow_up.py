"""What to do with one alert: see the evidence, fetch its recording, or snooze it."""

import asyncio
from typing import Annotated

from fastapi import FastAPI, Path, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException
from starlette.responses import StreamingResponse

from packwatch.api import limits
from packwatch.api.context import Context
from packwatch.api.replies import problems, reply
from packwatch.common.errors import InputError
from packwatch.health.evidence import Evidence, evidence, flagged_cells, has_plot
from packwatch.records.state import Alert
from packwatch.storage.recordings import unpacked

AlertId = Annotated[str, Path(pattern=r"^[^\x00-\x1f]+$")]
FirstCell = Annotated[int | None, Query(description="One of the alert's cells, to be sure that it is shown.")]


class Snooze(BaseModel):
    model_config = ConfigDict(extra="forbid")

    for_s: float = Field(ge=0, le=limits.SNOOZE_S, strict=True, description="0 ends a snooze.")


def add_routes(app: FastAPI, context: Context) -> None:
    backend, route = context.backend, "/api/v1/alerts/{id}"

    @app.get(f"{route}/evidence", response_model=Evidence, responses=problems(404, 429, 503), tags=["alerts"])
    async def get_evidence(request: Request, id: AlertId, cell: FirstCell = None) -> Response:
        """The stored voltages behind a diagnosis, ready to plot."""
        async with context.database() as reader:
            alert = next((each for each in backend.alerts() if each["id"] == id), None) or await reader.alert(
                id
            )
            if alert is None:
                raise HTTPException(404, "There is no alert with that id.")
            if not has_plot(alert):
                raise HTTPException(404, "Only a diagnosis of cells has a plot. See this alert's history.")
            measured = await reader.measured(alert, cell)
        posted = backend.board.packs.get(alert["pack"])
        flagged = flagged_cells(posted.state) if posted else []
        return reply(request, await asyncio.to_thread(evidence, alert, measured, None, flagged, cell))

    @app.get(
        f"{route}/recording",
        response_class=StreamingResponse,
        responses={200: {"content": {"text/plain": {}}}} | problems(404, 409),
        tags=["alerts"],
    )
    async def get_recording(id: AlertId) -> Response:
        """What was received around the alert, for `packwatch replay`: a candump log, or a clean table."""
        try:
            path = await backend.recording(id)
        except InputError as error:
            raise HTTPException(409, str(error)) from None
        if path is None:
            raise HTTPException(
                404, "No recording of that alert is kept. The oldest go at storage.recordings_limit_mb."
            )
        name = f"packwatch-{path.parent.name[:8]}{path.suffixes[0]}"
        headers = {
            "content-disposition": f'attachment; filename="{name}"',
            "cache-control": "private, no-store",
        }
        return StreamingResponse(unpacked(path), headers=headers, media_type="text/plain")

    @app.post(f"{route}/snooze", responses=problems(400, 404, 409, 413), tags=["alerts"])
    async def snooze_alert(id: AlertId, body: Snooze) -> Alert:
        """Send nothing about an open alert for a time, unless it gets worse. It is sent again afterwards."""
        try:
            alert = backend.snooze(id, body.for_s)
        except InputError as error:
            raise HTTPException(409, str(error)) from None
        if alert is None:
            raise HTTPException(404, "No open alert has that id.")
        return alert
