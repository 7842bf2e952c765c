"""No part of a password reaches a message."""

import pytest
from pydantic import ValidationError

from packwatch.common.errors import InputError
from packwatch.storage.dsn import check_dsn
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
