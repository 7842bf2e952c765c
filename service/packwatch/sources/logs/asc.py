"""Vector's ASC text logs, classic and FD."""

import re
from contextlib import suppress

from packwatch.records.frames import EXTENDED, FD, REMOTE
from packwatch.sources.logs.base import (
    FD_LENGTHS,
    Format,
    Record,
    by_line,
    error_frame,
    payload,
    record,
    rise_steadily,
)
from packwatch.sources.stamps import date_s

_BASE = re.compile(r"\s*base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?", re.IGNORECASE)
_DATE = re.compile(
    r"\s*(?:date|begin\s+triggerblock)\s+\S+\s+(\S+)\s+(\d+)\s+(\d[\d:.]+(?:\s*[ap]m)?)\s+(\d{4})",
    re.IGNORECASE,
)
_EVENT = re.compile(r"\s*(-?\d+\.\d+)\s")
_FRAME = re.compile(r"\s*\d+\.\d+\s+(?:\d+\s+\w+\s+[RT]x\s+[dr]\b|CANFD\s+\d+\s+[RT]x\s)")
_TRUE_ID = re.compile(r"\bID = (\d+x?)")
_FD_BIT, _REMOTE_BIT = 0x1000, 0x10


def recognise(lines: list[str]) -> Format | None:
    if not any(_BASE.match(line) or _FRAME.match(line) for line in lines[:100]):
        return None
    # Several tools write "relative" over times that count from the start.
    stamps = [float(found[1]) for line in lines if (found := _EVENT.match(line))]
    return Format("Vector ASC", by_line(_Parser(may_be_relative=not rise_steadily(stamps))))


class _Parser:
    def __init__(self, may_be_relative: bool) -> None:
        self.may_be_relative = may_be_relative
        self.relative = False
        self.base = 16
        self.start_s = 0.0
        self.elapsed_s = 0.0
        self.in_header = True

    def __call__(self, line: str) -> Record | None:
        if not _EVENT.match(line):
            self._heading(line)
            return None
        stamp, channel, *words = line.split()
        self.in_header = False
        self.elapsed_s = float(stamp) + self.elapsed_s * self.relative
        time_s = self.start_s + self.elapsed_s
        if channel == "CANFD":
            return self._fd(time_s, words)
        if not channel.isdigit():
            return None
        if words[0].lower() == "errorframe":
            return error_frame(time_s, channel)
        if words[1].lower() not in ("rx", "tx"):
            return None  # statistics, requests to send, and transport protocols' summaries
        # A message may go by its name, and then has its number at the end of the line.
        true_id = None if re.fullmatch(r"[0-9A-Fa-f]+[xX]?", words[0]) else _TRUE_ID.search(line)
        can_id, flags = self._identifier(true_id[1], 10) if true_id else self._identifier(words[0], self.base)
        if words[2].lower() == "r":
            return record(time_s, can_id, flags | REMOTE, b"", channel)
        if words[2].lower() != "d":
            raise ValueError(line)
        length = min(int(words[3], 16), 8)
        return record(time_s, can_id, flags, payload(words[4:], length, self.base), channel)

    def _fd(self, time_s: float, words: list[str]) -> Record | None:
        channel, direction, identifier, *words = words
        if identifier.lower() == "errorframe":
            return error_frame(time_s, channel)
        if direction.lower() not in ("rx", "tx"):
            return None
        can_id, flags = self._identifier(identifier, self.base)
        _rate_switch, _error_state, _code, size, *words = words if words[0].isdigit() else words[1:]
        if (length := int(size)) not in FD_LENGTHS:
            raise ValueError(size)
        data = payload(words, length, self.base)
        # The channel of an FD controller logs classic frames in this form too.
        bits = int(words[length + 2], 16) if len(words) > length + 2 else _FD_BIT
        flags |= FD * bool(bits & _FD_BIT) | REMOTE * bool(bits & _REMOTE_BIT)
        return record(time_s, can_id, flags, data, channel)

    @staticmethod
    def _identifier(word: str, base: int) -> tuple[int, int]:
        return int(word.rstrip("xX"), base), EXTENDED * (word[-1] in "xX")

    def _heading(self, line: str) -> None:
        if found := _BASE.match(line):
            self.base = 16 if found[1].lower() == "hex" else 10
            self.relative = self.may_be_relative and (found[2] or "").lower() == "relative"
        elif found := _DATE.match(line):
            # Later trigger blocks go on counting from the start of the measurement.
            self.in_header |= line.lstrip().lower().startswith("date")
            month, day, clock, year = found.groups()
            with suppress(ValueError):  # a month in another language costs only the date
                if self.in_header:
                    self.start_s, self.elapsed_s = date_s(f"{day} {month[:3]} {year} {clock}"), 0.0
        elif line.lstrip()[0].isdigit():
            raise ValueError(line)
