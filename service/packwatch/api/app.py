"""The ASGI application, put together."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from pydantic import ConfigDict, TypeAdapter
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import HTTPConnection
from starlette.responses import Response
from starlette.types import ASGIApp

from packwatch.api import alerts, follow_up, history, logbook, packs, pages, status, stream
from packwatch.api.access import Gate, refuse
from packwatch.api.backend import Backend
from packwatch.api.context import Context
from packwatch.api.replies import problems
from packwatch.api.settings import ServerSettings
from packwatch.health.evidence import Evidence
from packwatch.records.state import PackState, PackSummary
from packwatch.storage.history import CellHistory, History, PackHistory
from packwatch.storage.trends import Trends

_DESCRIPTION = """\
Current is positive when charging. SOC is a fraction from 0 to 1. Cells are numbered from 1. Names end in
their unit, times are ISO 8601 in UTC, and what is not known is `null`.

Data routes carry an `ETag`, and answer `If-None-Match` with 304.

`WS /api/v1/packs/{name}/stream` sends the pack's state at once and then on every change. It takes `fields`
and `every_s`, and the token either as a header or as the subprotocols `bearer, <token>`.
"""


def _describe_fields(schemas: dict[str, Any]) -> None:
    """Reading docstrings means parsing source files, so it waits until someone asks for the schema."""
    shapes = (
        PackState | PackSummary | PackHistory | CellHistory | History | alerts.AlertList | packs.RankedCell
    )
    more = logbook.CycleList | logbook.NoteList | Trends | Evidence
    documented = TypeAdapter(shapes | more, config=ConfigDict(use_attribute_docstrings=True)).json_schema()[
        "$defs"
    ]
    # A TypedDict does not inherit its base's docstrings.
    bases = {
        "PackState": "PackSummary",
        "PackHistory": "History",
        "CellHistory": "History",
        "RankedCell": "WeakCell",
    }
    for name, schema in schemas.items():
        for source in (bases.get(name), name):
            for field, about in documented.get(source, {}).get("properties", {}).items():
                if "description" in about:
                    schema["properties"][field]["description"] = about["description"]


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """With the fields' docstrings, and the token, which the gate checks and so no route declares."""
        if self.openapi_schema:
            return self.openapi_schema
        schema = super().openapi()
        _describe_fields(schema["components"]["schemas"])
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        schema["security"] = [{"token": []}, {}]
        return schema


async def _invalid(_: HTTPConnection, error: Any) -> Response:
    reasons = (
        f"{wrong['loc'][-1]}: {wrong['msg'].removeprefix('Value error, ')}." for wrong in error.errors()
    )
    return refuse(422, " ".join(reasons))


def create_app(backend: Backend, settings: ServerSettings) -> ASGIApp:
    api = _Api(
        title="packwatch",
        version=version("packwatch"),
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        responses=problems(401, 403, 422),
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={RequestValidationError: _invalid, WebSocketRequestValidationError: _invalid},
    )
    context = Context(backend, settings)
    for routes in (packs, stream, history, logbook, alerts, follow_up, status):
        routes.add_routes(api, context)
    pages.add_routes(api)
    app = Gate(api, settings)
    if not settings.cors_origins:
        return app
    # Outside the gate, because a preflight carries no token and a page must be able to read a refusal.
    return CORSMiddleware(
        app,
        allow_origins=settings.cors_origins,
        allow_methods=("GET", "POST"),
        allow_headers=("authorization", "content-type", "if-none-match"),
        expose_headers=("content-disposition", "etag", "retry-after"),
    )
