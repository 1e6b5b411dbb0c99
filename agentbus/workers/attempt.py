"""Make one attempt at one task. This is the whole path of `work` and `run`, from top to bottom."""

from __future__ import annotations

from agentbus.errors import AgentBusError
from agentbus.tasks.task import Task
from agentbus.workers.outcomes import AttemptEnded
from agentbus.workers.stages import finish, hand_in, judge, prepare, run
from agentbus.workers.stages.context import Attempt
from agentbus.workers.stages.take import Source
from agentbus.workers.supervisor import Supervisor


def attempt_next_task(supervisor: Supervisor, source: Source) -> Task | None:
    """Take a task, run the command on it, and hand in its work if the command did well.

    Return the task as the attempt has left it, or None if the source has no task left. Any stage
    can end the attempt early by raising `AttemptEnded`.
    """
    retry = supervisor.retry_through_outage

    # 1. Take a task, and its lease.
    task = retry(source.take)
    if task is None:
        return None
    attempt = Attempt.begin(supervisor, task, keeps_task=source.keeps_task)

    try:
        # 2. Prepare the worktree and the prompt.
        retry(prepare.wait_for_client, attempt)
        instructions = retry(prepare.worktree_and_prompt, attempt)
        retry(prepare.wait_while_paused, attempt)

        # 3. Run the command. It runs once more if a client cannot resume its conversation.
        result = run.run_command(attempt, instructions)
        if run.conversation_is_unusable(attempt, result):
            result = run.run_command(attempt, instructions)

        # 4. Judge how the command ended, and then what it did to the worktree.
        judge.require_success(attempt, result)
        retry(judge.commit_and_judge_work, attempt)

        # 5. Hand the work in. A task that needs no review goes on to the merge queue.
        outcome = retry(hand_in.hand_in, attempt)
    except AttemptEnded as early:
        outcome = early.outcome
    except (AgentBusError, OSError) as error:
        outcome = judge.outcome_of_error(attempt, error)

    # Whatever has happened, store what it means for the task.
    return finish.finish(attempt, outcome)
