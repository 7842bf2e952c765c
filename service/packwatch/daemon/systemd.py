"""Telling systemd that the daemon is ready and alive, as sd_notify(3) describes."""

import os
import socket
import sys
from contextlib import suppress


def tell_systemd(news: str) -> None:
    """Does nothing unless systemd started this process and listens."""
    if sys.platform != "win32" and (address := os.environ.get("NOTIFY_SOCKET")):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(news.encode(), "\0" + address[1:] if address.startswith("@") else address)
