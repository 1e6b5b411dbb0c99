"""One run of the command on one task, up to the handing in of its work."""

from __future__ import annotations

import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

from agentbus import processes
from agentbus.bus import sending
from agentbus.errors import (
    AgentBusError,
    ConflictError,
    LeaseLostError,
    RefusedError,
    UnavailableError,
)
from agentbus.files import write_atomically
from agentbus.git import Git, environment
from agentbus.journal import recording, turns
from agentbus.journal.turns import Submission
from agentbus.names import some_of
from agentbus.processes import Tree
from agentbus.tasks import controls, finishing, holding, records, reporting, review, worktrees
from agentbus.tasks.records import Task
from agentbus.tasks.states import APPROVED, COMPLETED, ENDED, WORKERS_TURN
from agentbus.workers import command, leftovers, logs
from agentbus.workers.post import Post

TICK_SECONDS = 0.25

FINISHED, FAILED, STOPPED, KILLED, LOST = "finished", "failed", "stopped", "killed", "lost"
UNCHANGED = "the command changed nothing"


class Job(NamedTuple):
    """What a supervisor is asked to do to each task."""

    command: list[str]
    lease: float
    timeout: float | None
    max_attempts: int | None


class Ending(NamedTuple):
    kind: str
    reason: str | None = None
    feedback: str | None = None
    at_once: bool = False
    """The next attempt has something to go on, so it need not back off."""


