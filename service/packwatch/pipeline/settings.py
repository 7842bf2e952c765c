"""One `[[packs]]` table of the configuration."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from packwatch import estimators
from packwatch.alerts.rules import with_overrides
from packwatch.common.errors import InputError, suggest
from packwatch.common.settings import Section
from packwatch.records.readings import MAX_CELLS
from packwatch.signals.settings import SignalSettings
from packwatch.sources.settings import SourceSettings

if TYPE_CHECKING:
    from packwatch.cell import CellModel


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
        if self.source and self.source.listen_only and self.signals and self.signals.poll:
            raise ValueError("signals.poll sends requests, which source.listen_only forbids. Remove one")
        if len(set(self.exclude_cells)) == self.cells:
            raise ValueError("exclude_cells names every cell. Leave at least one")
        return self

    def load_model(self) -> "CellModel":
        """The pack's cell model, with the pack's own voltage limits if it has any."""
        from packwatch.cell.loading import is_preset, load_model

        model = load_model(self.model, self.capacity_ah)
        if self.capacity_ah is None and model.generic and is_preset(self.model):
            raise InputError(
                f"The preset {self.model!r} must be scaled to your cells. Give the capacity of one series "
                "position: capacity_ah in the configuration, or --capacity-ah."
            )
        model = self.with_own_limits(model)
        if (low := model.min_voltage_v) >= (high := model.max_voltage_v):
            raise InputError(f"min_voltage_v ({low} V) must be under max_voltage_v ({high} V).")
        return model

    def with_own_limits(self, model: "CellModel") -> "CellModel":
        low, high = self.min_voltage_v or model.min_voltage_v, self.max_voltage_v or model.max_voltage_v
        return replace(model, min_voltage_v=low, max_voltage_v=high)
