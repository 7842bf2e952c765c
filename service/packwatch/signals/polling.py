"""Asking a BMS for its values. This is the only place that makes frames to send."""

import logging
import math
from typing import TYPE_CHECKING

import numpy as np

from packwatch.common.errors import InputError
from packwatch.records.frames import ERROR, REMOTE, Frames
from packwatch.signals.isotp import CONSECUTIVE, FIRST, FLOW_CONTROL, SINGLE, TIMEOUT_S
from packwatch.signals.layout import MAX_STANDARD_ID
from packwatch.signals.profile import Profile, Request, load_profile
from packwatch.signals.settings import SignalSettings

if TYPE_CHECKING:
    import can

log = logging.getLogger(__name__)

_SEND_THE_REST = bytes([FLOW_CONTROL << 4, 0, 5])  # with no further flow control, 5 ms apart
_NEGATIVE_RESPONSE, _BUSY, _RESPONSE_PENDING = 0x7F, 0x21, 0x78
_REFUSALS = {
    0x10: "general reject",
    0x11: "service not supported",
    0x12: "sub-function not supported",
    0x13: "wrong length or format",
    0x22: "conditions not correct",
    0x31: "request out of range",
    0x33: "security access denied",
    0x7E: "sub-function not supported in this session",
    0x7F: "service not supported in this session",
}
"""ISO 14229's negative response codes."""

_PENDING_S = 5.0
"""The standard's P2*: how long an answer may take after "response pending"."""
_LONGEST_REPLY_S = 30.0
_NEXT_PLAIN_FRAME_S = 0.1
_GIVE_WAY_S = 15.0
_AFTER_REFUSAL_S = 60.0
_UNANSWERED_BEFORE_PAUSE = 5
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 5.0, 600.0
_ASLEEP_S = 10.0
"""After this long with no frame and no request, a frame means that something else woke the bus."""


