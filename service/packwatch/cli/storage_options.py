"""How `export`, `backup`, `restore` and `release` find the database, and write a file."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from packwatch.common.errors import InputError

ConfigFile = Annotated[
    Path | None, typer.Option("--config", help="The daemon's configuration, for the dsn in it.")
]
DataDir = Annotated[Path | None, typer.Option(help="The daemon's data folder, with its embedded database.")]
Dsn = Annotated[
    str | None,
    typer.Option(help="A database's URL. PACKWATCH_STORAGE__DSN keeps it out of the process list."),
]


def database_of(config: Path | None, data_dir: Path | None, dsn: str | None) -> str | Path:
    """A dsn or a data folder: the one that the daemon would use, given the same."""
    from packwatch.common.paths import default_data_dir
    from packwatch.common.text import read_toml
    from packwatch.common.validation import checked, with_environment
    from packwatch.storage.settings import StorageSettings

    if dsn is not None:
        return dsn
    table = with_environment(read_toml(config) if config else {}).get("storage", {})
    settings = checked(StorageSettings, table, f"{config}: storage" if config else "the environment")
    return settings.dsn.get_secret_value() if settings.dsn else data_dir or default_data_dir()


@contextmanager
def writing(path: Path | None, *, gzipped: bool) -> Iterator[Callable[[bytes], object]]:
    """Write to standard output, or to a file that appears only once it is whole and on the disk."""
    import gzip

    draft = None
    try:
        with ExitStack() as stack:
            if path is None:
                file = sys.stdout.buffer
            elif path.exists() and not path.is_file():  # a pipe or a device
                file = stack.enter_context(path.open("wb"))
            else:
                path = path.resolve()
                draft = path.with_name(f"{path.name}.{os.getpid()}.part")
                file = stack.enter_context(draft.open("wb"))
            if gzipped:
                with gzip.GzipFile("", "wb", 1, file) as compressed:
                    yield compressed.write
            else:
                yield file.write
            file.flush()
            if draft and path:
                os.fsync(file.fileno())
                file.close()  # Windows renames no open file
                draft.replace(path)
    except BrokenPipeError:  # `| head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        raise InputError(
            f"{path or 'standard output'}: cannot write ({error.strerror}). Choose another place."
        ) from None
    finally:
        if draft:
            with suppress(OSError):
                draft.unlink()
