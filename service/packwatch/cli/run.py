from pathlib import Path
from typing import Annotated

import typer

from packwatch.cli.daemon_options import DataDir, LogFormat, Port, on_port


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")],
    port: Port = None,
    data_dir: DataDir = None,
    log_format: LogFormat = "text",
) -> None:
    """Monitor the configured packs until stopped."""
    from packwatch.common.paths import default_data_dir
    from packwatch.daemon.config import load_config
    from packwatch.daemon.life import run_daemon
    from packwatch.daemon.logs import start_logging

    start_logging(log_format)
    run_daemon(on_port(load_config(config), port), data_dir or default_data_dir())
