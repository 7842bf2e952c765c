"""Profiles: small files that say where a known BMS puts its values. docs/profiles.md has the format."""

import math
import re
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from packwatch.common.errors import InputError, suggest
from packwatch.common.settings import Section
from packwatch.common.text import read_toml
from packwatch.common.validation import checked
from packwatch.records.readings import MAX_CELLS
from packwatch.signals.isotp import MAX_REPLY_BYTES, in_reply
from packwatch.signals.layout import (
    MAX_EXTENDED_ID,
    MAX_FRAME_BYTES,
    Bits,
    Flag,
    Layout,
    Quantity,
    ReplyKind,
    Selector,
    Signal,
    address_of,
)
from packwatch.signals.settings import Latency, RawValues, Sampling, Sign, SignalSettings, listed

FORMATS = (1, 2)
"""Format 2 only adds keys."""
FOLDER = Path(__file__).with_name("profiles")
_READ_SERVICES = (0x01, 0x21, 0x22)
"""OBD's current data, and reading by local (KWP2000) and common (UDS) identifier."""
_DALY_READS = range(0x1890, 0x1899)
"""The upper half of the identifier. Daly's other commands write, or switch the MOSFETs."""
_MOST_REQUESTS = 1024


class Place(NamedTuple):
    bits: Bits
    signed: bool


def _place(text: object) -> Place:
    found = re.fullmatch(r"\s*(\d{1,5})\|(\d{1,2})@([01])([-+])\s*", str(text))
    if not found or not 1 <= int(found[2]) <= 64:
        raise ValueError('write start|length@order and sign as a DBC does, such as "8|16@1+"')
    return Place(Bits.from_dbc(int(found[1]), int(found[2]), big_endian=found[3] == "0"), found[4] == "-")


def _hexadecimal(text: object) -> bytes:
    if not (isinstance(text, str) and re.fullmatch(r"( ?[0-9A-Fa-f]{2}){1,7}", text)):
        raise ValueError('write one to seven bytes in hexadecimal, such as "21 02"')
    return bytes.fromhex(text)


def _counted_on(data: bytes, count: int) -> list[bytes]:
    """So many requests or replies, whose last byte goes up by one."""
    if count > 1 and (len(data) < 2 or data[-1] + count > 256):
        raise ValueError("only the last byte after the service can count up, and to FF at most")
    return [data[:-1] + bytes([data[-1] + k]) for k in range(count)]


OnePlace = Annotated[Place, PlainValidator(_place)]
Places = Annotated[tuple[OnePlace, ...], BeforeValidator(listed), Field(min_length=1)]
Hexadecimal = Annotated[bytes, PlainValidator(_hexadecimal)]
Identifier = Annotated[int, Field(ge=0, le=MAX_EXTENDED_ID)]


class Index(Section):
    bits: OnePlace
    first: int = Field(0, ge=0, lt=1 << 31)
    count: int = Field(1, ge=1, le=MAX_CELLS)
    step: int = Field(1, ge=1, le=MAX_CELLS)

    @property
    def values(self) -> range:
        return range(self.first, self.first + self.count * self.step, self.step)


class OnlyIf(Section):
    bits: OnePlace
    least: int = Field(0, ge=0)
    most: int = Field(1 << 32, ge=0)


class Valid(Section):
    bits: Places
    when: int


