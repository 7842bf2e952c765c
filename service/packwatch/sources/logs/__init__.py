"""CAN logs, told apart by their content and streamed as batches of frames."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from packwatch.common.text import excerpt
from packwatch.records.frames import Frames
from packwatch.sources.files import InputFile, Paths, Progress, in_turn
from packwatch.sources.logs import asc, blf, busmaster, delimited, mf4, plain, trc
from packwatch.sources.logs.base import Damage, Format
from packwatch.sources.timeline import Timeline

__all__ = ["LOGS_READ", "is_log", "log_format", "read_logs"]
log = logging.getLogger(__name__)

LOGS_READ = (
    "candump (log and screen), Vector ASC and BLF, PCAN TRC, MF4, python-can CSV, SavvyCAN CSV, BusMaster, "
    "CRTD, Microchip, CAN-Hacker, and delimited text whose header shows time, identifier and data"
)
_CANDUMP = re.compile(r"\s*\(-?\d+[.,]?\d*\)\s+\S+\s+[0-9A-Fa-f]+#")


def is_log(path: Path | str) -> bool:
    """Whether the file is a CAN log of a known format. InputError if it is one that cannot be used."""
    with InputFile(path) as file:
        return _recognise(file) is not None


def log_format(path: Path | str) -> str:
    with InputFile(path) as file:
        return _format_of(file).name


def read_logs(paths: Paths, progress: Progress | None = None) -> Iterator[Frames]:
    """The frames of the files in turn, as one run. No batch is empty."""
    timeline = Timeline()
    for file, report in in_turn(paths, progress):
        form, damaged = _format_of(file), 0
        for frames in timeline.follow(
            file.path, _checked(file, form), lambda batch: batch.time_s, form.wrap_s
        ):
            report()
            damaged += frames.damaged
            if len(frames):
                yield replace(frames, damaged=damaged)
                damaged = 0


def _checked(file: InputFile, form: Format) -> Iterator[Frames]:
    """The file's frames, with a warning of whatever was guessed or skipped."""
    if form.doubt:
        log.warning("%s: %s", file.path, form.doubt)
    damage, count, damaged = Damage(), 0, 0
    for frames in form.read(file, damage):
        if not count and _cut_to_seconds(frames[:1000]):
            log.warning(
                "%s: times are cut to whole seconds, so resistance and charge will be rough", file.path
            )
        count, damaged = count + len(frames), damaged + frames.damaged
        yield frames
    if not count:
        where = f" (the first damage is at {damage.first})" if damaged else ""
        raise file.error(
            f"looks like {form.name} but holds no readable CAN frame{where}. Check the recording."
        )
    if damaged:
        log.warning("%s: skipped %d damaged frame(s), the first at %s", file.path, damaged, damage.first)


def _cut_to_seconds(frames: Frames) -> bool:
    """Whether all stamps are whole, though the same frame comes again and again within one."""
    if len(frames) < 20 or (frames.time_s % 1).any():
        return False
    return len(np.unique(np.c_[frames.time_s, frames.can_id, frames.data[:, 0]], axis=0)) < 0.7 * len(frames)


def _format_of(file: InputFile) -> Format:
    if form := _recognise(file):
        return form
    first = next(filter(str.strip, file.first_lines()), "")
    raise file.error(
        f"is not a CAN log of a known format. It begins {excerpt(first)}. These are read: {LOGS_READ}."
    )


def _recognise(file: InputFile) -> Format | None:
    if form := blf.recognise(file.start) or mf4.recognise(file.start):
        return form
    lines = [line[:2000] for line in file.first_lines()]
    for recognise in (
        _recognise_candump,
        busmaster.recognise,
        plain.recognise_can_hacker,
        trc.recognise,
        asc.recognise,
        plain.recognise_crtd,
        plain.recognise_microchip,
        delimited.recognise,
        plain.recognise_screen,
    ):
        try:
            if form := recognise(lines):
                return form
        except ValueError as error:
            raise file.error(str(error)) from None
    return None


def _recognise_candump(lines: list[str]) -> Format | None:
    if not any(map(_CANDUMP.match, lines[:200])):
        return None
    from packwatch.sources.logs import candump  # only this format needs numba

    return Format("candump log", candump.read)
