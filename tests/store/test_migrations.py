import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from agentbus import UnavailableError
from agentbus.store import migrations

pytestmark = pytest.mark.engine("sqlite")

# Written apart from schema/, as another program would from the documented columns.
FOREIGN_BUS = """
CREATE TABLE messages (seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE, ts_ms INTEGER,
    from_agent TEXT, to_agent TEXT, type TEXT, correlation_id TEXT, in_reply_to TEXT,
    payload TEXT, payload_ref TEXT);
CREATE TABLE cursors (agent_id TEXT PRIMARY KEY, last_acked_seq INTEGER, updated_at_ms INTEGER);
CREATE TABLE heartbeats (agent_id TEXT PRIMARY KEY, ts_ms INTEGER, status TEXT,
    current_task TEXT, progress REAL);
CREATE TABLE task_claims (task_id TEXT PRIMARY KEY, claimed_by TEXT, claimed_at_ms INTEGER,
    lease_until_ms INTEGER);
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT);
CREATE TABLE export_state (id INTEGER PRIMARY KEY, last_seq INTEGER);
CREATE TABLE tasks (theirs TEXT);
INSERT INTO meta VALUES ('schema_version', '1');
INSERT INTO tasks VALUES ('kept');
INSERT INTO messages (id, ts_ms, from_agent, type, payload) VALUES ('old', 1, 'p', 'note', '1');
INSERT INTO task_claims VALUES ('held', 'p', 1, 99999999999999);
"""


@pytest.fixture
def foreign(empty):
    empty.folder.mkdir()
    with closing(sqlite3.connect(empty.folder / "bus.db")) as db:
        db.executescript(FOREIGN_BUS)
    return empty


def version(site):
    return int(site.sql("SELECT value FROM meta WHERE key = 'schema_version'")[0][0])


def test_many_processes_init_at_once(empty):
    assert {(each.code, each.err) for each in empty.together([["init"]] * 16)} == {(0, "")}
    assert version(empty) == migrations.latest()
    assert empty.sql("PRAGMA journal_mode") == [("wal",)]
    assert (empty.folder / "bus.db").stat().st_mode & 0o777 == 0o600


def test_many_processes_upgrade_another_programs_database_at_once(foreign):
    assert {each.code for each in foreign.together([["send", "hi"]] * 8)} == {0}
    assert version(foreign) == migrations.latest()
    assert foreign.sql("SELECT * FROM tasks") == [("kept",)]
    assert [message.payload for message in foreign.open().poll()] == [1] + [{"text": "hi"}] * 8
    foreign.run("claim", "held", code=3)
    foreign.assert_export_equals_table()


def test_a_newer_database_is_refused_untouched(foreign):
    foreign.sql("UPDATE meta SET value = '999'")
    before = (foreign.folder / "bus.db").read_bytes()
    for command in (["init"], ["send", "hi"]):
        assert foreign.json(*command, code=5).error["code"] == "schema_too_new"
    assert (foreign.folder / "bus.db").read_bytes() == before


def test_a_failed_upgrade_changes_nothing(foreign):
    foreign.sql("CREATE TABLE bus_worktrees (blocking TEXT)")
    with pytest.raises(UnavailableError):
        foreign.open()
    assert version(foreign) == 1
    assert foreign.sql("SELECT name FROM sqlite_master WHERE name = 'bus_tokens'") == []


def test_the_files_are_numbered_without_gaps():
    numbers = [int(Path(path).name[:3]) for path in migrations.files("sqlite")]
    assert numbers == list(range(1, len(numbers) + 1))
