"""One host upgrades a bus on PostgreSQL, while another goes on running the last release."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from agentbus import Bus
from agentbus.store import migrations
from tests.support import Site, eventually, finish

pytestmark = pytest.mark.engine("postgres")

LIBRARY_USER = Path(__file__).with_name("library_user.py")
PREPARED_AFTER = 6  # psycopg prepares a statement at its sixth use.
TASK = """
echo $AGENTBUS_TASK >> $NOTES/runs
while test $AGENTBUS_TASK = during -a ! -e $NOTES/upgraded; do sleep 0.02; done
"""
LEADER = ("lead", "role", "--", "sh", "-c", "echo leading; exec sleep 600")
REFUSED_LEADER = ("lead", "role", "--wait", "0.1", "--", "true")
# An old process refuses the new format whenever it opens a session, as `lead` does.
LATE_LEADER = """
from agentbus import Bus, UnavailableError

with Bus.open() as bus:
    print(flush=True)
    input()
    try:
        bus.lead("role", ["echo", "leading"], wait=0.1)
    except UnavailableError as error:
        print(error.code)
"""
# The call has locks by the time of its first statement with the given words.
PAUSED_CALL = """
import sys, psycopg
from agentbus import Bus

def pausing(connection, sql, *arguments, execute=psycopg.Connection.execute, **options):
    if sys.argv[2] in sql:
        psycopg.Connection.execute = execute
        print(flush=True)
        input()
    return execute(connection, sql, *arguments, **options)

with Bus.open() as bus:
    psycopg.Connection.execute = pausing
    eval(sys.argv[1])
"""
PAUSED_READER = ("bus.fleet()", "FROM bus_tasks")
PAUSED_WRITER = ("bus.add('t', worktree=False)", "INSERT INTO bus_tasks")


class OldHost(Site):
    """Every process that is started here runs the last release."""

    fork_server = None

    def __init__(self, root, package):
        super().__init__(root, None)
        self._env = {"PYTHONPATH": str(package.parent), "AGENTBUS_HOST": "old"}

    def launch(self, argv, *, env=None, **options):
        return super().launch(argv, env=(env or {}) | self._env, **options)


@pytest.fixture
def old(empty, last_release, tmp_path, monkeypatch):
    """The host that has created the bus. The host `empty` has this version."""
    monkeypatch.setenv("AGENTBUS_HOST", "new")
    with OldHost(tmp_path.resolve() / "old-host", last_release) as host:
        host.run("init")
        assert schema_version(host) == 7
        yield host


@pytest.fixture
def notes(tmp_path, monkeypatch):
    """Return a function that reads the lines of a file in which the processes note their work."""
    monkeypatch.setenv("NOTES", str(tmp_path))
    return lambda name: (
        (tmp_path / name).read_text().splitlines() if (tmp_path / name).exists() else []
    )


def schema_version(site):
    return int(site.sql("SELECT value FROM meta WHERE key = 'schema_version'")[0][0])


def upgrade(site):
    Bus.init(site.folder, on_warning=site.warnings.append).close()
    assert schema_version(site) == migrations.latest()


def lock_waiters(site):
    """Count the connections to this test's bus that wait for its lock, or for one of its tables."""
    return site.sql(
        "SELECT count(*) FROM pg_locks LEFT JOIN pg_class ON oid = relation WHERE NOT granted AND ("
        "relnamespace = current_schema()::regnamespace OR "
        "classid::bigint << 32 | objid::bigint = hashtextextended(current_schema(), 0))"
    )[0][0]


def while_running(processes, probe):
    """Wait for something, but fail at once with the output of a process that has ended."""

    def checked():
        for process in processes:
            assert process.poll() is None, finish(process)
        return probe()

    return eventually(checked)


