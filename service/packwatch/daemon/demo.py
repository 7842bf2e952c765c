"""What runs beside the daemon in `packwatch demo`: the simulated pack, and a status line."""

import asyncio
import time
from typing import TYPE_CHECKING

from rich.console import Console
from rich.live import Live
from rich.text import Text

from packwatch.common.wording import name_cells
from packwatch.records.state import PackState
from packwatch.simulator.demo import NAME, DemoPack, Sender

if TYPE_CHECKING:
    from packwatch.daemon.station import Station

CHANNEL = "packwatch-demo"
_PLAIN_LINE_EVERY_S = 5.0


async def show(pack: DemoPack, station: "Station", url: str) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    planted = ", ".join(f"cell {fault.cell} ({fault.kind.replace('_', ' ')})" for fault in pack.faults)
    console.print(f"Open {url}", style="bold")
    console.print(
        f"A simulated pack of {pack.pack.cells} cells at {pack.speed:g}x real time. Ctrl-C stops it."
    )
    if planted:
        console.print(f"Planted faults, of which the monitor is told nothing: {planted}.")
    sender, began = Sender(pack, CHANNEL), time.monotonic()
    sender.start()
    try:
        with Live(console=console, auto_refresh=False, transient=True) as live:
            while True:
                await asyncio.sleep(0.5 if console.is_terminal else _PLAIN_LINE_EVERY_S)
                line = _status(station.board.packs[NAME].state, (time.monotonic() - began) * pack.speed)
                if console.is_terminal:
                    live.update(Text(line), refresh=True)
                else:
                    console.print(line)
    finally:
        sender.stop()


def _status(state: PackState, simulated_s: float) -> str:
    if state["soc"] is None or state["current_a"] is None or state["voltage_v"] is None:
        return "Waiting for the first readings"
    weak = [cell["cell"] for cell in state["cells"] if cell["status"] in ("warning", "critical")]
    return (
        f"{simulated_s / 3600:5.1f} h   SOC {state['soc']:4.0%}   {state['current_a']:+6.1f} A   "
        f"{state['voltage_v']:5.1f} V   {state['frames_received']:,} frames   "
        f"weak: {name_cells(weak) if weak else 'none found'}"
    )
