"""The daemon's log: text or JSON lines on standard error, with repeats held back."""

import logging
import sys
import time
from typing import Literal

import orjson

from packwatch.records.state import iso

_QUIET_S = 60.0
_MOST_REMEMBERED = 1000


class _HoldRepeats(logging.Filter):
    """Lets one message through a minute, and says how often it came in between."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: dict[str, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        message, now = record.getMessage(), time.monotonic()
        shown_at, held = self._seen.pop(message, (-_QUIET_S, 0))
        due = now - shown_at >= _QUIET_S
        self._seen[message] = (now, 0) if due else (shown_at, held + 1)
        if len(self._seen) > _MOST_REMEMBERED:
            del self._seen[next(iter(self._seen))]
        record.repeats = held
        return due


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        repeats = f" (and {held} more times)" if (held := getattr(record, "repeats", 0)) else ""
        return f"{iso(record.created)} {record.levelname:<8} {super().format(record)}{repeats}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": iso(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            "repeats": getattr(record, "repeats", 0) or None,
            "alert": getattr(record, "alert", None),
            "traceback": self.formatException(record.exc_info) if record.exc_info else None,
        }
        return orjson.dumps({key: value for key, value in entry.items() if value is not None}).decode()


class _StandardError(logging.Handler):
    """Looks the stream up each time, so that a live status line can move the log above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except (OSError, ValueError):  # A full disk or a closed pipe must not stop the daemon.
            self.handleError(record)


def start_logging(form: Literal["text", "json"]) -> None:
    handler = _StandardError()
    handler.addFilter(_HoldRepeats())
    handler.setFormatter(_Json() if form == "json" else _Text())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("packwatch").setLevel(logging.INFO)
