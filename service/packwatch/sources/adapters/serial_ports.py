"""Adapters on a serial port, where a garbled message costs only itself and is counted."""

import os
import re
import struct
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import can
from can.interfaces import slcan
from can.interfaces.serial import serial_can
from can.util import dlc2len

from packwatch.common.errors import InputError

_LINE = re.compile(rb"(?:[trdb]([0-7][0-9A-Fa-f]{2})|[TRDBx]([01][0-9A-Fa-f]{7}))([0-9A-Fa-f])([0-9A-Fa-f]*)")
_STAMP_DIGITS = (0, 4, 8)
"""What may follow a frame's data."""
_REPLY = re.compile(rb"[zZ]?|[VvNF][ -~]{2,4}")
_LONGEST = 1000


class SlcanBus(slcan.slcanBus):
    """python-can's reader raises at a line with a wrong letter, and passes on one that is cut short."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.lost = 0
        self._lines: deque[bytes] = deque()
        self._rest = b""
        self._in_step = False
        """Before the first good frame, a broken line is only one that began before the port was open."""
        super().__init__(*arguments, **options)

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        if not self._lines:
            port = self.serialPortOrig
            *whole, rest = re.split(rb"[\r\n\a]", self._rest + port.read(max(port.in_waiting, 1)))
            self._lines.extend(whole)
            self._rest = rest[-_LONGEST:]
        while self._lines:
            if message := _frame(line := self._lines.popleft()):
                self._in_step = True
                return message, False
            self.lost += self._in_step and not _REPLY.fullmatch(line)
        return None, False

    def shutdown(self) -> None:
        try:
            super().shutdown()
        finally:  # which python-can skips if the adapter has gone
            self.serialPortOrig.close()


def _frame(line: bytes) -> can.Message | None:
    if not (match := _LINE.fullmatch(line)):
        return None
    kind, (standard, extended, code, digits) = line[:1].lower(), match.groups()
    is_fd, is_remote = kind in b"db", kind == b"r"
    length = dlc2len(int(code, 16))
    data_digits = 0 if is_remote else 2 * length
    if len(digits) - data_digits not in _STAMP_DIGITS or (length > 8 and not is_fd):
        return None
    return can.Message(
        timestamp=time.time(),
        arbitration_id=int(standard or extended, 16),
        is_extended_id=not standard,
        is_remote_frame=is_remote,
        is_fd=is_fd,
        bitrate_switch=kind == b"b",
        dlc=length,
        data=bytes.fromhex(digits[:data_digits].decode()),
    )


class SerialBus(serial_can.SerialBus):
    lost = 0

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        try:
            return super()._recv_internal(timeout)
        except (ValueError, TypeError, struct.error, can.CanOperationError) as error:
            if error.__cause__:  # the port itself has failed
                raise
            self.lost += 1
            return None, False


@contextmanager
def reserved(port: str) -> Iterator[None]:
    """Two readers of one port would each get half of its bytes. Windows itself allows only one."""
    if sys.platform == "win32" or "://" in port:
        yield
    else:
        import fcntl

        handle = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    "another program has the port, such as a running packwatch. Stop it."
                ) from None
            yield
        finally:
            os.close(handle)
