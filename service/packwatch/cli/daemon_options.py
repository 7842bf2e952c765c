"""What `run` and `demo` have in common."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from packwatch.daemon.config import Config

Port = Annotated[int | None, typer.Option(min=0, max=65535, help="Where to serve. The default is 8080.")]
DataDir = Annotated[Path | None, typer.Option(help="For checkpoints, the spool and the embedded database.")]
LogFormat = Annotated[Literal["text", "json"], typer.Option(help="The form of the log on standard error.")]


def on_port(config: "Config", port: int | None) -> "Config":
    if port is None:
        return config
    return config.model_copy(update={"server": config.server.model_copy(update={"port": port})})