def test_old_and_new_processes_share_the_queue_and_the_messages(empty, old, notes, tmp_path):
    before = [*(f"before-{n}" for n in range(PREPARED_AFTER)), "during"]
    after = [f"after-{n}" for n in range(12)]
    batch = "".join(json.dumps({"task": name}) + "\n" for name in before).encode()
    old.run("add", "--batch", "-", "--no-worktree", "--no-review", stdin=batch)
    workers = [old.start("work", "--", "sh", "-c", TASK)]
    listener = old.start("listen", "--as", "listener", "--exec", "cat >> $NOTES/handled")
    readers = [old.launch([sys.executable, "-P", LIBRARY_USER, "read", "reader", tmp_path])]
    while_running(readers, lambda: old.sql("SELECT 1 FROM bus_agents WHERE agent_id = 'reader'"))
    writers = [old.launch([sys.executable, "-P", LIBRARY_USER, "write", "old", tmp_path])]

    def until(probe):
        return while_running([*workers, listener, *readers, *writers], probe)

    def handled():
        lines = [json.loads(line) for line in notes("handled")]
        return [each["id"] for each in lines if each["type"] == "numbered"]

    def turns():
        return [line.split()[0] for line in notes("tokens")]

    def unfinished():
        return empty.sql("SELECT task_id FROM bus_tasks WHERE state <> 'COMPLETED'")

    until(lambda: "during" in notes("runs"))
    until(lambda: min(len(handled()), len(notes("read-by-reader"))) > PREPARED_AFTER)
    upgrade(empty)

    for started, *arguments in ((readers, "read", "new-reader"), (writers, "write", "new")):
        started.append(empty.launch([sys.executable, LIBRARY_USER, *arguments, tmp_path]))
    until(lambda: "new" in turns())
    empty.open().add_many(({"task": name} for name in after), worktree=False, review=False)
    # The old `work` finishes its task, and then stops before it would take another.
    (tmp_path / "upgraded").touch()
    stopped = finish(workers.pop())
    assert stopped.code == 5 and "Upgrade agentbus on this host" in stopped.err
    workers.append(empty.start("work", "--", "sh", "-c", TASK))
    empty.run("listen", "--as", "listener", "--exec", "cat", "--idle", "0", code=3)
    until(lambda: not unfinished())
    # The old release could not renew a claim any more, so it gets none.
    assert "Upgrade agentbus on this host" in until(lambda: notes("errors-of-old"))[0]
    assert set(turns()[turns().index("new") :]) == {"new"} and "old" in turns()

    (tmp_path / "stop-write").touch()
    while writers:
        assert finish(writers.pop()) == (0, "", "")
    sent = empty.sql("SELECT id, to_agent FROM messages WHERE type = 'numbered' ORDER BY seq")
    ids, broadcasts = [id for id, _ in sent], [id for id, to in sent if to is None]
    assert sorted(ids) == sorted(notes("sent-by-old") + notes("sent-by-new"))
    until(lambda: ids[-1] in notes("read-by-reader"))
    until(lambda: broadcasts[-1] in notes("read-by-new-reader") and broadcasts[-1] in handled())
    assert notes("read-by-reader") == ids
    assert notes("read-by-new-reader") == handled() == broadcasts

    tokens = [int(line.split()[1]) for line in notes("tokens")]
    assert tokens == sorted(set(tokens))
    assert sorted(notes("runs")) == sorted(before + after)
    assert empty.sql("SELECT DISTINCT attempts FROM bus_tasks") == [(1,)]

    (tmp_path / "stop-read").touch()
    for process in (*workers, listener):
        process.terminate()
    for process in (*workers, listener, *readers):
        assert finish(process)[::2] == (0, "")
    for host in (old, empty):
        exported = [line["id"] for line in host.exported() if line["type"] == "numbered"]
        assert exported == ids[: len(exported)] and exported


def test_old_and_new_processes_never_lead_at_once(empty, old):
    first, late = old.start(*LEADER), old.python(LATE_LEADER)
    assert (first.stdout.readline(), late.stdout.readline()) == (b"leading\n", b"\n")
    second = old.start(*LEADER)
    waits = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
    while_running([first, second], lambda: empty.sql(waits))
    upgrade(empty)
    empty.run(*REFUSED_LEADER, code=8)

    first.terminate()
    assert second.stdout.readline() == b"leading\n"
    empty.run(*REFUSED_LEADER, code=8)

    third = empty.start(*LEADER)
    second.terminate()
    assert third.stdout.readline() == b"leading\n"
    assert finish(late, b"\n") == (0, "schema_too_new\n", "")
    third.terminate()
    assert [finish(each).err for each in (first, second, third)] == [""] * 3


@pytest.mark.parametrize(
    ("call", "plain_writer"),
    [(PAUSED_READER, False), (PAUSED_WRITER, False), (PAUSED_WRITER, True)],
    ids=["reader", "writer", "writer-and-plain-sql"],
)
def test_the_upgrade_does_not_deadlock_with_an_open_transaction(empty, old, call, plain_writer):
    """A plain INSERT locks its table first, and only then asks for the bus's lock."""
    paused = old.python(PAUSED_CALL, *call)
    assert paused.stdout.readline() == b"\n"
    with ThreadPoolExecutor() as threads:
        jobs = [threads.submit(upgrade, empty)]
        eventually(lambda: lock_waiters(empty) or jobs[0].done())
        if plain_writer:
            jobs.append(threads.submit(empty.insert, "plain"))
            eventually(lambda: lock_waiters(empty) == 2 or jobs[1].done())
        assert finish(paused, b"\n") == (0, "", "")
    for job in jobs:
        job.result()


def test_an_old_command_that_starts_after_the_upgrade_is_refused(empty, old):
    upgrade(empty)
    error = old.json("send", "Hello", code=5).error
    assert error["code"] == "schema_too_new" and "Upgrade agentbus" in error["hint"]
    assert not empty.sql("SELECT 1 FROM messages WHERE type = 'note'")
