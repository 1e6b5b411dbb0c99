"""Running a coding client for one attempt, and judging the attempt by what the client reports."""

from __future__ import annotations

from collections.abc import Callable

from agentbus import usage
from agentbus.bus.session import Session
from agentbus.clients.reports import ClientProblem, OutputReader, ProblemKind, excerpt
from agentbus.clients.tables import Client
from agentbus.record import replace
from agentbus.system import process_tree
from agentbus.tasks.task import Task
from agentbus.usage import Usage
from agentbus.workers import conversations, logs
from agentbus.workers.conversations import Conversation
from agentbus.workers.outcomes import FAILED, STOPPED, Outcome
from agentbus.workers.output import ClientOutput, Output

Execute = Callable[[Output, str | None], Outcome | int]
"""Runs the client, resuming any given conversation. Returns its status, or why we ended it."""


class ClientRun:
    def __init__(self, session: Session, client: Client, task: Task) -> None:
        self._session, self._client, self._task = session, client, task
        self._conversation: Conversation | None = None
        self.reader = self._new_reader()
        self.used = Usage()

    def run(self, execute: Execute) -> Outcome | None:
        """Resume the task's conversation, or else start one. Return None if the client passed."""
        session, client, task = self._session, self._client, self._task.name
        if client.resume_args:
            self._conversation = conversations.load(session.workspace, task, client.name)
        if self._conversation:
            logs.remark(session, task, f"resuming the conversation {self._conversation.id}")
            outcome = self._run_once(execute)
            ending = self._judge(outcome)
            if self.reader.answered or ending is None or ending.kind != FAILED:
                return ending
            conversations.forget(session.workspace, task)
            if isinstance(outcome, Outcome):
                return ending
            logs.remark(session, task, f"starting a new conversation, since {ending.reason}")
            self.reader, self._conversation = self._new_reader(), None
        return self._judge(self._run_once(execute))

    def remember_conversation(self) -> None:
        """Store its id as soon as it is known, since this supervisor may be killed."""
        id, known = self.reader.conversation, self._conversation
        if id and self._client.resume_args and not (known and known.id == id):
            self._save(
                Conversation(client=self._client.name, id=id, used=known.used if known else Usage())
            )

    def _new_reader(self) -> OutputReader:
        return self._client.adapter.reader(self._session.clock, events=self._client.prints_events)

    def _run_once(self, execute: Execute) -> Outcome | int:
        readable, known = self._client.from_table, self._conversation
        with ClientOutput(self._session, self._task.name, self.reader, readable=readable) as output:
            try:
                return execute(output, known.id if known else None)
            finally:
                output.finish()

    def _judge(self, outcome: Outcome | int) -> Outcome | None:
        client, reader = self._client, self.reader
        if isinstance(outcome, Outcome):
            self._count_usage()
            # A client that is busy with retries is not idle through any fault of the task.
            trouble = reader.retrying if outcome.kind == FAILED else None
            return self._held_up(trouble) if trouble else outcome
        report = reader.report(outcome)
        self._count_usage()
        if not report.understood and (outcome == 0 or (outcome > 0 and reader.activity_count)):
            warning = f"the output of {client.name} is not as expected, so its exit status counts"
            logs.remark(self._session, self._task.name, warning)
            self._session.warn(f"{warning}. See `agentbus logs {self._task.name} --raw`.")
        if report.failure is None:
            return None
        # The client may have taken such a description for an option.
        own_fault = self._task.description.startswith("-") and "{description}" in client.command
        if report.problem and not (own_fault and report.problem.kind == ProblemKind.UNUSABLE):
            return self._held_up(report.problem)
        if outcome < 0 or not report.failure:
            return Outcome(
                kind=FAILED, reason=f"{client.name} {process_tree.describe(outcome) or 'failed'}"
            )
        return Outcome(kind=FAILED, reason=f"{client.name} failed: {report.failure}")

    def _held_up(self, trouble: ClientProblem) -> Outcome:
        trouble = replace(trouble, message=excerpt(trouble.message))
        reason = f"{self._client.name} could not go on: {trouble.message}"
        return Outcome(kind=STOPPED, reason=reason, trouble=trouble)

    def _count_usage(self) -> None:
        self.remember_conversation()
        known = self._conversation
        own, whole = conversations.usage_of_run(self.reader, known.used if known else Usage())
        self.used = usage.total([self.used, own])
        if known:
            self._save(replace(known, used=whole))

    def _save(self, conversation: Conversation) -> None:
        self._conversation = conversation
        conversations.save(self._session.workspace, self._task.name, conversation)
