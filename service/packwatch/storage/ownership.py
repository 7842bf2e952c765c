"""Each pack's name belongs to one site, so that two packs never end up in one history."""

import os
import socket
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from packwatch.common.errors import InputError, suggest
from packwatch.storage.database import Transaction


def site_of(data_dir: Path) -> str:
    """The random id that stands for this data folder, made the first time. Blocks."""
    path = data_dir / "site-id"
    if not path.exists() or not path.read_bytes().strip():
        data_dir.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".new")
        with draft.open("w", encoding="ascii") as stream:
            print(uuid.uuid4(), file=stream, flush=True)
            os.fsync(stream.fileno())
        draft.replace(path)
    return path.read_bytes().strip().decode("ascii", "replace").replace("\0", "")


class Owner:
    """One run of one site. With no site, as in an embedded database, every pack is its own."""

    def __init__(self, site: str | None) -> None:
        self.site = site
        self._runs: dict[str, int] = {}

    async def claim(self, sql: Transaction, packs: Mapping[str, int]) -> dict[str, int]:
        """The id of each pack, given its cells (0 if not known). All are claimed or none."""
        ids, runs = {}, {}
        for name in sorted(packs):  # in one order everywhere, or sites could deadlock
            await sql.execute(_ADD, name, packs[name])
            self._check(*await sql.row(f"{_OWNERS} FOR NO KEY UPDATE", [name]))
            ids[name], runs[name] = await sql.row(_CLAIM, name, packs[name], self.site, socket.gethostname())
        self._runs |= runs
        return ids

    async def confirm(self, sql: Transaction, names: Iterable[str]) -> None:
        """Raise if a pack has gone to another daemon since it was claimed."""
        if self.site is not None:
            for row in await sql.rows(_OWNERS, list(names)):
                self._check(*row)

    def _check(self, name: str, site: str | None, host: str | None, run: int) -> None:
        if self.site is None or site is None:
            return
        if site != self.site:
            raise clash(name, host)
        if run > self._runs.get(name, run):
            raise InputError(
                f"the pack {name!r} was taken by a daemon on {host} with a copy of this data folder. "
                "Stop that one, delete its site-id file and rename its pack; then restart this one."
            )


def clash(name: str, host: str | None) -> InputError:
    return InputError(
        f"the pack name {name!r} belongs to another site of this database (a data folder on {host}). "
        f"Give this pack another name or, if it is the same pack, stop that site's daemon and run "
        f"`packwatch release` for it."
    )


async def release(sql: Transaction, name: str) -> None:
    """Let the next site that asks have the pack, with its history."""
    names = [row[0] for row in await sql.rows("SELECT name FROM packwatch_data.packs ORDER BY name")]
    if name not in names:
        raise InputError(f"the database has no pack {name!r}. {suggest(name, names)}")
    await sql.execute("UPDATE packwatch_data.packs SET site = NULL, host = NULL WHERE name = $1", name)


_OWNERS = "SELECT name, site, host, run FROM packwatch_data.packs WHERE name = ANY($1)"
_ADD = """
INSERT INTO packwatch_data.packs (name, cells)
SELECT $1, $2 WHERE NOT EXISTS (SELECT FROM packwatch_data.packs WHERE name = $1)
ON CONFLICT DO NOTHING
"""
_CLAIM = """
UPDATE packwatch_data.packs SET cells = coalesce(nullif($2, 0), cells), site = $3, host = $4, run = run + 1
WHERE name = $1 RETURNING id, run
"""
