"""Logs in which each line explains itself: candump's screen form, CRTD, Microchip and CAN-Hacker."""

import re
from functools import partial

from packwatch.records.frames import EXTENDED, FD, REMOTE
from packwatch.sources.logs.base import (
    MAX_ID,
    Format,
    Record,
    by_line,
    error_frame,
    payload,
    record,
    rise_steadily,
    sample,
    summed,
)
from packwatch.sources.stamps import date_s

_SCREEN = re.compile(
    r"\s*(?:\((?P<stamp>[^()]{1,40})\)\s*)?(?P<channel>\S+)\s+(?:[RT]X\s+[B-]\s+[E-]\s+)?"
    r"(?P<id>[0-9A-Fa-f]{1,8})\s+[\[{](?P<length>\d\d?)[\]}](?P<data>.*)"
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CRTD = re.compile(r"\s*\d+(?:\.\d+)? +(\d*)(?:[RT](11|29) |(C[A-Z]{2})\b)")
_MICROCHIP = re.compile(r"\d+;[RT]X;(?:0x)?[0-9A-Fa-f]+;\d;")
_MOST_LINES = 200


def recognise_screen(lines: list[str]) -> Format | None:
    matches = [found for line in lines[:_MOST_LINES] if (found := _SCREEN.match(_COLOUR.sub("", line)))]
    if len(matches) < 0.3 * len(list(filter(str.strip, lines[:_MOST_LINES]))) or not matches:
        return None
    if not any(found["stamp"] for found in matches):
        raise ValueError(
            "is candump's output without times. Record it again with `candump -L` or `candump -ta`."
        )
    stamps = [frame[0] for frame in sample(_screen, lines)]
    since_last = stamps[:1] == [0] and not rise_steadily(stamps) and stamps != sorted(set(stamps))
    return Format("candump screen", by_line(summed(_screen) if since_last else _screen))


def _screen(line: str) -> Record | None:
    if line.startswith("\t"):
        return None  # what `candump -e` says about the error frame above
    found = _SCREEN.match(_COLOUR.sub("", line))
    if not found or not (stamp := found["stamp"]):
        raise ValueError(line)
    time_s = date_s(stamp) if ":" in stamp else float(stamp)
    can_id, words = int(found["id"], 16), found["data"].split()
    if can_id > MAX_ID:
        return error_frame(time_s, found["channel"])
    flags = EXTENDED * (len(found["id"]) > 3) | FD * (len(found["length"]) == 2)
    if words[:1] == ["remote"]:
        return record(time_s, can_id, flags | REMOTE, b"", found["channel"])
    return record(time_s, can_id, flags, payload(words, int(found["length"])), found["channel"])


def recognise_crtd(lines: list[str]) -> Format | None:
    frames = [line for line in lines[:_MOST_LINES] if (found := _CRTD.match(line)) and found[2]]
    padded = not any(len(word) == 1 for line in frames for word in line.split()[3:-1])
    return Format("CRTD", by_line(partial(_crtd, padded=padded))) if frames else None


def _crtd(line: str, padded: bool) -> Record | None:
    if not (found := _CRTD.match(line)):
        raise ValueError(line)
    bus, bits, comment = found.groups()
    if comment:
        return None
    stamp, _, identifier, *words = line.split()
    data = payload(words if padded else [word.zfill(2) for word in words], len(words))
    return record(float(stamp), int(identifier, 16), EXTENDED * (bits == "29"), data, bus or "1")


def recognise_microchip(lines: list[str]) -> Format | None:
    """The frames follow a banner, not a header: with a header, such a file is read by its columns."""
    first = next((number for number, line in enumerate(lines[:20]) if _MICROCHIP.match(line)), None)
    if first is None or any(line.count(";") > 2 for line in lines[:first]):
        return None
    return Format("Microchip CAN BUS Analyzer", by_line(_microchip, skip_lines=first))


def _microchip(line: str) -> Record | None:
    if line.startswith(("//", "Logging ")):
        return None
    milliseconds, _, identifier, length, *words = line.split(";")
    data = payload([word.removeprefix("0x") for word in words], int(length))
    return record(
        int(milliseconds) / 1000, int(identifier.rstrip("x"), 16), EXTENDED * identifier.endswith("x"), data
    )


def recognise_can_hacker(lines: list[str]) -> Format | None:
    if not lines[0].startswith("@ TEXT @"):
        return None
    return Format("CAN-Hacker TRC", by_line(_can_hacker), wrap_s=60.0)


def _can_hacker(line: str) -> Record | None:
    if line.startswith(("@", "#")):
        return None
    stamp, channel, _flags, identifier, length, *words = line.split()
    data = payload(words, int(length))
    return record(
        float(stamp.replace(",", ".")), int(identifier, 16), EXTENDED * (len(identifier) > 3), data, channel
    )
