"""The newest state of each pack, as stored for `packwatch serve`.

It is rewritten every few seconds, so the cells are stored as deflated columns: a tenth of their JSON.
"""

import zlib
from typing import Any, cast

import orjson

from packwatch.records.state import PackState


def as_json(value: object) -> str:
    """JSON that PostgreSQL accepts, which has no NUL in text."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).replace(rb"\u0000", rb"\ufffd").decode()


def pack_state(state: PackState) -> tuple[str, bytes]:
    summary: dict[str, Any] = dict(state)
    cells = summary.pop("cells")
    fields = {name: [cell[name] for cell in cells] for name in (cells[0] if cells else ())}
    return as_json(summary), zlib.compress(as_json(fields).encode(), 1)


def unpack_state(summary: str, cells: bytes) -> PackState:
    fields = orjson.loads(zlib.decompress(cells))
    listed = [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    # What an earlier release stored lacks the fields that have been added since.
    state = {"bms_soc": None, "measured": None, "learning": None, "modules": [], **orjson.loads(summary)}
    state["alerts"] = [{"modules": [], "snoozed_until": None, **alert} for alert in state["alerts"]]
    return cast(PackState, {**state, "cells": listed})
