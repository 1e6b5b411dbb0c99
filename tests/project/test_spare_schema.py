"""Check that a test cannot tell a reused PostgreSQL schema from a new one."""

import os
from contextlib import closing

import pytest

from tests.spare_schema import SpareSchema

pytestmark = [
    pytest.mark.engine("postgres"),
    pytest.mark.skipif(
        "AGENTBUS_TEST_DB_URI" in os.environ, reason="only a scratch server's schemas are reused"
    ),
]


@pytest.fixture
def spare(empty, database_uri, schema):
    empty.init()
    with closing(SpareSchema(database_uri, schema)) as made:
        yield made


def contents(site):
    tables = site.sql("SELECT tablename FROM pg_tables WHERE schemaname = current_schema")
    return {name: sorted(site.sql(f"SELECT t::text FROM {name} t")) for (name,) in tables}


def use(site):
    with site.open() as bus:
        bus.add("t")
        return bus.send("note").seq, bus.claim("key").token


def test_a_reused_schema_is_as_init_left_it(empty, spare, schema, monkeypatch):
    new = contents(empty)
    numbers = use(empty)
    assert spare.reuse_as(f"{schema}_next")
    assert contents(empty) == {}
    monkeypatch.setenv("AGENTBUS_DB_SCHEMA", f"{schema}_next")
    assert contents(empty) == new
    assert use(empty) == numbers


@pytest.mark.parametrize(
    "change",
    [
        "CREATE TABLE more (x int)",
        "ALTER TABLE messages RENAME payload TO other",
        "DROP TRIGGER bus_messages_take_turn ON messages",
        "ANALYZE meta",
        "INSERT INTO meta SELECT n::text, repeat('x', 1000) FROM generate_series(1, 3000) AS n",
    ],
)
def test_a_schema_that_was_altered_or_filled_is_not_reused(empty, spare, schema, change):
    empty.sql(change)
    assert not spare.reuse_as(f"{schema}_next")
