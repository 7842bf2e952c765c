"""Writing frames into a log, in any format of python-can's."""

import gzip
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import can

from packwatch.common.errors import InputError, suggest

_CLASSIC_ONLY = (".trc", ".csv")


def write_log(path: Path, scans: Iterable[list[can.Message]], fd: bool) -> int:
    """Write the format that the suffix names, and return the number of frames.

    The file appears only once it is whole. It is compressed afterwards, because the writers of the
    binary formats seek.
    """
    compressed = path.suffix.lower() == ".gz"
    suffix = (path.with_suffix("") if compressed else path).suffix.lower()
    if suffix not in can.io.MESSAGE_WRITERS:
        raise InputError(f"{path} does not end as a log does. {suggest(suffix, can.io.MESSAGE_WRITERS)}")
    if fd and suffix in _CLASSIC_ONLY:
        raise InputError(f"{path}: so large a pack needs CAN FD, which {suffix} cannot hold. Use .log.")
    frames = 0
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, "draft" + suffix)
            with can.Logger(draft) as log:
                for scan in scans:
                    frames += len(scan)
                    for frame in scan:
                        log.on_message_received(frame)
            if compressed:
                plain, draft = draft, draft.with_suffix(".gz")
                with plain.open("rb") as source, gzip.open(draft, "wb", compresslevel=6) as target:
                    shutil.copyfileobj(source, target)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    except NotImplementedError:
        raise InputError(f"{path}: MF4 needs the mf4 extra. Run: pip install asammdf") from None
    return frames
