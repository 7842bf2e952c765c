"""One time axis that never steps back, from the stamps of one or more files."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from packwatch.common.arrays import Floats
from packwatch.sources.stamps import DAY_S, EPOCH_RANGE_S

log = logging.getLogger(__name__)
Batch = TypeVar("Batch")

JITTER_S = 1.0
"""A step back of up to this is frames overtaking each other, not a change of the clock."""
WRAPS_S = (2**32 / 1e6, DAY_S, 2**32 / 1e3, 2**16 / 1e3, DAY_S / 2, 3600.0, 60.0)
"""Where clocks start again: counters of microseconds and milliseconds, and parts of the time of day."""

_NOTICEABLE_S = 0.1
_EXCURSION_S = 5.0
_LEAP_S = 3650 * DAY_S
"""No pause is this long: a clock that began in 1970 has been set."""
_STRAY = "time steps back or jumps for a moment ({}, by up to {:.6g} s); it is held until it catches up"
_RESTART = (
    "the clock was set or restarted ({}, by up to {:.6g} s); time carries on from where it was, "
    "so any pause there is not seen"
)


class Timeline:
    """Undoes wraps and restarts of a clock, and says once a file what it could not undo exactly."""

    def __init__(self) -> None:
        self.newest_s = -np.inf
        self.offset_s = 0.0
        """What is added to a stamp."""
        self._stamp = np.nan
        self._step_s = 0.0
        self._fall: tuple[float, float, float] | None = None
        """The stamps on either side of a recent step back, and the offset before it."""
        self._events: Counter[str] = Counter()
        self._largest_s: dict[str, float] = {}

    def begin_at(self, stamp: float, time_s: float) -> None:
        """Say where the next file's first stamp lies."""
        self.offset_s, self._stamp = time_s - stamp, stamp

    def follow(
        self,
        path: Path | str,
        batches: Iterable[Batch],
        stamps_of: Callable[[Batch], Floats],
        wrap_s: float | None = None,
    ) -> Iterator[Batch]:
        """A file's batches with their stamps mended in place. `wrap_s` is a period known of its format.

        An empty batch overtakes the one before it, so the last is never empty unless all are.
        """
        held: list[Batch] = []
        first = True
        for batch in batches:
            stamps = stamps_of(batch)
            if len(stamps) and first:
                self._join(path, float(stamps[0]))
                first = False
            if len(stamps) and held:  # one stamp of look-ahead tells a stray from a lasting jump
                self._mend(stamps_of(held[0]), stamps[0], wrap_s)
                yield held.pop()
            if len(stamps):
                held.append(batch)
            else:
                yield batch
        for batch in held:
            self._mend(stamps_of(batch), np.nan, wrap_s)
            yield batch
        for message, count in self._events.items():
            times = "once" if count == 1 else f"{count:,} times"
            log.warning("%s: %s", path, message.format(times, self._largest_s[message]))
        self._events, self._largest_s = Counter(), {}

    def _join(self, path: Path | str, stamp: float) -> None:
        self._fall = None
        if np.isnan(self._stamp):
            self.begin_at(stamp, max(stamp, 0.0))
        elif stamp < self._stamp:
            if stamp > EPOCH_RANGE_S[0] and stamp < self._stamp - JITTER_S:
                log.warning(
                    "%s: begins before the file before it ends, and is read as if it followed. "
                    "Name the files in the order of time.",
                    path,
                )
            if period_s := self._wrap(self._stamp, stamp, self._step_s, None):
                self.begin_at(stamp, stamp + self.offset_s + period_s)
            elif stamp < self._stamp - JITTER_S or stamp < JITTER_S:
                self.begin_at(stamp, self.newest_s)

    def _mend(self, stamps: Floats, following: float, wrap_s: float | None) -> None:
        if self._fall and self._stamp > self._fall[1] + _EXCURSION_S:
            self._fall = None
        joins = self._stamp <= stamps[0] and not following < stamps[-1]
        if (
            joins
            and not self._fall
            and stamps[-1] - self._stamp < _LEAP_S
            and (stamps[1:] >= stamps[:-1]).all()
        ):
            self._remember(stamps)
            stamps += self.offset_s
            if stamps[0] < self.newest_s:
                np.maximum(stamps, self.newest_s, out=stamps)
        else:
            run = self._without_strays(np.concatenate(([self._stamp], stamps, [following])))
            stamps[:] = run[1:] + self._offsets(run, wrap_s)
            self._remember(run)
            np.maximum.accumulate(np.maximum(stamps, self.newest_s), out=stamps)
        self.newest_s = float(stamps[-1])

    def _remember(self, stamps: Floats) -> None:
        self._step_s = float(stamps[-1] - (stamps[-2] if len(stamps) > 1 else self._stamp))
        self._stamp = float(stamps[-1])

    def _without_strays(self, run: Floats) -> Floats:
        """Give a lone stamp that lies outside its two neighbours the one before. Drops the look-ahead."""
        before, own, after = run[:-2], run[1:-1], run[2:]
        behind = (before <= after) & (own < before)
        ahead = (before <= after) & (own > after + JITTER_S) & ~np.append(behind[1:], False)
        stray = behind | ahead
        self._note(_STRAY, np.abs(own - before)[stray])
        own[stray] = before[stray]
        return run[:-1]

    def _offsets(self, run: Floats, wrap_s: float | None) -> Floats:
        """What to add to each stamp of the run but the first, which ended the batch before."""
        steps = np.diff(run)
        self._note(_STRAY, -steps[(steps < 0) & (steps >= -JITTER_S)])
        offsets, done = np.empty(len(steps)), 0
        for row in np.flatnonzero(np.abs(steps) > JITTER_S).tolist():
            offsets[done:row], done = self.offset_s, row
            self._jump(run[row], run[row + 1], steps[row - 1] if row else self._step_s, wrap_s)
        offsets[done:] = self.offset_s
        return offsets

    def _jump(self, before: float, after: float, step_s: float, wrap_s: float | None) -> None:
        if after < before:
            self._fall = before, after, self.offset_s
            if period_s := self._wrap(before, after, step_s, wrap_s):
                self.offset_s += period_s
            else:
                self.offset_s += before - after
                self._note(_RESTART, np.array([before - after]))
        elif self._fall and before <= self._fall[1] + _EXCURSION_S and after >= self._fall[0] - JITTER_S:
            # Soon back where it was: the stamps in between came from some other clock.
            self.offset_s, self._fall = self._fall[2], None
        elif after - before > _LEAP_S:
            self.offset_s -= after - before
            self._note(_RESTART, np.array([after - before]))

    @staticmethod
    def _wrap(before: float, after: float, step_s: float, wrap_s: float | None) -> float | None:
        """The period of the clock, if going from `before` to `after` is what its wrap would look like."""
        if wrap_s and 0.05 * wrap_s < before - after <= wrap_s:
            return wrap_s
        for period_s in WRAPS_S:
            pause_s = period_s - (before - after)
            if before < 1.1 * period_s and 0 <= pause_s <= max(0.002 * period_s, 2 * step_s):
                return period_s
        return None

    def _note(self, message: str, sizes_s: Floats) -> None:
        if count := int((sizes_s > _NOTICEABLE_S).sum()):
            self._events[message] += count
            self._largest_s[message] = max(self._largest_s.get(message, 0.0), float(sizes_s.max()))
