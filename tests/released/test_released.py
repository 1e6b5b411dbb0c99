"""Every format that has been released still opens, whole."""

import json
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from agentbus import Bus, Outbox
from agentbus.store import migrations
from tests.released.observing import HERE, HOST, SCHEMA, checksums, observe


@pytest.fixture(params=sorted(HERE.glob("format-*")), ids=lambda path: path.name)
def fixture(request, monkeypatch):
    monkeypatch.setenv("AGENTBUS_HOST", HOST)
    return request.param


def expected(fixture):
    return json.loads((fixture / "expected.json").read_text())


def cut_to(now, before):
    """Without the keys that have been added since."""
    if isinstance(now, dict) and isinstance(before, dict):
        return {key: cut_to(now[key], before[key]) for key in now if key in before}
    if isinstance(now, list) and isinstance(before, list) and len(now) == len(before):
        return [cut_to(*pair) for pair in zip(now, before, strict=True)]
    return now


def test_a_stored_bus_shows_all_that_it_did_and_goes_on(empty, engine, fixture):
    if engine == "postgres":
        # A dump defines functions before tables, and is stored without pg_dump's settings.
        dump = "SET check_function_bodies = false;\n" + (fixture / "postgres.sql").read_text()
        empty.sql(dump.replace(SCHEMA, os.environ["AGENTBUS_DB_SCHEMA"]))
    stored = expected(fixture)
    before = stored[engine]
    assert all(before.values())
    assert cut_to(observe(empty, fixture, stored["now_ms"]), before) == before

    bus = empty.open("newcomer")
    assert bus.send().seq > max(each["seq"] for each in before["log"])
    assert bus.claim("new").token > max(each["token"] for each in before["claims"])
    exported = {line["id"] for line in empty.exported()}
    assert exported >= {id for (id,) in empty.sql("SELECT id FROM messages")}


@pytest.mark.engine("sqlite")
def test_a_stored_write_still_lands(empty, hub, fixture):
    shutil.copytree(fixture / "state", empty.folder)
    with Outbox.open(empty.folder) as outbox:
        outbox.replay(hub.url)
    assert [each["summary"] for each in hub.records if "summary" in each] == ["Unsent"]


@pytest.mark.engine("sqlite")
def test_a_stored_history_is_read_by_a_fresh_clone(empty, fixture):
    shutil.copytree(fixture / "state" / "history", empty.folder / "history")
    with Bus.init(empty.folder) as bus:
        read = {each.id for each in bus.log(limit=0)}
    assert read >= {each["id"] for each in expected(fixture)["sqlite"]["log"]}


@pytest.mark.parametrize("name", ["bus.db", "archive.db"])
def test_every_table_has_rows(fixture, name):
    with closing(sqlite3.connect(shutil.copy(fixture / "state" / name, name))) as db:
        tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        assert tables
        assert [t for (t,) in tables if not db.execute(f"SELECT 1 FROM {t}").fetchone()] == []


def test_no_released_migration_is_edited(fixture):
    assert expected(fixture)["migrations"].items() <= checksums().items()


def test_the_current_format_is_stored():
    assert (HERE / f"format-{migrations.latest()}").exists(), "run `python -m tests.released`"
