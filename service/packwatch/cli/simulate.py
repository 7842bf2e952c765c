"""`packwatch simulate`: the demo's pack, onto any bus or into a log."""

import json
import math
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from packwatch.common.errors import InputError

if TYPE_CHECKING:
    from packwatch.simulator.demo import DemoPack
    from packwatch.simulator.pack import Fault


def simulate(
    out: Annotated[
        Path | None,
        Option(metavar="LOG", help="Write a log: .log, .asc, .blf, .csv, .trc or .mf4. Add .gz to compress."),
    ] = None,
    interface: Annotated[str | None, Option(help="Send in real time on this python-can interface.")] = None,
    channel: Annotated[str | None, Option(help="The interface's channel, such as vcan0.")] = None,
    option: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="For python-can, as in bitrate=500000. Repeats.")
    ] = None,
    config_dir: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write the matching pack.dbc and pack.toml here.")
    ] = None,
    hours: Annotated[
        float | None, Option(help="How long to simulate.  [default: 12 for a log, no end on a bus]")
    ] = None,
    cells: Annotated[int, Option(help="Cells in series.")] = 192,
    model: Annotated[str, Option(help="The preset that the cells resemble.")] = "nmc",
    capacity_ah: Annotated[float, Option(help="The nameplate capacity.")] = 60.0,
    duty: Annotated[str, Option(help="cycling, commuting, solar, shallow, racing or standby.")] = "cycling",
    fault: Annotated[
        list[str] | None,
        Option(metavar="CELL:KIND:SIZE", help="Plant this in place of the usual faults. Repeats."),
    ] = None,
    healthy: Annotated[bool, Option("--healthy", help="Plant no faults.")] = False,
    scan_s: Annotated[
        float | None, Option(help="Seconds between scans of the cells.  [default: 5 for a log, 1 on a bus]")
    ] = None,
    seed: Annotated[int, Option(min=0, help="Another seed gives another pack and other drives.")] = 0,
    force: Annotated[bool, Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Send a simulated pack with weak cells onto a bus, or write it into a log."""
    if (out is None) == (interface is None):
        raise InputError("Give either --out LOG, or a bus such as --interface socketcan --channel vcan0.")
    if out is not None and (channel or option):
        raise InputError("--channel and --option belong to a bus. Leave them out, or give --interface.")
    if hours is not None and not 0 < hours < math.inf:
        raise InputError(f"--hours is {hours:g}. Give a time above 0.")
    if healthy and fault:
        raise InputError("--healthy and --fault contradict each other. Give one of them.")
    options = dict(map(_option, option or ()))

    from packwatch.simulator.demo import CONFIG_FILE, DBC_FILE, DemoPack

    targets = [out] if out else []
    targets += [config_dir / DBC_FILE, config_dir / CONFIG_FILE] if config_dir else []
    for target in targets:
        if os.path.lexists(target) and not force:
            raise InputError(f"{target} exists. Choose another name, or give --force to replace it.")
    pack = DemoPack(
        cells,
        speed=1.0,
        chemistry=str(Path(model).resolve()) if Path(model).suffix else model,
        capacity_ah=capacity_ah,
        duty=duty,
        faults=[_fault(text) for text in fault or ()] if healthy or fault else None,
        seed=seed,
        step_s=(5.0 if out else 1.0) if scan_s is None else scan_s,
    )
    for planted in pack.faults:
        print(f"Cell {planted.cell}: {planted.kind} of {planted.size:g}", flush=True)
    if out is not None:
        _write_log(pack, out, 3600 * (hours or 12))
        if config_dir:
            _write_files(pack, config_dir, {"log": os.path.relpath(out.resolve(), config_dir.resolve())})
    else:
        options = {"fd": True, **options} if pack.wire.fd else options
        source = {"interface": interface, "channel": channel, "options": options}
        _send(pack, {key: value for key, value in source.items() if value}, config_dir, hours)


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not key or not equals or key in ("interface", "channel"):
        raise InputError(f"--option {text} is not a setting of the bus. Write it as in bitrate=500000.")
    try:
        parsed = json.loads(value)
    except ValueError:
        return key, value
    return key, parsed if isinstance(parsed, int | float) else value


def _fault(text: str) -> "Fault":
    from packwatch.simulator.pack import Fault

    try:
        cell, kind, size = text.split(":")
        return Fault(int(cell), kind, float(size))
    except ValueError:
        raise InputError(
            f"--fault {text} is not CELL:KIND:SIZE. Write it as in 7:low_capacity:0.1."
        ) from None


def _write_files(pack: "DemoPack", folder: Path, source: dict[str, Any]) -> None:
    try:
        print(f"Wrote {pack.write_files(folder, source)}", file=sys.stderr)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another folder.") from None


def _write_log(pack: "DemoPack", path: Path, seconds: float) -> None:
    """The log ends now, so that stored history has no rows in the future."""
    from packwatch.simulator.log import write_log

    frames = write_log(path, pack.scans(math.floor(time.time() - seconds), seconds), pack.wire.fd)
    print(f"Wrote {frames:,} frames to {path}", file=sys.stderr)


def _send(pack: "DemoPack", source: dict[str, Any], config_dir: Path | None, hours: float | None) -> None:
    import can

    name = f"{source['interface']} {source.get('channel', '')}".strip()
    try:
        bus = can.Bus(
            source.get("channel"), source["interface"], ignore_config=True, **source.get("options", {})
        )
    except Exception as error:  # each driver has errors of its own
        raise InputError(f"Cannot open {name}: {error}. Check the interface, channel and options.") from None
    with bus:
        if config_dir:
            _write_files(pack, config_dir, source)
        stop = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        print(f"Sending on {name}. Press Ctrl-C to stop.", file=sys.stderr)
        try:
            pack.send(bus, stop, seconds=3600 * (hours or math.inf))
        except (can.CanError, OSError) as error:
            raise InputError(
                f"Cannot send on {name}: {error}. Check that the bus is up, and that another node is on it."
            ) from None
