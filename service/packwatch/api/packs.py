"""The newest state of packs and cells, from memory."""

import heapq
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.routing import APIRoute

from packwatch.api import limits
from packwatch.api.context import CellNumber, Context, Fields, PackName
from packwatch.api.logbook import replace_cells
from packwatch.api.replies import encoded, problems, reply, selected, selection
from packwatch.common.errors import InputError
from packwatch.records.state import CellState, PackState, PackSummary, Status, WeakCell

_TOML = "application/toml"


class RankedCell(WeakCell):
    """A cell's place among those of every pack."""

    pack: str
    status: Status
    stale: bool
    """Its pack has no fresh readings, so this is what was last known."""


class _DirectRoute(APIRoute):
    """Hands `name` and `fields` over as the texts they are. Validation would nearly double the cost."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        async def handler(request: Request) -> Response:
            fields = request.query_params.get("fields") if request.scope["query_string"] else None
            response: Response = await self.endpoint(request, request.path_params["name"], fields)
            return response

        return handler


def add_routes(app: FastAPI, context: Context) -> None:
    packs = context.backend.board.packs

    async def get_pack(request: Request, name: PackName, fields: Fields = None) -> Response:
        """The pack with its cells. `fields` reaches into the cells too, as in `soc,cells.voltage_v`."""
        return encoded(context.pack(name), selection(fields, PackState)).reply(request)

    app.router.add_api_route(
        "/api/v1/packs/{name}",
        get_pack,
        response_model=PackState,
        responses=problems(404),
        tags=["packs"],
        route_class_override=_DirectRoute,
    )

    @app.get("/api/v1/packs", response_model=list[PackSummary], tags=["packs"])
    async def list_packs(request: Request, fields: Fields = None) -> Response:
        """Every pack, without its cells, in order of name."""
        wanted = selection(fields or ",".join(PackSummary.__annotations__), PackSummary)
        return reply(request, [selected(packs[name].state, wanted) for name in sorted(packs)])

    @app.get(
        "/api/v1/packs/{name}/cells/{n}", response_model=CellState, responses=problems(404), tags=["packs"]
    )
    async def get_cell(request: Request, name: PackName, n: CellNumber, fields: Fields = None) -> Response:
        """One cell."""
        return reply(request, selected(context.cell(name, n), selection(fields, CellState)))

    @app.post(
        "/api/v1/packs/{name}/cells/{n}/reset", status_code=204, responses=problems(404, 409), tags=["packs"]
    )
    async def reset_cell(name: PackName, n: CellNumber) -> None:
        """Forget what was learned of a cell, because it has been replaced. Its history stays."""
        context.cell(name, n)
        await replace_cells(context, name, [n], f"Cell {n}")

    @app.get(
        "/api/v1/packs/{name}/model",
        response_class=Response,
        responses={200: {"content": {_TOML: {"schema": {"type": "string"}}}}, **problems(404, 409)},
        tags=["packs"],
    )
    async def get_model(name: PackName) -> Response:
        """The cell model as the pack has learned it: a file that `model` of another pack can name."""
        context.pack(name)
        try:
            return Response(context.backend.model_file(name), media_type=_TOML)
        except InputError as error:
            raise HTTPException(409, str(error)) from None

    @app.get("/api/v1/weakest", response_model=list[RankedCell], tags=["packs"])
    async def list_weakest(
        request: Request, limit: Annotated[int, Query(ge=1, le=limits.PAGE_SIZE)] = 20
    ) -> Response:
        """The weakest cells across all packs, weakest first, from the ten that each pack names."""
        states = {name: posted.state for name, posted in packs.items()}
        ranked = (
            RankedCell(
                pack=name, status=state["cells"][weak["cell"] - 1]["status"], stale=state["stale"], **weak
            )
            for name, state in sorted(states.items())
            for weak in state["weakest"]
        )
        return reply(request, heapq.nlargest(limit, ranked, key=lambda weak: weak["score"]))
