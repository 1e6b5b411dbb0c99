"""After a restore, keep the tasks that have progressed since the backup from being done twice."""

from __future__ import annotations

import re
from collections import defaultdict
from contextlib import suppress

from agentbus.bus.session import Session
from agentbus.errors import GitError, some_of
from agentbus.history.archive import all_messages
from agentbus.record import Record, replace
from agentbus.store.base import placeholders
from agentbus.system.commit_text import TASK_TRAILER
from agentbus.system.git import Git
from agentbus.tasks import controls, readiness, states, task_rows, transitions
from agentbus.tasks.git import merged_work, remote, request_log, worktrees
from agentbus.tasks.states import ENDED, TaskState
from agentbus.tasks.task import LOG_ONLY, BranchTask, Task

_RUNNABLE = (TaskState.QUEUED, *states.WITH_WORKER)

_KEPT = "merged after the backup, and still COMPLETED: {}."
_PAUSED = (
    "paused, because they had progressed after the backup: {}. "
    "Check each, then `resume` or `cancel` it."
)
_UNAPPROVED = "IN_REVIEW again, because their approval was withdrawn after the backup: {}."
_UNDONE = "returned from a later state to their state in the backup: {}."
_UNKNOWN = (
    "made after the backup, and now only in the log: {}. Add those that you still want again. "
    "`spawn NAME --branch BRANCH` continues work that was begun."
)
_BRANCHLESS = "without their branch in this repository: {}. Is the backup from another repository?"


class _LastKnown(Record):
    """This is a task's latest state and commit, according to the log or to git."""

    state: str = ""
    commit: str | None = None


def reconcile(session: Session, backed_up_through: int) -> None:
    """Compare the restored tasks with what happened after the backup, and warn of differences.

    A task that was merged is completed again. One that a worker would redo is paused, and one whose
    approval was withdrawn goes back to review. `backed_up_through` is the backup's last seq.
    """
    git = worktrees.find_repository(session)
    later = _logged(session, backed_up_through)
    targets = _Targets(session, git) if git else None
    for name in _merged_in_git(session, targets) if targets else ():
        if later.get(name, _LastKnown()).state != TaskState.COMPLETED:
            later[name] = _LastKnown(state="merged in git")
    tasks = task_rows.find_many(session, list(later))
    merged = _confirmed_merges(targets, tasks, later)
    reports: dict[str, list[str]] = defaultdict(list)
    with session.store.transaction():
        for name, known in later.items():
            # The task is read again, because completing one task can change another.
            task = task_rows.find(session, name)
            if task is None:
                reports[_UNKNOWN] += [] if known.state in ENDED else [name]
            elif name in merged:
                _complete(session, replace(task, commit=known.commit or task.commit))
                reports[_KEPT].append(name)
            elif report := _stop_unattended_work(session, task, known.state):
                reports[report].append(f"{name} ({known.state})")
        _keep_requests(session, backed_up_through)
    reports[_BRANCHLESS] = _branchless(session, git)
    for report, names in reports.items():
        if names:
            session.warn(f"tasks {report.format(some_of(names))}")


def _logged(session: Session, after: int) -> dict[str, _LastKnown]:
    """Return the latest state and commit of each task that changed state after seq `after`."""
    later: dict[str, _LastKnown] = {}
    for each in all_messages(session, after, "type IN ('state_change', 'task_done')"):
        if each.correlation_id and isinstance(each.payload, dict):
            known = later.get(each.correlation_id, _LastKnown())
            state, commit = each.payload.get("to"), each.payload.get("commit")
            if each.type == "task_done":
                known = replace(known, commit=commit if isinstance(commit, str) else None)
            elif isinstance(state, str) and state in states.TRANSITIONS:
                known = replace(known, state=state)
            later[each.correlation_id] = known
    return {name: each for name, each in later.items() if each.state}


class _Targets:
    """This finds tasks' work in their targets, both in this clone and on the remote."""

    def __init__(self, session: Session, git: Git) -> None:
        self._session, self._git = session, git
        self._known: dict[str, list[str]] = {}

    def tips(self, task: BranchTask) -> list[str]:
        """Return the target's commit here, and that on the remote if it can be reached."""
        if (target := task.target) not in self._known:
            origin, theirs = remote.of_target(self._session, self._git, task), None
            with suppress(GitError):
                theirs = origin.tip(target) if origin else None
            self._known[target] = list({*filter(None, (self._git.tip(target), theirs))})
        return self._known[target]

    def named(self, *revisions: str) -> dict[str, int]:
        """Return the tasks that merge and squash commits name, with the time of the latest."""
        wanted = (f"--grep=^{TASK_TRAILER}: ", "--grep=^Merge task ")
        shown = ("--no-show-signature", "--reverse", "-z", "--format=%ct %B")
        merged_at = {}
        for entry in self._git.attempt("log", *wanted, *shown, *revisions, "--").entries:
            time, _, text = entry.partition(" ")
            # Format 7 named the task in the subject. A forge may add lines below the trailer.
            names = re.findall(rf"^{TASK_TRAILER}: (\S+)\s*$", text, re.MULTILINE)
            for name in names or re.findall(r"\AMerge task (\S+)$", text, re.MULTILINE):
                merged_at[name] = int(time)
        return merged_at

    def have(self, task: BranchTask) -> bool:
        """Return whether the target has the work of the task's commit, however it was merged."""
        tips = self.tips(task)
        with suppress(GitError):
            if task.commit and self._git.commit_of(task.commit):
                return any(merged_work.find(self._session, self._git, task, tip) for tip in tips)
            # After a squash, git's garbage collection removes the task's own commits.
            return bool(tips) and _is_named(task, self.named(*tips))
        return False

    def have_copy(self, task: BranchTask) -> bool:
        """Return whether the target has the task's work under other ids, as after a rebase."""
        git = self._git
        commit = git.tip(task.branch) or task.commit
        return commit is not None and any(
            not git.contains(tip, commit) and merged_work.arrival(git, commit, tip)
            for tip in self.tips(task)
        )


