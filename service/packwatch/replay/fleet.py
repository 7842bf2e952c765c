"""Many files, each replayed as a pack of its own, and ranked with the worst first."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from logging.handlers import BufferingHandler
from pathlib import Path
from statistics import median
from typing import Any

from packwatch.common.errors import InputError
from packwatch.common.startup import loading
from packwatch.common.wording import name_cells
from packwatch.pipeline.settings import PackSettings
from packwatch.records.state import Alert, PackState, WeakCell
from packwatch.replay.verdict import headline
from packwatch.replay.workers import Died, Progress, share_out
from packwatch.sources.table_options import TableOptions

FAILED = "failed"
STATUSES = ("critical", "warning", "unknown", "ok", FAILED)
"""In the order of the ranking."""


@dataclass(frozen=True, slots=True)
class Job:
    path: Path
    pack: PackSettings | dict[str, Any] | InputError
    """The keys of `[[packs]]`, or why this file has none."""
    table: TableOptions


@dataclass(frozen=True, slots=True)
class Outcome:
    """What one file showed. It is kept small, since a fleet may have thousands."""

    path: Path
    status: str
    finding: str
    """The alerts in a few words, or the verdict, or why the file failed."""
    cells: int | None = None
    duration_s: float | None = None
    capacity_ah: float | None = None
    """The median cell's."""
    soh_capacity: float | None = None
    weak_cells: list[int] = field(default_factory=list)
    weakest: WeakCell | None = None
    past_severities: frozenset[str] = frozenset()
    """Of the alerts that have cleared."""
    warnings: list[str] = field(default_factory=list)
    """What `replay` would have logged."""


def screen_fleet(jobs: Sequence[Job], processes: int, progress: Progress) -> list[Outcome]:
    sizes = [1 + (job.path.stat().st_size if job.path.is_file() else 0) for job in jobs]
    results = share_out(examine, jobs, sizes, processes, progress)
    outcomes = [
        _of_death(job.path, result) if isinstance(result, Died) else result
        for job, result in zip(jobs, results, strict=True)
    ]
    return sorted(outcomes, key=rank)


def rank(outcome: Outcome) -> tuple[Any, ...]:
    """Within a status: weak cells before other alerts, then what has cleared, then the weakest cell."""
    return (
        STATUSES.index(outcome.status),
        not outcome.weak_cells,
        "critical" not in outcome.past_severities,
        -outcome.weakest["score"] if outcome.weakest else 0.0,
        outcome.path,
    )


def examine(job: Job, progress: Progress) -> Outcome:
    """Replay one file. Whatever goes wrong becomes its outcome."""
    logged, logger = BufferingHandler(capacity=10_000), logging.getLogger("packwatch")
    logger.addHandler(logged)
    try:
        outcome = _replayed(job, progress)
    except InputError as error:
        outcome = Outcome(job.path, FAILED, str(error))
    except Exception as error:
        advice = "`packwatch replay` on this file shows where."
        outcome = Outcome(job.path, FAILED, f"{job.path}: packwatch itself failed with {error!r}. {advice}")
    finally:
        logger.removeHandler(logged)
    return replace(outcome, warnings=[record.getMessage() for record in logged.buffer])


def _replayed(job: Job, progress: Progress) -> Outcome:
    if isinstance(job.pack, InputError):
        raise job.pack
    with loading():
        from packwatch.replay.run import Replay

    run = Replay([job.path], job.pack, job.table, progress)
    for _ in run.samples(None):
        pass
    state = run.summary()
    capacities_ah = [cell["capacity_ah"] for cell in state["cells"] if cell["capacity_ah"] is not None]
    return Outcome(
        job.path,
        state["status"],
        _finding(state),
        state["cell_count"],
        round(run.duration_s, 3),
        float(f"{median(capacities_ah):.4g}") if capacities_ah else None,
        state["soh_capacity"],
        [cell["cell"] for cell in state["cells"] if cell["status"] in ("warning", "critical")],
        next(iter(state["weakest"]), None),
        frozenset(alert["severity"] for alert in state["alerts"] if alert["cleared_at"]),
    )


def _finding(state: PackState) -> str:
    serious = [alert for alert in state["alerts"] if alert["severity"] != "info"]
    serious.sort(key=lambda alert: alert["severity"] != "critical")
    lasting = _by_kind([alert for alert in serious if not alert["cleared_at"]])
    cleared = _by_kind([alert for alert in serious if alert["cleared_at"]])
    verdict = f"{lasting}." if lasting else headline(state | {"alerts": []})
    return f"{verdict} Cleared: {cleared}." if cleared else verdict


def _by_kind(alerts: list[Alert]) -> str:
    cells: dict[str, set[int]] = {}
    for alert in alerts:
        cells.setdefault(alert["kind"], set()).update(alert["cells"])
    return "; ".join(f"{kind} in {name_cells(named)}" if named else kind for kind, named in cells.items())


def _of_death(path: Path, death: Died) -> Outcome:
    remedy = "If memory ran out, try fewer --jobs."
    return Outcome(path, FAILED, f"{path}: its process ended with code {death.exit_code}. {remedy}")
