"""The embedded PostgreSQL on Windows, which has no signals and for asyncpg no Unix sockets.

`pg_ctl` starts and stops it, and drops an administrator's rights, with which it would not run. It listens on
a free port of loopback, and the password is in its folder.
"""

import asyncio
import os
import secrets
import socket
import subprocess
from pathlib import Path
from tempfile import TemporaryFile

from packwatch.common.paths import try_lock, write_atomically
from packwatch.storage import cluster
from packwatch.storage.cluster import ASK_FOR_DSN, NAME, Cluster, ServerTaken
from packwatch.storage.database import Database, StorageUnavailable

_SETTINGS = cluster.SETTINGS | {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "log_checkpoints": "off",
}
_OWN_CONSOLE = getattr(subprocess, "CREATE_NO_WINDOW", 0)
"""Ctrl-C is for the daemon, which still has samples to write."""
_NOT_RUNNING = 3


class EmbeddedServer:
    def __init__(self, data_dir: Path) -> None:
        self._programs = cluster.site_packages() / cluster.INSTALL / "bin"
        self.cluster = Cluster(data_dir)
        self._password, self._log = self.cluster.folder / "password", self.cluster.folder / "server.log"
        try:
            self.cluster.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._owner_lock = os.open(self.cluster.folder / "owner.lock", os.O_RDWR | os.O_CREAT)
        except OSError as error:
            raise cluster.unusable_folder(error) from None
        self._in_charge = self._started = False
        self._starting: asyncio.Future[None] | None = None

    @property
    def dsn(self) -> str:
        try:
            port, password = int(self.cluster.pid_file()[3]), self._password.read_text("ascii")
        except (OSError, ValueError, IndexError):
            raise StorageUnavailable(f"{NAME} is not running") from None
        return f"postgresql://packwatch:{password}@127.0.0.1:{port}/postgres?sslmode=disable"

    def database(self, connections: int = 1) -> Database:
        return Database(lambda: self.dsn, name=NAME, connections=connections)

    def is_up(self) -> bool:
        """As far as its files tell. A crash shows when it is next written to."""
        return self._started and self.cluster.is_there()

    async def start(self) -> None:
        """Return once the server takes connections, making or restarting it if need be."""
        self._in_charge = self._in_charge or try_lock(self._owner_lock)
        if not self._in_charge:
            raise ServerTaken
        if self._starting is None or self._starting.done():
            self._starting = asyncio.create_task(asyncio.to_thread(self._start))
        try:
            await asyncio.shield(self._starting)  # a thread cannot be cancelled, so `close` waits for it
        except OSError as error:
            raise StorageUnavailable(f"{NAME} cannot start: {error}") from None

    async def close(self) -> None:
        """Stop the server, if this process started it."""
        if self._starting:
            await asyncio.gather(self._starting, return_exceptions=True)
            await asyncio.to_thread(self._stop)
        os.close(self._owner_lock)

    def _start(self) -> None:
        if self.is_up() and self._control("status")[0] != _NOT_RUNNING:
            return
        self.cluster.notice_deletion()
        self._stop()  # also the server that a killed daemon left
        if self.cluster.needs_making():
            self._create()
        with socket.create_server(("127.0.0.1", 0)) as spare:
            settings = _SETTINGS | {"port": str(spare.getsockname()[1])}
        # In a file, since pg_ctl passes arguments through the shell.
        lines = "".join(f"{name} = '{value}'\n" for name, value in settings.items())
        (self.cluster.path / "postgresql.conf").write_text(lines, "ascii")
        self._log.write_bytes(b"")
        status, _ = self._control("start", "--log", self._log, "--timeout=600")
        if status:
            said = self._log.read_text("utf-8", "replace").splitlines()
            raise StorageUnavailable(f"{NAME} cannot start: {cluster.complaint(said, status)}")
        self._started = True
        self.cluster.note_running()

    def _create(self) -> None:
        draft = self.cluster.new_draft()
        write_atomically(self._password, secrets.token_hex(24).encode())
        access = ("--auth=scram-sha-256", "--pwfile", self._password)
        status, said = self._run("initdb", "-D", draft, *cluster.INITDB, *access)
        if status:
            raise StorageUnavailable(
                f"{NAME} cannot be made: {cluster.complaint(said, status)}. {ASK_FOR_DSN}"
            )
        self.cluster.adopt(draft)

    def _stop(self) -> None:
        """A clean shutdown if it is quick. What was committed is safe either way."""
        self._started = False
        for mode in ("fast", "immediate"):
            if self.cluster.pid_file():
                self._control("stop", f"--mode={mode}", "--timeout=4")

    def _control(self, *arguments: str | Path) -> tuple[int, list[str]]:
        return self._run("pg_ctl", "-D", self.cluster.path, *arguments)

    def _run(self, program: str, *arguments: str | Path) -> tuple[int, list[str]]:
        with TemporaryFile() as output:  # the server would inherit a pipe, and keep it open
            status = subprocess.call(
                [self._programs / program, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                creationflags=_OWN_CONSOLE,
            )
            output.seek(0)
            return status, output.read().decode(errors="replace").splitlines()
