"""Find out who is calling, and which task and token the caller has."""

from __future__ import annotations

import os
from contextlib import suppress

from agentbus import validate
from agentbus.bus.session import Session
from agentbus.errors import InputError
from agentbus.system import jsonio

REVIEW_TURN = "@review-"
"""A supervised reviewer's AGENTBUS_TURN is this, followed by the token of its lease.

Clients pass that variable on to the MCP server, with the settings of any release.
"""


def identify(session: Session, agent: str | None) -> None:
    """Fill in the session's caller.

    The name comes from `agent`, else from AGENTBUS_AGENT, else from the worktree's worker, else
    from the coding client that the caller runs under. Failing all of those, it stays
    `orchestrator`.
    """
    caller = session.caller
    caller.given_token = _token_from_environment()
    caller.given_for = caller.task = os.environ.get("AGENTBUS_TASK") or None
    turn = os.environ.get("AGENTBUS_TURN", "")
    caller.supervised, review = bool(turn), turn.removeprefix(REVIEW_TURN)
    if review != turn and _is_token(review):
        caller.review = int(review)
    if agent is None:
        agent = os.environ.get("AGENTBUS_AGENT") or None
        if agent and "CODEX_THREAD_ID" in os.environ:
            from agentbus import client_names

            agent = client_names.correct_inherited_name(session.workspace, agent)
    if agent is not None:
        caller.agent, caller.named = validate.agent(agent), True

    workspace = session.workspace
    folder = workspace.worktree_here()
    here = None
    if folder and not session.is_local_outbox:
        here = session.store.row(
            "SELECT task_id, bus_worktrees.worker, stale_token, token "
            "FROM bus_worktrees JOIN bus_tasks USING (task_id) WHERE name = ?",
            (folder,),
        )
    if agent is None:
        name = (
            _worker_by_file(session, folder)
            if folder and session.is_local_outbox
            else here and here[1]
        )
        if os.access(workspace.clients, os.F_OK):
            from agentbus import client_names

            name, caller.client = client_names.name_for(workspace, name or None)
        caller.agent = name or caller.agent
    if not here:
        return
    caller.task, worker, stale_token, token = here
    if stale_token is not None:
        caller.superseded[caller.task] = stale_token
    elif token and worker == caller.agent and caller.token_given(caller.task) is None:
        caller.held[caller.task] = token  # After a take-over, this token is refused.


def _worker_by_file(session: Session, worktree: str) -> str | None:
    """Return the worktree's worker, as the files in `workers/` name it.

    The outbox must know a write's author without asking a database server that may be down.
    """
    workspace = session.workspace
    for entry in os.scandir(workspace.workers) if os.path.isdir(workspace.workers) else ():
        with suppress(OSError, ValueError, LookupError, TypeError), open(entry, "rb") as file:
            fields = jsonio.loads(file.read())
            if fields["worktree"] == workspace.worktree(worktree):
                return str(fields["worker"])
    return None


def _token_from_environment() -> int | None:
    text = os.environ.get("AGENTBUS_TOKEN", "").strip()
    if not text:
        return None
    if not _is_token(text):
        raise InputError(
            f"AGENTBUS_TOKEN is {text!r}, which is not a token",
            "Set it to the number that `claim` or `start` printed, or unset it.",
        )
    return int(text)


def _is_token(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 19


def worker_here(session: Session) -> str | None:
    """Return the worker of the worktree that this process is in, or None outside a worktree."""
    worker: str | None = session.store.value(
        "SELECT worker FROM bus_worktrees WHERE name = ?", (session.workspace.worktree_here(),)
    )
    return worker
