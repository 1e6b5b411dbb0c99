"""A transaction on PostgreSQL reads without a lock, and still acts as if it ran alone."""

import re
import select
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import agentbus
from agentbus import LeaseLostError, RefusedError, UnavailableError
from agentbus.bus import leases, sending
from agentbus.store import postgres, postgres_link
from agentbus.store.postgres_statements import Statement
from agentbus.store.postgres_transactions import Optimistic
from agentbus.tasks.queue import requeue
from tests import repeating
from tests.hosts.test_sharing import connect
from tests.support import eventually

pytestmark = pytest.mark.engine("postgres")

READ = "SELECT value FROM meta WHERE key = ?"
WRITE = "INSERT INTO meta VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"
# These are the only users of the write lock across round trips, or use it only on a local file.
MAY_HOLD_THE_LOCK = (
    *("store/", "outbox/", "bus/creation.py", "history/search.py", "upkeep/backups.py"),
    *("upkeep/migrating.py", "upkeep/replacing.py", "upkeep/restore_tasks.py"),
    "upkeep/transfer.py",
)


@pytest.fixture(autouse=True)
def _runs_once(monkeypatch):
    monkeypatch.setenv(repeating.OFF, "1")


@pytest.fixture
def wire(monkeypatch):
    """Return a function that has the next commit go through `instead`, which is given the send."""
    exchange, waiting = postgres_link.exchange, []

    def intercepted(connection, sql, *rest):
        if waiting and "NOTIFY" in sql:
            return waiting.pop(0)(lambda: exchange(connection, sql, *rest[:2]), connection) or (
                exchange(connection, sql, *rest)
            )
        return exchange(connection, sql, *rest)

    monkeypatch.setattr(postgres_link, "exchange", intercepted)
    return waiting.append


def before(action):
    def instead(send, connection):
        action()

    return instead


def breaking(*, sent, then=lambda: None):
    def instead(send, connection):
        if sent:
            send()
        then()
        connection.close()
        raise psycopg.OperationalError("the tunnel dropped")

    return instead


@pytest.mark.engine("sqlite")
def test_only_upkeep_holds_the_write_lock_across_round_trips():
    package = Path(agentbus.__file__).parent
    holders = {
        str(path.relative_to(package))
        for path in package.rglob("*.py")
        if re.search(r"(?<!file)\.(synced_)?transaction\(", path.read_text())
    }
    assert "upkeep/migrating.py" in holders
    assert [each for each in holders if not each.startswith(MAY_HOLD_THE_LOCK)] == []


def test_between_any_two_round_trips_of_a_tasks_life_another_writer_gets_the_lock(
    repo, monkeypatch
):
    exchange, trips = postgres_link.exchange, []
    free = "SELECT pg_try_advisory_xact_lock(hashtextextended(current_schema(), 0))"
    with connect() as other:
        other.autocommit = True

        def observed(*arguments):
            answers = exchange(*arguments)
            trips.append(other.execute(free).fetchone()[0])
            return answers

        monkeypatch.setattr(postgres_link, "exchange", observed)
        bus, worker = repo.open(), repo.open("w")
        bus.add_many([{"task": "a"}, {"task": "b", "after": "a"}])
        worker.next()
        worker.heartbeat(progress=0.5)
        worker.step("s", lambda: 1)
        worker.done("a")
        bus.request_changes("a", "More.")
        worker.done("a")
        bus.approve("a")
        assert bus.merge("a").state == "COMPLETED"
        bus.ack(bus.send_many([{"payload": "x" * 5000}, {"id": "given"}])[-1].seq)
        bus.prune(0)
    assert len(trips) > 50 and all(trips)


def test_writers_that_read_and_then_write_lose_no_update(site):
    def count(store):
        for _ in range(25):
            store.transact(
                lambda: store.execute(WRITE, ("n", str(int(store.value(READ, ("n",)) or 0) + 1)))
            )

    def count_in_plain_sql():
        with connect() as plain:
            for _ in range(25):
                plain.execute("DELETE FROM task_claims WHERE FALSE")  # Its trigger takes the lock.
                plain.execute("UPDATE meta SET value = value::int + 1 WHERE key = 'n'")
                plain.commit()

    site.sql("INSERT INTO meta VALUES ('n', '0')")
    stores = [site.open().session.store for _ in range(4)]
    with ThreadPoolExecutor(5) as threads:
        jobs = [threads.submit(count_in_plain_sql), *(threads.submit(count, s) for s in stores)]
    assert [job.result() for job in jobs] == [None] * 5
    assert stores[0].value(READ, ("n",)) == "125"


