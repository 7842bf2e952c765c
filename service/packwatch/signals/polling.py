"""Asking a BMS for its values. This is the only place that makes frames to send."""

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

_SEND_THE_REST = bytes([FLOW_CONTROL << 4, 0, 5])  # with no further flow control, 5 ms apart
_STILL_WORKING = (0x7F, 0x78)
_LONGEST_REPLY_S = 10.0
_GIVE_WAY_S = 15.0


class Poller:
    """Sends one request at a time, and keeps quiet while another tester is asking the same BMS."""

    def __init__(self, profile: Profile, base_id: int) -> None:
        self._requests = [
            request.model_copy(update={"id": base_id + request.id, "reply_id": base_id + request.reply_id})
            for request in profile.request
        ]
        self._request_ids = {request.id for request in self._requests}
        self._ids = [*self._request_ids, *{request.reply_id for request in self._requests}]
        self._padding = bytes([profile.padding])
        self._due_s = [-math.inf] * len(self._requests)
        self._asked: Request | None = None
        self._asked_s = self._heard_s = self._quiet_until_s = -math.inf
        self._bytes_to_come = 0
        self._may_echo = b""

    def step(self, now_s: float, frames: Frames) -> list["can.Message"]:
        """The frames to send now, given those received since the last step and a steady clock."""
        messages = []
        for k in np.flatnonzero(np.isin(frames.can_id, self._ids) & (frames.flags & (ERROR | REMOTE) == 0)):
            can_id, data = int(frames.can_id[k]), frames.data[k, : frames.length[k]].tobytes()
            if len(data) < 2:
                continue
            if can_id in self._request_ids:
                self._hear_request(now_s, data)
            elif (asked := self._asked) and can_id == asked.reply_id and self._hear_reply(now_s, data):
                messages.append(self._message(asked.id, _SEND_THE_REST))
        if now_s > min(self._heard_s + TIMEOUT_S, self._asked_s + _LONGEST_REPLY_S):
            self._asked = None
        if now_s < self._quiet_until_s:
            return []
        if self._asked is None and (due_s := min(self._due_s)) <= now_s:
            turn = self._due_s.index(due_s)
            self._asked = request = self._requests[turn]
            self._asked_s = self._heard_s = now_s
            self._due_s[turn], self._bytes_to_come = now_s + request.every_s, 0
            messages.append(self._message(request.id, bytes([len(request.data)]) + request.data))
            self._may_echo = bytes(messages[-1].data)
        return messages

    def _hear_request(self, now_s: float, data: bytes) -> None:
        """Some adapters hand back what was sent through them; any other request is another tester's."""
        if data == self._may_echo and now_s <= self._asked_s + TIMEOUT_S:
            self._may_echo = b""
        elif data[0] >> 4 != FLOW_CONTROL:
            self._asked, self._quiet_until_s = None, now_s + _GIVE_WAY_S

    def _hear_reply(self, now_s: float, data: bytes) -> bool:
        """Whether the BMS now waits for flow control."""
        kind, low = divmod(data[0], 16)
        self._heard_s = now_s
        if kind == FIRST:
            self._bytes_to_come = (low << 8 | data[1]) - 6
        elif kind == CONSECUTIVE and self._bytes_to_come > 7:
            self._bytes_to_come -= 7
        elif kind == CONSECUTIVE or (kind == SINGLE and tuple(data[1:4:2]) != _STILL_WORKING):
            self._asked = None
        return kind == FIRST

    def _message(self, can_id: int, data: bytes) -> "can.Message":
        import can

        return can.Message(
            arbitration_id=can_id, is_extended_id=can_id > MAX_STANDARD_ID, data=data.ljust(8, self._padding)
        )


def poller_for(settings: SignalSettings) -> Poller | None:
    """None unless the user has turned polling on."""
    if not settings.poll:
        return None
    profile = load_profile(str(settings.profile))
    if not profile.request:
        raise InputError(f"signals.poll: profile {settings.profile} has nothing to ask for. Remove poll.")
    return Poller(profile, profile.base(settings))