class Block(Section):
    """Values of one quantity, in order: for each index or reply, each identifier, each place."""

    id: Annotated[tuple[Identifier, ...], BeforeValidator(listed), Field(min_length=1)]
    extended: bool = False
    bits: Places
    repeat: int = Field(1, ge=1, le=MAX_CELLS)
    index: Index | None = None
    reply: Hexadecimal | None = None
    replies: int = Field(1, ge=1, le=256)
    only_if: OnlyIf | None = None
    zero_filled: bool = False
    ieee_float: bool = False
    scale: float = 1.0
    offset: float = 0.0
    invalid_raw: RawValues = ()
    valid: Valid | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        flags = self.valid.bits if self.valid else ()
        last = [place.bits.moved((self.repeat - 1) * place.bits.length) for place in self.bits]
        last += [
            place.bits for place in (*flags, *(each.bits for each in (self.index, self.only_if) if each))
        ]
        if max(bits.bytes_needed for bits in last) > (MAX_REPLY_BYTES if self.reply else MAX_FRAME_BYTES):
            raise ValueError(f"bits go beyond the longest {'reply' if self.reply else 'frame'}. Check them")
        if self.scale == 0:
            raise ValueError("scale is 0. Give the value of one raw step, in V, A, °C or %")
        if len(flags) not in (0, 1, len(self.bits) * self.repeat):
            raise ValueError("valid.bits needs one flag for the frame, or one for each of its values")
        if self.ieee_float and any(place.bits.length not in (32, 64) for place in self.bits):
            raise ValueError("a float has 32 or 64 bits. Correct bits")
        if self.reply and (self.index or self.only_if):
            raise ValueError("a reply is told apart by its first bytes, and takes no index or only_if")
        if self.replies > 1:
            _counted_on(self.reply or b"", self.replies)
        if (index := self.index) and not index.values[-1] < 1 << index.bits.bits.length <= 1 << 32:
            raise ValueError("index.first and index.count must fit in index.bits, which has at most 32")
        if self.only_if and self.only_if.bits.bits.length > 32:
            raise ValueError("only_if.bits has at most 32 bits")
        return self

    def __len__(self) -> int:
        return (
            (self.index.count if self.index else self.replies) * len(self.id) * len(self.bits) * self.repeat
        )

    def signals(self, base_id: int, most: int, replies: dict[ReplyKind, int]) -> list[Signal]:
        """The first `most` values. A kind of reply that is new is numbered in `replies`."""
        repeated = (
            Place(b.moved(k * b.length), signed) for b, signed in self.bits for k in range(self.repeat)
        )
        signals = []
        for (page, reply), can_id, (k, place) in islice(
            product(self._pages(), self.id, enumerate(islice(repeated, most))), most
        ):
            plain = Signal(address_of(base_id + can_id, self.extended), place.bits, present=(page,))
            flag = None
            if self.valid:
                flag_bits = self.valid.bits[k % len(self.valid.bits)].bits
                flag = Flag(_placed(replace(plain, bits=flag_bits), reply, replies), self.valid.when)
            typed = replace(plain, signed=place.signed, is_float=self.ieee_float, valid=flag)
            scaled = replace(typed, scale=self.scale, offset=self.offset, invalid_raw=self.invalid_raw)
            signals.append(_placed(scaled, reply, replies))
        return signals

    def _pages(self) -> list[tuple[tuple[Selector, ...], bytes | None]]:
        """What tells each of the block's frames or replies from the others on its identifier."""
        if self.reply:
            return [((), reply) for reply in _counted_on(self.reply, self.replies)]
        guard = (Selector(only.bits.bits, only.least, only.most),) if (only := self.only_if) else ()
        if index := self.index:
            return [((*guard, Selector(index.bits.bits, k, k)), None) for k in index.values]
        return [(guard, None)]


def _placed(signal: Signal, reply: bytes | None, replies: dict[ReplyKind, int]) -> Signal:
    if reply is None:
        return signal
    return in_reply(signal, replies.setdefault(ReplyKind(signal.address, reply), len(replies)))


class Request(Section):
    id: Identifier
    reply_id: Identifier
    protocol: Literal["iso-tp", "daly"] = "iso-tp"
    data: Hexadecimal = b""
    count: int = Field(1, ge=1, le=256)
    every_s: float = Field(ge=0.05)

    @model_validator(mode="after")
    def _only_reads(self) -> Self:
        if self.protocol == "daly":
            if self.id >> 16 not in _DALY_READS or self.data or self.count > 1:
                raise ValueError("a Daly request has no data, and an id that only reads: 0x1890… to 0x1898…")
        elif not self.data or self.data[0] not in _READ_SERVICES:
            raise ValueError("data must begin with a service that only reads: 01, 21 or 22")
        else:
            _counted_on(self.data, self.count)
        return self

    def each(self, base_id: int) -> list["Request"]:
        """The single requests that this stands for, as they are sent."""
        ids = {"id": base_id + self.id, "reply_id": base_id + self.reply_id, "count": 1}
        payloads = _counted_on(self.data, self.count) if self.data else [b""]
        return [self.model_copy(update=ids | {"data": data}) for data in payloads]


Blocks = Annotated[tuple[Block, ...], BeforeValidator(listed)]


