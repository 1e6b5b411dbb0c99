"""Run the statements of a transaction on PostgreSQL, in one of two ways.

`Optimistic` reads without a lock, and keeps its writes to itself. Its commit is one message, which
takes the write lock, checks that each read still gives the same rows, writes, and commits. The
result is as if the whole transaction had run under the lock. `Exclusive` does run under the lock.
"""

from __future__ import annotations

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import psycopg
from psycopg.pq import TransactionStatus

from agentbus.errors import AgentBusError, UnavailableError
from agentbus.store.base import Numbered, Params, Row, placeholders
from agentbus.store.postgres_link import (
    BEGIN,
    BEGIN_SNAPSHOT,
    COMMIT,
    MAX_DISCONNECTIONS,
    Answers,
    Link,
)
from agentbus.store.postgres_pool import is_disconnection
from agentbus.store.postgres_statements import Statement, inserts, script_of, without_output

DRAW_TOKEN = Statement("SELECT bus_draw_token()")

_CHANGED, _DUPLICATE = "40001", "23505"
_HASH = "hashtextextended(found::text, 0)"
_MOST_STATEMENTS = 200
"""The answers to more than this many could fill the socket of a client that has frozen."""
_LOG = "messages"
_LEASES = frozenset(("task_claims", "bus_tokens"))  # A trigger on the first writes the second.
_REFER_TO_TASKS = frozenset(("bus_dependencies", "bus_worktrees", "bus_steps"))


class ConflictingWriteError(Exception):
    """Another transaction has changed what this one read. Nothing was written."""


class _Append(NamedTuple):
    """These rows go into the log. Each starts with its message's id and time."""

    sql: str
    rows: Sequence[Params]
    then: Numbered


class _Step(NamedTuple):
    """A step is a write, or the check of a read that has seen earlier writes."""

    statement: Statement
    writes: frozenset[str] = frozenset()


class _Result(NamedTuple):
    """This is what a query gave, with the statement that checks whether it still does."""

    rows: list[Row]
    check: Statement


class Transaction(ABC):
    """This base class collects what happens at the commit, and after it."""

    def __init__(self, link: Link, timeout: float | None) -> None:
        self._link = link
        self._lock = [link.lock_writers]
        if timeout is not None:
            self._lock.insert(0, Statement(f"SET LOCAL lock_timeout = {1 + int(timeout * 1000)}"))
        self.channels: set[str] = set()
        self.actions: dict[object, Callable[[], None]] = {}
        self.next_queries: dict[object, Sequence[Statement]] = {}
        """The actions will ask these, so the commit brings their answers along."""

    @abstractmethod
    def query(self, statement: Statement) -> list[Row]:
        """Return the rows of a query, which sees the transaction's own writes."""

    @abstractmethod
    def execute(self, statement: Statement) -> None:
        """Write, now or at the commit."""

    @abstractmethod
    def append(self, sql: str, rows: Sequence[Params], then: Numbered) -> None:
        """Implement `Store.append`."""

    @abstractmethod
    def commit(self) -> dict[object, list[Row]]:
        """Commit, and return any answers to `next_queries` by their keys."""

    def _notifications(self) -> list[Statement]:
        return [Statement(f"NOTIFY {channel}") for channel in self.channels]


