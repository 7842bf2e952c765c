"""The WebSocket. Each client is sent the newest state whenever it can take one, so nothing queues."""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import FastAPI, Query, WebSocket, WebSocketDisconnect

from packwatch.api import limits
from packwatch.api.access import refuse
from packwatch.api.context import Context, Fields, PackName
from packwatch.api.replies import Selection, encoded, selection
from packwatch.notify.board import Board
from packwatch.records.state import PackState


async def _send_states(
    socket: WebSocket, board: Board, name: str, wanted: Selection | None, every_s: float
) -> None:
    posted = None
    with suppress(WebSocketDisconnect):
        while True:
            posted = await board.newer(name, posted)
            await socket.send_text(encoded(posted, wanted).text)
            if every_s:
                await asyncio.sleep(every_s)


def add_routes(app: FastAPI, context: Context) -> None:
    @app.websocket("/api/v1/packs/{name}/stream")
    async def stream(
        socket: WebSocket,
        name: PackName,
        fields: Fields = None,
        every_s: Annotated[float, Query(ge=0, le=3600)] = 0,
    ) -> None:
        context.pack(name)
        wanted = selection(fields, PackState)
        if context.streams >= (most := limits.most_streams(context.settings.max_streams)):
            limit = (
                "server.max_streams" if most == context.settings.max_streams else "the limit of open files"
            )
            detail = f"There are {most} streams already. Close one, or raise {limit}."
            await socket.send_denial_response(refuse(429, detail, {"Retry-After": "5"}))
            return
        context.streams += 1
        try:
            await socket.accept("bearer" if "bearer" in socket.scope["subprotocols"] else None)
            async with asyncio.TaskGroup() as tasks:
                sending = tasks.create_task(
                    _send_states(socket, context.backend.board, name, wanted, every_s)
                )
                while (await socket.receive())["type"] != "websocket.disconnect":
                    pass
                sending.cancel()
        finally:
            context.streams -= 1
