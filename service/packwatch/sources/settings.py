"""The `[packs.source]` table."""

from typing import Self

from pydantic import Field, JsonValue, model_validator

from packwatch.common.settings import RelativePath, Section


class SourceSettings(Section):
    interface: str | None = None
    channel: str | int | None = None
    options: dict[str, JsonValue] = Field(default_factory=dict)
    log: RelativePath | None = None
    speed: float = Field(1.0, gt=0, le=1e6)
    """How much faster than the wall clock a log is played, or a simulator's timestamps run."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.interface is None) == (self.log is None):
            raise ValueError('give either a bus (interface = "socketcan", channel = "can0") or a log')
        if self.log is not None and (self.channel is not None or self.options):
            raise ValueError("channel and options belong to a bus. A log's channel is set in [packs.signals]")
        if taken := {"interface", "channel"} & set(self.options):
            raise ValueError(f"move {taken.pop()} out of options, to beside it")
        return self

    def __str__(self) -> str:
        if self.log is not None:
            return str(self.log)
        return " ".join(str(part) for part in (self.interface, self.channel) if part is not None)
