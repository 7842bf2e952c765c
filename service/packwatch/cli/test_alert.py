from pathlib import Path
from typing import Annotated

import typer

from packwatch.common.errors import InputError, suggest


def test_alert(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")],
    route: Annotated[str | None, typer.Option(metavar="NAME", help="Only this [notify.NAME].")] = None,
) -> None:
    """Send a test alert to every destination, whatever its severity."""
    import asyncio
    import time
    import uuid

    from packwatch.daemon.config import load_config
    from packwatch.notify.outbox import Event, Group
    from packwatch.notify.senders import Undelivered, sender_for
    from packwatch.records.state import Alert, iso

    configured = load_config(config)
    if not configured.notify:
        raise InputError(f"{config} names no destination. Add a [notify.NAME] table with webhook or apprise.")
    if route is not None and route not in configured.notify:
        raise InputError(f"{config} has no [notify.{route}]. {suggest(route, configured.notify)}")
    now = iso(time.time())
    alert = Alert(
        id=str(uuid.uuid4()),
        pack=configured.packs[0].name,
        kind="setup",
        cells=[],
        severity="info",
        message="This is a test of packwatch's alert delivery. Nothing is wrong.",
        evidence={},
        raised_at=now,
        updated_at=now,
        acknowledged_at=None,
        cleared_at=None,
        modules=[],
        snoozed_until=None,
    )
    senders = {name: sender_for(name, to) for name, to in configured.notify.items() if route in (None, name)}

    async def send(name: str) -> bool:
        try:
            await senders[name](Group(id=str(uuid.uuid4()), events=[Event(event="test", alert=alert)]))
        except Undelivered as error:
            print(f"{name}: {error}")
            return False
        print(f"{name}: delivered")
        return True

    if not all([asyncio.run(send(name)) for name in senders]):  # noqa: C419 - every route is tried
        raise typer.Exit(1)
