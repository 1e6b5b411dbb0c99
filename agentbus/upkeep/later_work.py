"""After a restore: keeping the tasks that have moved on since the backup from being done twice."""

from __future__ import annotations

from typing import NamedTuple

from agentbus.bus.session import Session
from agentbus.git import Git
from agentbus.history.archive import everything
from agentbus.names import some_of
from agentbus.tasks import controls, readiness, records, states, transitions, worktrees
from agentbus.tasks.records import Task
from agentbus.tasks.states import COMPLETED

_RUNNABLE = (states.QUEUED, *states.WORKERS_TURN)


class _Later(NamedTuple):
    """The last that the log says of a task."""

    state: str | None = None
    commit: str | None = None


def reconcile(session: Session, backed_up_through: int) -> None:
    later = _read(session, backed_up_through)
    tasks, git = records.find_many(session, list(later)), worktrees.find_repository(session)
    merged = {name: task for name, task in tasks.items() if _has_landed(git, task, later[name])}
    paused = [
        task
        for name, task in tasks.items()
        if task.state in _RUNNABLE and later[name].state not in _RUNNABLE and name not in merged
    ]
    with session.store.transaction():
        for name, task in merged.items():
            _complete(session, name, later[name].commit or task.commit)
        for task in paused:
            pause = controls.Control(controls.TASK, task.name, controls.PAUSED, session.agent)
            controls.put(session.store, pause)
            readiness.reconsider(session.store, "task_id = ?", (task.name,))
    reports = {
        "merged after the backup, and still COMPLETED: {}.": list(merged),
        "paused, since the log has them further on: {}. Look, then `resume` or `cancel` each.": [
            f"{task.name} ({later[task.name].state})" for task in paused
        ],
        "made after the backup, and now only in the log: {}. Add again those still wanted.": [
            name for name in later if name not in tasks and later[name].state not in states.ENDED
        ],
        "without their branch in this repository: {}. Is the backup of another one?": (
            _branchless(session, git)
        ),
    }
    for report, names in reports.items():
        if names:
            session.warn(f"tasks {report.format(some_of(names))}")


def _read(session: Session, after: int) -> dict[str, _Later]:
    later: dict[str, _Later] = {}
    for each in everything(session, after, "type IN ('state_change', 'task_done')"):
        if each.correlation_id and isinstance(each.payload, dict):
            known = later.get(each.correlation_id, _Later())
            state, commit = each.payload.get("to"), each.payload.get("commit")
            if each.type == "task_done":
                known = known._replace(commit=commit if isinstance(commit, str) else None)
            elif isinstance(state, str) and state in states.TRANSITIONS:
                known = known._replace(state=state)
            later[each.correlation_id] = known
    return {name: each for name, each in later.items() if each.state}


def _has_landed(git: Git | None, task: Task, later: _Later) -> bool:
    """The log alone is not enough: the repository may have gone back in time as well."""
    if later.state != COMPLETED or task.state == COMPLETED:
        return False
    if task.target is None:
        return True
    commit = git and git.commit_of(later.commit or task.commit or "")
    return bool(git and commit and git.contains(f"refs/heads/{task.target}", commit))


def _complete(session: Session, name: str, commit: str | None) -> None:
    """With no state_change, since the log has that already."""
    task = records.load(session, name)._replace(
        state=COMPLETED, commit=commit, last_command="merge", reason="merged after the backup"
    )
    transitions.save(session, task)
    transitions.follow_up(session, task)


def _branchless(session: Session, git: Git | None) -> list[str]:
    if git is None or session.store.shared:  # a shared bus has branches on other hosts
        return []
    present = set(git.branches())
    begun = records.select(session, "worktree IS NOT NULL AND state NOT IN (?, ?, ?)", states.ENDED)
    return [
        task.name for task in begun if task.state != states.QUEUED and task.branch not in present
    ]
