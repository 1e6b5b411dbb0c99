"""Find the files that the branches of several open tasks change, since those may conflict."""

from __future__ import annotations

from agentbus.bus.session import Session
from agentbus.record import PublicRecord
from agentbus.store.base import placeholders
from agentbus.tasks import states, task_rows
from agentbus.tasks.git import worktrees

_MOST_BRANCHES = 40  # Each branch costs a run of git.


class Overlap(PublicRecord):
    """Each of these tasks changes all of these files."""

    tasks: tuple[str, ...]
    files: list[str]


def find(session: Session) -> list[Overlap]:
    """Return the overlaps among the oldest open tasks that have a branch."""
    under_way = states.UNDER_WAY
    condition = f"branch IS NOT NULL AND state IN ({placeholders(under_way)})"
    tasks = task_rows.select(session, condition, under_way, f"number LIMIT {_MOST_BRANCHES}")
    git = worktrees.find_repository(session) if len(tasks) > 1 else None
    changers: dict[str, list[str]] = {}
    for task in tasks:
        span = f"refs/heads/{task.target}...refs/heads/{task.branch}"
        changed = git and git.attempt("diff", "--name-only", "--no-renames", "-z", span, "--").out
        for file in filter(None, (changed or "").split("\0")):
            changers.setdefault(file, []).append(task.name)
    shared: dict[tuple[str, ...], list[str]] = {}
    for file, names in changers.items():
        if len(names) > 1:
            shared.setdefault(tuple(names), []).append(file)
    return [Overlap(tasks=names, files=files) for names, files in shared.items()]
