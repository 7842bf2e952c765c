import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Iterable

    from packwatch.onboarding.checkup import Line
    from packwatch.pipeline.settings import PackSettings

_WORTH_REPLAYING_S = 300.0
"""A shorter log cannot show the monitor a wrong set-up that the survey misses."""


def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration.")],
    log: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Read this CAN log or table, not the source. Repeats."),
    ] = None,
    pack: Annotated[str | None, typer.Option(help="Only this pack.")] = None,
    seconds: Annotated[
        float | None, typer.Option(help="How long to listen. Default: 10, or while new cells arrive.")
    ] = None,
) -> None:
    """Say what the source really delivers, and what is wrong with the set-up. Exits 1 on a problem."""
    if seconds is not None and not 0 < seconds <= 86_400:
        raise InputError(f"--seconds is {seconds:g}. Give more than 0, and a day at most.")

    from packwatch.cli.progress import progress
    from packwatch.daemon.config import load_config
    from packwatch.onboarding.broker_checkup import broker_findings
    from packwatch.onboarding.checkup import findings, source_findings
    from packwatch.onboarding.database import database_finding
    from packwatch.onboarding.listen import listen
    from packwatch.onboarding.survey import Survey
    from packwatch.sources.logs import is_log, read_logs
    from packwatch.sources.settings import SourceSettings

    settings = load_config(config)
    problems = 0
    surveys: dict[str, Survey] = {}
    sources: dict[str, tuple[SourceSettings, list[Survey]]] = {}
    packs = [settings.pack(pack)] if pack else settings.packs
    for each in packs:
        if log and not is_log(log[0]):
            problems += _show(f"Pack {each.name}", [*source_findings(each.source), *_replayed(each, log)])
            continue
        source = SourceSettings(log=log[0]) if log else each.source
        if source and source.mqtt:
            print(f"Listening to {source}…", file=sys.stderr)
            problems += _show(
                f"Pack {each.name}", broker_findings(source, each.cells, each.load_model(), seconds)
            )
            continue
        if each.signals is None:
            raise InputError(
                f"{config}: pack {each.name!r} has no [packs.signals]. `packwatch init` writes it."
            )
        if source is None:
            raise InputError(f"{config}: pack {each.name!r} has no [packs.source]. Add one, or give --log.")
        surveys[each.name] = Survey(each.signals, each.cells, each.load_model())
        sources.setdefault(source.bus_key, (source, []))[1].append(surveys[each.name])

    for source, sharing in sources.values():
        if source.log is None:
            print(f"Listening to {source}…", file=sys.stderr)
            listen(source, sharing, seconds)
            continue
        with progress("Reading") as report:
            for frames in read_logs(log or [source.log], report):
                for survey in sharing:
                    survey.add(frames)

    for each in (each for each in packs if each.name in surveys):
        survey = surveys[each.name].finish()
        lines = [*source_findings(each.source), *findings(survey)]
        paths = log or ([each.source.log] if each.source and each.source.log else [])
        if paths and survey.last_s - survey.first_s >= _WORTH_REPLAYING_S and survey.has_cells:
            lines = _replayed(each, paths, lines)
        problems += _show(f"Pack {each.name}", lines)
    problems += _show("Storage", [database_finding(settings.storage)])
    print(f"{problems or 'No'} problem{'s' * (problems != 1)}.")
    if problems:
        raise typer.Exit(1)


def _replayed(pack: "PackSettings", paths: list[Path], lines: "Iterable[Line]" = ()) -> "list[Line]":
    """The lines, and what the monitor itself finds wrong with the set-up in these files."""
    from packwatch.cli.progress import progress
    from packwatch.onboarding.checkup import with_set_up_alerts
    from packwatch.replay.run import Replay
    from packwatch.sources.tables import TableOptions

    with progress("Replaying") as report:
        run = Replay(paths, pack, TableOptions(), report)
        for _ in run.samples(None):
            pass
    return with_set_up_alerts(lines, run.summary()["alerts"], run.duration_s)


def _show(title: str, lines: "Iterable[Line]") -> int:
    """Print a section, and return the number of its problems."""
    from packwatch.onboarding.draft import printable

    print(title)
    problems = 0
    for level, topic, text, remedy in lines:
        problems += level == "problem"
        print(f"  {level.upper() if level == 'problem' else level:8} {topic:12} {printable(text)}")
        if remedy:
            print(f"{'':24}{remedy}")
    print()
    return problems
