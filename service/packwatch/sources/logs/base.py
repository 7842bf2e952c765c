"""What the readers of every format of log share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from packwatch.records.frames import ERROR, EXTENDED, FD, REMOTE, Frames
from packwatch.sources.files import BLOCK_BYTES, InputFile

Record = tuple[float, int, int, bytes, str]
"""A frame's time in seconds, identifier, flags, data and channel."""
LineParser = Callable[[str], Record | None]
"""Returns None for a line that is no frame, and raises ValueError or IndexError for a damaged one."""

FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
MAX_ID, MAX_STANDARD_ID = 0x1FFFFFFF, 0x7FF
MAX_CHANNELS = 256
MAX_TIME_S = 1e11
MAX_DAMAGED_IN_A_ROW = 100_000


@dataclass(slots=True)
class Damage:
    """Where a file's first unreadable line or record was."""

    first: str = ""

    def note(self, place: str) -> None:
        self.first = self.first or place


@dataclass(frozen=True, slots=True)
class Format:
    """A recognised log, with all that its first lines said of how to read it."""

    name: str
    read: Callable[[InputFile, Damage], Iterator[Frames]]
    wrap_s: float | None = None
    """The period after which its clock is known to start again."""
    doubt: str = ""
    """Something that had to be guessed, of which the user is warned."""


def record(time_s: float, can_id: int, flags: int, data: bytes, channel: str = "") -> Record:
    """A frame that could have been on a bus, with the flags that its sizes imply."""
    if not (abs(time_s) < MAX_TIME_S and 0 <= can_id <= MAX_ID and len(data) <= 64):
        raise ValueError("not a CAN frame")
    return time_s, can_id, flags | EXTENDED * (can_id > MAX_STANDARD_ID) | FD * (len(data) > 8), data, channel


def error_frame(time_s: float, channel: str = "") -> Record:
    return record(time_s, 0, ERROR, b"", channel)


def payload(words: Sequence[str], length: int, base: int = 16) -> bytes:
    """The first `length` words as bytes. Fewer, or half a byte, mean that the line was cut."""
    if base == 16:
        data = bytes.fromhex(" ".join(words[:length]))
    else:
        data = bytes([int(word) for word in words[:length]])
    if len(data) != length:
        raise ValueError("the data is not as long as stated")
    return data


def frames_of(records: Sequence[Record], damaged: int = 0) -> Frames:
    time_s, can_id, flags, data, names = zip(*records, strict=True) if records else ((),) * 5
    length = np.fromiter(map(len, data), np.uint8, len(data))
    width = 64 if length.max(initial=0) > 8 else 8
    index = {name: min(number, MAX_CHANNELS - 1) for number, name in enumerate(dict.fromkeys(names))}
    padded = bytearray().join([bytes_.ljust(width, b"\0") for bytes_ in data])
    return Frames(
        time_s=np.array(time_s, np.float64),
        can_id=np.array(can_id, np.uint32),
        flags=np.array(flags, np.uint8),
        length=length,
        data=np.frombuffer(padded, np.uint8).reshape(-1, width),
        channel=np.array([index[name] for name in names], np.uint8),
        channels=tuple(index)[:MAX_CHANNELS] or ("",),
        damaged=damaged,
    )


def by_line(parse: LineParser, skip_lines: int = 0) -> Callable[[InputFile, Damage], Iterator[Frames]]:
    """The reader of a format that has a frame a line."""

    def read(file: InputFile, damage: Damage) -> Iterator[Frames]:
        number = 0

        def parse_block(block: bytes) -> Frames:
            nonlocal number
            records, damaged = [], 0
            for line in block.decode(errors="replace").replace("\0", "").removesuffix("\n").split("\n"):
                number += 1
                try:
                    if number > skip_lines and line.strip() and (frame := parse(line)):
                        records.append(frame)
                except (ValueError, IndexError):
                    damaged += 1
                    damage.note(f"line {number}")
            return frames_of(records, damaged)

        return by_block(file, damage, parse_block, BLOCK_BYTES // 4)

    return read


def by_block(
    file: InputFile, damage: Damage, parse_block: Callable[[bytes], Frames], size: int = BLOCK_BYTES
) -> Iterator[Frames]:
    """The frames of each block of lines.

    A line cut between two bytes looks whole in a format that states no length. That happens to a last
    line with no line end, which is dropped if it is shorter than the frames before it with its identifier.
    """
    before = frames_of([])
    in_a_row = 0
    for block in file.blocks(size):
        frames = parse_block(block)
        if len(frames) and not block.endswith(b"\n") and not frames.flags[-1] & (REMOTE | ERROR):
            lengths = before.length[before.can_id == frames.can_id[-1]]
            if frames.length[-1] < (lengths[-1] if len(lengths) else 1):
                frames = replace(frames[:-1], damaged=frames.damaged + 1)
                damage.note("the last line")
        in_a_row = 0 if len(frames) else in_a_row + frames.damaged
        if in_a_row > MAX_DAMAGED_IN_A_ROW:
            raise file.error(
                f"over {MAX_DAMAGED_IN_A_ROW:,} lines in a row are not frames (the first damage is at "
                f"{damage.first}). If files of two formats were joined, name them one by one."
            )
        before = frames
        yield frames


def sample(parse: LineParser, lines: Iterable[str]) -> list[Record]:
    """The frames among some first lines."""
    records = []
    for line in lines:
        try:
            if line.strip() and (frame := parse(line)):
                records.append(frame)
        except (ValueError, IndexError):
            continue
    return records


def rise_steadily(stamps: Sequence[float]) -> bool:
    """Whether stamps count from one origin. Those that count from the frame before fall as often as not."""
    steps = [after - before for before, after in pairwise(stamps)]
    return sum(step > 0 for step in steps) > max(2, 5 * sum(step < 0 for step in steps))


def summed(parse: LineParser, start_s: float = 0.0) -> LineParser:
    """A parser of times from the start, out of one of times since the frame before."""
    elapsed_s = 0.0

    def parse_and_sum(line: str) -> Record | None:
        nonlocal elapsed_s
        if frame := parse(line):
            elapsed_s += frame[0]
            return start_s + elapsed_s, *frame[1:]
        return None

    return parse_and_sum
