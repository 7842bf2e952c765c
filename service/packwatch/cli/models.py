"""`packwatch models`: the presets."""

from typing import Annotated

import typer

from packwatch.common.errors import InputError, suggest


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="[PRESET]", help="Print this preset's file, to save and edit.")
    ] = None,
) -> None:
    """List the preset cell models, or print one."""
    from packwatch.cell.loading import load_model, presets

    known = presets()
    if name is not None:
        if name.lower() not in known:
            raise InputError(f"There is no preset {name!r}. {suggest(name, known)}")
        typer.echo(known[name.lower()].read_text(encoding="utf-8"), nl=False)
        return
    typer.echo(f"{'preset':16}{'Ah':>5}  {'limits, V':14}cell")
    for preset, path in known.items():
        model = load_model(path)
        limits = f"{model.min_voltage_v:g} to {model.max_voltage_v:g}"
        typer.echo(f"{preset:16}{model.capacity_ah:5.3g}  {limits:14}{model.description}")
    typer.echo(
        "\nA preset is scaled to the capacity that you give. `packwatch fit` makes a model of your own cell."
    )
