"""From `[packs.source]` to the arguments of python-can, some of which TOML has no type for."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import can

from packwatch.common.errors import InputError, suggest
from packwatch.sources.settings import SourceSettings

_LISTEN_ONLY: dict[str | None, dict[str, Any]] = {
    "slcan": {"listen_only": True},
    "vector": {"listen_only": True},
    "nixnet": {"listen_only": True},
    "pcan": {"state": can.BusState.PASSIVE},
    "systec": {"state": can.BusState.PASSIVE},
    "kvaser": {"driver_mode": False},
    "cantact": {"monitor": True},
    "seeedstudio": {"operation_mode": "silent"},
    "socketcan": {},  # a mode of the device, which is checked when it is opened
    "virtual": {},  # which has no acknowledgements
}
_TIMINGS: tuple[Callable[..., can.BitTiming | can.BitTimingFd], ...] = (
    can.BitTiming.from_sample_point,
    can.BitTiming.from_bitrate_and_segments,
    can.BitTiming.from_registers,
    can.BitTiming,
    can.BitTimingFd.from_sample_point,
    can.BitTimingFd.from_bitrate_and_segments,
    can.BitTimingFd,
)


def python_can_options(settings: SourceSettings) -> dict[str, Any]:
    """Raises for a mistake that no retry could mend."""
    if settings.interface not in can.VALID_INTERFACES:
        known = suggest(str(settings.interface), sorted(can.VALID_INTERFACES))
        raise InputError(f"source.interface: python-can has no interface {settings.interface!r}. {known}")
    options: dict[str, Any] = dict(settings.options)
    if "state" in options:
        options["state"] = _state(options["state"])
    if "timing" in options:
        options["timing"] = _timing(options["timing"])
    # A SocketCAN socket that takes FD frames takes classic ones too, on any device.
    is_fd = "data_bitrate" in options or isinstance(options.get("timing"), can.BitTimingFd)
    if is_fd or settings.interface == "socketcan":
        options.setdefault("fd", True)
    if settings.listen_only:
        if settings.interface not in _LISTEN_ONLY:
            raise InputError(
                f"source.listen_only: python-can cannot keep {settings.interface!r} from acknowledging. "
                "Remove the key, and set the mode with the adapter's own tools if it has one."
            )
        for key, value in _LISTEN_ONLY[settings.interface].items():
            if options.setdefault(key, value) != value:
                raise InputError(f"source.options.{key} contradicts listen_only. Remove one of them.")
    return options


def _state(name: object) -> can.BusState:
    if str(name).upper() not in ("ACTIVE", "PASSIVE"):
        raise InputError(f'source.options.state is {name!r}. Write "active" or "passive".')
    return can.BusState[str(name).upper()]


def _timing(table: Any) -> can.BitTiming | can.BitTimingFd:
    """Made by whichever of python-can's constructors takes just these keys."""
    for make in _TIMINGS:
        try:
            signature(make).bind(**table)
        except TypeError:
            continue
        try:
            return make(**table)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise InputError(f"source.options.timing: {str(error).rstrip('.')}. Correct it.") from None
    raise InputError(
        "source.options.timing does not have the arguments of can.BitTiming or can.BitTimingFd. Write, for "
        "example, { f_clock = 8_000_000, bitrate = 500_000, sample_point = 87.5 }."
    )
