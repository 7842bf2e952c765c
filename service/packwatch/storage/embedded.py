"""A PostgreSQL server in the data folder, as a child of this process, reached by a socket in its folder.

Two locks say what process ids cannot, since those are reused after a power cut. `owner.lock` is held
by the packwatch process in charge. `server.lock` is inherited by every process of the server, and so
is free exactly when the last of them has gone.
"""

import asyncio
import fcntl
import logging
import os
import shutil
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from packwatch.common.errors import InputError
from packwatch.storage.database import Database, StorageUnavailable
from packwatch.storage.programs import ASK_FOR_DSN, LINUX, MAJOR, Programs

log = logging.getLogger(__name__)

NAME = "the embedded database"
_INITDB = ["--username=packwatch", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-instructions"]
_SETTINGS = {
    "listen_addresses": "",
    "unix_socket_directories": ".",
    "max_connections": "20",
    "shared_buffers": "64MB",
    "io_method": "sync",
    "max_parallel_workers_per_gather": "0",
    "log_line_prefix": "",
    # Few writes, for an SD card.
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "wal_compression": "on",
    "checkpoint_timeout": "15min",
    "max_wal_size": "256MB",
    "autovacuum_naptime": "5min",
    "autovacuum_vacuum_scale_factor": "0.05",
}
_LONGEST_SOCKET_FOLDER = 89


class ServerTaken(StorageUnavailable):
    """Another packwatch process is in charge of the server. It can be connected to all the same."""


class EmbeddedServer:
    def __init__(self, data_dir: Path) -> None:
        self._programs = Programs()
        self._folder = data_dir.resolve() / "postgres"
        self.cluster = self._folder / MAJOR
        if not LINUX and len(os.fsencode(self.cluster)) > _LONGEST_SOCKET_FOLDER:
            raise InputError(
                f"{data_dir}: the path is too long for the database's socket. Use a shorter one."
            )
        try:
            self._handle, self._owner_lock = self._open_folder()
        except OSError as error:
            raise InputError(
                f"{error.filename}: {error.strerror}. Run packwatch as the user who owns the data folder, "
                "or name another with --data-dir."
            ) from None
        self._process: subprocess.Popen[bytes] | None = None
        self._ready = self._existed = False
        self.deletions = 0
        self._output: deque[str] = deque(maxlen=10)
        self._listener: threading.Thread | None = None

    @property
    def dsn(self) -> str:
        # A socket's path holds about a hundred bytes. By way of the open folder, any depth will do.
        host = f"/proc/self/fd/{self._handle}/{MAJOR}" if LINUX else str(self.cluster)
        return f"postgresql://packwatch@/postgres?host={quote(host)}&port=5432&sslmode=disable"

    def database(self, connections: int = 1) -> Database:
        return Database(self.dsn, name=NAME, connections=connections)

    def is_up(self) -> bool:
        return self._ready and self._process is not None and self._process.poll() is None and self._exists()

    async def start(self) -> None:
        """Return once the server takes connections, making or restarting it if need be."""
        if self.is_up():
            return
        if self._existed and not self._exists():
            log.error("%s was deleted, and the history with it. A new database is being made.", self.cluster)
            self._existed, self.deletions = False, self.deletions + 1
        elif self._ready:
            log.warning("The embedded database stopped (%s), and is being restarted", self._last_words())
        await self._stop_process()
        try:
            self._follow_folder()
            if not _try_lock(self._owner_lock):
                raise ServerTaken(f"{NAME} is in use by another packwatch command")
            lock = self._open_lock("server.lock")
            try:
                await self._wait_out_predecessor(lock)
                if not (self.cluster.exists() and any(self.cluster.iterdir())):
                    await self._create(lock)
                await self._launch(lock)
            finally:
                os.close(lock)
        except OSError as error:
            raise StorageUnavailable(f"{NAME} cannot start: {error}") from None

    async def close(self) -> None:
        """Stop the server, if this process started it."""
        await self._stop_process()
        self._programs.close()
        os.close(self._owner_lock)
        os.close(self._handle)

    def _exists(self) -> bool:
        return os.path.lexists(self.cluster / "PG_VERSION")

    def _open_folder(self) -> tuple[int, int]:
        """Handles of the folder and of its owner's lock."""
        self._folder.parent.mkdir(parents=True, exist_ok=True)
        self._folder.mkdir(mode=0o700, exist_ok=True)
        return os.open(self._folder, os.O_RDONLY), self._open_lock("owner.lock")

    def _follow_folder(self) -> None:
        """Take up a folder that was deleted or replaced, under the handles that the dsn is made of."""
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._owner_lock), (self._folder / "owner.lock").stat()):
                return
        for new, old in zip(self._open_folder(), (self._handle, self._owner_lock), strict=True):
            os.dup2(new, old, inheritable=False)
            os.close(new)

    async def _wait_out_predecessor(self, lock: int) -> None:
        """The server of a daemon that was killed is most likely on its way out, but may be frozen."""
        for request in (signal.SIGINT, signal.SIGQUIT):
            if _try_lock(lock):
                break
            with suppress(OSError, ValueError, IndexError):
                pid = int(self._pid_file()[0])
                if pid > 1 and (not LINUX or Path(f"/proc/{pid}/comm").read_text() == "postgres\n"):  # noqa: ASYNC240
                    _ask(pid, request)
            await _until(lambda: _try_lock(lock), 10)
        if not _try_lock(lock):
            raise StorageUnavailable(f"{NAME} cannot start until the postgres processes of its last run end")
        for stale in ("postmaster.pid", ".s.PGSQL.5432.lock"):
            (self.cluster / stale).unlink(missing_ok=True)

    async def _create(self, lock: int) -> None:
        """Under another name at first, so that a start that is cut short leaves no half of a cluster."""
        if others := [path.parent.name for path in self._folder.glob("[0-9]*/PG_VERSION")]:
            raise InputError(
                f"{self._folder} holds a database of PostgreSQL {others[0]}, and this packwatch has {MAJOR}. "
                "Run `packwatch backup` with the version that made it, and restore into a new data folder."
            )
        draft = self._folder / "new"
        await asyncio.to_thread(shutil.rmtree, draft, ignore_errors=True)
        draft.mkdir()
        process = await self._spawn("initdb", _INITDB, draft, lock)
        await _until(lambda: process.poll() is not None)
        if process.returncode:
            raise StorageUnavailable(f"{NAME} cannot be made: {self._last_words()}. {ASK_FOR_DSN}")
        with suppress(FileNotFoundError):
            self.cluster.rmdir()
        draft.rename(self.cluster)
        await asyncio.to_thread(os.fsync, self._handle)

    async def _launch(self, lock: int) -> None:
        arguments = [f"--{name}={value}" for name, value in _SETTINGS.items()]
        process = await self._spawn("postgres", arguments, self.cluster, lock)
        await _until(lambda: process.poll() is not None or self._pid_file()[7:8] == ["ready"])
        if process.poll() is not None:
            raise StorageUnavailable(f"{NAME} cannot start: {self._last_words()}")
        self._ready = self._existed = True

    async def _spawn(
        self, program: str, arguments: list[str], cluster: Path, lock: int
    ) -> "subprocess.Popen[bytes]":
        await asyncio.to_thread(self._programs.hand_over, cluster)
        self._output.clear()
        self._process = process = self._programs.spawn(program, arguments, cluster, lock)
        self._listener = threading.Thread(target=self._listen, args=[process], name=program, daemon=True)
        self._listener.start()
        return process

    def _listen(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdout is not None
        with process.stdout:
            for line in process.stdout:
                if text := " ".join(line.decode(errors="replace").split()):
                    self._output.append(text)
                    log.debug("PostgreSQL: %s", text)

    def _last_words(self) -> str:
        assert self._process is not None and self._listener is not None
        self._listener.join(0.05)
        lines = [line for line in list(self._output) if line.startswith(("FATAL", "PANIC", "initdb:"))]
        return lines[0] if lines else f"exit status {self._process.returncode}"

    async def _stop_process(self) -> None:
        """A clean shutdown if it is quick. What was committed is safe either way."""
        if (process := self._process) is None:
            return
        self._ready = False
        for request, patience_s in ((signal.SIGINT, 3.5), (signal.SIGQUIT, 1), (signal.SIGKILL, 0.5)):
            if process.poll() is None:
                _ask(process.pid, request)
            await _until(lambda: process.poll() is not None, patience_s)
        self._process = None

    def _open_lock(self, name: str) -> int:
        return os.open(self._folder / name, os.O_RDONLY | os.O_CREAT, 0o644)

    def _pid_file(self) -> list[str]:
        try:
            return [
                line.strip() for line in (self.cluster / "postmaster.pid").read_text("latin-1").split("\n")
            ]
        except OSError:
            return []


def _ask(pid: int, request: signal.Signals) -> None:
    """Signal the server, and thaw it and its children so that they can act on that."""
    with suppress(OSError):
        os.kill(pid, request)
        os.kill(pid, signal.SIGCONT)
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if stat.read_bytes().rpartition(b")")[2].split()[:2] == [b"T", b"%d" % pid]:  # state, parent
                    os.kill(int(stat.parent.name), signal.SIGCONT)


def _try_lock(file: int) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


async def _until(condition: Callable[[], bool], patience_s: float = float("inf")) -> None:
    deadline = time.monotonic() + patience_s
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110 (another process has no event)
        await asyncio.sleep(0.02)
