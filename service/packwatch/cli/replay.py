from pathlib import Path
from typing import Annotated, Any

import typer

from packwatch.cli.table_options import TableOptions, table_flags
from packwatch.common.errors import InputError
from packwatch.common.startup import loading

_NOT_HTML = (".pdf", ".doc", ".docx", ".odt", ".xls", ".xlsx", ".csv", ".json", ".png", ".jpg", ".svg")


@table_flags
def replay(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CAN logs or tables, in order.")],
    config: Annotated[Path | None, typer.Option(help="The configuration. A CAN log needs one.")] = None,
    pack: Annotated[str | None, typer.Option(help="Which of its packs, if it has several.")] = None,
    model: Annotated[str | None, typer.Option(help="A preset, or a file from `fit`.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="Of one series position.")] = None,
    estimator: Annotated[str | None, typer.Option(help="The default is shared-gain.")] = None,
    initial_soc: Annotated[float | None, typer.Option(help="A guess, from 0 to 1.")] = None,
    every: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Thins the output. Default: each row of a table, 1 for a log."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="A row for each cell and time.")] = None,
    summary: Annotated[Path | None, typer.Option(metavar="JSON", help="The final state and alerts.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="HTML", help="One page to send on.")] = None,
    cycles: Annotated[
        Path | None, typer.Option(metavar="CSV", help="A row for each charge and discharge.")
    ] = None,
    store: Annotated[bool, typer.Option("--store", help="Write the history to the database.")] = False,
    data_dir: Annotated[Path | None, typer.Option(help="The data folder, for --store.")] = None,
    *,
    table: TableOptions,
) -> None:
    """Run a CAN log or a table through the monitor, as fast as it will go."""
    if every is not None and not 0 <= every < float("inf"):
        raise InputError(f"--every is {every}. Give a number of seconds that is 0 or more.")
    if config is None and model is None:
        raise InputError("Give --config, or for a table just --model (`packwatch models` lists the presets).")
    if report and report.suffix.lower() in _NOT_HTML:
        raise InputError(
            f"--report {report}: the report is a web page. Name it {report.stem}.html, "
            "and print that from a browser if you need a PDF."
        )
    outputs = (out, summary, report, cycles)
    taken = [path.resolve() for path in (*files, config) if path is not None]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or an output of this run. Choose another name.")
        taken.append(path.resolve())

    with loading():
        from contextlib import ExitStack

        import orjson

        from packwatch.cli.progress import progress
        from packwatch.common.validation import checked
        from packwatch.daemon.config import load_config
        from packwatch.pipeline.settings import PackSettings
        from packwatch.replay.outputs import CSV_HEADER, csv_rows, cycles_csv, replacing
        from packwatch.replay.run import Replay, pack_name
        from packwatch.replay.verdict import as_text

    flags = {"model": model, "capacity_ah": capacity_ah, "estimator": estimator, "initial_soc": initial_soc}
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    configured = load_config(config) if config else None
    settings: PackSettings | dict[str, Any] = given | {"name": pack or pack_name(files[0])}
    if configured:
        settings = checked(PackSettings, dict(configured.pack(pack)) | given, "the command line")

    with ExitStack() as stack:
        csv, json, html, counted = (path and stack.enter_context(replacing(path)) for path in outputs)
        run = Replay(files, settings, table, stack.enter_context(progress("Replaying")))
        if counted or html or store:
            run.count_cycles()
        if csv:
            csv.write(CSV_HEADER)
        if html:
            from packwatch.replay.report import Report

            page = Report(run)
        if store:
            from packwatch.replay.storing import storing

            keep = stack.enter_context(storing(run, configured.storage if configured else None, data_dir))
        every_s = float(run.is_log) if every is None else every
        for samples in run.samples(every_s if csv or html or store else None):
            if csv:
                csv.write(csv_rows(samples, run.first_s or 0.0))
            if html:
                page.add(samples)
            if store:
                keep(samples)
        state = run.summary()
        if counted:
            counted.write(cycles_csv(run.cycles()))
        if json:
            json.write(orjson.dumps(state, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE))
        if html:
            html.write(page.render(state).encode())
    print(as_text(state, run.duration_s))
