"""Stage 5: hand in the work, as the worker's own `agentbus done` would."""

from __future__ import annotations

from agentbus.bus.session import Session
from agentbus.settings import MERGE_CHECK
from agentbus.tasks import fencing, task_rows
from agentbus.tasks.git import worktrees
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.lifecycle import done, merge, progress
from agentbus.tasks.states import WITH_WORKER, TaskState
from agentbus.tasks.task import BranchTask, Task
from agentbus.workers.outcomes import Ended, Outcome
from agentbus.workers.stages.context import Attempt


def hand_in(attempt: Attempt) -> Outcome:
    """Rebase the work and ask for its review, or have it merged if the task needs no review.

    The command or an earlier supervisor may have done a part of this, and that part is skipped.
    """
    session = attempt.session
    task = task_rows.reload(session, attempt.task)
    fencing.require_worker(session, task, attempt.task.token)
    to_review = None
    # New feedback means that a reviewer has sent the task back since its work was judged.
    if task.state in WITH_WORKER and attempt.judged and task.feedback == attempt.judged.feedback:
        if task.just_blocked:  # The work of an agent that is stuck is never merged unseen.
            progress.require_review(session, task.name)
        now = done.hand_in(
            session, task.name, token=task.token, rebase=True, suspects=attempt.suspects
        )
        to_review = now.reason if now.state == TaskState.IN_REVIEW else None
    now = task_rows.reload(session, task)
    is_queued = False
    if now.state == TaskState.APPROVED and not now.needs_review:
        is_queued = not attempt.keeps_task and _has_check(session, now)
        if not is_queued:
            merge.merge(session, task.name, None)
    reason = task.note if task.just_blocked and task.note else attempt.remark
    return Outcome(
        ended=Ended.HANDED_IN,
        reason="; ".join(filter(None, [reason, to_review])),
        merges_later=is_queued,
    )


def _has_check(session: Session, task: Task) -> bool:
    """Return whether the task's merge will run a check.

    A merge without one is quick, so its worker waits, and starts the next task from the result.
    """
    if not isinstance(task, BranchTask):
        return False
    git = worktrees.repository(session, task)
    tip = worktrees.target_tip(session, git, task)
    return bool(TargetSettings(session, git, task, tip).get(MERGE_CHECK))
