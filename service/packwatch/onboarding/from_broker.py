"""Drafts for the batteries that known bridges publish on a broker, found by listening."""

import re
import time
from collections.abc import Iterator

from packwatch.cell.model import CellModel
from packwatch.common.errors import InputError
from packwatch.onboarding.draft import Draft
from packwatch.records.messages import Message
from packwatch.signals.limits import limits_for
from packwatch.signals.payloads import Place
from packwatch.sources.broker import Subscription
from packwatch.sources.settings import SourceSettings
from packwatch.sources.topics import Topics, bridges, filter_of, under

LONGEST_S = 70.0
"""Battery-Emulator publishes its cells once a minute."""
SETTLED_S = 11.0
"""With nothing new for this long, all has been heard: batmon-ha repeats an unchanged cell every 10 s."""
_PREFIX_LEVELS = (1, 2, 3, 4)
_STEP_S = 0.1


def broker_drafts(broker: SourceSettings, model: CellModel, cells: int | None) -> list[Draft]:
    """It subscribes only to topics of the form in which a bridge publishes cells or temperatures."""
    known = {name: Topics.model_validate(keys) for name, keys in bridges().items()}
    places = [place for topics in known.values() for place in (*topics.cell_voltage, *topics.temperature)]
    filters = ["+/" * levels + filter_of(place) for place in places for levels in _PREFIX_LEVELS]
    limits = limits_for(model, 1)
    counts: dict[tuple[str, str], dict[str, int]] = {}
    with (subscription := Subscription(broker, filters)) as inbox:
        began = time.monotonic()
        until = began + LONGEST_S
        while (now := time.monotonic()) < until:
            time.sleep(_STEP_S)
            subscription.require_working()
            for message in inbox.take():
                for battery, role, values in _readings(message, known):
                    low, high = limits["cell_voltage" if role == "cells" else "temperature"].possible
                    count = max((k + 1 for k, value in values.items() if low <= value <= high), default=0)
                    if count > (heard := counts.setdefault(battery, {})).get(role, 0):
                        heard[role] = count
                        until = min(now + SETTLED_S, began + LONGEST_S) if "cells" in heard else until
    drafts = [_draft(*battery, heard, cells) for battery, heard in sorted(counts.items()) if "cells" in heard]
    if not drafts:
        raise InputError(
            f"In {LONGEST_S:.0f} s, the broker {broker.broker} had no cell voltages of the bridges "
            f"{', '.join(known)}. Check that yours is set to publish them, that this user may read them, and "
            "--model. For other topics, write [packs.source.topics]."
        )
    return drafts


def _readings(
    message: Message, known: dict[str, Topics]
) -> Iterator[tuple[tuple[str, str], str, dict[int, float]]]:
    """The bridge and prefix that a message may be from, and its values."""
    levels = message.topic.split("/")
    for name, topics in known.items():
        for role, places in (("cells", topics.cell_voltage), ("sensors", topics.temperature)):
            for place in places:
                prefix = "/".join(levels[: -len(filter_of(place).split("/"))])
                if prefix and prefix.isprintable() and not re.search("[{}]", prefix):
                    values = Place(under(prefix, place)).values(message.topic, message.payload)
                    yield (name, prefix), role, values or {}


def _draft(bridge: str, prefix: str, heard: dict[str, int], cells: int | None) -> Draft:
    draft = Draft(cells or heard["cells"], {}, source={"bridge": bridge, "prefix": prefix})
    if cells is None:
        draft.note("cells", "The last cell that had a valid reading.")
    if heard.get("sensors", 0) > 1:
        draft.source["topics"] = {"temperature_sensors": heard["sensors"]}
    if bridge == "batmon-ha":
        draft.note(
            "bridge",
            "This takes batmon-ha's invert_current to be on, as it ships. If it is off, add "
            'current_positive = "discharge" to topics. `packwatch check` tells which, while the load varies.',
            is_doubt=True,
        )
    return draft