def test_a_fence_is_checked_again_at_the_commit(site, clock, wire):
    site.open().spawn("t")
    old, new = site.open("worker-t"), site.open("new")
    old.start("t")
    clock.advance(7200)
    wire(before(lambda: new.start("t", take_over=True)))
    with pytest.raises(LeaseLostError):
        old.done("t")
    task = new.show("t").task
    assert (task.state, task.worker) == ("WORKING", "new")
    assert not site.sql("SELECT 1 FROM messages WHERE type = 'task_done'")


def test_a_token_is_higher_than_that_of_a_lease_that_came_and_went_before_the_commit(site):
    store, other, tokens = site.open().session.store, site.open("other"), []

    def take():
        lease = leases.take(store, "key", "slow", 60)
        if not tokens:
            tokens.append(other.claim("key").release().token)
        return lease

    lease = store.transact(take)
    assert leases.current(store, "key").token == lease.token > tokens[0]


@pytest.mark.parametrize("stalls_at", ["prefetch", "commit"])
def test_a_lease_that_is_renewed_during_a_slow_reclaim_is_not_taken(
    site, clock, monkeypatch, stalls_at
):
    bus, healthy = site.open(), site.open("healthy")
    bus.add_many([{"task": "abandoned"}, {"task": "in-hand"}])
    site.open("dead").next(lease=1)
    healthy.next(lease=600)
    clock.advance(2)
    real = getattr(Optimistic, stalls_at)

    def stalled(transaction, *queries):
        if stalls_at == "commit" or "lease_until_ms" in str(queries):
            monkeypatch.setattr(Optimistic, stalls_at, real)
            clock.advance(5)
            healthy.heartbeat()
        return real(transaction, *queries)

    monkeypatch.setattr(Optimistic, stalls_at, stalled)
    requeue.reclaim(bus.session)
    assert getattr(Optimistic, stalls_at) is real
    states = site.sql("SELECT task_id, state FROM bus_tasks ORDER BY 1")
    assert states == [("abandoned", "QUEUED"), ("in-hand", "WORKING")]


def test_a_task_that_is_briefly_paused_during_its_take_is_still_taken(site, wire, monkeypatch):
    site.open().add("t")
    held, pick = "UPDATE bus_tasks SET held = {}".format, Optimistic.pick
    wire(before(lambda: site.sql(held(1))))

    def pick_when_resumed(*arguments):
        site.sql(held(0))
        return pick(*arguments)

    monkeypatch.setattr(Optimistic, "pick", pick_when_resumed)
    assert site.open("w").next().name == "t"


def test_the_heartbeats_of_others_do_not_make_a_reservation_start_again(site, monkeypatch):
    other, bus, commit, runs = site.open("other"), site.open("a"), Optimistic.commit, []
    other.reserve("theirs/**")
    bus.heartbeat()

    def after_a_renewal(transaction):
        renew = "UPDATE task_claims SET lease_until_ms = lease_until_ms + 1"
        runs.append(site.sql(f"{renew} WHERE claimed_by = 'other'"))
        return commit(transaction)

    monkeypatch.setattr(Optimistic, "commit", after_a_renewal)
    bus.reserve("ours/**")
    bus.unreserve()
    assert len(runs) == 2


def test_a_client_that_is_slow_to_receive_its_own_writes_holds_no_lock(site, monkeypatch):
    store, other, poll = site.open().session.store, site.open("other"), select.poll
    sending_rows = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite'"

    def stalled_poll():
        if sys._getframe(1).f_code.co_name == "wait_for":
            monkeypatch.setattr(select, "poll", poll)
            eventually(lambda: site.sql(sending_rows))
            other.send()
        return poll()

    def work():
        store.execute(WRITE, ("n", "x"))
        monkeypatch.setattr(select, "poll", stalled_poll)
        return store.value("SELECT repeat(value, 9000000) FROM meta WHERE key = 'n'")

    assert store.transact(work) == "x" * 9_000_000
    assert len(list(other.log())) == 1


def test_an_error_that_came_from_an_outdated_read_is_not_raised(site):
    store, other = site.open().session.store, site.open().session.store

    def set_both(value):
        other.transact(lambda: [other.execute(WRITE, (key, value)) for key in "ab"])

    def compare():
        first = store.value(READ, ("a",))
        if first == "1":
            set_both("2")
        if first != store.value(READ, ("b",)):
            raise RefusedError("a and b differ")
        return first

    set_both("1")
    assert store.transact(compare) == "2"


def test_a_repeated_transaction_warns_once_and_a_failed_one_leaves_the_caller_as_it_was(site):
    session, runs = site.open().session, []

    def work():
        runs.append(session.store.value(READ, ("k",)))
        session.warn(f"run {len(runs)}")
        session.caller.hold("key", len(runs))
        if len(runs) == 1:
            site.sql("INSERT INTO meta VALUES ('k', 'changed')")
            return session.store.execute(WRITE, ("k", "ours"))
        raise RefusedError("no")

    with pytest.raises(RefusedError):
        session.store.transact(work)
    assert (runs, site.warnings, session.caller.held) == ([None, "changed"], ["run 2"], {})


