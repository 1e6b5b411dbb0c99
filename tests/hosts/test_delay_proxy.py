"""The benchmarks and the tests of slow or broken links rely on what the proxy counts and drops."""

import select

import psycopg
import pytest

from scripts import delay_proxy

pytestmark = pytest.mark.engine("sqlite")  # These tests have a server of their own.


@pytest.fixture(params=[0, 2])
def proxy(_mortal_server, request):
    with delay_proxy.running(_mortal_server, request.param) as proxy:
        yield proxy


def connect(uri):
    return psycopg.connect(uri, autocommit=True, prepare_threshold=None)


def test_a_statement_is_one_round_trip_whatever_its_size_and_a_goodbye_is_none(proxy):
    with connect(proxy.uri) as other:
        with connect(proxy.uri) as connection:
            before, text = proxy.round_trips(), "x" * 3_000_000
            assert connection.execute("SELECT %s", [text]).fetchone() == (text,)
            assert len(connection.execute("SELECT generate_series(1, 50000)").fetchall()) == 50000
        other.execute("SELECT 1")
        assert proxy.round_trips() - before == 3


def test_a_notification_is_not_an_answer(proxy, _mortal_server):
    with connect(proxy.uri) as listener, connect(_mortal_server.uri) as direct:
        listener.execute("LISTEN news")
        before = proxy.round_trips()
        with open(listener.fileno(), "wb", buffering=0, closefd=False) as wire:
            for _ in range(2):
                wire.write(b"H\0\0\0\x04")  # The server does not answer a Flush.
                direct.execute("NOTIFY news")
                assert len(list(listener.notifies(stop_after=1))) == 1
        listener.execute("SELECT 1")
        assert proxy.round_trips() - before == 1


def test_a_black_hole_passes_neither_a_statement_nor_a_close(proxy):
    with connect(proxy.uri) as old:
        old.execute("SELECT pg_advisory_lock(1)")
        assert proxy.black_hole() == 1
        old.pgconn.send_query(b"SELECT pg_advisory_unlock(1)")
        assert select.select([old], [], [], 0.1)[0] == []
        old.close()
    with connect(proxy.uri) as new:
        assert new.execute("SELECT pg_try_advisory_lock(1)").fetchone() == (False,)


def test_the_proxy_outlives_a_restart_of_the_server(_mortal_server):
    with delay_proxy.running(_mortal_server) as proxy, connect(proxy.uri) as old:
        _mortal_server.crash()
        try:
            with pytest.raises(psycopg.OperationalError):
                old.execute("SELECT 1")
            with pytest.raises(psycopg.OperationalError):
                connect(proxy.uri)
        finally:
            _mortal_server.start()
        with connect(proxy.uri) as new:
            assert new.execute("SELECT 1").fetchone() == (1,)
