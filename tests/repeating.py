"""Run every transaction on PostgreSQL once in vain, as a conflict would.

Real conflicts are rare. This makes the whole suite check that a transaction may be repeated: that
it changes nothing outside the database, and does not feed on what its last run has left.
"""

import os
from contextlib import suppress

from agentbus.store.postgres import PostgresStore
from agentbus.store.postgres_transactions import ConflictingWriteError, Optimistic

OFF = "AGENTBUS_TEST_RUNS_ONCE"
"""A test that counts round trips, or that makes conflicts of its own, sets this variable."""


def install():
    run_once = PostgresStore._run_once

    def run_twice(store, transaction, work):
        def work_in_vain():
            work()
            raise ConflictingWriteError

        if OFF not in os.environ:
            with suppress(ConflictingWriteError):
                run_once(store, Optimistic(store._link, store.now, None, None), work_in_vain)
        return run_once(store, transaction, work)

    PostgresStore._run_once = run_twice
