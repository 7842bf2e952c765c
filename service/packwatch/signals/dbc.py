"""Reading the messages and signals of a DBC file, and nothing else of it.

Real files are full of faults in parts that a monitor never uses, for which a strict parser refuses
them whole. Here a fault stays with the signal that it spoils, and is raised if that signal is used.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from packwatch.common.errors import InputError
from packwatch.common.text import read_text
from packwatch.signals.layout import (
    EXTENDED_BIT,
    MAX_EXTENDED_ID,
    MAX_FRAME_BYTES,
    Bits,
    Selector,
    Signal,
    address_of,
)

MAX_DBC_BYTES = 32 << 20
MAX_SIGNALS, MAX_LINES = 200_000, 1_000_000
_MAX_LINE = 20_000
_MAX_NESTING, _MAX_SELECTIONS = 8, 256

_INTEGER = r"\d{1,20}+"
_NUMBER = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"


def _statement(pattern: str) -> re.Pattern[str]:
    """A pattern in which a space stands for any white space, or none."""
    return re.compile(pattern.replace(" ", r"\s*+"))


_MESSAGE = _statement(rf"BO_ ({_INTEGER}) ([^\s:]++) : \d*+ (\S*+)")
_SIGNAL_NAME = _statement(r"SG_ ([^\s:]++) (?:m(\d{1,20}+))?+([Mm])?+")
_SIGNAL_BODY = _statement(
    rf" : ({_INTEGER}) \| ({_INTEGER}) @ ([01]) ([-+]) \( ({_NUMBER}) , ({_NUMBER}) \)"
    r' (?:\[[^\]]*+\])?+ (?:"([^"]*+)"|$)'
)
_ABOUT_SIGNAL = _statement(rf"(VAL_|SIG_VALTYPE_|SG_MUL_VAL_) ({_INTEGER}) ([^\s:]++) :?+ (.*)")
_LONG_NAME = _statement(
    rf'BA_ "System(?:Signal|Message)LongSymbol" (?:SG_|BO_) ({_INTEGER}) ([^\s"]*+) "([^"]++)"'
)
_LABEL = _statement(rf'(?<!\d)(-?{_INTEGER}) "([^"]*+)"')
_RANGE = _statement(rf"(?<!\d)({_INTEGER}) - ({_INTEGER})")
_NO_READING = re.compile(
    r"\b(sna|n/?a|invalid|not?[ -]?(avail\w*|valid|used|present|connected|measured)|unavail\w*|"
    r"init\w*|error|fehler|ung(ue|ü)ltig)\b"
)


@dataclass(slots=True, eq=False)
class DbcMessage:
    name: str
    number: int
    line: int
    sender: str = ""
    signals: dict[str, "DbcSignal"] = field(default_factory=dict)
    multiplexers: list["DbcSignal"] = field(default_factory=list)


@dataclass(slots=True, eq=False)
class DbcSignal:
    name: str
    message: DbcMessage
    line: int
    bits: Bits = Bits(0, 0)  # noqa: RUF009 (immutable)
    signed: bool = False
    is_float: bool = False
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    labels: dict[int, str] = field(default_factory=dict)
    multiplexer: str | None = None
    """Named only under extended multiplexing."""
    multiplexer_values: list[tuple[int, int]] = field(default_factory=list)
    fault: str | None = None

    @property
    def full_name(self) -> str:
        return f"{self.message.name}.{self.name}"


@dataclass(frozen=True, slots=True)
class Dbc:
    path: Path
    signals: list[DbcSignal]

    def signal(self, entry: DbcSignal) -> Signal:
        """How to decode an entry, in the DBC's own unit. Raises InputError if it is not sound."""
        self._require_sound(entry)
        number = entry.message.number
        return Signal(
            address=address_of(number & MAX_EXTENDED_ID, bool(number & EXTENDED_BIT)),
            bits=entry.bits,
            signed=entry.signed,
            is_float=entry.is_float,
            scale=entry.scale,
            offset=entry.offset,
            present=self._selections(entry, depth=0),
            invalid_raw=tuple(
                raw
                for raw, text in entry.labels.items()
                if _NO_READING.search(text.lower().replace("_", " "))
            ),
        )

    def error(self, entry: DbcSignal, cause: str) -> InputError:
        return InputError(f"{self.path}, line {entry.line}: signal {entry.name} {cause}.")

    def _require_sound(self, entry: DbcSignal) -> None:
        fault = entry.fault
        if fault is not None:
            pass
        elif entry.message.number & ~EXTENDED_BIT > MAX_EXTENDED_ID:
            fault = f"is in {entry.message.name}, which has no valid identifier (line {entry.message.line})"
        elif not 1 <= entry.bits.length <= 64:
            fault = f"is {entry.bits.length} bits long, not 1 to 64"
        elif entry.bits.bytes_needed > MAX_FRAME_BYTES:
            fault = "ends beyond the longest CAN frame"
        elif entry.is_float and entry.bits.length not in (32, 64):
            fault = f"is a float of {entry.bits.length} bits, not 32 or 64"
        elif not (entry.scale and math.isfinite(entry.scale) and math.isfinite(entry.offset)):
            fault = f"has the factor {entry.scale:g} and the offset {entry.offset:g}"
        if fault:
            raise self.error(entry, f"{fault}. Correct the DBC, or use another signal")

    def _selections(self, entry: DbcSignal, depth: int) -> tuple[tuple[Selector, ...], ...]:
        if not entry.multiplexer_values:
            return ((),)
        if entry.multiplexer:
            parent = entry.message.signals.get(entry.multiplexer)
        else:
            roots = [each for each in entry.message.multiplexers if not each.multiplexer_values]
            parent = roots[0] if len(roots) == 1 else None
        if parent is None or depth > _MAX_NESTING:
            raise self.error(entry, "is multiplexed, but by no one signal. Mark its multiplexer with M")
        self._require_sound(parent)
        outer = self._selections(parent, depth + 1)
        if len(outer) * len(entry.multiplexer_values) > _MAX_SELECTIONS or parent.bits.length > 32:
            raise self.error(
                entry, f"needs over {_MAX_SELECTIONS} multiplexer ranges or 32 multiplexer bits. Simplify it"
            )
        return tuple(
            (*selectors, Selector(parent.bits, low, high))
            for selectors in outer
            for low, high in entry.multiplexer_values
        )


