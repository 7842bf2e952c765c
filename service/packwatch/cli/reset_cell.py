"""`packwatch reset-cell`."""

from pathlib import Path
from typing import Annotated

import typer

from packwatch.common.errors import InputError


def reset_cell(
    config: Annotated[Path, typer.Argument(help="The configuration that the daemon runs with.")],
    cell: Annotated[int, typer.Argument(help="The cell's number, from 1.")],
    pack: Annotated[str | None, typer.Option(help="The pack, if there are several.")] = None,
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="The daemon's port, if it was given one.")
    ] = None,
) -> None:
    """Tell the running daemon that a cell was replaced, so that it learns it anew."""
    import ssl
    from urllib.parse import quote

    import httpx

    from packwatch.api.server import tls_context, url
    from packwatch.daemon.config import load_config

    settings = load_config(config)
    name = settings.pack(pack).name
    server = settings.server.model_copy(update={"port": port or settings.server.port})
    trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if tls_context(server):
        # The daemon is known by the very certificate that it is configured with, whatever name is in it.
        trust.load_verify_locations(server.tls_cert)
        trust.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        trust.check_hostname = False
    try:
        answer = httpx.post(
            f"{url(server)}/api/v1/packs/{quote(name)}/cells/{cell}/reset",
            headers={"Authorization": f"Bearer {server.token.get_secret_value()}"} if server.token else {},
            verify=trust,
            trust_env=False,
            timeout=30,
        )
    except httpx.HTTPError as error:
        raise InputError(
            f"No daemon answers at {url(server)} ({error}). Start it, or give its --port."
        ) from None
    if answer.status_code == 401:
        raise InputError(
            "The daemon wants another token. Set server.token or PACKWATCH_SERVER__TOKEN to its own."
        )
    if answer.status_code != 204:
        try:
            detail = answer.json()["detail"]
        except (ValueError, LookupError, TypeError):
            detail = (
                f"{url(server)} answers {answer.status_code}, and is not packwatch. Give the daemon's --port."
            )
        raise InputError(f"Cell {cell} was not reset. {detail}")
    print(f"Cell {cell} of pack {name} is reset, and will be learned anew.")