class Profile(Section):
    format: Literal[1, 2]
    description: str = ""
    cells: int | None = Field(None, ge=1, le=MAX_CELLS)
    base_id: Identifier | None = None
    current_positive: Sign | None = None
    sampling: Sampling = "rolling"
    latency_s: Latency | None = None
    cells_per_sensor: float | None = Field(None, ge=0.1)
    padding: int = Field(0, ge=0, le=255)
    fd: bool = False
    cell_voltage: Blocks
    current: Blocks = ()
    temperature: Blocks = ()
    pack_voltage: Blocks = ()
    soc: Blocks = ()
    balancing: Blocks = ()
    request: Annotated[tuple[Request, ...], BeforeValidator(listed)] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if max(self.most("current"), self.most("pack_voltage"), self.most("soc")) > 1:
            raise ValueError("current, pack_voltage and soc are one value each. Remove the others")
        if 0 < self.most("balancing") < self.most("cell_voltage"):
            raise ValueError("balancing needs a flag for each cell_voltage")
        if self.base_id is not None and any(request.protocol == "daly" for request in self.request):
            raise ValueError("base_id could change the command in a Daly request's id. Remove it")
        if sum(request.count for request in self.request) > _MOST_REQUESTS:
            raise ValueError(f"a profile has at most {_MOST_REQUESTS:,} requests")
        return self

    def most(self, quantity: Quantity) -> int:
        return sum(map(len, getattr(self, quantity)))

    def base(self, settings: SignalSettings) -> int:
        """What is added to each identifier."""
        if settings.base_id is not None and self.base_id is None:
            raise InputError(f"signals.base_id: profile {settings.profile} has fixed identifiers. Remove it.")
        base_id = (self.base_id or 0) if settings.base_id is None else settings.base_id
        ids = [
            each for quantity in get_args(Quantity) for block in getattr(self, quantity) for each in block.id
        ]
        ids += [each for request in self.request for each in (request.id, request.reply_id)]
        if base_id + max(ids, default=0) > MAX_EXTENDED_ID:
            raise InputError(
                f"base_id {base_id:#x} takes profile {settings.profile} beyond 29 bits. Lower it."
            )
        return base_id

    def layout(self, settings: SignalSettings, cells: int) -> Layout:
        """With the current's sign as it is sent."""
        if cells > self.most("cell_voltage"):
            raise InputError(
                f"cells = {cells}, but profile {settings.profile} has {self.most('cell_voltage')} at most. "
                "Correct cells, or write a profile for this pack."
            )
        sensors = settings.temperature_sensors
        if sensors is None:
            sensors = math.ceil(cells / self.cells_per_sensor) if self.cells_per_sensor else MAX_CELLS
        wanted: dict[Quantity, int] = {
            "cell_voltage": cells,
            "balancing": cells,
            "temperature": sensors,
            "current": 1,
            "pack_voltage": 1,
            "soc": 1,
        }
        base_id = self.base(settings)
        replies: dict[ReplyKind, int] = {}
        signals: dict[Quantity, list[Signal]] = {quantity: [] for quantity in wanted}
        for quantity, found in signals.items():
            for block in getattr(self, quantity):
                if room := wanted[quantity] - len(found):
                    found += block.signals(base_id, room, replies)
        blocks = [block for quantity in signals for block in getattr(self, quantity) if block.zero_filled]
        short = tuple(base_id + each for block in blocks for each in block.id)
        return Layout(signals, self.sampling, self.latency_s, tuple(replies), zero_filled=short)


def profile_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def load_profile(name: str) -> Profile:
    """One that ships with the package, or a file whose name ends in .toml."""
    if name.lower().endswith(".toml"):
        path = Path(name)
    elif name.lower() in profile_names():
        path = FOLDER / f"{name.lower()}.toml"
    else:
        raise InputError(
            f"signals.profile: there is no profile {name!r}. {suggest(name, profile_names())} "
            "The name of a profile of your own ends in .toml."
        )
    content = read_toml(path)
    if content.get("format") not in FORMATS:
        raise InputError(
            f"{path}: this packwatch reads profiles that begin with format = 1 or 2. Add that line, or "
            "upgrade packwatch if the file's format is newer."
        )
    return checked(Profile, content, str(path))
