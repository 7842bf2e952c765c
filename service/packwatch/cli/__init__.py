"""The command line. Each command is a module, which imports what is slow only once it runs."""

import gc
import io
import logging
import sys
from importlib import import_module
from typing import Annotated

import typer

from packwatch.common.errors import InputError
from packwatch.common.startup import one_blas_thread

COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "replay",
    "screen",
    "learn",
    "fit",
    "compare",
    "models",
    "simulate",
    "serve",
    "export",
    "backup",
    "restore",
    "release",
    "reset-cell",
    "test-alert",
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"packwatch {version('packwatch')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


def _build() -> typer.Typer:
    app = typer.Typer(
        help="A real-time battery pack monitor that says which cell is weak, and why.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for name in COMMANDS:
        module = name.replace("-", "_")
        app.command(name)(getattr(import_module(f"{__name__}.{module}"), module))
    return app


def main() -> None:
    one_blas_thread()
    # A pipe on Windows gets a code page that has no Ω. Elsewhere the locale is the user's own choice.
    encoding = "utf-8" if sys.platform == "win32" else None
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
    logging.getLogger("can").setLevel(logging.CRITICAL)  # Its failures reach us as exceptions too.
    logging.getLogger("packwatch.common.jit").setLevel(logging.INFO)
    try:
        _build()(prog_name="packwatch")
    except InputError as error:
        print(f"packwatch: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # Python would search all that is left for garbage, only to end.
