"""What a survey says about a pack's set-up, each problem with its remedy."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from packwatch.common.arrays import Bools
from packwatch.common.errors import InputError
from packwatch.onboarding.survey import Survey
from packwatch.records.state import Alert
from packwatch.signals.layout import MEASURED, Quantity
from packwatch.signals.polling import advice_to_poll
from packwatch.sources.adapters.options import python_can_options
from packwatch.sources.settings import SourceSettings

_MANY = 0.05
_SILENT_BUS = "Check the wiring, the bit rate and that the BMS is awake."
_SLOW_CURRENT_S = 2.0


class Line(NamedTuple):
    level: Literal["ok", "note", "problem"]
    topic: str
    text: str
    remedy: str = ""


def findings(survey: Survey) -> Iterator[Line]:
    yield from _frames(survey)
    if survey.polling_problem:
        yield Line("problem", "polling", survey.polling_problem, "Check the profile, and that the car is on.")
    if not survey.decoder.counts["frames"]:
        return
    yield from _cells(survey)
    yield from _rates(survey)
    yield from _rejected(survey)
    yield from _current(survey)
    yield from _pack_voltage(survey)
    yield from _temperature(survey)


def source_findings(source: SourceSettings | None) -> Iterator[Line]:
    """What would stop the daemon from opening the bus, as far as that shows without opening it."""
    if source and source.interface:
        try:
            python_can_options(source)
        except InputError as error:
            cause, _, remedy = str(error).partition(". ")
            yield Line("problem", "source", cause, remedy)


def with_set_up_alerts(lines: Iterable[Line], alerts: Iterable[Alert], duration_s: float) -> list[Line]:
    """Add a replay's `setup` alerts to a survey's lines, so that each fault is said once."""
    lines = list(lines)
    topics = {line.topic: line.level for line in lines}
    found: dict[str, Line] = {}
    for alert in (alert for alert in alerts if alert["kind"] == "setup"):
        is_sign = "resistance_ohm" in alert["evidence"]
        if is_sign and topics.get("sign") == "problem":
            continue
        if is_sign:
            lines = [line for line in lines if line.topic != "sign"]
        text, _, remedy = alert["message"].partition(". ")
        # An alert with no evidence says that there is no current, which limits the monitor but is no mistake.
        is_problem = alert["severity"] != "info" and alert["evidence"]
        found[remedy] = Line("problem" if is_problem else "note", "set-up", text, remedy)
    if not found and "problem" not in topics.values():
        text = f"{duration_s / 3600:.2g} h of data show no wrong sign, capacity or chemistry, and no bypass"
        return [*lines, Line("ok", "set-up", text)]
    return [*lines, *found.values()]


def _frames(survey: Survey) -> Iterator[Line]:
    counts, channel = survey.decoder.counts, survey.settings.channel
    if not (frames := counts["frames"]):
        yield Line("problem", "frames", "none arrived", advice_to_poll(survey.settings) or _SILENT_BUS)
        return
    yield Line("ok", "frames", f"{frames:,} in {survey.last_s - survey.first_s:,.1f} s")
    for key, what, remedy in (
        ("error_frames", "error frames", "Check the bit rate, and that the bus has 120 ohms at each end."),
        ("damaged", "damaged lines or records", "Check the adapter's link, or the logger."),
        (
            "short_frames",
            "frames too short for their signals",
            "Check that the DBC or profile is for this BMS.",
        ),
        ("broken_replies", "replies that lost a frame", "Use a faster adapter, or filter the bus in it."),
    ):
        if count := counts[key]:
            is_many = count > _MANY * max(frames - counts["other_id"] - counts["other_bus"], 1)
            yield Line("problem" if is_many else "note", "frames", f"{count:,} {what}", remedy)
    buses = ", ".join(map(repr, survey.channels))
    if counts["other_bus"] and channel not in survey.channels and buses:
        yield Line(
            "problem", "bus", f"the signals are on {buses}, not {channel!r}", "Correct signals.channel."
        )
    elif channel is None and len(survey.channels) > 1:
        yield Line(
            "problem",
            "bus",
            f"the mapped identifiers are on several buses: {buses}",
            "Set signals.channel, unless each identifier is on just one of them.",
        )


def _cells(survey: Survey) -> Iterator[Line]:
    is_read, is_rejected = survey.accepted("cell_voltage"), survey.only_rejected("cell_voltage")
    if is_read.any():
        volts = survey.voltage_v
        yield Line(
            "ok" if is_read.all() else "note",
            "cells",
            f"{is_read.sum()} of {survey.cells} read, from {np.nanmin(volts):.3f} V (cell "
            f"{np.nanargmin(volts) + 1}) to {np.nanmax(volts):.3f} V (cell {np.nanargmax(volts) + 1})",
        )
        low_v, high_v = survey.model.min_voltage_v, survey.model.max_voltage_v
        if not low_v <= survey.typical_v <= high_v:
            yield Line(
                "problem",
                "cells",
                f"most are outside the model's {low_v:g} to {high_v:g} V",
                "Check model, and the signals' scale.",
            )
    if is_rejected.any():
        yield Line(
            "problem",
            "cells",
            f"never a valid reading: {_runs(is_rejected)}",
            "If no cell is wired there, lower cells or list the signals without them. If it is all of them, "
            "check model, signals.units and signals.valid.",
        )
    if (is_silent := ~is_read & ~is_rejected).any():
        if not is_read.any() and (advice := advice_to_poll(survey.settings)):
            remedy = advice
        elif not is_read.any():
            remedy = "Check that this is the BMS's bus, and that the DBC or profile is for this BMS."
        else:
            remedy = (
                "Listen for longer (--seconds). If they stay away, check cells and those modules' wiring."
            )
        yield Line("problem", "cells", f"never heard: {_runs(is_silent)}", remedy)


def _rates(survey: Survey) -> Iterator[Line]:
    timing, decoder = survey.timing(), survey.decoder
    if math.isfinite(timing.cell_every_s):
        text = (
            f"each cell every {timing.cell_every_s:.3g} s, with {timing.skew_s:.3f} s of skew across a pass"
        )
        yield Line("ok", "rate", text)
    if timing.current_every_s > _SLOW_CURRENT_S:
        yield Line(
            "note",
            "rate",
            f"the current only every {timing.current_every_s:.3g} s",
            "That suits a steady load. For one that varies, map a faster signal.",
        )
    elif timing.current_every_s > 0:
        yield Line("ok", "rate", f"the current at {1 / timing.current_every_s:.3g} Hz")
    if decoder.layout.latency_s is not None:
        yield Line("ok", "latency", f"{decoder.latency_s:g} s, as configured")
    elif math.isfinite(decoder.latency_misfit):
        yield Line("ok", "latency", f"{decoder.latency_s:g} s, as learned")


def _rejected(survey: Survey) -> Iterator[Line]:
    reasons = ("flagged invalid", "a sentinel", "implausible")
    is_clean = True
    for quantity in MEASURED:
        accepted, *rejected = survey.decoder.counts_of(quantity).sum(axis=0).tolist()
        if total := sum(rejected):
            is_clean = False
            why = ", ".join(f"{n:,} {reason}" for n, reason in zip(rejected, reasons, strict=True) if n)
            text = f"{total:,} of {total + accepted:,} {quantity} readings: {why}"
            if total > _MANY * (total + accepted):
                level: Literal["problem", "note"] = (
                    "problem" if quantity in ("cell_voltage", "current") else "note"
                )
                yield Line(level, "rejected", text, _REJECTED_REMEDIES[quantity])
            else:
                yield Line("ok", "rejected", text)
    if is_clean:
        yield Line("ok", "rejected", "no readings")


_REJECTED_REMEDIES: dict[Quantity, str] = {
    "cell_voltage": "A few at start-up are normal. Otherwise check cells, model and signals.units.",
    "current": "Check signals.units and capacity_ah. If such currents are real, set signals.max_current_a.",
    "temperature": "Set signals.temperature_sensors to the number that are fitted.",
    "pack_voltage": "This is normal if it is measured beyond contactors that were open.",
    "soc": "Check signals.units.soc. Nothing is estimated from it, so it may also be left out.",
}


def _current(survey: Survey) -> Iterator[Line]:
    if not survey.decoder.has_current:
        remedy = "Without one, SOC is rough and less can be said of weak cells. Map one if you can."
        yield Line("note", "current", "none is mapped", remedy)
        return
    if not survey.accepted("current").any():
        remedy = "Check signals.current, and that its message is on this bus."
        yield Line("problem", "current", "no valid reading arrived", remedy)
        return
    low_a, high_a = survey.current_range_a
    text = f"{low_a + 0:.4g} to {high_a + 0:.4g} A, net {survey.decoder.net_ah:.3f} Ah (positive is charging)"
    yield Line("ok", "current", text)
    if (evidence := survey.sign()) is None:
        yield Line(
            "note", "sign", "the current moved too little to tell", "Check again while the load varies."
        )
    elif evidence.is_right:
        yield Line("ok", "sign", f"right: {evidence.reason}")
    else:
        other = "discharge" if survey.decoder.layout.current_positive == "charge" else "charge"
        remedy = f'Set signals.current_positive = "{other}".'
        yield Line("problem", "sign", f"backwards: {evidence.reason}, the wrong way", remedy)


def _pack_voltage(survey: Survey) -> Iterator[Line]:
    if not survey.decoder.layout.count("pack_voltage"):
        yield Line(
            "note", "sum", "no pack voltage is mapped", "With one, the number of cells can be checked."
        )
    elif not survey.accepted("pack_voltage").any():
        remedy = "Close the contactors, or check signals.pack_voltage."
        yield Line("note", "sum", "no valid pack voltage arrived", remedy)
    elif math.isfinite(excess_v := survey.pack_minus_sum_v):
        side = "under" if excess_v > 0 else "over"
        text = f"the cells add up to {abs(excess_v):.2f} V {side} the pack voltage"
        if abs(excess_v) <= survey.typical_v * survey.slack_cells + survey.pack_minus_sum_spread_v / 2:
            yield Line("ok", "sum", text)
        else:
            remedy = f"That suits {survey.cells_by_pack_voltage:.0f} cells. Check cells and pack_voltage."
            yield Line("problem", "sum", text, remedy)


def _temperature(survey: Survey) -> Iterator[Line]:
    is_read = survey.accepted("temperature")
    if not len(is_read):
        remedy = "Map one if you can: resistance depends on it."
        yield Line("note", "temperature", "none is mapped", remedy)
        return
    text = f"{is_read.sum()} of {len(is_read)} sensors read"
    if np.isfinite(survey.temperature_c).any():
        text += f", from {np.nanmin(survey.temperature_c):.1f} to {np.nanmax(survey.temperature_c):.1f} °C"
    if is_read.all():
        yield Line("ok", "temperature", text)
    else:
        yield Line("note", "temperature", text, "If fewer are fitted, set signals.temperature_sensors.")


def _runs(chosen: Bools, most: int = 12) -> str:
    """Such as "cells 3, 7-9"."""
    numbers = (np.flatnonzero(chosen) + 1).tolist()
    groups = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    runs = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in groups]
    return f"cell{'s' * (len(numbers) > 1)} {', '.join(runs[:most])}{' and more' * (len(runs) > most)}"
