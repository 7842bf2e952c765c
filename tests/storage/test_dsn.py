"""The keys of libpq work or are refused, and no part of a password reaches a message."""

import asyncio
import ssl

import pytest
from pydantic import ValidationError

from packwatch.api.fleet import serve_fleet
from packwatch.api.settings import ServerSettings
from packwatch.common.errors import InputError
from packwatch.storage.dsn import check_dsn, connect_arguments
from packwatch.storage.location import opened
from packwatch.storage.reader import StorageUnavailable, open_reader
from packwatch.storage.settings import StorageSettings
from tests.storage.made import running, until
from tests.storage.servers import Link


@pytest.mark.parametrize(
    "dsn",
    [
        "host=db password=hunter2",
        "mysql://me:hunter2@db/x",
        "postgresql://me:hunter2/x@db/x",
        "postgresql://me:12/hunter2@db/x",
        "postgresql://me:x@hunter2@db/x",
        "postgresql://me:hunter2#x@db/x",
        "postgresql://me:12?hunter2=x@db/x",
        "postgresql://me:[hunter2]@db/x?hunter2",
        "postgresql://me:hunter2",
        "postgresql://me:hunter2@db:99999/x",
    ],
)
def test_a_dsn_that_could_be_misread_is_refused_without_quoting_it(dsn):
    with pytest.raises(InputError, match="postgresql://USER") as direct:
        open_reader(dsn)
    with pytest.raises(ValidationError) as configured:
        StorageSettings(dsn=dsn)
    assert "hunter2" not in f"{direct.value} {direct.value.__context__} {configured.value}"


@pytest.mark.parametrize(
    "dsn",
    [
        "postgres://me:a%40b%2F@db.example:5432/x?sslmode=verify-full&sslrootcert=/etc/ca.pem",
        "postgresql://me@[::1]:5432/x",
        "postgresql://me@one:5432,two:5433/x?target_session_attrs=read-write",
        "postgresql:///x?host=/run/postgresql",
    ],
)
def test_the_usual_forms_are_taken(dsn):
    check_dsn(dsn)
    assert StorageSettings(dsn=f" {dsn}\n").dsn.get_secret_value() == dsn


async def test_a_server_that_echoes_the_password_does_not_get_it_logged(postgresql, tmp_path, caplog):
    async with Link(postgresql) as link:
        dsn = link.dsn.replace("packwatch@", "hunter2:hunter2@")  # the server names the role it lacks
        async with running(tmp_path, dsn) as store:
            await until(lambda: "does not exist" in caplog.text)
            with pytest.raises(StorageUnavailable) as refusal:
                await open_reader(dsn).states()
            assert "hunter2" not in f"{caplog.text} {store.health()} {refusal.value}"


async def test_the_usual_keys_of_libpq_connect(postgresql):
    keys = (
        "connect_timeout=10&keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3"
        "&tcp_user_timeout=9000&channel_binding=prefer&gssencmode=disable&sslsni=1&sslcompression=0"
        "&client_encoding=auto&application_name=rig%207&options=-c%20work_mem%3D7MB&search_path=mine"
    )
    async with opened(f"{postgresql}&{keys}") as database, database.transaction() as sql:
        settings = [
            await sql.value(f"SHOW {name}") for name in ("application_name", "work_mem", "search_path")
        ]
    assert settings == ["rig 7", "7MB", "mine"]


async def test_connect_timeout_is_kept_to(postgresql):
    async with Link(postgresql) as link:
        link.flowing.clear()
        with pytest.raises(StorageUnavailable, match="within 1 s"):
            await open_reader(f"{link.dsn}&connect_timeout=1").states()


@pytest.mark.parametrize("key", ["channel_binding=require", "hostaddr=127.0.0.1", "connect_timeout=soon"])
def test_a_key_that_cannot_be_honoured_is_refused(key):
    with pytest.raises(InputError, match=key.partition("=")[0]):
        check_dsn(f"postgresql://me@db/x?{key}")


@pytest.mark.parametrize("key", ["schema=public", "sslmode=yes", "work_mem=lots"])
async def test_a_key_that_will_never_be_taken_is_refused_at_start(postgresql, tmp_path, key):
    complaint = f"{key.partition('=')[0]}.*take it out"
    with pytest.raises(InputError, match=complaint):
        async with running(tmp_path, f"{postgresql}&{key}"):
            pass
    with pytest.raises(InputError, match=complaint):
        await serve_fleet(f"{postgresql}&{key}", ServerSettings(port=0), asyncio.Event())


def test_the_systems_authorities_verify_the_server_in_full():
    context = connect_arguments("postgresql://me@db/x?sslrootcert=system", "packwatch")["ssl"]
    assert (context.check_hostname, context.verify_mode) == (True, ssl.CERT_REQUIRED)