class Attempt:
    def __init__(self, post: Post, job: Job, task: Task) -> None:
        self.turn = sending.new_id()
        self.command_passed = False
        self._post = post
        self._session = post.session
        self._job = job
        self._task = task
        self._conflicts: leftovers.Stamps = {}

    def run(self) -> Ending:
        try:
            prompt = self._post.insist(self._prepare)
            if ending := self._post.insist(self._sit_out_pause) or self._supervise(prompt):
                return ending
            self.command_passed = True
            return self._post.insist(self._hand_in)
        except (AgentBusError, OSError) as error:
            return self._after(error)

    def share_work(self) -> None:
        """After an attempt that did not finish, since the next may be on another host."""
        session, task = self._session, self._task
        try:
            if holding.holds_lease(session, task):
                worktrees.share_work_so_far(session, task)
        except AgentBusError as error:
            session.warn(f"the work so far on {task.name} stays on this host: {error.message}.")

    def land(self) -> Ending:
        """Only finish the merge, which an earlier supervisor did not live to do."""
        try:
            self._post.insist(partial(finishing.merge_unreviewed, self._session, self._task))
        except (AgentBusError, OSError) as error:
            return self._after(error)
        return Ending(FINISHED)

    def _order(self) -> Ending | None:
        """Why it must end now, if it must."""
        if self._post.stop.is_set():
            return Ending(STOPPED, "its supervisor was stopped")
        session = self._session
        # The lease first: the commit that completes the task also ends it.
        ours = holding.holds_lease(session, self._task)
        task = records.load(session, self._task.name)
        if task.state == COMPLETED and task.token == self._task.token:
            return None  # by the command itself, which may have more to do
        if not ours:
            return Ending(LOST, f"it is {task.state}" if task.state in ENDED else "lease lost")
        control = self._post.control(task.name)
        if control is None or control.desired != controls.KILLED:
            return None
        if control.scope == controls.TASK:
            return Ending(KILLED, f"killed by {control.requested_by}")
        return Ending(STOPPED, f"its supervisor was killed by {control.requested_by}")

    def _after(self, error: AgentBusError | OSError) -> Ending:
        if isinstance(error, LeaseLostError):
            return Ending(LOST, "lease lost")
        if self._post.stop.is_set():  # Ctrl-C reaches git too
            return Ending(STOPPED, "its supervisor was stopped")
        if isinstance(error, OSError):
            return Ending(FAILED, str(error))
        if output := error.details.get("output"):
            logs.remark(self._session, self._task.name, f"{error.message}:\n{output}")
        if isinstance(error, ConflictError) or error.details.get("task"):
            return Ending(FAILED, error.message, at_once=True)
        feedback = f"The work could not be handed in: {error.message}."
        return Ending(FAILED, error.message, feedback if self.command_passed else None)

    def _prepare(self) -> str:
        """Return the prompt, once the worktree is ready and the turn is on the disk."""
        session, task = self._session, self._task
        worktrees.provide(session, task)
        parts = [task.description, task.feedback]
        came_back = task.attempts > 1 or task.commit
        if task.worktree and came_back and (files := finishing.reopen_conflicts(session, task)):
            self._conflicts = leftovers.stamps(task.worktree, files)
            parts.append(
                f"A rebase on {task.target} has stopped on conflicts in {some_of(files, 50)}. "
                "Resolve the <<<<<<< markers there. `git add` or `git rm` a file that has none."
            )
        prompt = "\n\n".join(filter(None, parts))
        submission = Submission(
            prompt, session.agent, turns.SUPERVISED, workspace=task.worktree, task=task.name
        )
        recording.submit(session, submission, self.turn)
        with session.store.transaction():
            self._post.record(turn_id=self.turn)
            recording.mark(session, self.turn, turns.WORKER_STARTED)
        return prompt

    def _sit_out_pause(self) -> Ending | None:
        while not (ending := self._order()) and self._post.control(self._task.name):
            if self._post.reach(controls.PAUSED):
                self._session.warn(f"{self._task.name} is paused, and waits for `agentbus resume`.")
            self._post.stop.wait(TICK_SECONDS)
        return ending

    def _supervise(self, prompt: str) -> Ending | None:
        """None if the command passed."""
        with self._started(prompt) as tree:
            # The end of the turn makes up for an outage. A refusal means that whoever took the
            # task over has ended the turn, and the watch then finds the lease lost.
            with suppress(UnavailableError, RefusedError):
                recording.mark(self._session, self.turn, turns.ASSISTANT_STARTED)
            return self._watch(tree)

    @contextmanager
    def _started(self, prompt: str) -> Iterator[Tree]:
        session, task, workspace = self._session, self._task, self._session.workspace
        path = os.path.join(workspace.run, "descriptions", f"{task.name}.{task.token}.txt")
        argv = command.filled(self._job.command, task.name, prompt, path)
        inline = prompt.encode()[: command.MAX_INLINE_BYTES].decode(errors="ignore")
        env = environment() | {
            "AGENTBUS_DIR": workspace.folder,
            "AGENTBUS_AGENT": session.agent,
            "AGENTBUS_TASK": task.name,
            "AGENTBUS_TOKEN": str(task.token),
            "AGENTBUS_TURN": self.turn,
            "AGENTBUS_ATTEMPT": str(task.attempts),
            "AGENTBUS_DESCRIPTION": inline,
            "AGENTBUS_DESCRIPTION_FILE": path,
            **({"PWD": task.worktree} if task.worktree else {}),
        }
        argv[0] = command.program(argv[0], task.worktree) or argv[0]
        write_atomically(path, [prompt.encode()], scratch=workspace.run, sync=False)
        try:
            with logs.appending(session, task.name) as log:
                streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
                try:
                    tree = Tree(argv, cwd=task.worktree, env=env, **streams)
                except OSError as error:
                    raise command.not_started(argv[0], error) from None
            with tree:
                yield tree
                tree.stop()  # what it left running would go on editing
        finally:
            with suppress(OSError):
                os.unlink(path)

    def _watch(self, tree: Tree) -> Ending | None:
        limit, used, paused = self._job.timeout, 0.0, False
        heard = before = time.monotonic()
        while (status := tree.wait(TICK_SECONDS)) is None:
            now = time.monotonic()
            used, before = used + (0 if paused else now - before), now
            if limit is not None and used > limit:
                return Ending(FAILED, f"the command ran past its limit of {limit:g}s")
            try:
                if ending := self._order():
                    return ending
                heard = now
                if paused != (self._post.control(self._task.name) is not None):
                    paused = not paused
                    tree.signal(signal.SIGSTOP if paused else signal.SIGCONT)
                self._post.reach(controls.PAUSED if paused else controls.RUNNING)
            except UnavailableError:
                if now - heard > self._job.lease:  # by now, others may have taken it
                    return Ending(STOPPED, "its supervisor was cut off from the bus")
        failure = processes.describe(status)
        return Ending(FAILED, f"the command {failure}") if failure else None

    def _hand_in(self) -> Ending:
        session = self._session
        task = records.load(session, self._task.name)
        holding.require_worker(session, task, self._task.token)
        changed = True
        if task.state in WORKERS_TURN and task.worktree:
            git = Git(task.worktree)
            leftovers.commit(git, task, self._conflicts)
            changed = bool(git.rebasing()) or not git.contains(
                worktrees.target_tip(session, git, task), "HEAD"
            )
            if review.owes_changes(task) and git.commit_of("HEAD") == task.commit:
                return Ending(FAILED, "the changes that were asked for were not made", at_once=True)
        why_blocked = reporting.why_blocked(task)
        if task.state in WORKERS_TURN:
            if why_blocked:  # what an agent hands in while it is stuck is not merged unseen
                reporting.require_review(session, task.name)
            finishing.done(session, task.name, token=task.token, rebase=True)
        elif task.state == APPROVED and not task.needs_review:
            finishing.merge_unreviewed(session, task)
        return Ending(FINISHED, why_blocked or (None if changed else UNCHANGED))