class Exclusive(Transaction):
    """This transaction holds the write lock from its start, and so across round trips."""

    def __init__(self, link: Link, timeout: float | None) -> None:
        super().__init__(link, timeout)
        link.read(BEGIN, *self._lock)

    def query(self, statement: Statement) -> list[Row]:
        self._require_open()
        return self._link.read(statement)[0]

    def execute(self, statement: Statement) -> None:
        self.query(statement)

    def append(self, sql: str, rows: Sequence[Params], then: Numbered) -> None:
        self._require_open()
        ((last, _),) = self._link.read(*inserts(sql, rows), _find(rows[-1]))[-1]
        then(range(last - len(rows) + 1, last + 1))

    def commit(self) -> dict[object, list[Row]]:
        self._require_open()
        notifications, answers = self._notifications(), Answers()
        try:
            self._link.send([*notifications, COMMIT], answers)
        except psycopg.Error as error:
            if len(answers) <= len(notifications):
                explained = self._link.server.explain(error)
                raise _in_doubt(explained) if is_disconnection(error) else explained from None
        return {}

    def _require_open(self) -> None:
        """Refuse to go on after an error that somebody has ignored."""
        connection = self._link.connection
        if not connection or connection.pgconn.transaction_status != TransactionStatus.INTRANS:
            raise UnavailableError("the transaction has failed", "Run the same command again.")


