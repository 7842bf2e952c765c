"""What a broker really delivers for a pack, each problem with its remedy."""

import math
import time
from collections.abc import Iterator

import numpy as np

from packwatch.cell.model import CellModel
from packwatch.common.wording import name_cells
from packwatch.onboarding.checkup import Line
from packwatch.onboarding.from_broker import LONGEST_S, SETTLED_S
from packwatch.records.readings import Readings
from packwatch.signals.message_decoder import MessageDecoder
from packwatch.sources.broker import Subscription
from packwatch.sources.settings import SourceSettings
from packwatch.sources.tables import sign

_STEP_S = 0.1


def broker_findings(
    source: SourceSettings, cells: int, model: CellModel, seconds: float | None
) -> list[Line]:
    """Unless `seconds` is given, this goes on past the usual time until there have been cells."""
    decoder, retained, pieces = MessageDecoder(source, cells, model), 0, []
    with (subscription := Subscription(source, source.filters())) as inbox:
        began = time.monotonic()
        while (now := time.monotonic()) < began + (
            seconds or (SETTLED_S if decoder.highest_cell else LONGEST_S)
        ):
            time.sleep(_STEP_S)
            subscription.require_working()
            messages = inbox.take()
            retained += sum(message.retained for message in messages)
            pieces.append(decoder.feed(messages, now))
    rows = Readings.joined([*pieces, decoder.feed([], math.inf)])

    text = f"{decoder.received:,} in {now - began:.0f} s, of which {retained:,} were retained from before"
    lines = [Line("ok", "messages", text)]
    if not len(rows):
        remedy = "Check prefix and topics, that the bridge is running, and that this user may read them."
        lines = [Line("problem", "messages", text if retained else "none arrived", remedy)]
    for topic in sorted(decoder.offline):
        lines.append(Line("problem", "bridge", f"{topic} says that it is offline", "Check it and its BMS."))
    return (
        [*lines, *_cells(rows, decoder.highest_cell, model), *_current(rows, decoder)] if len(rows) else lines
    )


def _cells(rows: Readings, highest: int, model: CellModel) -> Iterator[Line]:
    is_read = np.isfinite(rows.voltage_v).any(axis=0)
    if not is_read.all():
        remedy = (
            "Check cells and the unit, and that the bridge publishes cells. Or listen longer (--seconds)."
        )
        missing = name_cells(tuple((np.flatnonzero(~is_read) + 1).tolist()))
        yield Line("problem", "cells", f"no valid reading of {missing}", remedy)
    if not is_read.any():
        return
    low_v, typical_v, high_v = np.nanquantile(rows.voltage_v, [0, 0.5, 1])
    yield Line("ok", "cells", f"{is_read.sum()} of {rows.cells} read, from {low_v:.3f} to {high_v:.3f} V")
    if highest > rows.cells:
        yield Line("problem", "cells", f"the bridge has {highest}", f"Set cells = {highest}.")
    if not model.min_voltage_v <= typical_v <= model.max_voltage_v:
        limits = f"{model.min_voltage_v:g} to {model.max_voltage_v:g} V"
        yield Line("problem", "cells", f"most are outside the model's {limits}", "Check model.")
    if np.isfinite(rows.pack_voltage_v).any():
        in_series = np.nanmedian(rows.pack_voltage_v) / np.nanmean(rows.voltage_v)
        text = f"the pack voltage is that of {in_series:.1f} such cells"
        is_right = abs(in_series - rows.cells) <= max(0.6, 0.02 * rows.cells)
        yield Line("ok", "sum", text) if is_right else Line("problem", "sum", text, "Check cells.")
    if np.isfinite(rows.temperature_c).any():
        yield Line("ok", "temperature", f"up to {np.nanmax(rows.temperature_c):.1f} °C")
    else:
        yield Line("note", "temperature", "none arrived", "Map one if you can: resistance depends on it.")


def _current(rows: Readings, decoder: MessageDecoder) -> Iterator[Line]:
    if not decoder.topics.current:
        yield Line(
            "note", "current", "none is mapped", "Without one there is no diagnosis. Map one if you can."
        )
        return
    if not np.isfinite(rows.current_a).any():
        yield Line("problem", "current", "no valid reading arrived", "Check its topic and its unit.")
        return
    low_a, high_a = np.nanquantile(rows.current_a, [0, 1])
    yield Line("ok", "current", f"{low_a:.4g} to {high_a:.4g} A (positive is charging)")
    shown = sign.verdict(rows.time_s, rows.current_a, rows.voltage_v)
    if shown < 0:
        other = "charge" if decoder.topics.current_positive == "discharge" else "discharge"
        remedy = f'Set current_positive = "{other}" in [packs.source.topics].'
        yield Line("problem", "sign", "backwards: the cells fall as the current rises", remedy)
    elif shown:
        yield Line("ok", "sign", "right: the cells rise with the current")
    else:
        remedy = "Check again for a minute (--seconds 60), while the load varies."
        yield Line("note", "sign", "the current moved too little to tell", remedy)
