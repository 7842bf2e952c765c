"""A PostgreSQL server in the data folder, as a child of this process, reached by a socket in its folder.

Two locks say what process ids cannot, since those are reused after a power cut. `owner.lock` is held
by the packwatch process in charge. `server.lock` is inherited by every process of the server, and so
is free exactly when the last of them has gone.
"""

import asyncio
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from packwatch.common.errors import InputError
from packwatch.common.paths import try_lock
from packwatch.storage.cluster import (
    ASK_FOR_DSN,
    INITDB,
    MAJOR,
    NAME,
    SETTINGS,
    Cluster,
    ServerTaken,
    complaint,
    unusable_folder,
)
from packwatch.storage.database import Database, StorageUnavailable

assert sys.platform != "win32"

from packwatch.storage.programs import LINUX, Programs  # noqa: E402

log = logging.getLogger(__name__)

_SETTINGS = SETTINGS | {"listen_addresses": "", "unix_socket_directories": "."}
_LONGEST_SOCKET_FOLDER = 89


class EmbeddedServer:
    def __init__(self, data_dir: Path) -> None:
        self._programs = Programs()
        self.cluster = Cluster(data_dir)
        if not LINUX and len(os.fsencode(self.cluster.path)) > _LONGEST_SOCKET_FOLDER:
            raise InputError(
                f"{data_dir}: the path is too long for the database's socket. Use a shorter one."
            )
        try:
            self._handle, self._owner_lock = self._open_folder()
        except OSError as error:
            raise unusable_folder(error) from None
        self._process: subprocess.Popen[bytes] | None = None
        self._ready = False
        self._output: deque[str] = deque(maxlen=10)
        self._listener: threading.Thread | None = None

    @property
    def dsn(self) -> str:
        # A socket's path holds about a hundred bytes. By way of the open folder, any depth will do.
        host = f"/proc/self/fd/{self._handle}/{MAJOR}" if LINUX else str(self.cluster.path)
        return f"postgresql://packwatch@/postgres?host={quote(host)}&port=5432&sslmode=disable"

    def database(self, connections: int = 1) -> Database:
        return Database(self.dsn, name=NAME, connections=connections)

    def is_up(self) -> bool:
        return (
            self._ready
            and self._process is not None
            and self._process.poll() is None
            and self.cluster.is_there()
        )

    async def start(self) -> None:
        """Return once the server takes connections, making or restarting it if need be."""
        if self.is_up():
            return
        if not self.cluster.notice_deletion() and self._ready:
            log.warning("The embedded database stopped (%s), and is being restarted", self._last_words())
        await self._stop_process()
        try:
            self._follow_folder()
            if not try_lock(self._owner_lock):
                raise ServerTaken
            lock = self._open_lock("server.lock")
            try:
                await self._wait_out_predecessor(lock)
                if self.cluster.needs_making():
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

    def _open_folder(self) -> tuple[int, int]:
        """Handles of the folder and of its owner's lock."""
        self.cluster.folder.parent.mkdir(parents=True, exist_ok=True)
        self.cluster.folder.mkdir(mode=0o700, exist_ok=True)
        return os.open(self.cluster.folder, os.O_RDONLY), self._open_lock("owner.lock")

    def _follow_folder(self) -> None:
        """Take up a folder that was deleted or replaced, under the handles that the dsn is made of."""
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._owner_lock), (self.cluster.folder / "owner.lock").stat()):
                return
        for new, old in zip(self._open_folder(), (self._handle, self._owner_lock), strict=True):
            os.dup2(new, old, inheritable=False)
            os.close(new)

    async def _wait_out_predecessor(self, lock: int) -> None:
        """The server of a daemon that was killed is most likely on its way out, but may be frozen."""
        for request in (signal.SIGINT, signal.SIGQUIT):
            if try_lock(lock):
                break
            with suppress(OSError, ValueError, IndexError):
                pid = int(self.cluster.pid_file()[0])
                if pid > 1 and (not LINUX or Path(f"/proc/{pid}/comm").read_text() == "postgres\n"):  # noqa: ASYNC240
                    _ask(pid, request)
            await _until(lambda: try_lock(lock), 10)
        if not try_lock(lock):
            raise StorageUnavailable(f"{NAME} cannot start until the postgres processes of its last run end")
        for stale in ("postmaster.pid", ".s.PGSQL.5432.lock"):
            (self.cluster.path / stale).unlink(missing_ok=True)

    async def _create(self, lock: int) -> None:
        draft = await asyncio.to_thread(self.cluster.new_draft)
        process = await self._spawn("initdb", [*INITDB, "--auth=trust"], draft, lock)
        await _until(lambda: process.poll() is not None)
        if process.returncode:
            raise StorageUnavailable(f"{NAME} cannot be made: {self._last_words()}. {ASK_FOR_DSN}")
        await asyncio.to_thread(self.cluster.adopt, draft)

    async def _launch(self, lock: int) -> None:
        arguments = [f"--{name}={value}" for name, value in _SETTINGS.items()]
        process = await self._spawn("postgres", arguments, self.cluster.path, lock)
        await _until(lambda: process.poll() is not None or self.cluster.pid_file()[7:8] == ["ready"])
        if process.poll() is not None:
            raise StorageUnavailable(f"{NAME} cannot start: {self._last_words()}")
        self._ready = True
        self.cluster.note_running()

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
        return complaint(list(self._output), self._process.returncode)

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
        return os.open(self.cluster.folder / name, os.O_RDONLY | os.O_CREAT, 0o644)


def _ask(pid: int, request: signal.Signals) -> None:
    """Signal the server, and thaw it and its children so that they can act on that."""
    with suppress(OSError):
        os.kill(pid, request)
        os.kill(pid, signal.SIGCONT)
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if stat.read_bytes().rpartition(b")")[2].split()[:2] == [b"T", b"%d" % pid]:  # state, parent
                    os.kill(int(stat.parent.name), signal.SIGCONT)


async def _until(condition: Callable[[], bool], patience_s: float = float("inf")) -> None:
    deadline = time.monotonic() + patience_s
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110 (another process has no event)
        await asyncio.sleep(0.02)
