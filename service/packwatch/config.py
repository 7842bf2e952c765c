"""The configuration file."""

import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar, get_args

from pydantic import BaseModel, Field, ValidationError, ValidationInfo, field_validator, model_validator
from pydantic_core import ErrorDetails

from packwatch import estimators
from packwatch.api.settings import ServerSettings
from packwatch.errors import InputError, suggest
from packwatch.health.rules import with_overrides
from packwatch.notify.settings import MqttSettings, RouteSettings
from packwatch.readings import MAX_CELLS
from packwatch.settings import Section
from packwatch.signals.settings import SignalSettings
from packwatch.sources.settings import SourceSettings
from packwatch.storage.settings import StorageSettings
from packwatch.text import read_toml

if TYPE_CHECKING:
    from packwatch.cell import CellModel

_ENVIRONMENT_PREFIX = "PACKWATCH_"
S = TypeVar("S", bound=Section)


class PackSettings(Section):
    name: str = Field(min_length=1, max_length=64)
    cells: int = Field(ge=1, le=MAX_CELLS, strict=True)
    model: str
    capacity_ah: float | None = Field(None, gt=0, strict=True)
    estimator: str = estimators.DEFAULT
    initial_soc: float | None = Field(None, ge=0, le=1, strict=True)
    min_voltage_v: float | None = Field(None, gt=0, strict=True)
    max_voltage_v: float | None = Field(None, gt=0, strict=True)
    cells_per_module: int | None = Field(None, ge=1, strict=True)
    exclude_cells: list[int] = Field(default_factory=list)
    extra_resistance_ohm: dict[int, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    tuning: dict[str, float] = Field(default_factory=dict)
    alerts: dict[str, dict[str, bool | float]] = Field(default_factory=dict)
    source: SourceSettings | None = None
    signals: SignalSettings | None = None

    @field_validator("name")
    @classmethod
    def _fits_in_a_url(cls, name: str) -> str:
        if "/" in name or not name.isprintable() or name != name.strip() or not name.strip("."):
            raise ValueError("it is part of a URL: leave out slashes, invisible characters and outer spaces")
        return name

    @field_validator("model")
    @classmethod
    def _beside_the_file(cls, model: str, info: ValidationInfo) -> str:
        path: Path = (info.context or {}).get("folder", Path()) / Path(model).expanduser()
        return str(path) if path.is_file() or path.suffix.lower() == ".toml" else model

    @field_validator("estimator")
    @classmethod
    def _known_estimator(cls, name: str) -> str:
        name = name.strip().lower()
        if name not in estimators.ESTIMATORS:
            raise ValueError(f"there is no estimator {name!r}. {suggest(name, estimators.ESTIMATORS)}")
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        with_overrides(self.alerts)
        for key in ("exclude_cells", "extra_resistance_ohm"):
            for cell in getattr(self, key):
                if not 1 <= cell <= self.cells:
                    raise ValueError(f"{key} names cell {cell}, but cells run from 1 to {self.cells}")
        if len(set(self.exclude_cells)) == self.cells:
            raise ValueError("exclude_cells names every cell. Leave at least one")
        return self

    def load_model(self) -> "CellModel":
        """The pack's cell model, with the pack's own voltage limits if it has any."""
        from dataclasses import replace

        from packwatch.cell.loading import is_preset, load_model

        model = load_model(self.model, self.capacity_ah)
        if self.capacity_ah is None and model.generic and is_preset(self.model):
            raise InputError(
                f"The preset {self.model!r} must be scaled to your cells. Give the capacity of one series "
                "position: capacity_ah in the configuration, or --capacity-ah."
            )
        low, high = self.min_voltage_v or model.min_voltage_v, self.max_voltage_v or model.max_voltage_v
        if low >= high:
            raise InputError(f"min_voltage_v ({low} V) must be under max_voltage_v ({high} V).")
        return replace(model, min_voltage_v=low, max_voltage_v=high)


class Config(Section):
    server: ServerSettings = Field(default_factory=ServerSettings)
    storage: StorageSettings = Field(default_factory=StorageSettings)
    notify: dict[str, RouteSettings] = Field(default_factory=dict)
    mqtt: MqttSettings | None = None
    packs: list[PackSettings] = Field(min_length=1)

    @field_validator("packs")
    @classmethod
    def _distinct_names(cls, packs: list[PackSettings]) -> list[PackSettings]:
        name, count = Counter(pack.name for pack in packs).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} packs are named {name!r}. Give each a name of its own")
        return packs

    def pack(self, name: str | None) -> PackSettings:
        """The pack of that name, or the only one."""
        packs = {pack.name: pack for pack in self.packs}
        if name is None and len(packs) > 1:
            raise InputError(
                f"The configuration has several packs. Pick one with --pack: {', '.join(packs)}."
            )
        if name is not None and name not in packs:
            raise InputError(f"The configuration has no pack {name!r}. {suggest(name, packs)}")
        return self.packs[0] if name is None else packs[name]


def load_config(path: Path) -> Config:
    """Read and check the file, with the environment's `PACKWATCH_SECTION__KEY` laid over it."""
    return checked(Config, with_environment(read_toml(path)), str(path), path.parent)


def with_environment(document: dict[str, Any]) -> dict[str, Any]:
    for variable, value in os.environ.items():
        *sections, key = variable.removeprefix(_ENVIRONMENT_PREFIX).lower().split("__")
        if variable.startswith(_ENVIRONMENT_PREFIX) and sections and value:
            table = document
            for section in sections:
                table = table.setdefault(section, {})
                if not isinstance(table, dict):
                    raise InputError(f"{variable}: the environment cannot set a key of {section}.")
            table[key] = value
    return document


def checked(section: type[S], values: object, origin: str, folder: Path = Path()) -> S:
    """Validate, and turn what is wrong into one message that starts with where the values came from."""
    try:
        return section.model_validate(values, context={"folder": folder})
    except ValidationError as invalid:
        # A mistyped key is also a missing one, and the first of the two says more.
        error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_explain(section, error)}") from None


def _explain(root: type[BaseModel], error: ErrorDetails) -> str:
    section, place = root, ""
    for step in error["loc"]:
        if isinstance(step, int):
            place += f"[{step + 1}]"
        elif "[" not in step and step not in (
            "str",
            "int",
            "float",
            "bool",
        ):  # Not the name of a union's arm.
            place += f".{step}"
            if field := section.model_fields.get(step):
                section = _section_in(field.annotation) or section
    place = place.lstrip(".")
    if error["type"] == "extra_forbidden":
        return f"{place} is not a known key. {suggest(str(error['loc'][-1]), section.model_fields)}"
    if error["type"] == "missing":
        return f"{place} is missing. Add it."
    if place == "packs" and error["type"] == "list_type":
        return "write [[packs]], with two pairs of brackets."
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "the value should")
    if error["type"] in ("int_type", "float_type") and isinstance(error["input"], str):
        cause += ", written without quotes"
    return f"{place}: " * bool(place) + cause + "." * (cause[-1] not in ".?")


def _section_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
