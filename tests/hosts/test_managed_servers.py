"""Use a bus behind a real pgbouncer, and under a role whose settings are all in the way."""

import os
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from agentbus import Bus, UnavailableError, WaitTimeoutError
from tests.hosts import short_limits
from tests.support import PATIENCE, Site, finish

pytestmark = pytest.mark.engine("sqlite")  # The `server` fixture moves the bus.

_LIMIT_MS = 300
_ROLE_SETTINGS = {
    "statement_timeout": _LIMIT_MS,
    "lock_timeout": 1,
    "idle_session_timeout": _LIMIT_MS,
    "idle_in_transaction_session_timeout": _LIMIT_MS,
    "transaction_timeout": _LIMIT_MS,
    "default_transaction_isolation": "serializable",
    "default_transaction_deferrable": "on",
    "search_path": "nowhere",
    "standard_conforming_strings": "off",
    "backslash_quote": "off",
    "array_nulls": "off",
    "transform_null_equals": "on",
    "bytea_output": "escape",
    "extra_float_digits": -10,
    "synchronous_commit": "off",
    "client_encoding": "LATIN1",
    "client_min_messages": "debug1",
    "DateStyle": "German",
    "TimeZone": "Pacific/Chatham",
}
_AWKWARD = "it's \\ \\' ✓ 100% ?"


@pytest.fixture
def role(server):
    """Make a role with all those settings that this server knows, and return its name."""
    name = f"test_{os.urandom(6).hex()}"
    with psycopg.connect(server.uri, autocommit=True) as connection:
        known = {each for (each,) in connection.execute("SELECT name FROM pg_settings")}
        assert set(_ROLE_SETTINGS) - known <= {"transaction_timeout"}
        connection.execute(f"CREATE ROLE {name} LOGIN; GRANT CREATE ON DATABASE postgres TO {name}")
        for setting in known & set(_ROLE_SETTINGS):
            connection.execute(f"ALTER ROLE {name} SET {setting} = '{_ROLE_SETTINGS[setting]}'")
    return name


@pytest.fixture(params=["role", "session pooler", "transaction pooler and role"])
def managed(request, server, clock, tmp_path, monkeypatch):
    """A repository with a new bus, which is reached in one of these ways."""
    user = request.getfixturevalue("role") if "role" in request.param else "postgres"
    uri = server.uri.replace("postgres@", f"{user}@")
    if "pooler" in request.param:
        start = request.getfixturevalue("start_pooler")
        # Round robin gives a client another server connection as often as it can.
        uri = start(request.param.split()[0], user, server_round_robin=1)
    monkeypatch.setenv("AGENTBUS_DB_URI", uri)
    monkeypatch.setenv("AGENTBUS_DB_SCHEMA", f"test_{os.urandom(6).hex()}")
    with Site(tmp_path.resolve() / "managed", clock) as site:
        monkeypatch.chdir(site.root)
        yield site.init_repository()


def test_locks_and_waits_hold_and_all_that_is_stored_comes_back(managed, tmp_path):
    bus, other = managed.open("a"), managed.open("b")
    longer = 2 * _LIMIT_MS / 1000
    with ThreadPoolExecutor() as threads, bus.leadership("role") as leader:
        mail = threads.submit(bus.poll, wait=PATIENCE)
        with pytest.raises(WaitTimeoutError), other.leadership("role", wait=longer):
            pass
        assert not leader.lost.is_set()
        other.send("note", _AWKWARD, to="a")
        assert [each.payload for each in mail.result()] == [_AWKWARD]
    with other.leadership("role", wait=0):
        pass

    seen = []
    bus.listen(seen.append, idle=0)
    assert [each.payload for each in seen] == [_AWKWARD]
    blob = bytes(range(256))
    assert bus.get_blob(bus.put_blob(blob)) == blob
    bus.heartbeat(progress=0.123456789)
    assert 0.123456789 in [each.progress for each in bus.agents()]
    bus.add("queued", description=_AWKWARD)
    assert bus.next().description == _AWKWARD
    assert [bus.step("s", lambda n=n: n) for n in (1, 2)] == [1, 1]
    managed.approved("t")
    assert managed.open().merge("t").state == "COMPLETED"

    before = [each.id for each in bus.log(limit=0)]
    assert bus.query("SELECT COUNT(*) FROM messages").rows == [(len(before),)]
    bus.backup(tmp_path / "backup")
    Bus.restore(tmp_path / "backup", managed.folder)
    assert [each.id for each in bus.log(limit=0)][: len(before)] == before
    bus.prune(0)


