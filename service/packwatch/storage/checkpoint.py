"""A pack's learned state on disk.

The file is the 8 bytes `PWCHECK\\n`, the SHA-256 of the rest, the format's version as 4 bytes (little
endian), and then a NumPy `.npz` archive. That holds `about`, which is JSON, and the arrays as `stage/name`.
An older version is migrated as it is read.
"""

import hashlib
import io
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import orjson

from packwatch.common.arrays import Saved
from packwatch.common.errors import InputError
from packwatch.common.paths import file_stem, write_atomically
from packwatch.storage.checkpoint_upgrades import VERSION, upgrade

log = logging.getLogger(__name__)

_MAGIC = b"PWCHECK\n"
_VERSION_AT, _ARCHIVE_AT = len(_MAGIC) + 32, len(_MAGIC) + 32 + 4


@dataclass(frozen=True, slots=True, kw_only=True)
class Checkpoint:
    setup: dict[str, Any]
    """What the arrays belong to: the cell count, the model and the estimator."""
    time_s: float
    """The Unix time of the last reading."""
    alerts: list[dict[str, Any]]
    stages: dict[str, Saved]

    def encode(self) -> bytes:
        about = orjson.dumps({"setup": self.setup, "time_s": self.time_s, "alerts": self.alerts})
        arrays = {f"{stage}/{name}": a for stage, saved in self.stages.items() for name, a in saved.items()}
        archive = io.BytesIO()
        np.savez_compressed(archive, allow_pickle=False, about=np.frombuffer(about, np.uint8), **arrays)
        signed = VERSION.to_bytes(4, "little") + archive.getvalue()
        return _MAGIC + hashlib.sha256(signed).digest() + signed


class CheckpointFile:
    """The newest checkpoint of one pack, and the one before it in case the newest is torn."""

    def __init__(self, data_dir: Path, pack: str) -> None:
        self.path = data_dir / "checkpoints" / f"{file_stem(pack)}.checkpoint"

    @classmethod
    def of_other_packs(cls, data_dir: Path, packs: Iterable[str]) -> Iterator[Self]:
        taken = {cls(data_dir, pack).path for pack in packs}
        for path in sorted(set((data_dir / "checkpoints").glob("*.checkpoint")) - taken):
            file = cls(data_dir, "")
            file.path = path
            yield file

    @property
    def _previous(self) -> Path:
        return self.path.with_suffix(".previous")

    def write(self, checkpoint: Checkpoint) -> None:
        self.path.parent.mkdir(exist_ok=True)
        write_atomically(self.path, checkpoint.encode(), keep_as=self._previous)

    def read(self) -> Checkpoint | None:
        for path in (self.path, self._previous):
            if path.exists():
                if checkpoint := _decode(path):
                    return checkpoint
                log.warning("%s is damaged, and is set aside.", path)
                path.replace(path.with_suffix(".damaged"))
        return None

    def set_aside(self) -> Path:
        """Keep the checkpoint under a name that is not written again, and return that."""
        source = self.path if self.path.exists() else self._previous
        return source.replace(self.path.with_suffix(f".{source.stat().st_mtime:.0f}.old"))


def _decode(path: Path) -> Checkpoint | None:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Correct its owner or remove it."
        ) from None
    if content[:_VERSION_AT] != _MAGIC + hashlib.sha256(content[_VERSION_AT:]).digest():
        return None
    if (version := int.from_bytes(content[_VERSION_AT:_ARCHIVE_AT], "little")) > VERSION:
        raise InputError(
            f"{path} has format {version}, from a newer packwatch; this one reads up to {VERSION}. "
            "Upgrade, or move the file away to start afresh."
        )
    stages: dict[str, Saved] = {}
    with np.load(io.BytesIO(content[_ARCHIVE_AT:]), allow_pickle=False) as arrays:
        for key in arrays:
            stage, found, name = key.partition("/")
            if found:
                stages.setdefault(stage, {})[name] = arrays[key]
        about = orjson.loads(arrays["about"].tobytes())
    return Checkpoint(**about, stages=upgrade(version, stages, about["setup"]))
