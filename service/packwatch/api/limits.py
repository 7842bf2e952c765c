"""How much one request, and all clients together, may ask for."""

from datetime import timedelta

HISTORY_RANGE = timedelta(days=366)
HISTORY_POINTS = 10_000
PAGE_SIZE = 500
PAGE_OFFSET = 10_000
BODY_BYTES = 1024
"""No route takes a body, and the stream takes no messages."""
DATABASE_REQUESTS = 32
"""Requests that wait for the database at one time."""
DATABASE_WAIT_S = 10.0
ALERTS_WAIT_S = 1.5
"""How long the list of alerts waits for the stored ones, before it answers with those in memory."""
STREAM_STALL_S = 30.0
"""How long a WebSocket client may leave its messages unread."""
