"""How much one request, and all clients together, may ask for."""

import sys
from datetime import timedelta

HISTORY_RANGE = timedelta(days=366)
HISTORY_POINTS = 10_000
PAGE_SIZE = 500
PAGE_OFFSET = 10_000
NOTE_CHARACTERS = 1000
SNOOZE_S = 90 * 86_400
BODY_BYTES = 16_384
"""Enough for a note in which every character is escaped. The stream takes no messages."""
DATABASE_REQUESTS = 32
"""Requests that wait for the database at one time."""
DATABASE_WAIT_S = 10.0
ALERTS_WAIT_S = 1.5
"""How long the list of alerts waits for the stored ones, before it answers with those in memory."""
STREAM_STALL_S = 30.0
"""How long a WebSocket client may leave its messages unread."""
IDLE_S = 30.0
"""How long any other client may take to send its request, or to read on in the answer."""
_REQUESTS = 256
"""Connections beside the streams."""
_RESERVED_FILES = 256
"""For the database, the spool, the buses and the notifications."""


def most_connections(max_streams: int) -> int:
    if sys.platform == "win32":
        files = 512  # what the event loop can watch
    else:
        import resource

        if (files := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) == resource.RLIM_INFINITY:
            files = sys.maxsize
    return min(max_streams + _REQUESTS, max(files - _RESERVED_FILES, files // 2))


def most_streams(max_streams: int) -> int:
    """Where files are short, streams still leave room for requests."""
    connections = most_connections(max_streams)
    return min(max_streams, connections - min(_REQUESTS, connections // 4))
