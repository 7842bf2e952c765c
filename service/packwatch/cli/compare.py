import math
from pathlib import Path
from typing import Annotated

import typer

from packwatch.cli.table_options import TableOptions, table_flags
from packwatch.common.errors import InputError, suggest
from packwatch.estimators import ESTIMATORS

_IMAGES = (".png", ".svg", ".pdf")


@table_flags
def compare(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A laboratory test of one cell.")],
    model: Annotated[str, typer.Option(help="A preset, or a file from `fit`.")],
    capacity_ah: Annotated[float | None, typer.Option(help="Of the cell. A preset needs it.")] = None,
    estimator: Annotated[list[str] | None, typer.Option(help="Only this one. Repeats.")] = None,
    reference_soc: Annotated[
        float | None, typer.Option(help="The true SOC at the first row. Default: from its voltage.")
    ] = None,
    join_at_soc: Annotated[
        float | None, typer.Option(help="Start part-way in, where the true SOC first reaches this.")
    ] = None,
    guess_error: Annotated[
        float | None, typer.Option(help="Start from a guess this far from the truth, such as -0.2.")
    ] = None,
    current_offset_a: Annotated[float, typer.Option(help="Add this to every current reading.")] = 0.0,
    settling_s: Annotated[float, typer.Option(help="How long the estimators run unscored.")] = 600.0,
    plot: Annotated[Path | None, typer.Option(metavar="IMAGE", help="Draw it, as PNG, SVG or PDF.")] = None,
    *,
    table: TableOptions,
) -> None:
    """Score every estimator on a laboratory test, against its Ah counter."""
    for flag, value, low, high, remedy in (
        ("--reference-soc", reference_soc, 0, 1, "a fraction from 0 to 1"),
        ("--join-at-soc", join_at_soc, 0, 1, "a fraction from 0 to 1"),
        ("--guess-error", guess_error, -1, 1, "a fraction from -1 to 1"),
        ("--current-offset-a", current_offset_a, -1e6, 1e6, "a number of amperes"),
        ("--settling-s", settling_s, 0, math.inf, "a number of seconds that is 0 or more"),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(f"{flag} is {value:g}. Give {remedy}.")
    names = list(dict.fromkeys(estimator or ESTIMATORS))
    for name in names:
        if name not in ESTIMATORS:
            raise InputError(f"There is no estimator {name!r}. {suggest(name, ESTIMATORS)}")
    if plot and plot.suffix.lower() not in _IMAGES:
        raise InputError(f"--plot {plot}: the name must end in one of {', '.join(_IMAGES)}.")

    from contextlib import nullcontext

    from packwatch.cell.loading import is_preset, load_model
    from packwatch.cli.progress import progress
    from packwatch.lab.comparison import Conditions, as_text, prepare, score
    from packwatch.replay.outputs import replacing
    from packwatch.sources.tables import load_table

    cell = load_model(model, capacity_ah)
    if capacity_ah is None and cell.generic and is_preset(model):
        raise InputError(f"The preset {model!r} does not know your cell's capacity. Give --capacity-ah.")
    conditions = Conditions(
        reference_soc=reference_soc,
        join_at_soc=join_at_soc,
        guess_error=guess_error,
        current_offset_a=current_offset_a,
        settling_s=settling_s,
    )
    trial = prepare(str(file), load_table(file, table), cell, conditions)
    with replacing(plot) if plot else nullcontext() as image:
        scores = []
        with progress("Comparing") as show:
            for name in names:
                scores.append(score(trial, cell, name))
                show(len(scores) / len(names))
        print(as_text(trial, scores))
        if plot and image:
            from packwatch.lab.comparison_plot import draw

            draw(file.name, trial, scores, image, plot.suffix.lower()[1:])
