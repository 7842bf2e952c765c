"""`packwatch fit`: a cell model from laboratory tests."""

import math
import textwrap
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from packwatch.cli.table_options import TableOptions, table_flags
from packwatch.common.errors import InputError, suggest

_PICTURES = (".png", ".svg", ".pdf")


@table_flags
def fit(
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write (TOML).")],
    ocv: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A slow discharge or charge, or rested points. Repeats."),
    ] = None,
    dynamic: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A drive cycle or a pulse test. Repeats.")
    ] = None,
    capacity_ah: Annotated[
        float | None,
        typer.Option(metavar="Q", help="Fixes the SOC scale. Default: what the slow discharge delivered."),
    ] = None,
    chemistry: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Such as nmc, lfp or lead-acid. Default: recognised."),
    ] = None,
    start_soc: Annotated[
        list[str] | None,
        typer.Option(
            metavar="Z", help="Where the dynamic tests start, 0 to 1 or auto: once, or once for each."
        ),
    ] = None,
    temperature_c: Annotated[
        list[float] | None,
        typer.Option(metavar="T", help="For dynamic tests that log no temperature: once, or once for each."),
    ] = None,
    method: Annotated[
        Literal["joint", "pulses"],
        typer.Option(help="Fit three RC branches to all rows, or read one from HPPC pulses."),
    ] = "joint",
    ocv_form: Annotated[
        Literal["table", "chebyshev", "polynomial", "five-term"], typer.Option(help="How the OCV is written.")
    ] = "table",
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fit: PNG, SVG or PDF.")] = None,
    *,
    table: TableOptions,
) -> None:
    """Fit a cell model to laboratory tests."""
    from packwatch.cell import chemistry as chemistries
    from packwatch.cell.arrhenius import REFERENCE_C
    from packwatch.cell.reading import parse_model
    from packwatch.cell.writing import model_text
    from packwatch.cli.progress import progress
    from packwatch.lab.fitting import report
    from packwatch.lab.fitting.labtest import lab_test
    from packwatch.lab.fitting.points import read_points
    from packwatch.lab.fitting.procedure import fit_model
    from packwatch.sources.tables import load_table

    ocv, dynamic = ocv or [], dynamic or []
    if not (ocv or dynamic):
        raise InputError("fit: give a slow test with --ocv, and a drive cycle or pulse test with --dynamic.")
    if capacity_ah is not None and not (math.isfinite(capacity_ah) and capacity_ah > 0):
        raise InputError(f"--capacity-ah {capacity_ah:g}: must be above zero. Give the tested cell's, in Ah.")
    if chemistry and (chemistry := chemistry.lower()) not in chemistries.NAMES:
        raise InputError(f"--chemistry {chemistry!r}: is not known. {suggest(chemistry, chemistries.NAMES)}")
    starts = _for_each("--start-soc", [_start(text) for text in start_soc or []], len(dynamic))
    temperatures = _for_each("--temperature-c", [*(temperature_c or [])], len(dynamic))
    _check_outputs(out, plot, [*ocv, *dynamic])

    names = _names([*ocv, *dynamic])
    slow = [read_points(path) or lab_test(names[path], load_table(path, table), REFERENCE_C) for path in ocv]
    loaded = [lab_test(names[p], load_table(p, table), t) for p, t in zip(dynamic, temperatures, strict=True)]
    with progress("Fitting") as show:
        result = fit_model(
            slow,
            loaded,
            name=out.stem,
            capacity_ah=capacity_ah,
            chemistry=chemistry,
            start_soc=starts,
            method=method,
            progress=show,
        )
    notes = [note for test in (*slow, *loaded) for note in test.notes]
    notes += report.caveats(result, [test.name for test in slow])
    text = model_text(
        result.model, ocv_form.replace("-", "_"), [f"Fitted to {', '.join(names.values())}.", *notes]
    )
    try:
        # What is reported and drawn is the model as it will be loaded.
        result = replace(result, model=parse_model(tomllib.loads(text), out))
    except InputError as error:
        raise InputError(
            f"These tests give no usable model, so none was written. It would fail on {error}"
        ) from None
    with _writing(out):
        out.write_text(text, encoding="utf-8")

    typer.echo("\n".join([*report.summary(result), ""]))
    for note in notes:
        typer.echo(textwrap.fill(note, 100, initial_indent="Note: ", subsequent_indent=" " * 6))
    if plot:
        from packwatch.lab.fitting.plot import draw

        with _writing(plot):
            draw(result, plot)
    typer.echo(f"Wrote {out}" + (f" and {plot}" if plot else ""))


def _start(text: str) -> float | None:
    if text.lower() == "auto":
        return None
    try:
        if 0 <= (soc := float(text)) <= 1:
            return soc
    except ValueError:
        pass
    raise InputError(f"--start-soc {text!r}: give a fraction from 0 to 1, such as 0.8, or auto.")


def _for_each(flag: str, values: list[float | None], tests: int) -> list[float | None]:
    if len(values) not in (0, min(tests, 1), tests):
        raise InputError(
            f"{flag}: is given {len(values)} times for {tests} dynamic tests. "
            "Give it once for all of them, or once for each in their order."
        )
    return values if len(values) == tests else (values or [None]) * tests


def _names(paths: list[Path]) -> dict[Path, str]:
    """Each file's bare name, unless another has the same."""
    bare = [path.name for path in set(paths)]
    return {path: path.name if bare.count(path.name) == 1 else str(path) for path in paths}


def _check_outputs(out: Path, plot: Path | None, inputs: list[Path]) -> None:
    """Refuse now what would otherwise fail after the fit, or destroy a test."""
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {plot}: end the name in one of {', '.join(_PICTURES)}.")
    taken = {path.resolve() for path in inputs}
    for flag, path in (("--out", out), ("--plot", plot)):
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(
                f"{flag} {path}: would overwrite another file of this command. Choose a new name."
            )
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{flag} {path}: cannot be written. Give a file name in a folder that exists.")
        taken.add(path.resolve())


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another place.") from None
