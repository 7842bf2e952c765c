"""Jobs shared out among processes, so that one that fails, or takes its process with it, stops no other.

The standard library's pools either give up all their jobs when a process dies, or wait for it for ever.
"""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = Callable[[float], None]


@dataclass(frozen=True, slots=True)
class Died:
    """Stands for the result of a job whose process ended before it."""

    exit_code: int | None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_out(
    work: Callable[[Job, Progress], Result],
    jobs: Sequence[Job],
    sizes: Sequence[float],
    processes: int,
    progress: Progress,
) -> list[Result | Died]:
    """The result of each job, in their order. The largest start first, so that none runs alone at the end."""
    waiting = deque(sorted(range(len(jobs)), key=lambda index: -sizes[index]))
    results: dict[int, Result | Died] = {}
    busy: dict[Any, _Worker] = {}
    finished, total = 0.0, sum(sizes)

    def employ(worker: _Worker) -> None:
        busy[worker.pipe] = worker
        worker.index, worker.share = waiting.popleft(), 0.0
        with suppress(OSError):  # If it has died, reading from it will show that.
            worker.pipe.send(jobs[worker.index])

    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                employ(_Worker(work))
            for pipe in wait(list(busy)):
                worker = busy[pipe]
                try:
                    worker.share, outcome = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.process.join()
                    outcome = [Died(worker.process.exitcode)]
                if not outcome:
                    continue
                results[worker.index], finished = outcome[0], finished + sizes[worker.index]
                if waiting and worker.process.is_alive():
                    employ(worker)
                else:
                    busy.pop(pipe).end()
            progress((finished + sum(each.share * sizes[each.index] for each in busy.values())) / total)
    finally:
        for worker in busy.values():
            worker.end()
    return [results[index] for index in range(len(jobs))]


class _Worker:
    """A process, the job that it has, and the share of that which is done."""

    def __init__(self, work: Callable[[Any, Progress], object]) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(work, theirs), daemon=True)
        self.process.start()
        theirs.close()
        self.index, self.share = 0, 0.0

    def end(self) -> None:
        self.process.terminate()
        self.process.join()
        self.pipe.close()


def _serve(work: Callable[[Any, Progress], object], pipe: Any) -> None:
    """Answers each job with its progress and an empty list, and at last with its result in the list."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends its workers.
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send((1.0, [work(pipe.recv(), lambda share: pipe.send((share, [])))]))
