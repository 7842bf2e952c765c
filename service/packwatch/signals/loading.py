"""From `[packs.signals]` to a layout, by way of a DBC file or a profile."""

from dataclasses import replace

from packwatch.common.errors import InputError
from packwatch.signals.dbc import Dbc, load_dbc
from packwatch.signals.layout import MEASURED, Layout, Signal
from packwatch.signals.mapping import mapped_signals
from packwatch.signals.profile import load_profile
from packwatch.signals.settings import SignalSettings


def load_layout(settings: SignalSettings, cells: int, dbc: Dbc | None = None) -> Layout:
    positive = settings.current_positive
    if settings.dbc is not None:
        layout = Layout(mapped_signals(dbc or load_dbc(settings.dbc), settings, cells))
    else:
        profile = load_profile(str(settings.profile))
        layout, positive = profile.layout(settings, cells), positive or profile.current_positive
        if profile.current and positive is None:
            raise InputError(
                f"signals.current_positive is missing, and profile {settings.profile} does not know the "
                'sign. Set it to "charge" or "discharge"; `packwatch check` tells whether it is right.'
            )

    signals = dict(layout.signals)
    for quantity in MEASURED:
        extra = getattr(settings.invalid_raw, quantity)
        _require_possible(extra, signals.get(quantity, []), quantity)
        signals[quantity] = [replace(s, invalid_raw=s.invalid_raw + extra) for s in signals.get(quantity, [])]
    signals["soc"] = [replace(s, scale=s.scale / 100, offset=s.offset / 100) for s in signals["soc"]]
    if positive == "discharge":
        signals["current"] = [replace(s, scale=-s.scale, offset=-s.offset) for s in signals["current"]]
    return replace(
        layout,
        signals=signals,
        current_positive=positive,
        sampling=settings.sampling or layout.sampling,
        latency_s=layout.latency_s if settings.latency_s is None else settings.latency_s,
    )


def _require_possible(sentinels: tuple[int, ...], signals: list[Signal], quantity: str) -> None:
    length = max((signal.bits.length for signal in signals), default=64)
    for raw in sentinels:
        if not -(1 << length - 1) <= raw < 1 << length:
            raise InputError(
                f"signals.invalid_raw.{quantity}: {raw:#x} does not fit in the signal's {length} bits. Give "
                f"the raw value, before scale and offset; all ones is {(1 << length) - 1:#x}."
            )
