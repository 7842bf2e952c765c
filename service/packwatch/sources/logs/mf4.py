"""ASAM MDF 4 bus logs, read by python-can and asammdf."""

import gc
import logging
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from packwatch.records.frames import Frames
from packwatch.sources.files import BLOCK_BYTES, InputFile
from packwatch.sources.logs.base import Damage, Format

_BATCH_FRAMES = 20_000


def recognise(start: bytes) -> Format | None:
    return Format("ASAM MF4", _read) if start.startswith((b"MDF     ", b"UnFinMF ")) else None


def _read(file: InputFile, _: Damage) -> Iterator[Frames]:
    if not find_spec("asammdf"):
        raise file.error("is an MF4 log, which needs the mf4 extra. Run: pip install asammdf")
    with TemporaryDirectory(prefix="packwatch-") as folder:
        # asammdf seeks all over a file, and goes by the extension.
        path = file.path
        if file.gzipped or path.suffix.lower() != ".mf4":
            path = Path(folder, "log.mf4")
            file.rewind()
            with path.open("wb") as copy:
                while block := file.read(BLOCK_BYTES):
                    copy.write(block)
        try:
            yield from _batches(path)
            return
        except Exception as error:  # asammdf raises whatever the damage happens to cause
            cause = f"{type(error).__name__}: {str(error)[:100]}"
            # The reader that it half built raises again when freed, which would print a traceback.
            usual, sys.unraisablehook = sys.unraisablehook, lambda _: None
        gc.collect()
        sys.unraisablehook = usual
    raise file.error(
        f"cannot be read as an MF4 bus log ({cause}). Copy it again, or export it as ASC or BLF."
    )


def _batches(path: Path) -> Iterator[Frames]:
    from can.io.mf4 import MF4Reader

    logging.getLogger("asammdf").disabled = True  # it logs tracebacks for what it then raises
    with MF4Reader(path) as reader:
        messages = iter(reader)
        while batch := list(islice(messages, _BATCH_FRAMES)):
            frames = Frames.from_messages(batch)
            if not np.isfinite(frames.time_s).all():
                raise ValueError("a time is not a number")
            yield frames
