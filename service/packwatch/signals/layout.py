"""Where the values of a pack lie in its frames. A DBC file and a profile both come down to this."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from packwatch.signals.settings import Sampling, Sign

Quantity = Literal["cell_voltage", "current", "temperature", "pack_voltage", "soc", "balancing"]
MEASURED: tuple[Quantity, ...] = ("cell_voltage", "current", "temperature", "pack_voltage", "soc")
MAX_STANDARD_ID, MAX_EXTENDED_ID = 0x7FF, 0x1FFFFFFF
EXTENDED_BIT = 1 << 31
MAX_FRAME_BYTES = 64


def address_of(can_id: int, extended: bool = False) -> int:
    """An identifier with its width, as in a DBC. One that needs 29 bits is extended, flagged or not."""
    return can_id | EXTENDED_BIT if extended or can_id > MAX_STANDARD_ID else can_id


class Bits(NamedTuple):
    """A run of bits. `position` counts from the frame's start in the run's own byte order."""

    position: int
    length: int
    big_endian: bool = False

    @classmethod
    def from_dbc(cls, start: int, length: int, big_endian: bool) -> Self:
        """A DBC names the most significant bit of a big-endian signal, but counts from the least."""
        return cls(start ^ 7 if big_endian else start, length, big_endian)

    @property
    def bytes_needed(self) -> int:
        return (self.position + self.length + 7) // 8

    def moved(self, by: int) -> Self:
        return self._replace(position=self.position + by)


class Selector(NamedTuple):
    """A multiplexer, and the raw values from `low` to `high` at which a signal is present."""

    bits: Bits
    low: int
    high: int


@dataclass(frozen=True, slots=True)
class Signal:
    """One value in one kind of frame: raw * scale + offset."""

    address: int
    bits: Bits
    signed: bool = False
    is_float: bool = False
    scale: float = 1.0
    offset: float = 0.0
    present: tuple[tuple[Selector, ...], ...] = ((),)
    """The signal is in a frame that meets all the selectors of any one of these."""
    invalid_raw: tuple[int, ...] = ()
    valid: "Flag | None" = None

    @property
    def ends(self) -> list[float]:
        """The least and the greatest value of a signal that is an integer."""
        count = 1 << self.bits.length
        least = -count // 2 if self.signed else 0
        return sorted(raw * self.scale + self.offset for raw in (least, least + count - 1))


class Flag(NamedTuple):
    """Another signal, which has the raw value `when` while a reading is valid."""

    signal: Signal
    when: int


class ReplyKind(NamedTuple):
    """An ISO-TP reply, known by where it comes from and by its first bytes."""

    address: int
    header: bytes


@dataclass(frozen=True, slots=True)
class Layout:
    """Signals in volts, degrees Celsius and amperes that are positive when charging. An SOC is a fraction."""

    signals: dict[Quantity, list[Signal]]
    sampling: Sampling = "rolling"
    latency_s: float | None = None
    """None if it is to be learned."""
    replies: tuple[ReplyKind, ...] = ()
    current_positive: Sign | None = None
    """How the current is sent."""
    zero_filled: tuple[int, ...] = ()
    """The identifiers of frames that end after their last value, and are read as if zeros followed."""

    def count(self, quantity: Quantity) -> int:
        return len(self.signals.get(quantity, ()))
