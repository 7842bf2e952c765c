"""What the server needs of the process that it runs in: the daemon, or a reader of a shared database."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from packwatch.notify.board import Board
from packwatch.records.notes import Note
from packwatch.records.rules import Rules
from packwatch.records.state import Alert

if TYPE_CHECKING:
    from packwatch.storage.reader import Reader


@dataclass(frozen=True, slots=True, kw_only=True)
class PackCounters:
    """How one pack's input is doing. Counts are since the start of the run."""

    bus_up: bool
    bus_reopens: int = 0
    frames_queued: int = 0
    """Received and waiting to be decoded."""
    frames_lost: int = 0
    """Dropped because that queue was full."""
    lag_s: float | None = None
    """From the arrival of the last batch's oldest frame until its state was posted."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """As `Decoder.counts`: "rejected_<reason>" counts readings, and any other but "frames" skipped frames."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Counters:
    """The figures for `/metrics` that are in no pack's state."""

    packs: Mapping[str, PackCounters] = field(default_factory=dict)
    database_up: bool
    samples_queued: int = 0
    samples_written: int = 0
    samples_lost: int = 0
    spool_bytes: int = 0
    task_restarts: int = 0
    notifications_pending: int = 0


class Backend(Protocol):
    """Every method is called on the event loop, and must not block it."""

    @property
    def board(self) -> Board: ...

    @property
    def reader(self) -> "Reader": ...

    def problems(self) -> list[str]:
        """Why the process is not ready, a sentence each, with no secret in it. Empty when it is."""

    def alerts(self) -> list[Alert]:
        """Those in memory: open, and recently cleared. They win over stored ones with the same id."""

    def acknowledge(self, alert_id: str) -> Alert | None:
        """The alert as acknowledged, or None if it is not in memory. The first acknowledgement stands."""

    def snooze(self, alert_id: str, for_s: float) -> Alert | None:
        """The alert as snoozed, or None if it is not open. InputError if that cannot be done here."""

    async def recording(self, alert_id: str) -> Path | None:
        """The file of an alert's recording, if one is kept. InputError if they are kept elsewhere."""

    def add_note(self, note: Note) -> bool:
        """Whether it has taken the note, to store it. If not, the caller is to."""

    async def reset_cells(self, pack: str, cells: Sequence[int]) -> None:
        """Forget what was learned of existing cells, numbered from 1. InputError if that cannot be."""

    def rules(self, pack: str) -> Rules:
        """The pack's thresholds, or the defaults where those are not known."""

    def model_file(self, pack: str) -> str:
        """What an existing pack has learned, as the text of a model file. InputError if there is none."""

    def counters(self) -> Counters: ...
