"""Handing in the work of a command that has passed, unless it turns out to have done nothing."""

from __future__ import annotations

from pathlib import Path

from agentbus.bus.session import Session
from agentbus.clients.reports import OutputReader, excerpt
from agentbus.errors import some_of
from agentbus.record import Record
from agentbus.system.files import write_atomically
from agentbus.system.git import Git
from agentbus.tasks import fencing, task_rows
from agentbus.tasks.git import worktrees
from agentbus.tasks.lifecycle import done, progress, review
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import Task
from agentbus.workers import leftovers
from agentbus.workers.outcomes import FAILED, FINISHED, Outcome


class Start(Record):
    """The worktree, as the command found it."""

    conflicts: leftovers.Stamps
    tree: str | None = None
    untouched_tree: str | None = None
    """Its files before any client ran, with what `spawn.setup` has left uncommitted."""


def start_of(session: Session, task: Task, conflicts: list[str], *, by_client: bool) -> Start:
    git = Git(task.worktree or "")
    stamps = leftovers.stamps(git.path, conflicts)
    if not by_client:
        return Start(conflicts=stamps)
    tree = git.tree_with_edits("HEAD") if git.uncommitted() else git.run("rev-parse", "HEAD^{tree}")
    kept = Path(session.workspace.attempts_of(task.name), "untouched-tree")
    if not kept.exists() and git.contains(worktrees.target_tip(session, git, task), "HEAD"):
        write_atomically(str(kept), [tree.encode()], scratch=session.workspace.run, sync=False)
    return Start(
        conflicts=stamps, tree=tree, untouched_tree=kept.read_text() if kept.exists() else None
    )


def hand_in(session: Session, taken: Task, start: Start, reader: OutputReader | None) -> Outcome:
    """`reader` has the report of a coding client. It is None for a plain command."""
    task = task_rows.load(session, taken.name)
    fencing.require_worker(session, task, taken.token)
    remark = None
    if task.state in WITH_WORKER and task.worktree:
        git = Git(task.worktree)
        leftovers.commit(git, task, start.conflicts)
        target = worktrees.target_tip(session, git, task)
        if reader is None:
            if review.owes_changes(task) and git.commit_of("HEAD") == task.commit:
                return Outcome(
                    kind=FAILED,
                    reason="the changes that were asked for were not made",
                    at_once=True,
                )
            if not git.rebasing() and git.contains(target, "HEAD"):
                remark = "the command changed nothing"
        elif git.current_branch() == task.branch:
            tree = git.run("rev-parse", "HEAD^{tree}")
            unchanged = tree == start.untouched_tree or _has_nothing_new(git, task, target)
            denied = excerpt(some_of(reader.denied))
            # What an earlier attempt left half done must not pass for the work of this one.
            if reader.denied and (unchanged or tree == start.tree):
                return Outcome(
                    kind=FAILED, reason=f"the agent changed nothing, and was denied {denied}"
                )
            if reader.denied:
                session.warn(f"{task.name} is handed in, but its agent was denied {denied}.")
                remark = f"the agent was denied {denied}"
            if unchanged and not task.just_blocked:
                said = excerpt(reader.last_message, end=True) or "nothing"
                why = f"the agent changed nothing, and said: {said}"
                task = progress.blocked(session, task.name, why)
    if task.state in WITH_WORKER:
        if task.just_blocked:  # What an agent hands in while it is stuck is not merged unseen.
            progress.require_review(session, task.name)
        done.hand_in(session, task.name, token=task.token, rebase=True)
    elif task.state == TaskState.APPROVED and not task.needs_review:
        done.merge_unreviewed(session, task)
    return Outcome(kind=FINISHED, reason=task.note if task.just_blocked else remark)


def _has_nothing_new(git: Git, task: Task, target: str) -> bool:
    """Whether the branch changes no file, or has only what its reviewer has sent back."""
    if git.attempt("diff", "--quiet", f"{target}...HEAD").ok:
        return True
    if not (review.owes_changes(task) and task.commit):
        return False
    since = (f"{task.commit}...HEAD", f"^{target}")
    new = git.attempt("rev-list", "--right-only", "--cherry-pick", *since)
    return new.ok and not new.out
