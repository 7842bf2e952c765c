"""`packwatch serve`."""

from pathlib import Path
from typing import Annotated

import typer

from packwatch.common.errors import InputError


def serve(
    dsn: Annotated[
        str | None,
        typer.Option(help="The database's URL. PACKWATCH_STORAGE__DSN keeps it out of the process list."),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="A configuration file, of which [server] and the dsn are used.")
    ] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="A data folder, whose embedded database is served in place of a dsn.")
    ] = None,
    host: Annotated[str | None, typer.Option(help="The address to listen on. [default: 127.0.0.1]")] = None,
    port: Annotated[int | None, typer.Option(help="The port to listen on. [default: 8080]")] = None,
) -> None:
    """Serve the API and dashboard for every pack in a database."""
    import asyncio

    from packwatch.api.fleet import serve_fleet
    from packwatch.api.settings import ServerSettings
    from packwatch.common.paths import default_data_dir
    from packwatch.common.running import run_until_stopped
    from packwatch.common.settings import Section
    from packwatch.common.text import read_toml
    from packwatch.common.validation import checked, with_environment
    from packwatch.storage.location import opened
    from packwatch.storage.settings import StorageSettings

    class Served(Section):
        server: ServerSettings
        storage: StorageSettings

    document = with_environment(read_toml(config) if config else {})
    for section, key, flag in (("server", "host", host), ("server", "port", port), ("storage", "dsn", dsn)):
        if isinstance(table := document.setdefault(section, {}), dict) and flag is not None:
            table[key] = flag
    tables = {section: document[section] for section in Served.model_fields}
    settings = checked(Served, tables, str(config or "serve"), config.parent if config else Path())
    if dsn is not None and data_dir is not None:
        raise InputError("--dsn and --data-dir each name a database. Give one.")

    async def service(stop: asyncio.Event) -> None:
        if settings.storage.dsn is not None and data_dir is None:
            await serve_fleet(settings.storage.dsn.get_secret_value(), settings.server, stop)
            return
        async with opened(data_dir or default_data_dir()) as database:
            await serve_fleet(database.dsn, settings.server, stop)

    run_until_stopped(service)
