"""Move tasks from `spawn` to `merge`, and report on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from agentbus.api.handle import optional
from agentbus.api.leases import Leases
from agentbus.clock import Duration, positive_seconds
from agentbus.errors import AgentBusError
from agentbus.store.base import Page

if TYPE_CHECKING:
    from agentbus.tasks.task import Task
    from agentbus.tasks.views.diffs import Diff
    from agentbus.tasks.views.fleet import Fleet
    from agentbus.tasks.views.merge_queue import MergeQueue
    from agentbus.tasks.views.report import Report
    from agentbus.tasks.views.status import Board, Mailbox, TaskDetail, TaskStatus


class Tasks(Leases):
    """These are the methods of `Bus` for the task lifecycle."""

    def spawn(
        self,
        task: str,
        description: str = "",
        *,
        to: str | None = None,
        from_ref: str | None = None,
        into: str | None = None,
        branch: str | None = None,
        worktree: bool = True,
        review: bool = True,
        command: Sequence[str] | None = None,
        client: str | None = None,
    ) -> Task:
        """Create a task with its branch and worktree, and assign it to a worker.

        With `command` or `client`, a supervisor runs that on the task in the background.
        """
        from agentbus.tasks.git.placement import Placement
        from agentbus.tasks.lifecycle.spawn import spawn

        session, where = self.session, Placement(start=from_ref, target=into, branch=branch)
        if command is None and client is None:
            return spawn(session, task, description, to, where, worktree=worktree, review=review)
        from agentbus.workers import detached

        arguments = detached.checked(session, command, client)
        made = spawn(session, task, description, to, where, worktree=worktree, review=review)
        detached.start(session, made, arguments)
        return made

    def start(
        self,
        task: str | None = None,
        *,
        take_over: bool = False,
        token: int | None = None,
        lease: Duration | None = None,
    ) -> Task:
        """Take the task's lease, and move it to WORKING."""
        from agentbus.tasks.lifecycle.start import start

        length = optional(positive_seconds, lease)
        started = start(self.session, task, take_over=take_over, token=token, lease=length)
        self._reschedule_heartbeats()
        return started

    def done(
        self, task: str | None = None, *, skip_rebase: bool = False, token: int | None = None
    ) -> Task:
        """Rebase the committed work on its target, and ask for review."""
        from agentbus.tasks.lifecycle.done import done

        with self._notifying():
            return done(self.session, task, token=token, rebase=not skip_rebase)

    def approve(self, task: str | None = None, *, commit: str | None = None) -> Task:
        """Approve the commit under review. If `commit` is given, it must be that commit."""
        from agentbus.tasks.lifecycle import review

        return review.approve(self.session, task, commit)

    def request_changes(self, task: str | None, reason: str) -> Task:
        """Send the task back to its worker, with `reason` saying what to change."""
        from agentbus.tasks.lifecycle import review

        return review.request_changes(self.session, task, reason)

    def merge(self, task: str | None = None, *, check: str | None = None) -> Task:
        """Merge the approved commit, if the check passes on the merged tree.

        With the strategy `pull-request`, the task is still APPROVED while its request is open.
        """
        from agentbus.tasks.lifecycle.merge import merge

        with self._notifying():
            return merge(self.session, task, check)

    def merge_all(self, *, check: str | None = None) -> Iterator[tuple[Task, AgentBusError | None]]:
        """Merge the approved tasks while the caller iterates, and yield each with any error."""
        from agentbus.tasks.lifecycle.merge import merge_all

        with self._notifying():
            yield from merge_all(self.session, check)

    def fail(self, task: str | None, reason: str, *, token: int | None = None) -> Task:
        """End the task as FAILED. Its branch and worktree stay."""
        from agentbus.tasks.lifecycle import review

        with self._notifying():
            return review.fail(self.session, task, reason, token)

    def cancel(self, task: str | None = None, reason: str | None = None) -> Task:
        """End the task as CANCELLED. Its branch and worktree stay."""
        from agentbus.tasks.lifecycle import review

        return review.cancel(self.session, task, reason)

    def retry(self, task: str | None = None, *, to: str | None = None) -> Task:
        """Assign or queue a failed or cancelled task again, with its work so far."""
        from agentbus.tasks.lifecycle.retry import retry

        return retry(self.session, task, to)

    def retry_all(self) -> Iterator[tuple[Task, AgentBusError | None]]:
        """Retry each failed task or review while the caller iterates, and yield any error."""
        from agentbus.tasks.lifecycle.retry import retry_all

        return retry_all(self.session)

    def status(
        self,
        state: str | None = None,
        *,
        stale: bool = False,
        worker: str | None = None,
        key: str | None = None,
        limit: int = 0,
        offset: int = 0,
    ) -> list[TaskStatus]:
        """Return the status of each matching task, oldest first. `limit=0` means no limit."""
        from agentbus.tasks.views import status

        page = Page(limit=limit, offset=offset)
        return status.status(self.session, state, stale=stale, worker=worker, key=key, page=page)

    def board(self) -> Board:
        """Return the overview that `agentbus status` prints, read from one snapshot."""
        from agentbus.tasks.views import status

        return status.board(self.session)

    def merge_queue(self) -> MergeQueue:
        """Return the merge check that is running, and the tasks in the merge queue."""
        from agentbus.tasks.views import status

        return status.board_with_queue(self.session)[1]

    def fleet(self) -> Fleet:
        """Return the totals by state, liveness and host, and the relays' reports."""
        from agentbus.tasks.views import fleet

        store = self.session.store
        return store.read_in_snapshot(lambda: fleet.totals(store))

    def show(self, task: str | None = None) -> TaskDetail:
        """Return one task's status, with all messages about the task."""
        from agentbus.tasks.views import status

        return status.show(self.session, task)

    def diff(self, task: str | None = None, *, stat: bool = False) -> Diff:
        """Return what the task changes, also after its merge. With `stat`, leave out the patch."""
        from agentbus.tasks import task_rows
        from agentbus.tasks.views import diffs

        return diffs.of_task(self.session, task_rows.load(self.session, task), patch=not stat)

    def report(self, since: Duration | None = None) -> Report:
        """Return what needs a person, and what was merged or lost since `since`, by default 24h."""
        from agentbus.tasks.views.report import report

        return report(self.session, since)

    def prime(self) -> str:
        """Return a short guide for an agent: its name, its task and the main commands."""
        from agentbus.tasks.views import guide

        return guide.prime(self.session)

    def mailboxes(self) -> list[Mailbox]:
        """Return the agents that have unacked messages or dead letters."""
        from agentbus.tasks.views import status

        return status.mailboxes(self.session)
