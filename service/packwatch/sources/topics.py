"""Where on an MQTT broker a battery's values are. Those of known bridges are in bridges.toml."""

import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from packwatch.common.settings import Section

MAX_SENSORS = 256
Role = Literal["cell_voltage", "current", "temperature", "pack_voltage", "soc", "balancing", "availability"]


def plain_topic(topic: str) -> str:
    if not topic or set(topic) & set("+#") or not topic.isprintable() or len(topic) > 1000:
        raise ValueError("a topic is some text, without + or #")
    return topic


def _place(text: str) -> str:
    plain_topic(text.partition("#")[0])
    if text.endswith("#") or text.count("{n}") > 1:
        raise ValueError('write a topic, then perhaps # and a JSON key, with one {n} at most: "bms#cell_{n}"')
    return text


Places = Annotated[
    tuple[Annotated[str, AfterValidator(_place)], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class Topics(Section):
    """The `[packs.source.topics]` table. A place is a topic, and after a # the path of a key in its JSON."""

    cell_voltage: Places = ()
    current: Places = ()
    temperature: Places = ()
    pack_voltage: Places = ()
    soc: Places = ()
    balancing: Places = ()
    availability: Places = ()
    current_positive: Literal["charge", "discharge"] | None = None
    cell_voltage_unit: Literal["V", "mV"] = "V"
    current_unit: Literal["A", "mA"] = "A"
    first_n: int = Field(1, ge=0)
    temperature_sensors: int | None = Field(None, ge=1, le=MAX_SENSORS)
    changes_only: bool = False
    hold_s: float = Field(120.0, gt=0, le=86_400)


@cache
def bridges() -> dict[str, dict[str, Any]]:
    return tomllib.loads(Path(__file__).with_name("bridges.toml").read_text(encoding="utf-8"))


def under(prefix: str | None, place: str) -> str:
    return f"{prefix}/{place.replace('{prefix}', prefix)}" if prefix else place


def filter_of(place: str) -> str:
    """What to subscribe to. A wildcard stands for a whole level."""
    return "/".join(
        "+" if re.search(r"\{\w+\}", level) else level for level in place.partition("#")[0].split("/")
    )


def pattern_of(text: str) -> re.Pattern[str]:
    """For a topic or a key, with a group for {n}."""
    return re.compile(r"(\d{1,6})".join(map(re.escape, text.split("{n}"))))
