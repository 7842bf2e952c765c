import asyncio
from contextlib import asynccontextmanager

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from packwatch import InputError
from packwatch.daemon.supervisor import Supervisor
from packwatch.notify.notifier import Notifier
from packwatch.notify.outbox import MOST_WAITING, Outbox
from packwatch.notify.settings import RouteSettings
from tests.notify.receiver import Receiver
from tests.support import eventually, packwatch

SECRET = "whsec_c2lnbmluZy1rZXktZm9yLXRoZS10ZXN0cw=="


def alert(id, severity="warning", **more):
    return {
        "id": id,
        "pack": "rig",
        "kind": "imbalance",
        "severity": severity,
        "message": f"<{id}>",
        "raised_at": "2026-03-01T12:00:00.000Z",
        "cleared_at": None,
    } | more


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


@asynccontextmanager
async def notifying(folder, **route):
    notifier, tasks = Notifier({"ops": RouteSettings(group_s=0.05, **route)}, folder), Supervisor()
    for name, work in notifier.tasks().items():
        tasks.start(name, work)
    try:
        yield notifier
    finally:
        await tasks.stop()
        await notifier.save()
    assert tasks.restarts == 0


def until(condition):
    return asyncio.to_thread(eventually, condition)


async def test_a_burst_is_one_message_that_the_reference_library_verifies(receiver, tmp_path):
    async with notifying(tmp_path, webhook=receiver.url, secret=SECRET) as notifier:
        for each in (alert("a"), alert("b", "critical"), alert("c")):
            notifier.announce(each)
        await until(lambda: not notifier.pending)
    ((headers, body),) = receiver.requests
    assert Webhook(SECRET).verify(body, headers)["title"] == "[critical] rig: imbalance, and 2 more"
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(body + b" ", headers)


async def test_a_route_hears_once_of_what_reaches_its_severity(receiver, tmp_path):
    changes = [alert("a"), alert("a", "critical"), alert("a", "critical", acknowledged_at="now")]
    changes += [alert("b"), alert("b", cleared_at="now"), alert("a", "critical", cleared_at="now")]
    async with notifying(tmp_path, webhook=receiver.url, min_severity="critical") as notifier:
        for each in changes:
            notifier.announce(each)
        await until(lambda: not notifier.pending)
    assert receiver.events == [("raised", "a"), ("cleared", "a")]


async def test_a_failed_message_is_retried_as_itself_and_outlives_a_restart(receiver, tmp_path, caplog):
    receiver.status = 503
    async with notifying(tmp_path, webhook=receiver.url) as notifier:
        notifier.announce(alert("a"))
        await until(lambda: len(receiver.requests) >= 2)
    receiver.status = 200
    async with notifying(tmp_path, webhook=receiver.url) as notifier:
        notifier.announce(alert("a"))
        notifier.announce(alert("a", "critical"))
        await until(lambda: not notifier.pending)
    assert receiver.events == [("raised", "a"), ("escalated", "a")]
    assert len({headers["webhook-id"] for headers, _ in receiver.requests}) == 2
    assert "answered 503" in caplog.text
    assert "hook-key" not in caplog.text


async def test_apprise_delivers(receiver, tmp_path):
    pytest.importorskip("apprise", reason="needs the extra `apprise`")
    async with notifying(tmp_path, apprise=receiver.url.replace("http", "json")) as notifier:
        notifier.announce(alert("a", "critical"))
        await until(lambda: not notifier.pending)
    (sent,) = receiver.accepted
    assert (sent["title"], sent["type"]) == ("[critical] rig: imbalance", "failure")
    assert "<a>" in sent["message"]


def test_the_outbox_is_capped_and_survives_damage_but_refuses_a_newer_format(tmp_path):
    path, routes = tmp_path / "outbox.json", {"ops": RouteSettings(webhook="http://127.0.0.1:1")}
    path.write_text('{"version": 1, "rou')
    outbox = Outbox(path, routes)
    for number in range(MOST_WAITING + 5):
        outbox.add(alert(str(number)))
    assert (len(outbox), outbox.dropped, outbox.was_damaged) == (MOST_WAITING, 5, True)
    path.write_bytes(outbox.encode())
    assert not Outbox(path, routes).was_damaged
    path.write_bytes(outbox.encode().replace(b"waiting", b"waitinh"))
    assert Outbox(path, routes).was_damaged
    path.write_text('{"version": 2, "routes": {}}')
    with pytest.raises(InputError, match="newer packwatch"):
        Outbox(path, routes)


@pytest.mark.parametrize(("status", "code", "says"), [(200, 0, "ops: delivered"), (404, 1, "answered 404")])
def test_the_command_sends_a_test_alert(receiver, tmp_path, status, code, says):
    receiver.status, config = status, tmp_path / "pack.toml"
    config.write_text(
        f'[notify.ops]\nwebhook = "{receiver.url}"\n[[packs]]\nname = "a"\ncells = 1\nmodel = "nmc"'
    )
    done = packwatch("test-alert", config)
    assert (done.returncode, says in done.stdout) == (code, True)
    assert b'"event":"test"' in receiver.requests[0][1]
