"""Named locks on PostgreSQL, and waits on a link that has gone silent."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from hashlib import blake2b

import psycopg
import pytest

from agentbus import BusyError
from agentbus.store import lock_loss, postgres_locks, postgres_waits
from agentbus.system.process_tree import GRACE_SECONDS
from tests.support import PATIENCE, eventually

pytestmark = pytest.mark.engine("postgres")
with_own_server = pytest.mark.engine("sqlite")  # The `server` fixture moves the bus.

_FORKS_AND_DIES = """
import os, sys
from agentbus import Bus

with Bus.open() as bus, bus.session.store.lock("k", 0, "it") as held:
    if os.fork() == 0:
        sys.exit(held())
    print(os.wait()[1], held(), flush=True)
    input()
    if os.fork() == 0:
        input()
    os._exit(0)
"""


def is_free(store, name):
    try:
        with store.lock(name, 0, "it"):
            return True
    except BusyError:
        return False


def store_at(site, uri):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AGENTBUS_DB_URI", uri)
        return site.open().session.store


def test_a_holder_and_its_command_stop_before_the_server_frees_the_lock():
    stopped = lock_loss.holder_seconds() + lock_loss.guard_seconds() + GRACE_SECONDS
    assert stopped < lock_loss.SERVER_SECONDS < 30 - lock_loss.ping_seconds()


def test_nested_locks_are_released_one_by_one_and_a_refusal_keeps_the_others(site):
    ours, theirs, observer = (site.open().session.store for _ in range(3))
    with ours.lock("outer", 0, "it") as held, theirs.lock("taken", 0, "it"):
        with ours.lock("inner", 0, "it"), ours.lock("outer", 0, "it"):
            assert not is_free(observer, "inner")
        with pytest.raises(BusyError), ours.lock("taken", 0.05, "it"):
            pass
        assert (held(), is_free(observer, "outer")) == (True, False)
        assert is_free(observer, "inner")
    assert is_free(observer, "outer")


def test_releasing_an_earlier_lock_first_keeps_the_later_one(site):
    ours, observer = (site.open().session.store for _ in range(2))
    first = ExitStack()
    first.enter_context(ours.lock("first", 0, "it"))
    with ours.lock("second", 0, "it"):
        first.close()
        assert not is_free(observer, "second")
    assert is_free(observer, "first") and is_free(observer, "second")


def test_the_session_lock_of_an_earlier_release_excludes_and_is_excluded(site):
    name = f"{os.environ['AGENTBUS_DB_SCHEMA']} merge".encode()
    key = int.from_bytes(blake2b(name, digest_size=8).digest(), signed=True)
    take, store = f"SELECT pg_try_advisory_lock({key})", site.open().session.store
    with psycopg.connect(os.environ["AGENTBUS_DB_URI"], autocommit=True) as earlier:
        with store.lock("merge", 0, "it"):
            assert earlier.execute(take).fetchall() == [(False,)]
        assert earlier.execute(take).fetchall() == [(True,)]
        assert not is_free(store, "merge")


def test_a_forked_child_neither_releases_a_lock_nor_keeps_it_after_a_crash(site):
    store, holder = site.open().session.store, site.python(_FORKS_AND_DIES, bufsize=0)
    assert holder.stdout.readline() == b"0 True\n"
    assert not is_free(store, "k")
    holder.stdin.write(b"\n")
    eventually(lambda: is_free(store, "k"), lock_loss.SERVER_SECONDS / 2)


def test_a_lock_counts_as_lost_at_once_after_the_machine_has_slept(site, monkeypatch):
    with site.open().leadership("role") as leader:
        assert not leader.lost.is_set()
        woken = postgres_locks._now() + lock_loss.SERVER_SECONDS
        monkeypatch.setattr(postgres_locks, "_now", lambda: woken)
        assert leader.lost.is_set()


@with_own_server
def test_a_lock_costs_two_round_trips_and_holds_back_no_vacuum(empty, proxy):
    store = store_at(empty, proxy.uri)
    assert is_free(store, "k")
    before = proxy.round_trips()
    with store.lock("k", 1, "it") as held:
        assert held()
        holders = "SELECT backend_xid, backend_xmin FROM pg_stat_activity JOIN pg_locks USING (pid)"
        assert empty.sql(f"{holders} WHERE locktype = 'advisory'") == [(None, None)]
    assert proxy.round_trips() - before == 2


@with_own_server
def test_a_holder_that_is_cut_off_knows_it_before_another_has_the_lock(
    empty, proxy, with_short_limits
):
    holder, waiter = store_at(empty, proxy.uri), store_at(empty, proxy.uri)

    def wait_for_it():
        with waiter.lock("k", PATIENCE, "it"):
            return held()

    with ThreadPoolExecutor() as threads, holder.lock("k", 0, "it") as held:
        was_still_held = threads.submit(wait_for_it)
        eventually(lambda: empty.sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
        proxy.black_hole()
        assert was_still_held.result(PATIENCE) is False


@with_own_server
def test_a_wait_whose_listening_connection_is_cut_ends_and_the_next_is_woken(
    empty, proxy, monkeypatch
):
    monkeypatch.setattr(postgres_waits, "_PATIENCE_SECONDS", 0.5)
    store, sender, looks = store_at(empty, proxy.uri), empty.open().session.store, []
    began = time.monotonic()
    assert store.wait("a", proxy.black_hole, None)
    assert time.monotonic() - began < 5

    def look():
        looks.append(sender.notify(["a"]))
        return len(looks) == 2

    monkeypatch.setattr(postgres_waits, "poll_intervals", lambda: iter([PATIENCE]))
    assert store.wait("a", look, None)
    assert time.monotonic() - began < PATIENCE
