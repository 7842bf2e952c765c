"""Opening a CAN adapter through python-can, so that whatever it loses is counted."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import can

from packwatch.common.errors import InputError
from packwatch.sources.adapters import drivers, socketcan
from packwatch.sources.adapters.options import python_can_options
from packwatch.sources.adapters.serial_ports import SerialBus, SlcanBus, reserved
from packwatch.sources.adapters.socketcand import SocketcandBus
from packwatch.sources.settings import SourceSettings

_COUNTING: dict[str | None, Callable[..., can.BusABC]] = {
    "socketcan": socketcan.SocketcanBus,
    "socketcand": SocketcandBus,
    "slcan": SlcanBus,
    "serial": SerialBus,
}


def frames_lost(bus: can.BusABC) -> int:
    """Since it was opened, as far as its interface tells."""
    return int(getattr(bus, "lost", 0))


@contextmanager
def open_bus(settings: SourceSettings) -> Iterator[can.BusABC]:
    options = python_can_options(settings)
    with ExitStack() as stack:
        try:
            if settings.serial_port:
                stack.enter_context(reserved(settings.serial_port))
            if settings.listen_only and settings.interface == "socketcan":
                socketcan.require_listen_only(str(settings.channel))
            if counting := _COUNTING.get(settings.interface):
                bus = counting(*([] if settings.channel is None else [settings.channel]), **options)
            else:
                bus = can.Bus(settings.channel, settings.interface, ignore_config=True, **options)
        except InputError as error:
            raise InputError(f"Cannot open the bus {settings}: {error}") from None
        except Exception as error:  # Each driver has exceptions of its own.
            cause = drivers.explain(str(settings.interface), error)
            raise InputError(f"Cannot open the bus {settings}: {cause}") from error
        stack.callback(_shut_down, bus)
        # Vector's driver only warns if another program has the channel, and so decides its mode.
        if settings.listen_only and getattr(bus, "mask", 0) & ~getattr(bus, "permission_mask", -1):
            raise InputError(f"The bus {settings} cannot be made listen-only. Close the other program on it.")
        yield bus


def _shut_down(bus: can.BusABC) -> None:
    """An adapter that was unplugged fails at this too, which must not hide the first error."""
    with suppress(can.CanError, OSError):
        bus.shutdown()
