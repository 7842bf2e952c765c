"""A client of socketcand's raw mode.

python-can's own waits for ever for a greeting, takes a closed connection for a quiet one, and retries a
refused one without a pause. Its private socket leaves no way to mend that from outside.
"""

import re
import select
import socket
from collections import deque
from typing import Any

import can
from can.interfaces.socketcand.socketcand import convert_can_message_to_ascii_message

PATIENCE_S = 5.0
_LONGEST = 1000
_FRAME = re.compile(
    rb"[\s\0]*< (frame|error) ([0-9a-f]{1,8}) ([0-9]+(?:\.[0-9]+)?) +((?:[0-9a-f]{2} ?){0,64}) ?",
    re.IGNORECASE,
)


class SocketcandBus(can.BusABC):
    def __init__(self, channel: str, host: str, port: int, **options: Any) -> None:
        self.channel, self.channel_info = channel, f"socketcand {channel} at {host}:{port}"
        self.lost = 0
        self._elements: deque[bytes] = deque()
        self._rest = b""
        self._socket = socket.create_connection((host, port), PATIENCE_S)
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            for request, reply in (("", b"< hi"), (f"< open {channel} >", b"< ok"), ("< rawmode >", b"< ok")):
                self._socket.sendall(request.encode())
                self._expect(reply)
        except BaseException:
            self._socket.close()
            raise
        super().__init__(channel, **options)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        if not select.select([], [self._socket], [], timeout)[1]:
            raise can.CanOperationError("the server takes nothing")
        self._socket.sendall(convert_can_message_to_ascii_message(msg).encode())

    def shutdown(self) -> None:
        super().shutdown()
        self._socket.close()

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        if not self._elements:
            self._receive(timeout)
        if not self._elements:
            return None, False
        if not (match := _FRAME.fullmatch(self._elements.popleft())):
            self.lost += 1
            return None, False
        kind, can_id, time_s, digits = match.groups()
        data = bytes.fromhex(digits.decode())
        message = can.Message(
            timestamp=float(time_s),
            arbitration_id=int(can_id, 16) & 0x1FFFFFFF,
            is_extended_id=len(can_id) != 3,
            is_error_frame=kind == b"error",
            is_fd=len(data) > 8,
            data=data,
            channel=self.channel,
        )
        return message, False

    def _expect(self, reply: bytes) -> None:
        for _ in range(20):  # it may come in pieces
            if self._elements or not self._receive(PATIENCE_S):
                break
        if not self._elements:
            raise can.CanInitializationError("the server took the connection, but does not answer")
        if (answer := self._elements.popleft().strip()) != reply:
            raise can.CanInitializationError(f"the server answered {answer[:80].decode('latin-1')!a}")

    def _receive(self, timeout: float | None) -> bool:
        if not select.select([self._socket], [], [], timeout)[0]:
            return False
        if not (data := self._socket.recv(1 << 16)):
            raise can.CanOperationError("the server closed the connection")
        *whole, rest = (self._rest + data).split(b">")
        self._elements.extend(whole)
        self._rest = rest[-_LONGEST:]
        return True
