"""Any delimited log whose header shows time, identifier and data: SavvyCAN's and python-can's among them."""

import csv
import re
from base64 import b64decode
from collections.abc import Callable
from statistics import median

from packwatch.records.frames import EXTENDED, FD, REMOTE
from packwatch.sources.logs.base import FD_LENGTHS, MAX_ID, Format, Record, by_line, error_frame, record
from packwatch.sources.stamps import DAY_S, clock_s, date_orders, date_s, epoch_unit_s, is_clock, is_date

Splitter = Callable[[str], list[str]]

_UNITS_S = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "millis": 1e-3,
    "us": 1e-6,
    "micros": 1e-6,
    "ns": 1e-9,
}
_NAMES = {
    "time": r"(?:abs|absolute|rel|relative|recv|rx|system|unix|date|elapsed)?"
    r"(?:time(?:stamp)?|ts|t|epoch|(?=mi))"
    rf"(?:utc|epoch|unix|scale|offset|iso)?(?P<unit>{'|'.join(_UNITS_S)})?",
    "id": r"(?:can|frame|msg|message|arb|arbitration)?(?:id|identifier)(?:hex|h|dec|decimal)?|address",
    "data": r"(?:can|frame|hex|raw)?(?:data|payload|bytes)(?:bytes|field)?(?:hex|h|dec|decimal)?",
    "byte": r"(?:d|b|db|byte|data|databyte)\d\d?",
    "length": r"(?:data)?(?:len|length)",
    "code": r"dlc",
    "channel": r"(?:can|bus)?(?:bus|channel|chn|ch)|interface|iface",
    "extended": r"(?:is)?(?:extended|ext|ide|xtd)(?:id|frame)?",
    "remote": r"(?:is)?(?:remote|rtr)(?:frame)?",
    "error": r"(?:is)?(?:error|err)(?:frame)?",
    "fd": r"(?:is)?(?:can)?fd|edl",
    "kind": r"(?:frame)?(?:type|format)|flags",
}
_PYTHON_CAN = ["timestamp", "arbitrationid", "extended", "remote", "error", "dlc", "data"]
_TRUE = {"1", "true", "t", "yes", "y", "x"}
_MOST_PREAMBLE_LINES, _MOST_COLUMNS = 100, 200
_SLOWEST_PERIOD_S = 8.0
_MOST_FRAMES_A_SECOND = 50_000


def recognise(lines: list[str]) -> Format | None:
    lines = [line.replace("\0", "") for line in lines]
    for number, line in enumerate(lines[:_MOST_PREAMBLE_LINES], 1):
        for split in _SPLITTERS:
            try:
                header = split(line)
            except ValueError:
                continue
            if not 3 <= len(header) <= _MOST_COLUMNS:
                continue
            names = [re.sub(r"[^a-z0-9]", "", re.sub("[µμ]", "u", name.lower())) for name in header]
            columns = {
                role: [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]
                for role, pattern in _NAMES.items()
            }
            if columns["time"] and columns["id"] and (columns["data"] or columns["byte"]):
                parser = _Parser(split, header, names, columns, lines[number:])
                return Format(parser.name, by_line(parser, number), parser.wrap_s, parser.doubt)
    return None


def _split_at(delimiter: str) -> Splitter:
    def split(line: str) -> list[str]:
        try:
            fields = line.split(delimiter)
            if '"' in line:
                fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(line) from error
        return [field.strip() for field in fields]

    return split


_SPLITTERS: tuple[Splitter, ...] = (
    *map(_split_at, ",;\t|"),
    lambda line: re.split(r"\s{2,}", line.strip()) if len(re.findall(r"\S\s{2,}\S", line)) > 4 else [],
    str.split,
)


