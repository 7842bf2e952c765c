from typing import Annotated

import typer

from packwatch.cli.daemon_options import DataDir, Port, on_port
from packwatch.common.errors import InputError


def demo(
    cells: Annotated[int, typer.Option(min=1, max=4000, help="In series.")] = 192,
    speed: Annotated[float, typer.Option(help="How many times faster than real time.")] = 300.0,
    port: Port = None,
    data_dir: DataDir = None,
) -> None:
    """Watch a simulated pack with a few weak cells, sent over a virtual bus into the real daemon."""
    if not 0.1 <= speed <= 3000:
        raise InputError(f"--speed is {speed}. Give a number from 0.1 to 3000.")

    from functools import partial
    from pathlib import Path
    from tempfile import TemporaryDirectory

    from packwatch.common import jit
    from packwatch.common.paths import default_data_dir
    from packwatch.daemon.config import load_config
    from packwatch.daemon.life import run_daemon
    from packwatch.daemon.logs import start_logging

    start_logging("text")
    data_dir = data_dir or default_data_dir() / "demo"
    jit.cache_in(data_dir / "kernels")
    from packwatch.daemon.demo import CHANNEL, show
    from packwatch.simulator.demo import DemoPack

    pack = DemoPack(cells, speed)
    with TemporaryDirectory() as folder:
        config = load_config(
            pack.write_files(Path(folder), {"interface": "virtual", "channel": CHANNEL, "speed": speed})
        )
        # The simulated pack starts anew each time, so what was learned of the last one does not hold.
        run_daemon(on_port(config, port), data_dir, partial(show, pack), resume=False)