def _is_named(task: Task, merged_at: dict[str, int]) -> bool:
    return merged_at.get(task.name, -1) >= task.created_at_ms // 1000


def _merged_in_git(session: Session, targets: _Targets) -> list[str]:
    """Return the runnable tasks that git shows as merged, in case the log is lost too.

    A commit could be of a task with the same name on another bus. So these tasks are only paused,
    and never completed.
    """
    runnable = task_rows.select(session, f"state IN ({placeholders(_RUNNABLE)})", _RUNNABLE)
    tasks = [task for task in runnable if isinstance(task, BranchTask)]
    tips = {tip for task in tasks for tip in targets.tips(task)}
    merged_at = targets.named("--branches", *tips) if tasks else {}
    return [
        task.name
        for task in tasks
        if _is_named(task, merged_at) or (task.worktree and targets.have_copy(task))
    ]


def _confirmed_merges(
    targets: _Targets | None, tasks: dict[str, Task], later: dict[str, _LastKnown]
) -> set[str]:
    """Return the tasks that the log shows as merged, and whose work is in their target.

    The log alone is not enough, because the repository may have been restored as well.
    """

    def is_in_target(task: Task) -> bool:
        handed_in = replace(task, commit=later[task.name].commit or task.commit)
        return bool(targets and isinstance(handed_in, BranchTask) and targets.have(handed_in))

    merged_in_log = [
        t
        for t in tasks.values()
        if t.state != TaskState.COMPLETED and later[t.name].state == TaskState.COMPLETED
    ]
    found = [task for task in merged_in_log if task.target is None or is_in_target(task)]
    merged: set[str] = set()
    # A stacked task counts as merged if its base is, since the base's rebase changed its commits.
    while found:
        merged.update(task.name for task in found)
        bases = {task.branch for task in found}
        found = [task for task in merged_in_log if task.target in bases and task.name not in merged]
    return merged


def _keep_requests(session: Session, after: int) -> None:
    """Log again the pull requests from after seq `after`, so that none is opened twice."""
    threads = defaultdict(list)
    for each in all_messages(session, after, f"type IN ('{request_log.TYPE}', 'state_change')"):
        threads[each.correlation_id or ""].append(each)
    for name, thread in threads.items():
        request = request_log.among(thread)
        if request.status and (task := task_rows.find(session, name)):
            payload = {"status": request.status, "url": request.url}
            transitions.send(session, task, request_log.TYPE, LOG_ONLY, payload)


def _complete(session: Session, task: Task) -> None:
    """Complete a task without logging a `state_change`, which the log already has."""
    task = replace(
        task, state=TaskState.COMPLETED, last_command="merge", reason="merged after the backup"
    )
    transitions.save(session, task)
    transitions.follow_up(session, task)


def _stop_unattended_work(session: Session, task: Task, later: str) -> str | None:
    """Keep a task from being run or merged unattended, and return the warning for it, if any."""
    if task.state == later or (task.state in _RUNNABLE and later in _RUNNABLE):
        return None
    if task.state in _RUNNABLE:
        pause = controls.Control(
            scope=controls.TASK, name=task.name, desired=controls.PAUSED, requested_by=session.agent
        )
        controls.put(session.store, pause)
        readiness.update(session.store, "task_id = ?", (task.name,))
        return _PAUSED
    if task.state in (TaskState.IN_REVIEW, TaskState.APPROVED) and later != TaskState.COMPLETED:
        reason = f"it was {later} after the backup"
        task = transitions.require_review(session, task, reason)  # No supervised reviewer gets it.
        if task.state == TaskState.APPROVED:
            transitions.move(session, task, TaskState.IN_REVIEW, "restore", reason=reason)
            return _UNAPPROVED
    return _UNDONE


def _branchless(session: Session, git: Git | None) -> list[str]:
    """Return the open tasks that have a worktree, but whose branch is not in the repository."""
    if git is None or session.store.shared:  # A shared bus has branches on other hosts.
        return []
    present = set(git.branches())
    begun = task_rows.select(session, "worktree IS NOT NULL AND state NOT IN (?, ?, ?)", ENDED)
    return [
        task.name for task in begun if task.state != TaskState.QUEUED and task.branch not in present
    ]
