"""The numbers in an MQTT message: one, a list of them, or either under a key of some JSON."""

import math
from collections.abc import Iterator
from typing import Any

import orjson

from packwatch.sources.topics import pattern_of

_MOST_DEPTH = 8
_WORDS = dict.fromkeys(("on", "true", "yes", "online"), 1.0)
_WORDS |= dict.fromkeys(("off", "false", "no", "offline", "lost", "disconnected"), 0.0)


class Place:
    """Where some values are: a topic, and after a # the path of a key. Either may have an {n}."""

    def __init__(self, text: str, first_n: int = 1) -> None:
        topic, _, path = text.partition("#")
        self._topic, self._path = pattern_of(topic), pattern_of(path) if path else None
        self._first_n = first_n

    def values(self, topic: str, payload: bytes) -> dict[int, float] | None:
        """By their position, from 0. NaN is no reading. None if the topic is another."""
        if not (in_topic := self._topic.fullmatch(topic)):
            return None
        found: list[tuple[tuple[str, ...], Any]] = [(in_topic.groups(), payload.decode(errors="replace"))]
        if self._path:
            keys = ((self._path.fullmatch(path), value) for path, value in _keys(_parsed(payload)))
            found = [(in_topic.groups() + key.groups(), value) for key, value in keys if key]
        return {
            (int(number[0]) - self._first_n if number else 0) + k: _number(item)
            for number, value in found
            for k, item in enumerate([value] if number else _items(value))
        }


def _parsed(payload: bytes) -> Any:
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError:
        return None


def _keys(value: Any, above: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Every value in some JSON with its path, such as `cells.3.volts`."""
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, child in children if depth < _MOST_DEPTH else ():
        yield f"{above}{key}", child
        yield from _keys(child, f"{above}{key}.", depth + 1)


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.strip().strip("[]").split(",")
    return value if isinstance(value, list) else [value]


def _number(item: Any) -> float:
    try:
        number = float(
            _WORDS.get(text := item.strip(' \n"').lower(), text) if isinstance(item, str) else item
        )
    except (TypeError, ValueError):
        return math.nan
    return number if math.isfinite(number) else math.nan
