"""The configuration file."""

from collections import Counter
from pathlib import Path

from pydantic import Field, field_validator

from packwatch.api.settings import ServerSettings
from packwatch.common.errors import InputError, suggest
from packwatch.common.settings import Section
from packwatch.common.text import read_toml
from packwatch.common.validation import checked, with_environment
from packwatch.notify.settings import MqttSettings, RouteSettings
from packwatch.pipeline.settings import PackSettings
from packwatch.storage.settings import StorageSettings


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

    @field_validator("packs")
    @classmethod
    def _one_way_for_each_port(cls, packs: list[PackSettings]) -> list[PackSettings]:
        first: dict[str, tuple[str, str]] = {}
        for pack in packs:
            if pack.source and (port := pack.source.serial_port):
                name, key = first.setdefault(port, (pack.name, pack.source.bus_key))
                if key != pack.source.bus_key:
                    raise ValueError(
                        f"{name!r} and {pack.name!r} are both on {port}, which can be opened only once. "
                        "Give them the same [packs.source], and they share it"
                    )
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
