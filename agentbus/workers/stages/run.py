"""Stage 3: run the command, and watch it until it exits or must be stopped."""

from __future__ import annotations

import signal
import time

from agentbus.errors import UnavailableError
from agentbus.record import Record
from agentbus.system import process_tree
from agentbus.system.process_tree import ProcessTree
from agentbus.tasks import controls
from agentbus.tasks.queue import client_holds
from agentbus.workers import launch
from agentbus.workers.client_run import ClientRun
from agentbus.workers.launch import Instructions
from agentbus.workers.outcomes import Ended, Outcome, failed, stopped
from agentbus.workers.output import Output
from agentbus.workers.stages.context import TICK_SECONDS, Attempt

# Plain text output does not show whether the model has answered. A client that is at its usage
# limit gives up in less time than this, so one that runs for longer is taken to work.
_SILENT_PROBE_SECONDS = 240


class Result(Record):
    """A result says how one run of the command ended."""

    failure: Outcome | None
    """This is None if the command passed."""
    exited: bool
    """The command exited by itself, and was not stopped by its supervisor."""


def run_command(attempt: Attempt, instructions: Instructions) -> Result:
    """Run the command to its end. A client resumes the task's conversation, if there is one."""
    session, task, client = attempt.session, attempt.task, attempt.client_run
    conversation = client.begin() if client else None
    with client.new_output() if client else Output(session, task.name) as output:
        try:
            with launch.started(
                session, attempt.job, task, instructions, output, conversation
            ) as tree:
                attempt.mark_started()
                end = _watch(attempt, tree, output)
        finally:
            output.finish()
    if isinstance(end, Outcome):
        return Result(failure=client.after_stop(end) if client else end, exited=False)
    if client:
        return Result(failure=client.after_exit(end), exited=True)
    how = process_tree.describe(end)
    return Result(failure=failed(f"the command {how}") if how else None, exited=True)


def conversation_is_unusable(attempt: Attempt, result: Result) -> bool:
    """Return whether the client should run again, because it could not resume its conversation.

    A resumed run that fails before the model has answered makes us forget the conversation. If the
    run was stopped at a time limit, the new conversation is left to the next attempt.
    """
    client, failure = attempt.client_run, result.failure
    if not (client and client.resumed and failure and failure.ended == Ended.FAILED):
        return False
    if client.reader.answered:
        return False
    client.forget_conversation()
    if result.exited:
        attempt.log(f"starting a new conversation, since {failure.reason}")
    return result.exited


def _watch(attempt: Attempt, tree: ProcessTree, output: Output) -> int | Outcome:
    """Return the command's exit status, or else the reason why it must be stopped."""
    job, paused, activity = attempt.job, False, output.look()
    running_for = active_at = 0.0  # These are seconds since the start, without the pauses.
    bus_seen_at = before = time.monotonic()
    while (status := tree.wait(TICK_SECONDS)) is None:
        now = time.monotonic()
        running_for, before = running_for + (0 if paused else now - before), now
        if activity != (activity := output.look()):
            active_at = running_for
        if job.timeout is not None and running_for > job.timeout:
            return failed(f"the command ran past its limit of {job.timeout:g}s")
        if job.idle_timeout is not None and running_for - active_at > job.idle_timeout:
            who = job.client_name or "the command"
            return failed(f"{who} printed nothing for {job.idle_timeout:g}s")
        try:
            if outcome := attempt.reason_to_stop():
                return outcome
            bus_seen_at = now
            if paused != attempt.is_paused():
                paused = not paused
                tree.signal(signal.SIGSTOP if paused else signal.SIGCONT)
            attempt.supervisor.report_state(controls.PAUSED if paused else controls.RUNNING)
            if attempt.client_run:
                _follow_client(attempt, attempt.client_run, running_for)
        except UnavailableError:
            if now - bus_seen_at > job.lease:  # By now, another worker may have taken the task.
                return stopped("its supervisor was cut off from the bus")
    return status


def _follow_client(attempt: Attempt, client: ClientRun, seconds: float) -> None:
    """Store the conversation's id, and end a hold on the client as soon as the client works."""
    client.remember_conversation()
    reader = client.reader
    if reader.answered or (not reader.events and seconds > _SILENT_PROBE_SECONDS):
        client_holds.end_probe(attempt.session, client.name, passed=True)
