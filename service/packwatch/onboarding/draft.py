"""A configuration in the making, and its text."""

import json
import os
import re
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from packwatch.signals.settings import SignalSettings

_WIDTH = 100


@dataclass
class Draft:
    """One pack."""

    cells: int
    signals: dict[str, Any]
    """The keys of `[packs.signals]`."""
    comments: dict[str, str] = field(default_factory=dict)
    """By key, what was found and how sure it is. One whose key is not set stands by itself."""
    doubts: list[str] = field(default_factory=list)
    """The keys that the user should look at."""
    source: dict[str, Any] = field(default_factory=dict)
    """The keys of `[packs.source]` for a broker, which needs no signals."""

    def settings(self, **changes: Any) -> SignalSettings:
        return SignalSettings.model_validate(self.signals | changes)

    def note(self, key: str, comment: str, *, is_doubt: bool = False) -> None:
        self.comments[key] = comment
        self.doubts = [each for each in self.doubts if each != key] + [key] * is_doubt


def as_toml(
    drafts: list[Draft],
    name: str,
    model: str | Path,
    capacity_ah: float | None,
    log: Path | None,
    folder: Path,
) -> str:
    """The configuration file, with paths as seen from `folder`."""
    lines = ["# Written by `packwatch init`. `packwatch check` compares it with what really arrives."]

    def add(draft: Draft, values: dict[str, Any]) -> None:
        for key, value in values.items():
            lines.extend(
                f"# {line}" for line in textwrap.wrap(printable(draft.comments.get(key, "")), _WIDTH)
            )
            if key in ("valid", "index") and value:
                lines.extend(f"{key}.{quantity} = {_literal(each)}" for quantity, each in value.items())
            elif value is not None:
                lines.append(
                    f"{key} = {_literal(_seen_from(folder, value) if isinstance(value, Path) else value)}"
                )

    for number, draft in enumerate(drafts, 1):
        lines += ["", "[[packs]]"]
        own_name = name if len(drafts) == 1 else f"{name}-{number}"
        add(draft, {"name": own_name, "cells": draft.cells, "model": model, "capacity_ah": capacity_ah})
        if draft.source:
            lines += ["", "[packs.source]"]
            add(draft, draft.source)
            continue
        lines += ["", "[packs.signals]"]
        signals = {key: draft.signals.get(key) for key in SignalSettings.model_fields}
        if str(signals["profile"]).lower().endswith(".toml"):
            signals["profile"] = Path(str(signals["profile"]))
        add(draft, signals)
        lines += [""]
        if log:
            lines += ["[packs.source]", "# To go live, put the two lines below in place of the log."]
            add(draft, {"log": log})
        else:
            lines += [
                "# `run` and `check` need the bus. Any python-can interface will do.",
                "# [packs.source]",
            ]
        lines += ['# interface = "socketcan"', '# channel = "can0"']
    return "\n".join(lines) + "\n"


def printable(text: str) -> str:
    """Names come from other people's files, and must not end a comment or steer a terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _seen_from(folder: Path, path: Path) -> str:
    """Relative if the file is close by, so that the two can be moved together."""
    try:
        relative = Path(os.path.relpath(path.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        return path.resolve().as_posix()
    is_close = relative.parts.count("..") <= 1 and not relative.parts[0].startswith("~")
    return (relative if is_close else path.resolve()).as_posix()


def _literal(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_literal(each)}" for key, each in value.items()) + " }"
    if isinstance(value, tuple) and len(value) == 1:
        return _literal(value[0])
    if isinstance(value, tuple):
        items = [_literal(each) for each in value]
        if sum(map(len, items)) < _WIDTH // 2:
            return f"[{', '.join(items)}]"
        count = max(1, _WIDTH // (max(map(len, items)) + 2))
        return (
            "[\n"
            + "".join(f"    {', '.join(items[k : k + count])},\n" for k in range(0, len(items), count))
            + "]"
        )
    if isinstance(value, Hexadecimal):
        return f"0x{value:X}"
    # TOML's strings, numbers and booleans are JSON's, except that it also forbids a bare DEL.
    return re.sub("\x7f", r"\\u007f", json.dumps(value, ensure_ascii=False))


class Hexadecimal(int):
    """A number that is written as a CAN identifier."""
