"""Follow a coding client through one attempt: its conversation, its usage and its report."""

from __future__ import annotations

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
from agentbus.workers.outcomes import Ended, Outcome, failed, stopped
from agentbus.workers.output import ClientOutput


class ClientRun:
    """An attempt with a client has one of these. The client may run twice within the attempt."""

    def __init__(self, session: Session, client: Client, task: Task) -> None:
        self._session, self._client, self._task = session, client, task
        self._conversation: Conversation | None = None
        self._may_resume = bool(client.resume_args)
        self.name = client.name
        self.reader = self._new_reader()
        self.resumed = False
        """The latest run went on with the conversation of an earlier attempt."""
        self.used = Usage()

    def begin(self) -> str | None:
        """Get ready for a run, and return the id of the conversation that it should resume."""
        workspace, task = self._session.workspace, self._task.name
        known = conversations.load(workspace, task, self.name) if self._may_resume else None
        self.reader, self._conversation, self.resumed = self._new_reader(), known, bool(known)
        if known:
            logs.remark(self._session, task, f"resuming the conversation {known.id}")
        return known.id if known else None

    def new_output(self) -> ClientOutput:
        """Open the files through which the client's output reaches the reader and the logs."""
        readable = self._client.from_table
        return ClientOutput(self._session, self._task.name, self.reader, readable=readable)

    def remember_conversation(self) -> None:
        """Store the conversation's id as soon as it is known, since we may be killed."""
        id, known = self.reader.conversation, self._conversation
        if id and self._client.resume_args and not (known and known.id == id):
            self._save(Conversation(client=self.name, id=id, used=known.used if known else Usage()))

    def forget_conversation(self) -> None:
        """Make the next run start a new conversation."""
        conversations.forget(self._session.workspace, self._task.name)
        self._may_resume = False

    def after_stop(self, outcome: Outcome) -> Outcome:
        """Count what a client has used that we have stopped, and return the attempt's outcome."""
        self._count_usage()
        # If the client was idle because it kept retrying a request, the task is not at fault.
        problem = self.reader.retrying if outcome.ended == Ended.FAILED else None
        return self._stopped_by(problem) if problem else outcome

    def after_exit(self, status: int) -> Outcome | None:
        """Count what the client has used, and return why it failed, or None if it passed."""
        report, task = self.reader.report(status), self._task
        self._count_usage()
        if not report.understood and (status == 0 or (status > 0 and self.reader.activity_count)):
            warning = f"the output of {self.name} is not as expected, so its exit status counts"
            logs.remark(self._session, task.name, warning)
            self._session.warn(f"{warning}. See `agentbus logs {task.name} --raw`.")
        if report.failure is None:
            return None
        # A client may take a description that starts with a dash for an option. That is no reason
        # to stop all of its workers.
        own_fault = task.description.startswith("-") and "{description}" in self._client.command
        if report.problem and not (own_fault and report.problem.kind == ProblemKind.UNUSABLE):
            return self._stopped_by(report.problem)
        if status < 0 or not report.failure:
            return failed(f"{self.name} {process_tree.describe(status) or 'failed'}")
        return failed(f"{self.name} failed: {report.failure}")

    def _new_reader(self) -> OutputReader:
        return self._client.adapter.reader(self._session.clock, events=self._client.prints_events)

    def _stopped_by(self, problem: ClientProblem) -> Outcome:
        problem = replace(problem, message=excerpt(problem.message))
        return stopped(f"{self.name} could not go on: {problem.message}", problem)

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
