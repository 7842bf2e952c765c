"""The data folder: where it is, and keeping it to one daemon."""

import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from packwatch.common.errors import InputError


def default_data_dir() -> Path:
    return Path(os.environ.get("PACKWATCH_DATA_DIR") or platformdirs.user_data_path("packwatch"))


def file_stem(name: str) -> str:
    """A name in letters, digits and hyphens. The digest tells apart those that differ only in the rest."""
    return re.sub(r"[^A-Za-z0-9]+", "-", name) + "-" + hashlib.sha256(name.encode()).hexdigest()[:8]


@contextmanager
def locked(data_dir: Path) -> Iterator[None]:
    """Make the folder and hold it for this process. The system lets go of it however the process ends."""
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        lock = (data_dir / "lock").open("a+")
    except OSError as error:
        raise InputError(
            f"{data_dir}: cannot write to the data folder ({error.strerror}). Choose another with --data-dir."
        ) from None
    with lock:
        if not try_lock(lock.fileno()):
            raise InputError(
                f"{data_dir}: another packwatch is using this data folder. "
                "Stop it, or choose another folder with --data-dir."
            )
        yield


def try_lock(file: int) -> bool:
    """Lock an open file until it is closed. False if it is locked already."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(file, 0, os.SEEK_SET)
            msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def sync(path: Path) -> None:
    """Make a file, or the names in a folder, survive a power cut."""
    # Windows syncs only what is open for writing, which a folder cannot be. NTFS journals the names.
    windows = sys.platform == "win32"
    if not (windows and path.is_dir()):
        handle = os.open(path, os.O_RDWR if windows else os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def write_atomically(path: Path, content: bytes, keep_as: Path | None = None) -> None:
    """After a power cut at any moment, the file is whole: either the old one or the new.

    With `keep_as`, the old one moves there, and for an instant is only there.
    """
    draft = path.with_name(path.name + ".new")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if keep_as and path.exists():
        path.replace(keep_as)
    draft.replace(path)
