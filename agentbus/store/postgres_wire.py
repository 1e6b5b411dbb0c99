"""Send SQL to PostgreSQL as one message, and wait a limited time for the answer.

The server reads the whole message before it runs any of its statements. It therefore never waits
for us while it holds a lock that the message both takes and releases.
"""

from __future__ import annotations

import select
from collections.abc import Callable

import psycopg
from psycopg import pq
from psycopg.adapt import Transformer

from agentbus.store.base import Row

Connection = psycopg.Connection[Row]


def exchange(
    connection: Connection,
    sql: str,
    patience: float,
    is_running: Callable[[], bool] = lambda: False,
    answers: list[list[Row]] | None = None,
) -> list[list[Row]]:
    """Run statements in one round trip, and return the rows of each.

    A proxy acknowledges packets even when nothing is behind it, so TCP cannot detect every dead
    link. After `patience` seconds of silence, this closes the connection and raises
    OperationalError, unless `is_running` says that the server is still at work.

    The rows are added to `answers`, so that a caller can tell how far a failed message got.
    """
    wire, message = connection.pgconn, sql.encode()
    answers = [] if answers is None else answers

    def wait_for(events: int) -> None:
        poller = select.poll()
        poller.register(wire.socket, events)
        while not poller.poll(patience * 1000):
            if not (is_running() or poller.poll(0)):
                raise psycopg.OperationalError(f"it has not answered for {patience:g} s")
        wire.consume_input()

    failure = None
    try:
        wire.send_query(message)
        while wire.flush():
            wait_for(select.POLLIN | select.POLLOUT)
        while True:
            while wire.is_busy():
                wait_for(select.POLLIN)
            if (result := wire.get_result()) is None:
                break
            if result.status == pq.ExecStatus.FATAL_ERROR:
                failure = failure or psycopg.errors.error_from_result(result)
            else:
                answers.append(_rows(connection, result))
    except BaseException as error:
        wire.finish()  # An answer may still come, so nobody else can use the connection.
        # A server that ends the connection says why first.
        raise failure if failure and isinstance(error, psycopg.Error) else error from None
    if failure:
        raise failure
    return answers


def has_ended(connection: Connection) -> bool:
    """Return whether the server has closed an idle connection. This takes no round trip."""
    try:
        poller = select.poll()
        poller.register(connection.pgconn.socket, select.POLLIN)
        while poller.poll(0):
            connection.pgconn.consume_input()
    except psycopg.Error:
        return True
    return False


def _rows(connection: Connection, result: pq.abc.PGresult) -> list[Row]:
    if not result.ntuples:
        return []
    loader = Transformer(connection)
    loader.set_pgresult(result)
    return loader.load_rows(0, result.ntuples, tuple)
