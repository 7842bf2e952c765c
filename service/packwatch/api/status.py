"""How the process itself is doing, for orchestrators and Prometheus, and what the caller may do."""

import asyncio
from typing import Literal

from fastapi import FastAPI, Request, Response
from typing_extensions import TypedDict

from packwatch.api.access import Right, right_of
from packwatch.api.context import Context
from packwatch.api.metrics import CONTENT_TYPE, exposition


class Liveness(TypedDict):
    status: Literal["ok"]


class Readiness(TypedDict):
    ready: bool
    problems: list[str]
    """What is wrong, a sentence each."""


class ServerInfo(TypedDict):
    version: str
    problems: list[str]
    """As in `/readyz`."""
    token_required: bool
    read_only: bool
    """The caller's token can change nothing."""


def add_routes(app: FastAPI, context: Context) -> None:
    backend = context.backend

    @app.get("/healthz", tags=["service"])
    async def get_liveness() -> Liveness:
        """Answers for as long as the process does. Needs no token."""
        return Liveness(status="ok")

    @app.get("/readyz", responses={503: {"model": Readiness}}, tags=["service"])
    async def get_readiness(request: Request, response: Response) -> Readiness:
        """503 unless every bus, task and the database work. Needs no token, except to see the reasons."""
        if problems := backend.problems():
            response.status_code = 503
            if right_of(request.scope) is Right.NONE:
                problems = ["Send the token to see what is wrong."]
        return Readiness(ready=not problems, problems=problems)

    @app.get(
        "/metrics",
        response_class=Response,
        responses={200: {"content": {"text/plain": {}}}},
        tags=["service"],
    )
    async def get_metrics(cells: bool = True) -> Response:
        """Prometheus's text format. `cells=false` leaves out the series that exist once for each cell."""
        states = [posted.state for posted in backend.board.packs.values()]
        ready = not backend.problems()
        # A fleet's worth takes long enough to hold up the streams, and posted states never change.
        text = await asyncio.to_thread(exposition, states, backend.counters(), ready, context.streams, cells)
        return Response(text, media_type=CONTENT_TYPE)

    @app.get("/api/v1/server", tags=["service"])
    async def get_server(request: Request) -> ServerInfo:
        """How the server is, and what the caller may do."""
        return ServerInfo(
            version=app.version,
            problems=backend.problems(),
            token_required=bool(context.settings.token),
            read_only=right_of(request.scope) is Right.READ,
        )
