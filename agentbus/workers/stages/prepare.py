"""Stage 2: get the worktree and the prompt ready, and wait until the command may start."""

from __future__ import annotations

from agentbus.journal import recording
from agentbus.journal.turns import Submission, TurnOrigin, TurnState
from agentbus.system.git import readable
from agentbus.tasks import controls
from agentbus.tasks.git import worktrees
from agentbus.tasks.lifecycle import done
from agentbus.tasks.queue import client_holds
from agentbus.tasks.task import BranchTask
from agentbus.workers import prompts
from agentbus.workers.launch import Instructions
from agentbus.workers.outcomes import AttemptEnded, stopped
from agentbus.workers.stages.context import TICK_SECONDS, Attempt
from agentbus.workers.starting_point import starting_point


def wait_for_client(attempt: Attempt) -> None:
    """Wait while there is a hold on the job's client.

    This is where `run` waits, since it keeps its task. `work` takes no task during a hold, so it
    waits here only for a hold that began a moment ago.
    """
    session, client, warned = attempt.session, attempt.job.client_name, False
    while client:
        hold = client_holds.blocking(session, client)
        if hold is None and client_holds.admit(session, client, attempt.job.lease):
            return
        if outcome := attempt.reason_to_stop():
            raise AttemptEnded(outcome)
        if hold and hold.needs_person:
            raise AttemptEnded(stopped(f"{client} is {hold.state}"))
        if hold and not warned:
            session.warn(f"{attempt.task.name} waits: {hold.text}")
            warned = True
        attempt.supervisor.stop.wait(TICK_SECONDS)


def worktree_and_prompt(attempt: Attempt) -> Instructions:
    """Make the worktree, store the prompt in the journal, and return what the command is told."""
    session, task, client = attempt.session, attempt.task, attempt.job.client
    worktrees.ensure_worktree(session, task)
    conflicts: list[str] = []
    if isinstance(task, BranchTask) and (git := worktrees.checkout(task)):
        committer = worktrees.committer_of(session, task, git)
        files = done.reopen_conflicts(committer) if task.attempts > 1 or task.commit else []
        attempt.start = starting_point(committer, files, for_client=client is not None)
        conflicts = [readable(each) for each in files]
    description = prompts.description(task, conflicts)
    prompt = prompts.framed(task, conflicts) if client and client.from_table else description
    submission = Submission(
        prompt=prompt,
        agent=session.agent,
        origin=TurnOrigin.SUPERVISED,
        workspace=task.worktree,
        task=task.name,
    )
    recording.submit(session, submission, attempt.turn)

    def start_turn() -> None:
        attempt.supervisor.record(turn_id=attempt.turn)
        recording.mark(session, attempt.turn, TurnState.WORKER_STARTED)

    session.store.transact(start_turn)
    variables = {"AGENTBUS_TOKEN": str(task.token), "AGENTBUS_ATTEMPT": str(task.attempts)}
    return Instructions(
        turn=attempt.turn, description=description, prompt=prompt, variables=variables
    )


def wait_while_paused(attempt: Attempt) -> None:
    """Wait for `resume` if the task or its supervisor is paused."""
    while not (outcome := attempt.reason_to_stop()):
        if not attempt.is_paused():
            return
        if attempt.supervisor.report_state(controls.PAUSED):
            attempt.session.warn(f"{attempt.task.name} is paused, and waits for `agentbus resume`.")
        attempt.supervisor.stop.wait(TICK_SECONDS)
    raise AttemptEnded(outcome)
