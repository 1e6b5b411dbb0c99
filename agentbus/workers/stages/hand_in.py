"""Stage 5: hand in the work, as the worker's own `agentbus done` would."""

from __future__ import annotations

from agentbus.tasks import fencing, task_rows
from agentbus.tasks.lifecycle import done, merge, progress
from agentbus.tasks.states import WITH_WORKER, TaskState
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
    is_queued = now.state == TaskState.APPROVED and not now.needs_review
    if is_queued and attempt.keeps_task:  # `run` waits for the outcome.
        merge.merge(session, task.name, None)
    reason = task.note if task.just_blocked and task.note else attempt.remark
    reason = "; ".join(filter(None, [reason, to_review]))
    return Outcome(
        ended=Ended.HANDED_IN, reason=reason, merges_later=is_queued and not attempt.keeps_task
    )
