import shlex
import sys
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from packwatch.onboarding.draft import Draft


def init(
    model: Annotated[str, typer.Option(help="auto, a preset such as nmc or lfp, or a model file.")] = "auto",
    out: Annotated[Path, typer.Option(metavar="CONFIG", help="The configuration file to write.")] = ...,  # type: ignore[assignment]
    dbc: Annotated[Path | None, typer.Option(metavar="FILE", help="The DBC file of the BMS.")] = None,
    log: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CAN log, best under a varying load.")
    ] = None,
    profile: Annotated[str | None, typer.Option(help="A known BMS, in place of a DBC.")] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(help="Of one series position. A preset needs it.")
    ] = None,
    cells: Annotated[int | None, typer.Option(help="How many are in series, if you know.")] = None,
    name: Annotated[str, typer.Option(help="What to call the pack.")] = "pack",
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="A broker on which a bridge publishes the cells.")
    ] = None,
    password_file: Annotated[Path | None, typer.Option(metavar="FILE", help="The broker's password.")] = None,
    ca_file: Annotated[Path | None, typer.Option(metavar="FILE", help="The broker's own authority.")] = None,
) -> None:
    """Write a configuration, with the signals found in a DBC file, in a log or on a broker."""
    if bool(mqtt) == bool(dbc or log or profile):
        raise InputError(
            "Give the BMS's DBC file with --dbc, a CAN log with --log, or --profile; or else --mqtt."
        )
    if (password_file or ca_file) and not mqtt:
        raise InputError("--password-file and --ca-file apply only together with --mqtt.")
    if dbc and profile:
        raise InputError("Give either --dbc or --profile.")
    if out.resolve() in [
        Path(each).resolve() for each in (dbc, log, profile, model, password_file, ca_file) if each
    ]:
        raise InputError(f"{out} is an input of this command. Choose another name for --out.")
    if out.exists() and not force:
        raise InputError(f"{out} exists. Choose another name for --out, or replace it with --force.")

    from packwatch.cell.loading import is_preset
    from packwatch.common.validation import checked
    from packwatch.onboarding.draft import as_toml, printable
    from packwatch.onboarding.from_broker import broker_drafts
    from packwatch.onboarding.propose import propose
    from packwatch.pipeline.settings import PackSettings
    from packwatch.sources.settings import SourceSettings

    if is_preset(model) and capacity_ah is None:
        raise InputError(
            f"--capacity-ah is missing, which the model {model} needs. Give one series position's."
        )
    given = {"name": name, "cells": 1 if cells is None else cells, "model": model, "capacity_ah": capacity_ah}
    cell_model = checked(PackSettings, given, "the command line").load_model()
    if mqtt:
        access = {"mqtt": mqtt, "password_file": password_file, "ca_file": ca_file}
        broker = checked(SourceSettings, access | {"topics": {"cell_voltage": "{n}"}}, "the command line")
        print(f"Listening to {broker}…", file=sys.stderr)
        drafts = [replace(d, source=access | d.source) for d in broker_drafts(broker, cell_model, cells)]
    else:
        drafts = propose(cell_model, dbc, log, profile, cells)
    found = [_found(draft, dbc) for draft in drafts]
    text = as_toml(drafts, name, model if is_preset(model) else Path(model), capacity_ah, log, out.parent)
    try:
        content = text.encode()
        with out.open("wb" if force else "xb") as file:
            if mqtt and urlsplit(mqtt).password:
                out.chmod(0o600)
            file.write(content)
    except UnicodeEncodeError:
        raise InputError(
            "A file's name is not UTF-8, so a configuration cannot hold it. Rename it."
        ) from None
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}. Choose another --out.") from None

    print(f"Wrote {out}")
    for draft, line in zip(drafts, found, strict=True):
        print(printable(f"  {line}"))
        for key in draft.doubts:
            doubt = printable(f"Look at {key}. {draft.comments[key]}")
            print(textwrap.fill(doubt, 100, initial_indent="  - ", subsequent_indent="    "))
    todo = "" if log or mqtt else "name the bus in its [packs.source], then "
    print(f"Next: {todo}packwatch check {shlex.quote(str(out))}")


def _found(draft: "Draft", dbc: Path | None) -> str:
    from packwatch.signals.loading import load_layout

    if draft.source:
        return f"{draft.cells} cells from {draft.source['bridge']}, under {draft.source['prefix']}"
    layout = load_layout(draft.settings(), draft.cells)
    current = draft.signals.get("current", "yes" if layout.count("current") else "none")
    origin = f"the profile {draft.signals['profile']}" if "profile" in draft.signals else dbc
    if "base_id" in draft.signals:
        origin = f"{origin} at {draft.signals['base_id']:#x}"
    if dbc and "profile" in draft.signals:
        origin = f"{origin}, since {dbc} has no cell signals"
    sensors = layout.count("temperature")
    return f"{draft.cells} cells from {origin}; current: {current}; temperature sensors: {sensors}"
