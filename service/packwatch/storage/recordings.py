"""The input around each alert, as files in the data folder, under a cap on their size. Every call blocks.

A recording is a folder with one gzipped file, which grows by whole members, and an empty file named for
each of its alerts.
"""

import gzip
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path


class Recordings:
    def __init__(self, data_dir: Path, limit_bytes: int) -> None:
        self.folder, self.limit_bytes = data_dir / "recordings", limit_bytes

    def append(self, name: str, alerts: Iterable[str], suffix: str, pieces: Iterable[bytes]) -> bool:
        """Add to a recording, dropping the oldest others for room. False if it alone would pass the cap."""
        folder = self.folder / name
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"input{suffix}.gz"
        others = sorted(
            (status.st_mtime, status.st_size, other.parent)
            for other in self.folder.glob("*/input.*")
            if other != path and (status := other.stat())
        )
        with path.open("ab") as file:
            for alert in alerts:
                (folder / alert).touch()
            for piece in pieces:
                packed = gzip.compress(piece, 3)
                if (size := file.tell() + len(packed)) > self.limit_bytes:
                    return False
                while size + sum(other[1] for other in others) > self.limit_bytes:
                    shutil.rmtree(others.pop(0)[2], ignore_errors=True)
                file.write(packed)
        return True

    def find(self, alert_id: str) -> Path | None:
        with suppress(ValueError, OSError):
            for marker in self.folder.glob(f"*/{uuid.UUID(alert_id)}"):
                return next((path for path in marker.parent.glob("input.*") if path.stat().st_size), None)
        return None


def unpacked(path: Path) -> Iterator[bytes]:
    """Whole lines, up to where the file is still being written or a power cut ended it."""
    rest = b""
    with suppress(EOFError, OSError, zlib.error), gzip.open(path) as file:
        while piece := file.read1(1 << 18):
            lines, end, rest = (rest + piece).rpartition(b"\n")
            yield lines + end