def test_a_read_only_role_can_wait_and_lock_and_its_writes_are_refused(empty, server, monkeypatch):
    monkeypatch.setenv(
        "AGENTBUS_DB_URI", f"{server.uri}&options=-cdefault_transaction_read_only%3Don"
    )
    bus = empty.open()
    with bus.leadership("role", wait=0):
        assert bus.wait_for_news(10**9, timeout=0.05) == 10**9
    with pytest.raises(UnavailableError, match="read-only"):
        bus.send()


def test_two_projects_share_a_poolers_connection_and_leave_nothing_in_it(
    empty, start_pooler, tmp_path, monkeypatch
):
    uri = start_pooler("transaction", default_pool_size=1)
    with monkeypatch.context() as patch:
        patch.setenv("AGENTBUS_DB_SCHEMA", f"test_{os.urandom(6).hex()}")
        Bus.init(tmp_path / "second").close()
        patch.setenv("AGENTBUS_DB_URI", uri)
        second = Bus.open(tmp_path / "second")
    monkeypatch.setenv("AGENTBUS_DB_URI", uri)
    first = empty.open("a")
    with second:
        for _ in range(7):  # psycopg would prepare a statement by now.
            first.send("note", "first")
            second.send("note", "second")
        for bus, name in ((first, "first"), (second, "second")):
            assert [each.payload for each in bus.log(type="note")] == [name] * 7
    # pgbouncer itself sets the first two, and each transaction starts with the third anew.
    left = (
        "SELECT name FROM pg_settings WHERE source = 'session' AND name NOT IN "
        "('application_name', 'client_encoding', 'transaction_isolation') "
        "UNION ALL SELECT pg_listening_channels() UNION ALL SELECT name FROM pg_prepared_statements"
    )
    with psycopg.connect(uri, autocommit=True) as stranger:
        during_a_wait = first.session.store.wait("a", lambda: [stranger.execute(left)], 1)
        assert during_a_wait[0].fetchall() == []


def test_holders_leave_a_pooler_a_connection_to_work_with(
    empty, start_pooler, with_short_limits, monkeypatch
):
    monkeypatch.setenv("AGENTBUS_DB_URI", start_pooler("transaction", default_pool_size=2))
    first, second = empty.open(), empty.open()
    with first.leadership("one"):
        with pytest.raises(UnavailableError) as caught, second.leadership("two"):
            pass
        assert caught.value.code == "pooler_full"
        assert first.send().seq


def test_a_step_waits_until_a_full_pooler_has_a_connection_for_it(empty, start_pooler, monkeypatch):
    uri = start_pooler("transaction", default_pool_size=2)
    monkeypatch.setenv("AGENTBUS_DB_URI", uri)
    bus = empty.open("w")
    bus.add("t")
    bus.next()
    with bus.leadership("role"):
        step = short_limits.start(empty, "step", "s", "--as", "w", "--task", "t", "--", "echo", "x")
        assert b"no connection to spare" in step.stderr.readline()
    assert finish(step)[:2] == (0, "x\n")


def test_a_pooler_in_statement_mode_is_refused_with_the_remedy(empty, start_pooler):
    empty.open().add("t")
    env = {"AGENTBUS_DB_URI": start_pooler("statement")}
    for command in (["status"], ["lead", "role", "--", "true"], ["work", "--", "true"]):
        assert "pool_mode" in empty.run(*command, env=env, code=5).err


def test_behind_a_pooler_waiters_keep_no_connection_and_a_frozen_leader_is_replaced(
    empty, start_pooler
):
    uri = start_pooler("transaction", default_pool_size=3)
    lead = ("lead", "role", "--", "sh", "-c", "echo $$; exec sleep 600")
    leader = short_limits.start(empty, *lead, uri=uri)
    command = int(leader.stdout.readline())
    outlives = f"ps -o stat= -p {command} | grep -qv Z"
    followers = [
        short_limits.start(empty, "lead", "role", "--", "sh", "-c", f"! {outlives}", uri=uri)
        for _ in range(4)
    ]
    empty.run("send", "x", env={"AGENTBUS_DB_URI": uri})
    short_limits.freeze(leader)
    assert [finish(each).code for each in followers] == [0] * 4
