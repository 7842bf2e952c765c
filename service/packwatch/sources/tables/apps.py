"""What is known of particular apps' exports. The facts are in apps.toml."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

from packwatch.sources.tables.units import fold


@dataclass(frozen=True, slots=True)
class App:
    name: str = ""
    headings: tuple[str, ...] = ()
    current_positive: Literal["charge", "discharge"] | None = None
    minus_is_flag: bool = False
    """A minus sign on a cell's voltage marks something else, and is no part of the value."""
    changes_only: bool = False
    """A value is written only when it changes, and holds until then."""
    full_soc: float = 0.0
    """What it writes for a full pack, if that is neither 1 nor 100."""
    soc_is_ours: bool = False
    """Its column `soc` is packwatch's estimate, not the BMS's."""


def app_of(names: list[str]) -> App:
    """The app that writes these headings, or one of which nothing is known."""
    folded = set(map(fold, names))
    return next((app for app in _apps() if folded.issuperset(map(fold, app.headings))), App())


@cache
def _apps() -> list[App]:
    facts = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return [App(name, **each) for name, each in facts.items()]
