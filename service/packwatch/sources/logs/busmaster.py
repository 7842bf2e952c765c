"""BusMaster's logs, in hexadecimal or decimal and in each of its three modes of time."""

import re

from packwatch.records.frames import EXTENDED, FD, REMOTE
from packwatch.sources.logs.base import Format, Record, by_line, error_frame, payload, record
from packwatch.sources.stamps import DAY_S, date_s

_START = re.compile(r"START DATE AND TIME (\d+):(\d+):(\d+) (\d+):(\d+):(\d+):?(\d*)")
_STAMP = re.compile(r"(?m)^\d+:\d+:\d+:(\d+) ")


def recognise(lines: list[str]) -> Format | None:
    if not any(line.startswith("***BUSMASTER") for line in lines[:10]):
        return None
    # BusMaster counts tenths of a millisecond in four digits; SavvyCAN writes milliseconds, unpadded.
    digits = max(map(len, _STAMP.findall("\n".join(lines))), default=4)
    tick_s = 1e-4 if digits > 3 else 1e-3
    return Format("BusMaster", by_line(_Parser(tick_s)), wrap_s=DAY_S)


class _Parser:
    def __init__(self, tick_s: float) -> None:
        self.tick_s = tick_s
        self.base = 16
        self.mode = "SYSTEM"
        self.midnight_s = self.start_s = self.elapsed_s = 0.0

    def __call__(self, line: str) -> Record | None:
        if line.startswith("***"):
            self._heading(line.strip("* "))
            return None
        stamp, _direction, channel, identifier, *words = line.split()
        hours, minutes, seconds, ticks = map(int, stamp.split(":"))
        time_s = self._time_s(hours * 3600 + minutes * 60 + seconds + ticks * self.tick_s)
        if "ERR" in (identifier.upper(), *words[:1]):
            return error_frame(time_s, channel)
        kind = words[0].lower()
        flags = EXTENDED * ("x" in kind) | REMOTE * ("r" in kind) | FD * ("fd" in kind)
        data = payload(words[2:], 0 if flags & REMOTE else int(words[1]), self.base)
        can_id = int(identifier, 16 if identifier.startswith("0x") else self.base)
        return record(time_s, can_id, flags, data, channel)

    def _time_s(self, stamp_s: float) -> float:
        if self.mode == "SYSTEM":
            # The first frame may come after the midnight that follows the start.
            self.midnight_s += DAY_S * (self.midnight_s + stamp_s < self.start_s - DAY_S / 2)
            return self.midnight_s + stamp_s
        self.elapsed_s = stamp_s + self.elapsed_s * (self.mode == "RELATIVE")
        return self.start_s + self.elapsed_s

    def _heading(self, text: str) -> None:
        if text in ("HEX", "DEC"):
            self.base = 16 if text == "HEX" else 10
        elif text in ("SYSTEM MODE", "ABSOLUTE MODE", "RELATIVE MODE"):
            self.mode = text.split()[0]
        elif found := _START.match(text):
            day, month, year, hours, minutes, seconds, milliseconds = (int(n or 0) for n in found.groups())
            self.midnight_s, self.elapsed_s = date_s(f"{year}-{month}-{day}"), 0.0
            self.start_s = self.midnight_s + hours * 3600 + minutes * 60 + seconds + milliseconds / 1000
