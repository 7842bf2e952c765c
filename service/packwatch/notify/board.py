"""The newest state of each pack, for any number of readers that never slow its writer."""

import asyncio
from functools import cached_property

import orjson

from packwatch.records.state import PackState


class Posted:
    """One state, which must not be changed, encoded once however many ask for it."""

    def __init__(self, state: PackState) -> None:
        self.state = state

    @cached_property
    def body(self) -> bytes:
        return orjson.dumps(self.state)


class Board:
    """For use on one event loop."""

    def __init__(self) -> None:
        self.packs: dict[str, Posted] = {}
        self._changed: dict[str, asyncio.Event] = {}

    def post(self, state: PackState) -> None:
        self.packs[state["name"]] = Posted(state)
        if changed := self._changed.pop(state["name"], None):
            changed.set()

    async def newer(self, name: str, seen: Posted | None) -> Posted:
        """The pack's newest state, as soon as it is another than `seen`. Those between are skipped."""
        while (posted := self.packs.get(name)) is None or posted is seen:
            await self._changed.setdefault(name, asyncio.Event()).wait()
        return posted
