from pathlib import Path
from typing import Annotated, Any

import typer

from packwatch.cli.table_options import TableOptions, table_flags
from packwatch.common.errors import InputError


@table_flags
def learn(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CAN logs or tables, in order.")],
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write (TOML).")],
    config: Annotated[Path | None, typer.Option(help="The configuration. A CAN log needs one.")] = None,
    pack: Annotated[str | None, typer.Option(help="Which of its packs, if it has several.")] = None,
    model: Annotated[
        str | None, typer.Option(help="A preset or a file to start from. Default: auto.")
    ] = None,
    capacity_ah: Annotated[float | None, typer.Option(help="The nameplate of one series position.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="PNG, SVG or PDF. Default: a PNG beside the model.")
    ] = None,
    *,
    table: TableOptions,
) -> None:
    """Learn a cell model from a record of ordinary operation."""
    if plot is None and out.name and (out.is_file() or not out.exists()):
        plot = out.with_name(f"{out.stem}.curve.png")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {plot}: must end in .png, .svg or .pdf.")
    taken = [path.resolve() for path in (*files, config) if path is not None]
    for path in filter(None, (out, plot)):
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or an output of this run. Choose another name.")
        taken.append(path.resolve())

    import textwrap
    from contextlib import ExitStack

    from packwatch.cli.progress import progress
    from packwatch.common.validation import checked
    from packwatch.daemon.config import load_config
    from packwatch.estimators import DEFAULT
    from packwatch.lab.learning_plot import draw
    from packwatch.pipeline.learned import model_file, summary
    from packwatch.pipeline.settings import PackSettings
    from packwatch.replay.hindsight import learn_from
    from packwatch.replay.outputs import replacing
    from packwatch.replay.run import Replay

    flags = {"model": model, "capacity_ah": capacity_ah, "estimator": DEFAULT}
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    settings: PackSettings | dict[str, Any] = {"name": "pack", "model": "auto"} | given
    if config:
        settings = checked(PackSettings, dict(load_config(config).pack(pack)) | given, "the command line")

    with ExitStack() as stack:
        toml, picture = stack.enter_context(replacing(out)), plot and stack.enter_context(replacing(plot))
        learner, solution, points = learn_from(
            Replay(files, settings, table, stack.enter_context(progress("Learning")))
        )
        toml.write(model_file(learner, out.stem).encode())
        if plot and picture:
            draw(learner.knowledge, solution, points, picture, plot.suffix[1:].lower())
    known = learner.knowledge
    print(textwrap.fill(summary(learner), 100))
    print(f"Capacity {known.model.capacity_ah:.4g} Ah (sigma {known.capacity_sigma_ah:.2g}).")
    print(f"Wrote {out}{f' and {plot}' if plot else ''}.")
