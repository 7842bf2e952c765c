"""A progress bar on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_PATIENCE_S = 1.0
_LINE_EVERY_S = 10.0


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share that is done. Off a terminal, it writes a line now and then."""
    due_s = time.monotonic() + (_PATIENCE_S if sys.stderr.isatty() else _LINE_EVERY_S)
    bar = None

    def report(share: float) -> None:
        nonlocal bar, due_s
        if time.monotonic() < due_s:
            return
        if not sys.stderr.isatty():
            print(f"{label}: {share:.0%}", file=sys.stderr)
            due_s = time.monotonic() + _LINE_EVERY_S
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
            bar.add_task(label, total=1)
        bar.update(bar.task_ids[0], completed=share)

    with ExitStack() as stack:
        yield report
