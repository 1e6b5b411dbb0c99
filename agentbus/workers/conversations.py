"""Remember a client's conversation about a task, so that the next attempt can resume it.

A client keeps its conversations on one host, so the id is in a file there and not on the bus.
"""

from __future__ import annotations

import os
from contextlib import suppress

from agentbus import usage
from agentbus.clients.reports import OutputReader
from agentbus.record import Record, as_dict, replace
from agentbus.system import jsonio
from agentbus.system.files import write_atomically
from agentbus.usage import Usage
from agentbus.workspace import Workspace


class Conversation(Record):
    """This names a conversation, and says what it has used so far."""

    client: str
    id: str
    used: Usage
    """This is the usage of the conversation's earlier runs."""


def load(workspace: Workspace, task: str, client: str) -> Conversation | None:
    """Return the task's conversation with this client, or None if none is stored or readable."""
    with (
        suppress(OSError, ValueError, LookupError, TypeError),
        open(_path(workspace, task), "rb") as file,
    ):
        fields = jsonio.loads(file.read())
        if fields["client"] == client:
            return Conversation(client=client, id=str(fields["id"]), used=Usage.of(fields["used"]))
    return None


def save(workspace: Workspace, task: str, conversation: Conversation) -> None:
    """Store the task's conversation, if the disk allows it."""
    fields = as_dict(conversation) | {"used": conversation.used.to_dict()}
    with suppress(OSError):  # The next attempt can do with a new conversation.
        data = [jsonio.dump_line(fields)]
        write_atomically(_path(workspace, task), data, scratch=workspace.run, sync=False)


def forget(workspace: Workspace, task: str) -> None:
    """Delete the task's stored conversation."""
    with suppress(OSError):
        os.unlink(_path(workspace, task))


def usage_of_run(reader: OutputReader, before: Usage) -> tuple[Usage, Usage]:
    """Return what one run has used, and what its conversation has used in all."""
    own, whole = reader.usage or Usage(), reader.total
    if whole is None:
        return own, usage.total([before, own])
    if whole.tokens <= own.tokens:
        return own, whole
    # The running total is the better figure, since it includes subagents.
    part = whole.since(before)
    return (part if part.tokens >= own.tokens else replace(own, cost_usd=part.cost_usd)), whole


def _path(workspace: Workspace, task: str) -> str:
    return os.path.join(workspace.attempts_of(task), "conversation.json")
