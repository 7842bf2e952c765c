"""A screened fleet as a table, for people and as CSV."""

from collections import Counter
from collections.abc import Sequence

from packwatch.common.wording import csv_text
from packwatch.replay.fleet import FAILED, STATUSES, Outcome
from packwatch.replay.verdict import duration

_HEADINGS = ("Rank", "File", "Status", "Cells", "Length", "Weakest cell", "Score", "Finding")
_NUMERIC = ("Rank", "Cells", "Length", "Score")


def as_text(outcomes: Sequence[Outcome]) -> str:
    rows = [_HEADINGS, *(_for_people(rank, outcome) for rank, outcome in enumerate(outcomes, 1))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            text.rjust(width) if heading in _NUMERIC else text.ljust(width)
            for text, width, heading in zip(row, widths, _HEADINGS, strict=True)
        ).rstrip()
        for row in rows
    ]
    counts = Counter(outcome.status for outcome in outcomes)
    tally = ", ".join(f"{counts[status]} {status}" for status in STATUSES if counts[status])
    return "\n".join([*lines, "", f"{len(outcomes)} file{'s' * (len(outcomes) > 1)}: {tally}."])


def as_csv(outcomes: Sequence[Outcome]) -> bytes:
    rows = [_for_programs(rank, outcome) for rank, outcome in enumerate(outcomes, 1)]
    lines = [",".join(rows[0]), *(",".join(map(_field, row.values())) for row in rows)]
    return "\n".join([*lines, ""]).encode(errors="backslashreplace")


def _for_people(rank: int, outcome: Outcome) -> tuple[str, ...]:
    weakest, name = outcome.weakest, _printable(str(outcome.path))
    if outcome.status == FAILED:
        why = outcome.finding.removeprefix(str(outcome.path)).lstrip(":, ")
        return "", name, FAILED, "", "", "", "", _printable(why)
    return (
        str(rank),
        name,
        outcome.status,
        str(outcome.cells),
        duration(outcome.duration_s or 0.0),
        f"{weakest['cell']} ({weakest['kind']})" if weakest else "",
        f"{weakest['score']:.2f}" if weakest else "",
        outcome.finding,
    )


def _for_programs(rank: int, outcome: Outcome) -> dict[str, str | float | None]:
    weakest = outcome.weakest
    return {
        "rank": None if outcome.status == FAILED else rank,
        "file": str(outcome.path),
        "status": outcome.status,
        "cells": outcome.cells,
        "duration_s": outcome.duration_s,
        "capacity_ah": outcome.capacity_ah,
        "soh_capacity": outcome.soh_capacity,
        "weak_cells": " ".join(map(str, outcome.weak_cells)),
        "weakest_cell": weakest["cell"] if weakest else None,
        "weakest_kind": weakest["kind"] if weakest else None,
        "weakest_score": weakest["score"] if weakest else None,
        "weakest_reason": weakest["reason"] if weakest else None,
        "finding": outcome.finding,
    }


def _field(value: str | float | None) -> str:
    return "" if value is None else csv_text(value) if isinstance(value, str) else str(value)


def _printable(text: str) -> str:
    """A file's name may hold a line feed, or bytes that are no text."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
