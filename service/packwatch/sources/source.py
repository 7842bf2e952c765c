"""What the daemon needs of the place that one pack's readings come from.

`daemon/sources.py` picks the source, and `tests/daemon/test_sources.py` holds each one to this contract.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from packwatch.common.arrays import Saved
from packwatch.records.frames import Frames
from packwatch.records.readings import Readings
from packwatch.sources.clock import Clock


@dataclass(frozen=True, slots=True)
class Delivery:
    """What has come since the last one. Times are those of the source's clock."""

    readings: Readings
    """The rows that are complete, which may be none."""
    until_s: float
    """How far the input has been taken in. Silence up to here is real, and makes cells stale."""
    oldest_s: float | None = None
    """When its first message arrived, or None if none did."""
    frames: Sequence[Frames] | None = None
    """What came, for the recordings of alerts. None from a source with no frames, whose rows are recorded."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SourceStatus:
    """A message is the input's own unit, such as a frame. Counts are since the start."""

    is_up: bool
    problems: tuple[str, ...] = ()
    """Why readings are not coming: a clause each, with no full stop and no secret."""
    received: int = 0
    queued: int = 0
    lost: int = 0
    """Messages that were sent and never taken in."""
    reopens: int = 0
    counts: Mapping[str, int] = field(default_factory=dict)
    """By reason: "rejected_<reason>" counts readings, and any other but "frames" skipped messages."""
    net_ah: float | None = None

    @property
    def rejected(self) -> int:
        return sum(count for name, count in self.counts.items() if name.startswith("rejected_"))


class Source(Protocol):
    """Every method but `prepare` is called on the event loop, and must not wait for the input."""

    @property
    def clock(self) -> Clock: ...

    @property
    def take_every_s(self) -> float:
        """How often `take` is to be called: 0.1, or less for a source that must answer its peer."""

    def prepare(self) -> None:
        """Do what is slow, such as compiling, before `start`."""

    def start(self) -> None:
        """Begin to listen. An input that is away is a problem in `status`, and is tried again."""

    def take(self) -> Delivery:
        """A row that is still gathering is closed once the input has been silent for a moment."""

    def pending(self) -> Readings | None:
        """For display: one row of the newest values that have not been delivered. It changes nothing."""

    def stop(self) -> None:
        """Stop listening. The next `take` gives all that had arrived."""

    def status(self) -> SourceStatus: ...

    def save(self) -> Saved:
        """What has been learned of the input, for the checkpoint."""

    def restore(self, saved: Saved) -> None:
        """Resume from `save`. Any quantity may be absent, or be that of another kind of source."""

    def reset(self) -> None:
        """After a failure: drop what is half taken in or has queued up, and go on listening."""
