"""Carry out `step`, which stores a result under a task so that later attempts can reuse it.

A crash inside a step repeats that step.
"""

from __future__ import annotations

import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from hashlib import sha256
from typing import Any

from agentbus import validate
from agentbus.bus import blobs
from agentbus.bus.session import Session
from agentbus.errors import BusyError, InputError, UnavailableError
from agentbus.record import PublicRecord, replace
from agentbus.store import lock_loss
from agentbus.store.base import StillHeld
from agentbus.system import jsonio
from agentbus.system.command_guard import CommandGuard
from agentbus.tasks import fencing, task_rows, transitions
from agentbus.tasks.states import OPEN
from agentbus.tasks.task import Task
from agentbus.workers import command

_QUIET_SECONDS = 1
_LOCK_SECONDS = 7 * 86400
_VARIABLE = "AGENTBUS_INSIDE_STEPS"
_inside: ContextVar[tuple[str, ...]] = ContextVar("steps")


class Step(PublicRecord):
    """A step is a stored result: the output of a command, or the JSON value of a function."""

    task: str
    key: str
    data: bytes
    is_json: bool
    ran: bool
    """This is False if the result comes from an earlier run."""

    @property
    def value(self) -> Any:
        """Return the result as a JSON value or as text."""
        return jsonio.loads(self.data) if self.is_json else self.data.decode(errors="replace")

    def to_dict(self) -> dict[str, Any]:
        return {"task": self.task, "key": self.key, "ran": self.ran, "result": self.value}


def of_function(session: Session, name: str | None, key: str, work: Callable[[], object]) -> Step:
    """Return the task's step `key`, and call `work` to make it if it is not stored yet."""
    return _once(session, name, key, lambda _: jsonio.encode_payload(work()), is_json=True)


def of_command(session: Session, name: str | None, key: str, words: Sequence[str]) -> Step:
    """Return the task's step `key`, and run the command to make it if it is not stored yet."""
    argv = command.words(words)

    def output(held: StillHeld) -> bytes:
        # It runs in our process group, so that whatever stops the task's command stops it too.
        guard = CommandGuard(held, lock_loss.guard_seconds(), needed=session.store.shared)
        env = os.environ | {_VARIABLE: " ".join(_enclosing())} | guard.env
        with (
            guard,
            subprocess.Popen(command.runnable(argv), stdout=subprocess.PIPE, env=env) as process,
        ):
            assert process.stdout
            try:
                guard.watch(process.pid)
                data = process.stdout.read(blobs.MAX_BYTES + 1)
                blobs.require_fits(data)
                status = process.wait()
            except BaseException:
                process.terminate()
                raise
        if guard.has_stopped_it:
            raise lock_loss.lost(f"step {key}")
        hint, tail = "Nothing is stored, so it will run again.", data[-16_000:]
        command.require_passed(
            status, f"the step {key}", hint, output=tail.decode(errors="replace")
        )
        return data

    return _once(session, name, key, output, is_json=False)


def _once(
    session: Session,
    name: str | None,
    key: str,
    work: Callable[[StillHeld], bytes],
    *,
    is_json: bool,
) -> Step:
    """Return the stored step, or else run `work` under the step's lock and store its result."""
    store, task = session.store, fencing.current_task(session, name)
    validate.label(key, "step key")
    # The token is in the name, so that a frozen attempt cannot hold up its successor.
    lock = f"step {task.name} {task.token} {key}"
    if earlier := _stored(session, task, key):
        return earlier
    with _entered(session, lock, key), ExitStack() as stack:
        held = _take_lock(session, stack, lock, key)
        if earlier := _stored(session, task, key):
            return earlier
        _require_open_and_ours(session, task)
        data = work(held)
        ref = blobs.put(store, data)
        if not held():  # Another process may be running the step by now, and its result counts.
            stack.close()
            _take_lock(session, stack, lock, key)
        return store.transact(partial(_store, session, task, key, data, ref, is_json), synced=True)


def _store(session: Session, task: Task, key: str, data: bytes, ref: str, is_json: bool) -> Step:
    """Store a step's result in the open transaction, unless another process has been quicker."""
    if earlier := _stored(session, task, key):
        return replace(earlier, ran=True)
    _require_open_and_ours(session, task)
    blobs.ensure_stored(session.store, ref, data)
    session.store.execute(
        "INSERT INTO bus_steps (task_id, step_key, result_ref, is_json, finished_at_ms) "
        "VALUES (?, ?, ?, ?, ?)",
        (task.name, key, ref, int(is_json), session.store.now()),
    )
    return Step(task=task.name, key=key, data=data, is_json=is_json, ran=True)


@contextmanager
def _entered(session: Session, lock: str, key: str) -> Iterator[None]:
    """Note that we are inside the step, and refuse a step that would wait for itself."""
    mark = sha256(os.fsencode(f"{session.workspace.folder} {lock}")).hexdigest()[:16]
    if mark in _enclosing():
        raise InputError(
            f"the step {key} runs inside itself, and would wait for ever",
            "Give the inner step another key.",
        )
    before = _inside.set((*_enclosing(), mark))
    try:
        yield
    finally:
        _inside.reset(before)


def _take_lock(session: Session, stack: ExitStack, lock: str, key: str) -> StillHeld:
    """Hold the step's lock until `stack` closes, and warn if that means a wait."""
    what, seconds = f"the step {key}", _QUIET_SECONDS
    while True:
        try:
            return stack.enter_context(session.store.lock(lock, seconds, what))
        except BusyError:
            if seconds == _LOCK_SECONDS:
                raise
            session.warn(f"{what} is running elsewhere. Waiting for its result.")
            seconds = _LOCK_SECONDS
        except UnavailableError as error:
            if error.code != "pooler_full":  # Other steps free their connections as they end.
                raise
            session.warn(f"{error.message}, so {what} waits. {error.hint}")


def _enclosing() -> tuple[str, ...]:
    """Return the marks of the steps that this thread is in, or that started this process."""
    return _inside.get(tuple(os.environ.get(_VARIABLE, "").split()))


def _stored(session: Session, task: Task, key: str) -> Step | None:
    row = session.store.row(
        "SELECT result_ref, is_json FROM bus_steps WHERE task_id = ? AND step_key = ?",
        (task.name, key),
    )
    if row is None:
        return None
    return Step(
        task=task.name,
        key=key,
        data=blobs.get(session.store, row[0]),
        is_json=bool(row[1]),
        ran=False,
    )


def _require_open_and_ours(session: Session, task: Task) -> None:
    task = task_rows.load(session, task.name)
    fencing.require_current_token(session, task, None)
    transitions.require_state(task, "step", *OPEN)
