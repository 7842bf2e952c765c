"""The command line. Each command is a module, which imports what is slow only once it runs."""

import logging
import sys
from importlib import import_module

import typer

from packwatch.errors import InputError

COMMANDS = (
    "demo",
    "init",
    "check",
    "run",
    "replay",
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


def _build() -> typer.Typer:
    app = typer.Typer(
        help="A real-time battery pack monitor that says which cell is weak, and why.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in COMMANDS:
        module = name.replace("-", "_")
        app.command(name)(getattr(import_module(f"{__name__}.{module}"), module))
    return app


def main() -> None:
    logging.basicConfig(format="%(levelname)s: %(message)s", level=logging.WARNING)
    logging.getLogger("can").setLevel(logging.CRITICAL)  # Its failures reach us as exceptions too.
    logging.getLogger("packwatch.jit").setLevel(logging.INFO)
    try:
        _build()(prog_name="packwatch")
    except InputError as error:
        print(f"packwatch: {error}", file=sys.stderr)
        sys.exit(2)
