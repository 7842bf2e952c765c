"""PEAK's PCAN trace files, versions 1.0 to 3.0."""

import re
from contextlib import suppress

from packwatch.records.frames import EXTENDED, FD, REMOTE
from packwatch.sources.logs.base import FD_LENGTHS, Format, Record, by_line, error_frame, payload, record
from packwatch.sources.stamps import DAY_S, SPREADSHEET_EPOCH_S, date_s

# PEAK's letters: Number, time Offset, Type, Bus, Identifier, direction, Reserved, Length code, length, Data.
_COLUMNS = {
    "1.0": "NOILD",
    "1.1": "NOTILD",
    "1.2": "NOBTILD",
    "1.3": "NOBTIRLD",
    "2.0": "NOTIdlD",
    "2.1": "NOTBIdRLD",
}
_FLAGS = {"Rx": 0, "Tx": 0, "DT": 0, "RR": REMOTE, "FD": FD, "FB": FD, "FE": FD, "BI": FD}
_ERRORS = ("Error", "ER")
_KEY = re.compile(r";\$(FILEVERSION|STARTTIME|COLUMNS)=(\S+)")
_START_1_0 = re.compile(r";\s*Start time:\s*(\d+\.\d+\.\d+ [\d:]+(?:\.\d+)?)")
_FRAME_1 = re.compile(r"\s*\d+\)\s*\d+(?:\.\d+)?\s+(?:(\d+\s+)?([RT]x\s+))?[0-9A-F]{3,8}\s+(-\s+)?\d\b")


def recognise(lines: list[str]) -> Format | None:
    if any(_KEY.match(line) for line in lines[:20]):
        return Format("PCAN TRC", by_line(_Parser("1.1")))
    for line in lines[:100]:
        if found := _FRAME_1.match(line):
            return Format("PCAN TRC", by_line(_Parser(f"1.{sum(map(bool, found.groups()))}")))
    return None


class _Parser:
    def __init__(self, version: str) -> None:
        self.columns = _COLUMNS[version]
        self.start_s = 0.0

    def __call__(self, line: str) -> Record | None:
        if line.lstrip().startswith(";"):
            self._heading(line.strip())
            return None
        words = line.replace(")", ") ", 1).split()
        fields = dict(zip(self.columns, words, strict=False))
        kind, channel = fields.get("T", "DT"), fields.get("B", "")
        time_s = self.start_s + float(fields.get("O", "").replace(",", ".")) / 1000
        if kind in _ERRORS:
            return error_frame(time_s, channel)
        identifier = fields.get("I", "")
        if kind not in _FLAGS or identifier == "FFFFFFFF":
            return None  # the state of the bus, events, and CAN XL
        data = words[self.columns.index("D") :]
        if "ERROR" in data[:1]:
            return error_frame(time_s, channel)
        flags = _FLAGS[kind] | EXTENDED * (len(identifier) > 4) | REMOTE * ("RTR" in data[:1])
        length = int(fields.get("l") or fields.get("L", ""))
        if "l" not in fields:
            length = FD_LENGTHS[length] if flags & FD else min(length, 8)
        return record(
            time_s, int(identifier, 16), flags, payload(data, 0 if flags & REMOTE else length), channel
        )

    def _heading(self, line: str) -> None:
        if found := _KEY.match(line):
            key, value = found.groups()
            if key == "FILEVERSION":
                self.columns = _COLUMNS.get(value, _COLUMNS["2.1"])
            elif key == "COLUMNS":
                self.columns = value.replace(",", "")
            else:
                self.start_s = SPREADSHEET_EPOCH_S + float(value.replace(",", ".")) * DAY_S
        elif (found := _START_1_0.match(line)) and not self.start_s:
            with suppress(ValueError):
                self.start_s = date_s(found[1], "dmy")