def test_a_transaction_sees_its_own_writes_and_nobody_else_does_until_the_commit(site):
    bus = site.open()
    session, store, first = bus.session, bus.session.store, bus.send().seq
    count = "SELECT COUNT(*) FROM messages WHERE type = 'mine'"

    def work():
        sent = sending.publish(session, [sending.draft("me", "mine", n) for n in range(3)])
        lease = leases.take(store, "key", "me", 60)
        assert (store.value(count), leases.current(store, "key").token) == (3, lease.token)
        assert site.sql(count) == [(0,)] and not site.sql("SELECT 1 FROM task_claims")
        return sent

    assert [each.seq - first for each in store.transact(work)] == [1, 2, 3]


def test_a_transaction_of_very_many_statements_is_checked_too(site):
    store, runs = site.open().session.store, []

    def work():
        runs.append(store.value(READ, ("k",)))
        if len(runs) == 1:
            site.sql("INSERT INTO meta VALUES ('k', 'changed')")
        for n in range(500):
            store.execute(WRITE, (f"many {n}", f"it's run \\{len(runs)}"))

    store.transact(work)
    stored = "SELECT value, COUNT(*) FROM meta WHERE starts_with(key, 'many') GROUP BY 1"
    assert site.sql(stored) == [("it's run \\2", 500)]


def test_a_transaction_whose_reads_always_change_finishes_under_the_lock(site, monkeypatch):
    monkeypatch.setattr(postgres, "BUSY_SECONDS", 0)
    store, runs = site.open().session.store, []

    def work():
        runs.append(store.value(READ, ("k",)))
        site.sql(WRITE, "k", str(len(runs)))
        store.execute(WRITE, ("result", str(len(runs))))

    store.transact(work)
    assert store.value(READ, ("result",)) == str(len(runs)) == "6"


@pytest.mark.parametrize("sent", [True, False])
def test_a_commit_whose_connection_breaks_happens_once_and_is_confirmed(site, wire, sent):
    bus, worker = site.open(), site.open("w")
    bus.add_many({"task": name} for name in "ab")
    wire(breaking(sent=sent))
    message = bus.send("note", "once")
    assert site.sql("SELECT seq FROM messages WHERE type = 'note'") == [(message.seq,)]
    wire(breaking(sent=sent))
    task = worker.next()
    assert site.sql("SELECT task_id, token FROM bus_tasks WHERE state = 'WORKING'") == [
        ("a", task.token)
    ]
    site.assert_export_equals_table()


def test_a_commit_that_cannot_be_settled_says_that_it_may_have_happened(site, wire):
    bus = site.open()
    for _ in range(1 + postgres_link.MAX_DISCONNECTIONS):
        wire(breaking(sent=False))
    with pytest.raises(UnavailableError) as raised:
        bus.send()
    assert raised.value.details["may_have_committed"]


def test_a_slow_statement_is_not_taken_for_a_dead_link(site, monkeypatch):
    store = site.open().session.store
    monkeypatch.setattr(postgres_link, "SILENCE_SECONDS", 0.2)
    assert store.value("SELECT 1 FROM pg_sleep(0.7)") == 1


def test_a_send_does_not_read_the_whole_log_by_a_plan_from_when_it_was_short(site):
    bus = site.open()
    site.sql("ANALYZE messages")
    for _ in range(20):
        bus.send()
    bus.send_many([{}] * 500)
    plans = "SELECT name FROM pg_prepared_statements WHERE statement LIKE '%ORDER BY seq LIMIT%'"
    store, explained = bus.session.store, []
    with store.transaction():  # This keeps to the connection that has the plans.
        for (name,) in store.query(f"{plans} AND parameter_types = '{{integer}}'"):
            explained += store.query(f"EXPLAIN EXECUTE {name}(500)")
    assert explained and "Seq Scan" not in str(explained)


def test_any_value_reaches_the_server_as_it_is(site):
    text = st.text(st.sampled_from("'\\?$%;-\n\"eé😀")) | st.text().filter(lambda s: "\0" not in s)
    values = text | st.integers(-(2**63), 2**63 - 1) | st.binary() | st.floats(allow_nan=False)

    @given(values, st.sampled_from(["on", "off"]))
    @example("\\'; DROP TABLE meta; --", "off")
    def check(value, conforming):
        connection.execute(f"SET standard_conforming_strings = {conforming}")
        assert connection.execute(Statement("SELECT ?", (value,)).text).fetchone() == (value,)
        assert store.value("SELECT ?", (value,)) == value

    store = site.open().session.store
    with connect() as connection:
        check()
    with pytest.raises(UnavailableError, match="NUL"):
        store.value("SELECT ?", ("a\0b",))