class Optimistic(Transaction):
    """This transaction holds the write lock only while the server runs one of its messages."""

    def __init__(
        self, link: Link, now: Callable[[], int], timeout: float | None, earlier: Optimistic | None
    ) -> None:
        """Begin a transaction. `earlier` is the last run of it, if that has met a conflict."""
        super().__init__(link, timeout)
        self._now, self._guesses = now, earlier is None
        self._stored: dict[object, _Result] = {}  # These ignore our own writes.
        self.used: dict[object, Statement] = {}  # The commit checks these among `_stored`.
        self._previewed: dict[object, tuple[frozenset[str], list[Row]]] = {}
        self._steps: list[_Step] = []
        self._appends: list[_Append] = []
        self._written: set[str] = set()
        self._picked: set[Row] = set()
        self._snapshots = 0  # The rows that were read come from this many moments.
        if earlier:  # The quicker this run is, the less can change during it.
            self.prefetch(each.at(now) for each in earlier.used.values())

    def prefetch(self, statements: Iterable[Statement]) -> None:
        """Run queries in one round trip, for `query` and `peek` to use."""
        missing = {each.key: each for each in statements if each.key not in self._stored}
        if not missing:
            return
        hashed = [_hashed(each) for each in missing.values()]
        self._link.end_if_closed()
        if len(hashed) == 1 or self._link.connection:
            answers = self._link.read(*hashed)
            self._snapshots += len(hashed)
        else:
            answers = self._link.read(BEGIN_SNAPSHOT, *hashed, COMMIT)[1:-1]
            self._snapshots += 1
        for (key, statement), rows in zip(missing.items(), answers, strict=True):
            self._stored[key] = _result(statement, rows)

    def peek(self, statement: Statement) -> list[Row]:
        """Return what a query finds without our own writes. The commit does not check it."""
        self.prefetch([statement])
        return self._stored[statement.key].rows[:]

    def query(self, statement: Statement) -> list[Row]:
        if self._written.isdisjoint(_names(statement.sql)):
            rows = self.peek(statement)
            self.used.setdefault(statement.key, statement)
            return rows
        if statement.key not in self._previewed:
            self._previewed[statement.key] = (_names(statement.sql), self._preview(statement))
        return self._previewed[statement.key][1][:]

    def guess_no_rows(self, statement: Statement) -> None:
        """Let `query` assume that it finds nothing, unless a run has met a conflict already."""
        if self._guesses and statement.key not in self._stored:
            self._stored[statement.key] = _result(statement, [])
            self._snapshots += 2

    def pick(self, statement: Statement) -> list[Row]:
        """Run a query that takes advisory locks, and keep them until the transaction ends."""
        self._link.end_if_closed()
        rows = self._link.read(*self._begin(), statement)[-1]
        if not self._picked.isdisjoint(rows):  # An outdated read has made the caller reject it.
            raise ConflictingWriteError
        self._picked.update(rows)
        return rows

    def use_token(self) -> int:
        """Give the next lease the token that `DRAW_TOKEN` has drawn, and return that token."""
        token: int = self._stored.pop(DRAW_TOKEN.key).rows[0][0]
        self._write(Statement(f"SET LOCAL agentbus.token = '{token}'"), _LEASES)
        return token

    def execute(self, statement: Statement) -> None:
        self._write(statement, _written_by(statement.sql))

    def append(self, sql: str, rows: Sequence[Params], then: Numbered) -> None:
        self._appends.append(_Append(sql, rows, then))
        self._note_written({_LOG})

    def _write(self, statement: Statement, tables: frozenset[str]) -> None:
        self._steps.append(_Step(statement, tables))
        self._note_written(tables)

    def _note_written(self, tables: Iterable[str]) -> None:
        self._written.update(tables)
        self._previewed = {k: v for k, v in self._previewed.items() if v[0].isdisjoint(tables)}

    def _preview(self, statement: Statement) -> list[Row]:
        """Run a query after the writes that it may depend on, which the server then rolls back.

        Messages get their seqs only at the commit. So here they get makeshift ones, and the check
        covers what the query finds without them.
        """
        names, writes = set(_names(statement.sql)), list[Statement]()
        for step in reversed(self._steps):
            if not step.writes.isdisjoint(names):
                writes.append(step.statement)
                names |= _names(step.statement.sql)
                names |= {"bus_tasks"} if step.writes & _REFER_TO_TASKS else set()
        scripts = [script_of([*self._lock, *writes[::-1]])]
        if self._appends and _LOG in _names(statement.sql):
            scripts.append(script_of(_with_makeshift_seqs(self._appends)))
        preview = f"SELECT * FROM bus_preview(?, {placeholders(scripts)})"
        self._link.end_if_closed()
        self._snapshots += 2
        (answers,) = self._read_or_conflict(Statement(preview, (_hashed(statement).text, *scripts)))
        found = [json.loads(text, object_pairs_hook=_values) for (text,) in answers]
        self._steps.append(_Step(_result(statement, found[0]).check))
        return [row[:-1] for row in found[-1]]

    def _read_or_conflict(self, *statements: Statement) -> Answers:
        try:
            return self._link.read(*statements)
        except UnavailableError as error:
            if error.code == "conflicting_write":
                raise ConflictingWriteError from None
            raise

    def require_consistent(self) -> None:
        """End without writing. Raise ConflictingWriteError if the reads do not fit together."""
        self._link.end()
        if self._snapshots > 1 and self.used:
            self._read_or_conflict(BEGIN_SNAPSHOT, *self._checks(), COMMIT)

    def commit(self) -> dict[object, list[Row]]:
        if not (self._steps or self._appends):
            self.require_consistent()
            if self.channels:
                self._link.read(*self._notifications())
            return {}
        following = {each.key: each for group in self.next_queries.values() for each in group}
        found, answers = self._send_until_answered([*following.values()])
        if self._appends:
            seq = found[0][0] + 1 - sum(len(each.rows) for each in self._appends)
            for each in self._appends:
                each.then(range(seq, seq := seq + len(each.rows)))
        return dict(zip(following, answers, strict=False))

    def _send_until_answered(self, following: list[Statement]) -> tuple[list[Row], Answers]:
        """Commit, and return the row that finds our last message, and the following answers.

        If the connection breaks, the same message is sent again. That is safe: if the first has
        committed, then a check fails, a message's id is taken, or the writes change nothing more.
        """
        lost: UnavailableError | None = None
        checks = self._checks()
        for _ in range(1 + MAX_DISCONNECTIONS):
            self._link.end_if_closed()
            script, answers = self._script(checks), Answers()
            try:
                self._link.send([*script, *following], answers)
            except psycopg.Error as error:
                if len(answers) >= len(script):
                    pass  # Only a following query has failed.
                elif is_disconnection(error):
                    lost = self._link.server.explain(error)
                    continue
                elif lost and error.sqlstate in (_CHANGED, _DUPLICATE):
                    return self._outcome_of_lost_commit(lost), []
                elif error.sqlstate == _CHANGED:
                    raise ConflictingWriteError from None
                else:
                    raise _in_doubt(lost) if lost else self._link.server.explain(error) from None
            except UnavailableError as error:
                raise _in_doubt(lost) if lost else error from None
            return answers[len(script) - 2], answers[len(script) :]
        assert lost
        raise _in_doubt(lost)

    def _outcome_of_lost_commit(self, lost: UnavailableError) -> list[Row]:
        """Return the row that finds our last message, if the commit without an answer stored it."""
        if self._appends:
            last = self._appends[-1].rows[-1]
            with suppress(AgentBusError):
                found = self._link.read(_find(last))[0]
                if found and found[0][1] == last[1]:
                    return found
                raise ConflictingWriteError
        raise _in_doubt(lost)

    def _script(self, checks: list[Statement]) -> list[Statement]:
        """Return the statements of the commit. The last but one finds our last message."""
        work = _quiet([*checks, *(step.statement for step in self._steps)])
        rows = [row for each in self._appends for row in each.rows]
        added = inserts(self._appends[0].sql, rows) if rows else []
        ending = [*_quiet(self._notifications()), *([_find(rows[-1])] if rows else []), COMMIT]
        if work or len(self._lock) > 1:
            return [*self._begin(), *self._lock, *work, *added, *ending]
        # The log's trigger takes the lock, and only after the server has planned a large batch.
        # BEGIN takes the message's earlier statements into its transaction.
        return [*added, *self._begin(), *ending]

    def _checks(self) -> list[Statement]:
        """Check the reads at the present time, since a row from after their time can mislead."""
        return [self._stored[key].check.at(self._now) for key in self.used]

    def _begin(self) -> list[Statement]:
        return [] if self._link.connection else [BEGIN]


