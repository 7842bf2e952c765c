"""A live CAN bus, read on a thread of its own and reopened whenever it fails."""

import logging
import threading
import time
from collections import deque
from contextlib import suppress

import can

from packwatch.common.errors import InputError
from packwatch.records.frames import Frames
from packwatch.sources.adapters import frames_lost, open_bus
from packwatch.sources.adapters.options import python_can_options
from packwatch.sources.clock import FrameClock, SimulatedClock
from packwatch.sources.settings import SourceSettings

log = logging.getLogger(__name__)

MAX_WAITING = 200_000
"""Frames kept for a busy consumer: 25 s of a saturated bus."""
SILENCE_S = 10.0
"""A bus this quiet is reopened, since an adapter that is unplugged or bus-off often just falls silent."""
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 10.0
_WAIT_S = 0.2
_QUIET = ". Check the wiring, the bit rate and the BMS"
_ONLY_ERRORS = " but for errors. Check the bit rate and termination. A CAN FD bus needs fd = true in options"
_UNACKNOWLEDGED = ". With listen_only, another node must acknowledge the BMS"


class BusReader:
    def __init__(self, settings: SourceSettings) -> None:
        self.settings = settings
        self.clock = FrameClock() if settings.speed == 1 else SimulatedClock(settings.speed)
        self.problem: str | None = f"the bus {settings} is not open yet"
        self.dropped = self.reopens = 0
        self._lost_by_adapter = 0
        """How much of the open adapter's own count is in `dropped`."""
        self._bus: can.BusABC | None = None
        self._waiting: deque[can.Message] = deque()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep_reading, name=f"bus {settings}", daemon=True)

    def start(self) -> None:
        """Begin to read. A bus that cannot be opened is tried again, unless no retry could mend it."""
        python_can_options(self.settings)
        self._thread.start()

    @property
    def queued(self) -> int:
        return len(self._waiting)

    def take(self) -> Frames:
        """The frames that have arrived since the last call."""
        return Frames.from_messages([self._waiting.popleft() for _ in range(len(self._waiting))])

    def send(self, message: can.Message) -> None:
        """Send if that can be done at once. A request that is lost is made again in the next round."""
        if (bus := self._bus) and not self.settings.listen_only:
            with suppress(can.CanError, OSError):
                bus.send(message, timeout=0)

    def stop(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(1)  # A driver that hangs must not hold up the exit.

    def _keep_reading(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._stop.is_set():
            try:
                with open_bus(self.settings) as self._bus:
                    self._lost_by_adapter = 0
                    try:
                        advice = self._read(self._bus)
                    finally:
                        self._count_losses(self._bus)
                problem = f"the bus {self.settings} is silent{advice}"
            except InputError as error:
                problem = str(error).rstrip(".")
            except Exception as error:
                problem = f"the bus {self.settings} failed: {error}"
            self._bus = None
            if self._stop.is_set():
                return
            retry_s = _FIRST_RETRY_S if self.problem is None else min(2 * retry_s, _LAST_RETRY_S)
            if problem != self.problem:
                log.warning("%s. Trying again until it works.", problem[0].upper() + problem[1:])
            self.problem = problem
            self.reopens += 1
            # An open bus misses nothing, so a silent one is reopened at once.
            self._stop.wait(0 if "is silent" in problem else retry_s)

    def _read(self, bus: can.BusABC) -> str:
        """Read until the bus has long been silent, but for error frames, and say what to check."""
        heard_at = counted_at = time.monotonic()
        advice = _QUIET
        while not self._stop.is_set():
            message = bus.recv(_WAIT_S)
            if (now := time.monotonic()) - counted_at > _WAIT_S:
                counted_at = now
                self._count_losses(bus)
            if message is not None:
                advice = _ONLY_ERRORS if message.is_error_frame else _QUIET
                message.timestamp = self.clock.stamp(message.timestamp, now)
                if len(self._waiting) < MAX_WAITING:
                    self._waiting.append(message)
                else:
                    self.dropped += 1
            if message is not None and not message.is_error_frame:
                heard_at = now
                if self.problem is not None:
                    log.info("Reading %s", self.settings)
                    self.problem = None
            elif now - heard_at > SILENCE_S:
                break
        return advice + (_UNACKNOWLEDGED if self.settings.listen_only else "")

    def _count_losses(self, bus: can.BusABC) -> None:
        if (new := frames_lost(bus) - self._lost_by_adapter) > 0:
            self._lost_by_adapter += new
            self.dropped += new