def load_dbc(path: Path) -> Dbc:
    return parse_dbc(read_text(path, limit_bytes=MAX_DBC_BYTES), path)


def parse_dbc(text: str, path: Path) -> Dbc:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has over {MAX_LINES:,} lines. Cut it to the battery's messages.")
    messages: dict[int, DbcMessage] = {}
    signals: list[DbcSignal] = []
    message = None
    for number, line in _statements(text):
        if line.startswith("BO_") and not line.startswith("BO_TX"):
            if found := _MESSAGE.match(line):
                message = messages[int(found[1])] = DbcMessage(found[2], int(found[1]), number, found[3])
            else:  # Its signals must not pass for those of the message before.
                message = DbcMessage("a message that cannot be read", -1, number)
        elif found := _ABOUT_SIGNAL.match(line):
            if (owner := messages.get(int(found[2]))) and (entry := owner.signals.get(found[3])):
                _amend(entry, found[1], found[4])
        elif message and not line.startswith("SG_MUL_VAL_") and (found := _SIGNAL_NAME.match(line)):
            signals.append(_read_signal(found, message, number))
            if len(signals) > MAX_SIGNALS:
                raise InputError(
                    f"{path} has over {MAX_SIGNALS:,} signals. Cut it to the battery's messages."
                )
        elif (found := _LONG_NAME.match(line)) and (owner := messages.get(int(found[1]))):
            named = owner.signals.get(found[2]) if found[2] else owner
            if named:
                named.name = found[3]
    if not signals:
        raise InputError(
            f"{path} is not a DBC file: it has no message (BO_) with a signal (SG_). Convert other "
            "formats first, for example with `cantools convert`."
        )
    return Dbc(path, signals)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, less those inside a comment of several lines, which may quote a definition."""
    in_comment = False
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.strip()
        odd_quotes = (line.count('"') - line.count('\\"')) % 2 == 1
        if line.startswith(("CM_ ", "BA_ ", "BA_DEF_", "VAL_ ", "SIG_VALTYPE_ ", "SG_MUL_VAL_ ")):
            # Any of these ends a comment that was never closed, so that it cannot hide the rest.
            in_comment = line.startswith("CM_") and odd_quotes and not line.endswith('";')
        elif in_comment:
            in_comment = not odd_quotes
            continue
        if line:
            yield number, line[:_MAX_LINE]


def _read_signal(head: re.Match[str], message: DbcMessage, number: int) -> DbcSignal:
    name, page, is_multiplexer = head.groups()
    entry = message.signals[name] = DbcSignal(name, message, number)
    if page:
        entry.multiplexer_values = [(int(page), int(page))]
    if is_multiplexer and len(message.multiplexers) < _MAX_SELECTIONS:
        message.multiplexers.append(entry)
    if body := _SIGNAL_BODY.match(head.string, head.end()):
        start, length, order, sign, scale, offset, unit = body.groups("")
        entry.bits = Bits.from_dbc(int(start), int(length), big_endian=order == "0")
        entry.signed, entry.scale, entry.offset, entry.unit = sign == "-", float(scale), float(offset), unit
    else:
        entry.fault = 'is not of the form `SG_ Name : 0|16@1+ (0.001,0) [0|5] "V" Node`'
    return entry


def _amend(entry: DbcSignal, keyword: str, rest: str) -> None:
    if keyword == "VAL_":
        entry.labels = {int(raw): text for raw, text in _LABEL.findall(rest)}
    elif keyword == "SIG_VALTYPE_":
        entry.is_float = rest.startswith(("1", "2"))
    elif len(words := rest.split(maxsplit=1)) == 2:
        ranges = [(int(low), int(high)) for low, high in _RANGE.findall(words[1])]
        entry.multiplexer = words[0]
        entry.multiplexer_values = _merged(entry.multiplexer_values + ranges)[: _MAX_SELECTIONS + 1]


def _merged(ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The same values in ranges that do not overlap, so that no frame gives a reading twice."""
    merged: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return merged
