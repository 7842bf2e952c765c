"""JSON as the API sends it: encoded once, cut down to the fields asked for, and tagged for pollers."""

import hashlib
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import orjson
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from typing_extensions import TypedDict

from packwatch.common.errors import suggest
from packwatch.notify.board import Posted
from packwatch.records.state import CellState, PackState

_KEPT = ("name", "cell", "time")
"""Fields that say what the others are about, and are therefore never left out."""
_SELECTIONS_CACHED = 8


class Problem(TypedDict):
    """Every error has this form."""

    detail: str


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The errors that a route can answer with, for its OpenAPI description."""
    return {status: {"model": Problem} for status in statuses}


class Encoded:
    """A JSON document in the forms in which it is sent, each made when first needed."""

    def __init__(self, body: bytes) -> None:
        self.body = body

    @cached_property
    def text(self) -> str:
        return self.body.decode()

    @cached_property
    def etag(self) -> str:
        """From the content alone, so that every server over one database agrees on it."""
        return f'"{hashlib.sha256(self.body).hexdigest()[:24]}"'

    def reply(self, request: Request) -> Response:
        headers = {"etag": self.etag, "cache-control": "private, no-cache"}
        known = request.headers.get("if-none-match", "")
        if self.etag in known or known == "*":
            return Response(status_code=304, headers=headers)
        return Response(self.body, headers=headers, media_type="application/json")


def reply(request: Request, content: object) -> Response:
    return Encoded(orjson.dumps(content)).reply(request)


class Selection(NamedTuple):
    own: frozenset[str]
    of_cells: frozenset[str]

    def apply(self, whole: Mapping[str, Any]) -> dict[str, Any]:
        part = {key: value for key, value in whole.items() if key in self.own}
        if self.of_cells and "cells" not in part:
            keys = [key for key in CellState.__annotations__ if key in self.of_cells or key in _KEPT]
            part["cells"] = [{key: cell.get(key) for key in keys} for cell in whole["cells"]]
        return part


@lru_cache(maxsize=64)
def selection(fields: str | None, shape: type) -> Selection | None:
    """What `?fields=soc,cells.voltage_v` asks for of a TypedDict, or None for all of it."""
    if not fields:
        return None
    known = list(shape.__annotations__)
    if shape is PackState:
        known += [f"cells.{key}" for key in CellState.__annotations__]
    names = [name.strip() for name in fields.split(",")]
    for name in names:
        if name not in known:
            raise HTTPException(422, f"fields: there is no field {name[:80]!r}. {suggest(name[:80], known)}")
    of_cells = (name.removeprefix("cells.") for name in names if name.startswith("cells."))
    return Selection(frozenset((*names, *_KEPT)), frozenset(of_cells))


def selected(whole: Mapping[str, Any], wanted: Selection | None) -> Mapping[str, Any]:
    return wanted.apply(whole) if wanted else whole


_encodings: WeakKeyDictionary[Posted, dict[Selection | None, Encoded]] = WeakKeyDictionary()


def encoded(posted: Posted, wanted: Selection | None) -> Encoded:
    """A posted state, shared by all who ask for the same fields of it."""
    made = _encodings.setdefault(posted, {})
    if (found := made.get(wanted)) is None:
        found = Encoded(orjson.dumps(wanted.apply(posted.state)) if wanted else posted.body)
        if len(made) < _SELECTIONS_CACHED:
            made[wanted] = found
    return found
