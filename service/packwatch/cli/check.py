import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Iterable

    from packwatch.onboarding.checkup import Line


def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration.")],
    log: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Read this CAN log, not the source. Repeats.")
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
    from packwatch.onboarding.checkup import findings
    from packwatch.onboarding.database import database_finding
    from packwatch.onboarding.listen import listen
    from packwatch.onboarding.survey import Survey
    from packwatch.sources.logs import read_logs
    from packwatch.sources.settings import SourceSettings

    settings = load_config(config)
    problems = 0
    surveys: dict[str, Survey] = {}
    sources: dict[str, tuple[SourceSettings, list[Survey]]] = {}
    for each in [settings.pack(pack)] if pack else settings.packs:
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

    problems += sum(_show(f"Pack {name}", findings(survey.finish())) for name, survey in surveys.items())
    problems += _show("Storage", [database_finding(settings.storage)])
    print(f"{problems or 'No'} problem{'s' * (problems != 1)}.")
    if problems:
        raise typer.Exit(1)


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