class Poller:
    """Sends one request at a time, and keeps quiet while another tester asks or the BMS sleeps."""

    def __init__(self, profile: Profile, base_id: int, fd: bool) -> None:
        self._requests = [each for request in profile.request for each in request.each(base_id)]
        self._request_ids = {request.id for request in self._requests}
        self._ids = [*self._request_ids, *{request.reply_id for request in self._requests}]
        self._padding, self._fd = bytes([profile.padding]), fd
        self._due_s = [-math.inf] * len(self._requests)
        self._turn = 0
        self._asked: Request | None = None
        self._asked_s = self._wait_until_s = self._give_way_until_s = self._pause_until_s = -math.inf
        self._bus_active_s = -math.inf
        self._bytes_to_come = self._unanswered = 0
        self._pause_s = 0.0
        self._may_echo = b""
        self._refused: dict[int, str] = {}

    @property
    def problem(self) -> str | None:
        """Why some or all values are not coming."""
        if self._unanswered >= _UNANSWERED_BEFORE_PAUSE:
            return "the BMS does not answer, so it is asked less and less often"
        if self._refused:
            first, *others = self._refused.values()
            return f"the BMS refuses {first}" + f", and {len(others)} more" * bool(others)
        return None

    def step(self, now_s: float, frames: Frames) -> list["can.Message"]:
        """The frames to send now, given those received since the last step and a steady clock."""
        messages = self._hear(now_s, frames)
        if self._asked and now_s > min(self._wait_until_s, self._asked_s + _LONGEST_REPLY_S):
            self._asked = None
            if self._unanswered >= _UNANSWERED_BEFORE_PAUSE:
                self._pause_s = min(max(2 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
                self._pause_until_s = now_s + self._pause_s
        if now_s < self._give_way_until_s:
            return []
        if self._asked is None and max(min(self._due_s), self._pause_until_s) <= now_s:
            messages.append(self._ask(now_s))
        return messages

    def _ask(self, now_s: float) -> "can.Message":
        # A silent BMS is tried with the first request, since a smaller pack may ignore the later ones.
        self._turn = 0 if self._pause_s else self._due_s.index(min(self._due_s))
        self._asked = request = self._requests[self._turn]
        self._asked_s = self._bus_active_s = now_s
        self._wait_until_s, self._due_s[self._turn] = now_s + TIMEOUT_S, now_s + request.every_s
        self._bytes_to_come = 0
        self._unanswered += 1
        message = self._message(
            request.id, bytes([len(request.data)]) + request.data if request.data else b""
        )
        self._may_echo = bytes(message.data)
        return message

    def _hear(self, now_s: float, frames: Frames) -> list["can.Message"]:
        is_data = frames.flags & (ERROR | REMOTE) == 0
        if is_data.any():
            if now_s - self._bus_active_s > _ASLEEP_S:
                self._pause_until_s, self._pause_s, self._unanswered = -math.inf, 0.0, 0
            self._bus_active_s = now_s
        messages = []
        for k in np.flatnonzero(np.isin(frames.can_id, self._ids) & is_data):
            can_id, data = int(frames.can_id[k]), frames.data[k, : frames.length[k]].tobytes()
            if len(data) < 2:
                continue
            if can_id in self._request_ids:
                self._hear_request(now_s, data)
                continue
            self._pause_until_s, self._pause_s, self._unanswered = -math.inf, 0.0, 0
            if (asked := self._asked) is None or can_id != asked.reply_id:
                continue
            if asked.protocol != "iso-tp":
                self._wait_until_s = now_s + _NEXT_PLAIN_FRAME_S
            elif self._hear_reply(now_s, asked, data):
                messages.append(self._message(asked.id, _SEND_THE_REST))
        return messages

    def _hear_request(self, now_s: float, data: bytes) -> None:
        """Some adapters hand back what was sent through them; any other request is another tester's."""
        if data == self._may_echo and now_s <= self._asked_s + TIMEOUT_S:
            self._may_echo = b""
        elif data[0] >> 4 != FLOW_CONTROL:
            self._asked, self._give_way_until_s = None, now_s + _GIVE_WAY_S

    def _hear_reply(self, now_s: float, asked: Request, data: bytes) -> bool:
        """Whether the BMS now waits for flow control."""
        kind, low = divmod(data[0], 16)
        self._wait_until_s = now_s + TIMEOUT_S
        if kind == SINGLE and data[1] == _NEGATIVE_RESPONSE and len(data) > 3:
            self._hear_negative(now_s, asked, data[3])
        elif kind == FIRST:
            self._bytes_to_come = (low << 8 | data[1]) - len(data[2:])
        elif kind == CONSECUTIVE and self._bytes_to_come > len(data[1:]):
            self._bytes_to_come -= len(data[1:])
        elif kind in (SINGLE, CONSECUTIVE):
            self._asked = None
            self._refused.pop(self._turn, None)
        return kind == FIRST

    def _hear_negative(self, now_s: float, asked: Request, code: int) -> None:
        if code == _RESPONSE_PENDING:
            self._wait_until_s = now_s + _PENDING_S
            return
        self._asked = None
        if code != _BUSY:
            refusal = (
                f"the request {asked.data.hex(' ').upper()}: {_REFUSALS.get(code, 'code')} ({code:#04x})"
            )
            if not self._refused:
                log.warning("The BMS refuses %s. Check that the profile is for this pack.", refusal)
            self._refused[self._turn] = refusal
            self._due_s[self._turn] = now_s + max(asked.every_s, _AFTER_REFUSAL_S)

    def _message(self, can_id: int, data: bytes) -> "can.Message":
        import can

        return can.Message(
            arbitration_id=can_id,
            is_extended_id=can_id > MAX_STANDARD_ID,
            is_fd=self._fd,
            bitrate_switch=self._fd,
            data=data.ljust(8, self._padding if data else b"\0"),
        )


def poller_for(settings: SignalSettings) -> Poller | None:
    """None unless the user has turned polling on."""
    if not settings.poll:
        return None
    profile = load_profile(str(settings.profile))
    if not profile.request:
        raise InputError(f"signals.poll: profile {settings.profile} has nothing to ask for. Remove poll.")
    return Poller(profile, profile.base(settings), profile.fd if settings.fd is None else settings.fd)


def advice_to_poll(settings: SignalSettings) -> str | None:
    """What to do if no cell is heard, for a BMS that must be asked and is not."""
    if settings.poll or settings.profile is None or not load_profile(settings.profile).request:
        return None
    return "This BMS gives its cells only when asked, and nothing is asking. Set signals.poll = true."
