"""The `[packs.signals]` table of the configuration."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from packwatch.common.settings import RelativePath, Section, beside_file
from packwatch.signals.units import conversion

MAX_LATENCY_S = 10.0
MAX_SENSORS = 20_000


def listed(value: object) -> object:
    """Lets a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[tuple[str, ...], BeforeValidator(listed)]
RawValues = Annotated[tuple[int, ...], BeforeValidator(listed), Field(max_length=256)]
Sign = Literal["charge", "discharge"]
Sampling = Literal["rolling", "snapshot"]
Latency = Annotated[float, Field(ge=-MAX_LATENCY_S, le=MAX_LATENCY_S)]


class InvalidRaw(Section):
    """Raw values, before scale and offset, that mean "no reading"."""

    cell_voltage: RawValues = ()
    current: RawValues = ()
    temperature: RawValues = ()
    pack_voltage: RawValues = ()
    soc: RawValues = ()


class ValidFlag(Section):
    """One flag for all of a quantity's signals, or one for each, and its raw value when they are valid."""

    flag: Names
    when: int


class ValidFlags(Section):
    cell_voltage: ValidFlag | None = None
    current: ValidFlag | None = None
    temperature: ValidFlag | None = None
    pack_voltage: ValidFlag | None = None
    soc: ValidFlag | None = None


class Units(Section):
    """For signals whose unit the DBC leaves out or has wrong. A step may go first, as in "0.1 mV"."""

    cell_voltage: str | None = None
    current: str | None = None
    temperature: str | None = None
    pack_voltage: str | None = None
    soc: str | None = None

    @field_validator("*")
    @classmethod
    def _suits_the_quantity(cls, unit: str | None, info: ValidationInfo) -> str | None:
        if unit is not None:
            conversion(str(info.field_name), unit)
        return unit


class Index(Section):
    """A signal that says which values its message carries, and the raw values that it takes."""

    signal: str
    first: int = Field(0, ge=0, lt=1 << 31)
    count: int = Field(ge=1, le=MAX_SENSORS)
    step: int = Field(1, ge=1, le=MAX_SENSORS)
    spans_messages: bool = False
    """Each of its values runs through all the messages, as when it numbers modules that each send several."""


IndexList = Annotated[tuple[Index, ...], BeforeValidator(listed), Field(max_length=4)]


class Indices(Section):
    """The slowest first."""

    cell_voltage: IndexList = ()
    temperature: IndexList = ()


class SignalSettings(Section):
    dbc: RelativePath | None = None
    profile: str | None = None
    base_id: int | None = Field(None, ge=0, le=0x1FFFFFFF)
    poll: bool = False
    fd: bool | None = None
    channel: str | None = Field(None, coerce_numbers_to_str=True)

    cell_voltage: Names = ()
    current: str | None = None
    current_positive: Sign | None = None
    temperature: Names = ()
    temperature_sensors: int | None = Field(None, ge=0, le=MAX_SENSORS)
    pack_voltage: str | None = None
    soc: str | None = None
    balancing: Names = ()
    units: Units = Units()
    index: Indices = Indices()
    unused_inputs: tuple[Annotated[int, Field(ge=1)], ...] = Field((), max_length=MAX_SENSORS)

    valid: ValidFlags = ValidFlags()
    invalid_raw: InvalidRaw = InvalidRaw()
    max_current_a: float | None = Field(None, gt=0)
    latency_s: Latency | None = None
    sampling: Sampling | None = None

    @field_validator("profile")
    @classmethod
    def _profile_file_is_beside_the_configuration(cls, name: str | None, info: ValidationInfo) -> str | None:
        return str(beside_file(Path(name), info)) if name and name.lower().endswith(".toml") else name

    @model_validator(mode="after")
    def _one_way_to_find_the_signals(self) -> Self:
        if (self.dbc is None) == (self.profile is None):
            raise ValueError("give either dbc or profile. `packwatch init` writes this table for you")
        needed, keys = ("profile", _PROFILE_KEYS) if self.dbc else ("dbc", _DBC_KEYS)
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} applies only together with {needed}. Remove it")
        if self.dbc and not self.cell_voltage:
            raise ValueError('cell_voltage is missing. Name the signals, as in cell_voltage = "Cell{n}"')
        if self.current and not self.current_positive:
            raise ValueError(
                'current_positive is missing. Set it to "charge" or "discharge", whichever makes the '
                "current signal positive"
            )
        return self


_DBC_KEYS = (
    "cell_voltage",
    "current",
    "temperature",
    "pack_voltage",
    "soc",
    "balancing",
    "valid",
    "units",
    "index",
    "unused_inputs",
)
_PROFILE_KEYS = ("base_id", "poll", "fd")
