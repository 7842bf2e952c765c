"""Which kind of source a pack's `[packs.source]` table asks for."""

from typing import Any

from packwatch.cell.model import CellModel
from packwatch.common.errors import InputError
from packwatch.pipeline.settings import PackSettings
from packwatch.signals.can_source import CanSource
from packwatch.signals.mqtt_source import MqttSource
from packwatch.sources.source import Source


def source_for(pack: PackSettings, model: CellModel, opened: dict[str, Any]) -> Source:
    """`opened` is where the sources of one daemon keep the connections that they share."""
    if pack.source is None:
        raise InputError("it has no [packs.source] table. Name a bus, a log or a broker there.")
    if pack.source.mqtt:
        return MqttSource(pack.source, pack.cells, model, opened)
    return CanSource(pack.source, pack.signals, pack.cells, model, opened)
