"""A database whose encoding is not UTF-8 is refused, but a bus can still leave one."""

import os

import psycopg
import pytest

from agentbus import Bus
from agentbus.store import opening

pytestmark = pytest.mark.engine("sqlite")  # The `server` fixture moves the bus.


@pytest.fixture
def database_in(_mortal_server):
    """Return a function that makes a database with an encoding, and returns its URI."""

    def make(encoding):
        name = f"test_{os.urandom(6).hex()}"
        with psycopg.connect(_mortal_server.uri, autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
        return _mortal_server.uri.replace("/postgres?", f"/{name}?")

    return make


def assert_refused(result):
    assert result.error["code"] == "bad_encoding" and "--encoding=UTF8" in result.error["hint"]


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_init_and_migrate_refuse_before_they_write(empty, database_in, encoding):
    uri = database_in(encoding)
    assert_refused(empty.json("init", env={"AGENTBUS_DB_URI": uri}, code=5))
    assert not empty.folder.exists()
    empty.init()
    assert_refused(empty.json("migrate", "--to", uri, code=5))
    assert encoding in empty.run("doctor", env={"AGENTBUS_DB_URI": uri}, code=1).out
    with psycopg.connect(uri, client_encoding="utf8") as connection:
        assert not connection.execute("SELECT FROM pg_tables WHERE tablename = 'meta'").fetchall()
    assert empty.open().send().seq


def test_a_bus_that_is_already_in_such_a_database_is_reported_and_can_be_moved(
    empty, database_in, tmp_path, monkeypatch
):
    monkeypatch.setenv("AGENTBUS_DB_URI", database_in("LATIN1"))
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(opening, "require_utf8", lambda *_: None)
        empty.init()
    bus = empty.open()
    bus.send("note", "café")
    assert_refused(empty.json("send", "done ✓", code=5))
    assert "LATIN1" in empty.run("doctor", code=1).out
    bus.backup(tmp_path / "backup")

    monkeypatch.setenv("AGENTBUS_DB_URI", database_in("UTF8"))
    Bus.restore(tmp_path / "backup", empty.folder)
    empty.open().send("note", "done ✓")
    assert [each.payload for each in empty.open().log(type="note")] == ["café", "done ✓"]
    empty.run("doctor")
