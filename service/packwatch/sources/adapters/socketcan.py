"""SocketCAN with room for a backlog, and the kernel's count of the frames that found none."""

import json
import logging
import os
import shutil
import socket
import struct
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from can.interfaces import socketcan

from packwatch.common.errors import InputError

log = logging.getLogger(__name__)

BUFFER_BYTES = 8 << 20
"""The kernel doubles it, and books up to 1 kB for a frame: two seconds of a saturated bus, or more."""
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_DROPS = struct.Struct("32xI")  # SK_MEMINFO_DROPS


class SocketcanBus(socketcan.SocketcanBus):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, BUFFER_BYTES)
        except OSError:  # without CAP_NET_ADMIN, the system's limit holds
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
        if (size := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)) < BUFFER_BYTES:
            _advise_once(size)
        self._overruns_before = self._overruns()

    @property
    def lost(self) -> int:
        """Dropped at this socket's full buffer, and at least one for each overrun of the controller."""
        drops = 0
        with suppress(OSError, struct.error):  # before Linux 4.12
            (drops,) = _DROPS.unpack(self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size))
        return drops + max(self._overruns() - self._overruns_before, 0)

    def _overruns(self) -> int:
        try:
            return int(Path("/sys/class/net", self.channel, "statistics/rx_over_errors").read_bytes())
        except (OSError, ValueError):
            return 0


def require_listen_only(channel: str) -> None:
    """The mode belongs to the device, and only its administrator can set it."""
    if not (program := shutil.which("ip", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin:/sbin")):
        raise InputError("listen_only cannot be confirmed without the `ip` command. Install iproute2.")
    shown = subprocess.run(
        [program, "-details", "-json", "link", "show", "dev", channel], capture_output=True, timeout=10
    )
    if shown.returncode:
        raise OSError("No such device")
    link = json.loads(shown.stdout)[0].get("linkinfo", {})
    modes = link.get("info_data", {}).get("ctrlmode", ())
    if link.get("info_kind") not in ("vcan", "vxcan") and "LISTEN-ONLY" not in modes:
        raise InputError(
            "listen_only is set, but the device acknowledges. Take it down, run "
            f"`sudo ip link set {channel} type can listen-only on`, and bring it up again."
        )


@cache
def _advise_once(size: int) -> None:
    log.info(
        "The CAN receive buffer is only %d kB. If frames are lost, run `sudo sysctl net.core.rmem_max=%d`.",
        *(size // 1024, BUFFER_BYTES),
    )