class _Parser:
    """Learns from the first rows how times, identifiers and bytes are written."""

    def __init__(
        self,
        split: Splitter,
        header: list[str],
        names: list[str],
        columns: dict[str, list[int]],
        lines: list[str],
    ) -> None:
        self.split, self.header, self.columns = split, header, columns
        self.at = {role: found[0] for role, found in columns.items() if found}
        self.is_python_can = sorted(filter(None, names)) == sorted(_PYTHON_CAN)
        self.is_gvret = {"timestamp", "id", "extended", "bus", "d1"} <= set(names)
        self.is_one_number = "float0" in names  # Prohelion's tools write the data as one 64-bit number
        self.name = (
            "python-can CSV" if self.is_python_can else "SavvyCAN CSV" if self.is_gvret else "delimited log"
        )
        self.byte_columns = sorted(columns["byte"], key=lambda at: int(re.sub(r"\D", "", names[at])))
        self.wrap_s: float | None = None
        self.doubt = ""

        rows = [
            row
            for line in lines[:-1] or lines
            if (row := self._row(line)) and re.search(r"\d", row[self.at["time"]])
        ]
        identifiers = [row[self.at["id"]] for row in rows]
        words = [word for row in rows for word in self._words(row)]
        data_name = names[(self.byte_columns or columns["data"])[0]]
        self.byte_base = 10 if "dec" in data_name or _are_decimal_bytes(words) else 16
        self.id_base = 16 if self.is_gvret else _id_base(names[self.at["id"]], identifiers, self.byte_base)
        self.padded = _nearly_all(r"(..)+", words) and any(word[0] == "0" for word in words)
        stated = re.fullmatch(_NAMES["time"], names[self.at["time"]])
        self.seconds = self._clock(
            [row[self.at["time"]] for row in rows], identifiers, stated and stated["unit"]
        )

    def __call__(self, line: str) -> Record | None:
        row = self.split(line)
        if row == self.header or not any(row):
            return None
        time_s = self.seconds(row[self.at["time"]])
        channel = row[self.at["channel"]] if "channel" in self.at else ""
        kind = " ".join(row[at] for at in self.columns["kind"]).lower()
        if self._is_set(row, "error") or "err" in kind:
            return error_frame(time_s, channel)
        identifier = row[self.at["id"]].lower().replace("0x0x", "0x")
        can_id = int(identifier.rstrip("xh"), 16 if identifier.startswith("0x") else self.id_base)
        extended = self._is_set(row, "extended") or identifier.endswith("x") or "ext" in kind
        if can_id >> 29 == 0b100:  # the top bit marks an extended identifier, as in a DBC
            can_id, extended = can_id & MAX_ID, True
        flags = EXTENDED * extended | FD * (self._is_set(row, "fd") or "fd" in kind)
        if self._is_set(row, "remote") or "remote" in kind or "rtr" in kind:
            return record(time_s, can_id, flags | REMOTE, b"", channel)
        return record(time_s, can_id, flags, self._data(row), channel)

    def _row(self, line: str) -> list[str] | None:
        try:
            row = self.split(line)
        except ValueError:
            return None
        return row if len(row) > max(self.at["time"], self.at["id"]) else None

    def _is_set(self, row: list[str], role: str) -> bool:
        return role in self.at and row[self.at[role]].lower() in _TRUE

    def _words(self, row: list[str], length: int = 0) -> list[str]:
        """The data as written. Bytes without a column of their own follow the last that has one."""
        if self.byte_columns:
            fields = [row[at] for at in self.byte_columns if at < len(row)]
            fields += row[self.byte_columns[-1] + 1 :][: max(0, length - len(fields))]
        else:
            fields = row[self.at["data"] :][:1]
            if fields and len(fields[0].removeprefix("0x")) <= 2:
                spill = length if length or self.at["data"] < len(self.header) - 1 else 64
                fields = row[self.at["data"] :][: max(1, spill)]
        return re.findall(r"[^\s,:|\[\]-]+", re.sub(r"0[xX]|^x\|", " ", " ".join(fields)))

    def _data(self, row: list[str]) -> bytes:
        stated = self.at.get("length", self.at.get("code"))
        length = None if stated is None else _whole(row[stated])
        if self.is_python_can:
            data = b64decode(row[self.at["data"]], validate=True)
        elif self.is_one_number:
            data = int(row[self.at["data"]], 16).to_bytes(64, "little")[:8]
        else:
            words = self._words(row, length or 0)
            words = words[:length] if self.byte_columns else words
            if self.byte_base == 16 and (self.padded or (len(words) == 1 and len(words[0]) > 2)):
                data = bytes.fromhex(" ".join(words))
            else:
                data = bytes([int(word, self.byte_base) for word in words])
        if length is None or (
            "length" not in self.at and 8 < length < 16 and len(data) == FD_LENGTHS[length]
        ):
            return data
        if not 0 <= length <= len(data):
            raise ValueError("the data is not as long as stated")
        return data[:length]

    def _clock(self, stamps: list[str], identifiers: list[str], unit: str | None) -> Callable[[str], float]:
        if stamps and is_date(stamps[0]):
            orders, _ = date_orders(stamps)
            if len(orders) > 1:
                self.doubt = (
                    f"{stamps[0]!r} is read with the month first. Write dates as 2026-03-01 to be sure"
                )
            return lambda stamp: date_s(stamp, orders[-1])
        if stamps and is_clock(stamps[0]):
            self.wrap_s = DAY_S if stamps[0].count(":") > 1 else 3600.0
            return lambda stamp: clock_s(stamp, 1)
        per_second = round(1 / (_UNITS_S[unit] if unit else self._unit_s(stamps, identifiers)))
        return lambda stamp: float(stamp.replace(",", ".")) / per_second

    def _unit_s(self, stamps: list[str], identifiers: list[str]) -> float:
        """The unit of bare numbers: the format's own, or else one in which frames repeat at a usual rate."""
        numbers = [
            (float(stamp.replace(",", ".")), identifier)
            for stamp, identifier in zip(stamps, identifiers, strict=True)
            if re.fullmatch(r"-?\d{1,20}([.,]\d+)?([eE][-+]?\d\d?)?", stamp)
        ]
        if self.is_python_can or not numbers:
            return 1.0
        last: dict[str, float] = {}
        periods = []
        for value, identifier in numbers:
            periods += [value - last[identifier]] if identifier in last else []
            last[identifier] = value
        period = median(periods) if periods else 0.0
        whole = all(value.is_integer() for value, _ in numbers) and not re.search(r"[.,]\d{3,}$", stamps[0])
        span = max(numbers)[0] - min(numbers)[0]
        if (
            self.is_gvret
            and whole
            and (len(numbers) < 100 or len(numbers) < _MOST_FRAMES_A_SECOND * span / 1e6)
        ):
            return 1e-6
        unit_s = epoch_unit_s(abs(numbers[0][0]))
        if unit_s and (period * unit_s < _SLOWEST_PERIOD_S or unit_s < 1 or not whole):
            return unit_s
        if not whole and period < _SLOWEST_PERIOD_S:
            return 1.0
        unit = next((name for name in ("s", "ms", "us") if period * _UNITS_S[name] < _SLOWEST_PERIOD_S), "ns")
        name = self.header[self.at["time"]]
        self.doubt = (
            f"{name!r} has no unit and is read as {unit}, in which frames repeat every "
            f"{period * _UNITS_S[unit]:.3g} s. To settle it, name the column time_s, time_ms or time_us"
        )
        return _UNITS_S[unit]


def _whole(text: str) -> int:
    """A count, also as a spreadsheet or pandas may write it: 8.0."""
    if not (value := float(text.replace(",", "."))).is_integer():
        raise ValueError(text)
    return int(value)


def _nearly_all(pattern: str, words: list[str]) -> bool:
    """One damaged line must not change how the others are read."""
    return sum(not re.fullmatch(pattern, word) for word in words) <= 0.03 * len(words)


def _are_decimal_bytes(words: list[str]) -> bool:
    return _nearly_all(r"0|[1-9]\d{0,2}", words) and not _nearly_all(r"..?", words)


def _id_base(name: str, identifiers: list[str], byte_base: int) -> int:
    if "dec" in name:
        return 10
    if "hex" in name or not _nearly_all(r"0|[1-9]\d{0,9}", identifiers):
        return 16
    # 1024 and 419361024 are too long for 11 and 29 bits in hexadecimal.
    return 10 if byte_base == 10 or not _nearly_all(r".{1,3}|.{5,8}", identifiers) else 16