def _hashed(statement: Statement) -> Statement:
    """Return the query with one more column, which has a hash of each row."""
    return Statement(f"SELECT found.*, {_HASH} FROM ({statement.sql}) AS found", statement.params)


def _result(statement: Statement, hashed_rows: list[Row]) -> _Result:
    check = (
        f"SELECT bus_require(COALESCE(SUM({_HASH}), 0)::text = ?) FROM ({statement.sql}) AS found"
    )
    digest = str(sum(row[-1] for row in hashed_rows))
    return _Result([row[:-1] for row in hashed_rows], Statement(check, (digest, *statement.params)))


def _values(columns: list[tuple[str, object]]) -> Row:
    return tuple(value for _, value in columns)


def _quiet(statements: list[Statement]) -> list[Statement]:
    return [without_output(statements)] if len(statements) > _MOST_STATEMENTS else statements


def _find(row: Params) -> Statement:
    """Return the query for a message's seq. Under the lock, a transaction's seqs have no gaps."""
    return Statement(f"SELECT seq, ts_ms FROM {_LOG} WHERE id = ?", row[:1])


def _with_makeshift_seqs(appends: Sequence[_Append]) -> list[Statement]:
    """Return inserts that number the messages after the newest one, and use up no seqs."""
    columns, _, values = appends[0].sql.partition(" VALUES (")
    next_seq = f"(SELECT COALESCE(MAX(seq), 0) + 1 FROM {_LOG})"
    sql = f"{columns.replace('(', '(seq, ', 1)} VALUES ({next_seq}, {values}"
    return [Statement(sql, row) for each in appends for row in each.rows]


@lru_cache(maxsize=1024)
def _names(sql: str) -> frozenset[str]:
    """Return the names in a statement, among which are all the tables that it uses."""
    return frozenset(re.findall(r"\w+", sql))


def _written_by(sql: str) -> frozenset[str]:
    written = re.match(r"(?:INSERT INTO|UPDATE|DELETE FROM) (\w+)", sql)
    tables = frozenset(written.groups() if written else ())
    return _LEASES if tables & _LEASES else tables


def _in_doubt(error: UnavailableError) -> UnavailableError:
    error.hint = "It may have committed. Check, or repeat a `send` with its --id."
    error.details["may_have_committed"] = True
    return error
