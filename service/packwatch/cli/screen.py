from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from packwatch.cli.table_options import TableOptions, table_flags
from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from packwatch.daemon.config import Config
    from packwatch.pipeline.settings import PackSettings


@table_flags
def screen(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CAN logs or tables, one a pack.")],
    config: Annotated[Path | None, typer.Option(help="The configuration. CAN logs need one.")] = None,
    pack: Annotated[
        str | None, typer.Option(help="Its pack for every file. Default: the one named like the file.")
    ] = None,
    model: Annotated[str | None, typer.Option(help="A preset, or a file from `fit`.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="Of one series position.")] = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Files at a time. Default: one a core.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="The table, with more columns.")] = None,
    *,
    table: TableOptions,
) -> None:
    """Replay many files, each as a pack of its own, and rank them with the worst first."""
    if config is None and model is None:
        raise InputError("Give --config, or for tables just --model (`packwatch models` lists the presets).")
    if pack is not None and config is None:
        raise InputError("--pack picks a pack of a configuration. Give --config too, or leave it out.")
    paths = {path.resolve(): path for path in files}
    if out and out.resolve() in (*paths, config and config.resolve()):
        raise InputError(f"{out} is an input of this run. Choose another name for --out.")

    import logging
    from contextlib import ExitStack

    from packwatch.cli.progress import progress
    from packwatch.daemon.config import load_config
    from packwatch.replay import fleet, fleet_table
    from packwatch.replay.outputs import replacing
    from packwatch.replay.workers import usable_cores

    flags = {"model": model, "capacity_ah": capacity_ah}
    given = {key: value for key, value in flags.items() if value is not None}
    packs = _packs(list(paths.values()), load_config(config) if config else None, pack, given)
    work = [fleet.Job(path, settings, table) for path, settings in zip(paths.values(), packs, strict=True)]
    with ExitStack() as stack:
        csv = out and stack.enter_context(replacing(out))
        outcomes = fleet.screen_fleet(
            work, jobs or usable_cores(), stack.enter_context(progress("Screening"))
        )
        if csv:
            csv.write(fleet_table.as_csv(outcomes))
    for outcome in outcomes:
        for warning in outcome.warnings:
            logging.getLogger(__name__).warning("%s", warning)
    print(fleet_table.as_text(outcomes))
    if failed := [outcome.finding for outcome in outcomes if outcome.status == fleet.FAILED]:
        raise InputError(f"{len(failed)} of {len(outcomes)} files failed. The first is {failed[0]}")


def _packs(
    paths: list[Path], config: "Config | None", name: str | None, given: dict[str, Any]
) -> "list[PackSettings | dict[str, Any] | InputError]":
    """The settings for each file. What would fail for all of them alike is raised here, once."""
    from packwatch.common.validation import checked
    from packwatch.pipeline.settings import PackSettings

    def usable(keys: dict[str, Any]) -> PackSettings:
        settings = checked(PackSettings, keys | given, "the command line")
        settings.load_model()
        return settings

    if config is None:
        usable({"name": "pack", "cells": 1})
        return [given | {"name": "pack"} for _ in paths]
    if name is not None or len(config.packs) == 1:
        return [usable(dict(config.pack(name)))] * len(paths)
    named = {each.name: usable(dict(each)) for each in config.packs}
    remedy = f"Name it after one of {', '.join(named)}, or pick one for all files with --pack."
    return [
        named.get(max(filter(lambda name: _is_named(path, name), named), key=len, default=""))
        or InputError(f"{path}: no pack of the configuration has its name. {remedy}")
        for path in paths
    ]


def _is_named(path: Path, name: str) -> bool:
    """`van-1.csv` and `van-1_march.log` are named after `van-1`, and `van-12.csv` is not."""
    return path.name.startswith(name) and not path.name.removeprefix(name)[:1].isalnum()
