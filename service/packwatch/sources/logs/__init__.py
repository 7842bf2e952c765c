"""CAN logs, told apart by their content and streamed as batches of frames."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from packwatch.sources.files import InputFile, Paths, Progress, in_turn
from packwatch.sources.frames import Frames


def is_log(path: Path | str) -> bool:
    with InputFile(path) as file:
        return any(re.match(r"\s*\(.*\) +\S+ +\w+#", line) for line in file.first_lines()[:20])


def log_format(path: Path | str) -> str:
    return "candump log"


def read_logs(paths: Paths, progress: Progress | None = None) -> Iterator[Frames]:
    from packwatch.sources.logs import candump

    newest = -np.inf
    for file, report in in_turn(paths, progress):
        for frames in candump.read(file):
            if len(frames):
                np.maximum.accumulate(np.maximum(frames.time_s, newest), out=frames.time_s)
                newest = frames.time_s[-1]
            report()
            yield frames
