"""Handle the hook events of a coding client.

A hook runs after every tool call, so this module imports as little as it can.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from agentbus import client_names
from agentbus.agents import inbox_text, session_names, shown_state
from agentbus.bus import heartbeats, inbox
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Caller, Session
from agentbus.clock import Clock
from agentbus.errors import BusyError
from agentbus.workspace import Workspace

Event = dict[str, Any]

_HEARTBEAT_AFTER_SECONDS = 5
_START, _PROMPT, _TOOL, _STOP = "SessionStart", "UserPromptSubmit", "PostToolUse", "Stop"
_ERROR, _END = "StopFailure", "SessionEnd"
# Clients have other names for some events, which are handled like the events above.
_SAME_AS = {
    "PostToolUseFailure": _TOOL,
    "BeforeAgent": _PROMPT,
    "AfterTool": _TOOL,
    "AfterAgent": _STOP,
}


class Hook:
    """A hook serves one event, under the agent name of the client session that sent it."""

    def __init__(
        self, event: Event, folder: str | None, agent: str | None, warn: Callable[[str], None]
    ) -> None:
        # Resolve a relative --dir before changing to the client's folder.
        workspace = Workspace.find(folder) if folder else None
        with suppress(OSError, KeyError, TypeError):
            os.chdir(event["cwd"])
        self._event = event
        self._client = session_names.calling_client()
        self._session = Session(workspace or Workspace.find(), Caller(), Clock(), warn)
        self._session.store.reconnect_seconds = 0
        self._id = str(event.get("session_id") or "") or None
        self._name = str(event.get("hook_event_name"))
        source = event.get("source", "startup") if self._name == _START else None
        # A session that has passed its name on must not get a new name just for its last event.
        self._is_over = self._name == _END and not client_names.is_bound(
            self._session.workspace, self._client, self._id
        )
        if not self._is_over:
            session_names.identify_client(self._session, self._client, agent, self._id, source)

    def close(self) -> None:
        self._session.close()

    def answer(self) -> Event | None:
        """Handle the event, and return the JSON object to print for the client, if there is one."""
        name = _SAME_AS.get(self._name, self._name)
        if self._is_over:
            return None
        # A subagent is shown no messages, because they are meant for its parent.
        if self._event.get("agent_id"):
            self._heartbeat()
            return None
        self._heartbeat("working" if name == _PROMPT else None)
        with shown_state.locked(self._session, self._client) as state:
            fresh = name == _START or state.session_id not in (None, self._id)
            state.session_id = self._id
            if name in (_STOP, _ERROR, _END):
                return self._stop(state, name)
            if name not in (_START, _PROMPT, _TOOL):
                return None
            parts = [
                self._begin(state, name),
                inbox_text.announce(self._session, state, again=fresh),
            ]
            context = "\n\n".join(filter(None, parts))
            if not context and self._event.get("prompt") == inbox_text.WAKE_UP:
                # The client sends no Stop event after a blocked prompt.
                self._heartbeat(None if state.busy else "idle")
                return {
                    "decision": "block",
                    "reason": "agentbus: the agent has already seen those messages.",
                }
            state.busy = state.busy or name == _PROMPT
        fields = {"hookEventName": self._name, "additionalContext": context}
        return {"hookSpecificOutput": fields} if context else None

    def wait_for_messages(self) -> str:
        """Wait for new messages, and return the text that wakes the client, or "" for none."""
        from agentbus.agents import wakeup

        # At any other event, exit 2 would reject a prompt or block a tool.
        if self._event.get("agent_id") or self._name not in (_START, _STOP, _ERROR):
            return ""
        return wakeup.wait_for_messages(self._session, self._client, self._id, self._heartbeat)

    def _heartbeat(self, status: str | None = None) -> None:
        """Send a heartbeat, unless a recent one says the same or the bus is busy."""
        session = self._session
        last = heartbeats.last(session.store, session.agent)
        if last and ((status == "idle" and last.task) or last.status == "blocked"):
            # A worker stays busy with its task between turns, and a blocked agent stays blocked.
            status = None
        if last and last.age_s < _HEARTBEAT_AFTER_SECONDS and status in (None, last.status):
            return
        from agentbus.tasks import heartbeat

        if not session.caller.superseded:
            with suppress(BusyError):
                session.store.transact(lambda: heartbeat.write(session, Report(status=status)), 1)

    def _begin(self, state: shown_state.ShownState, name: str) -> str:
        """Return the guide when a session starts, or journal the prompt when a turn starts."""
        if name == _START:
            from agentbus.tasks.views import guide

            return guide.prime(self._session)
        if name == _PROMPT and (prompt := self._typed_prompt(state)):
            from agentbus.agents import typed_turns

            event = self._event | {"prompt": prompt}
            with suppress(BusyError):
                state.turn = typed_turns.begin(self._session, self._client, event, state.turn)
        return ""

    def _typed_prompt(self, state: shown_state.ShownState) -> str | None:
        """Return the event's prompt if a person typed it, and otherwise None.

        A supervisor has already journalled the prompt that it gave.
        """
        prompt = self._event.get("prompt")
        if not isinstance(prompt, str) or os.environ.get("AGENTBUS_TURN"):
            return None
        # Gemini CLI puts the hook's earlier output before the prompt.
        if prompt.startswith("<hook_context>"):
            prompt = prompt.partition("</hook_context>")[2].lstrip("\n")
        ours = prompt in (inbox_text.WAKE_UP, state.stopped_with)
        return None if ours or prompt.startswith("<task-notification>") else prompt

    def _stop(self, state: shown_state.ShownState, name: str) -> Event | None:
        """Ask the agent to continue if something needs its attention. Otherwise end its turn."""
        may_block = name == _STOP and not self._event.get("stop_hook_active")
        if may_block and (reason := self._reason_to_continue(state)):
            state.stopped_with = reason
            return {"decision": "block", "reason": reason}
        state.busy = False
        self._heartbeat("idle")
        if state.turn:
            from agentbus.agents import typed_turns

            failures = {
                _ERROR: f"the API failed: {self._event.get('error')}",
                _END: "it was closed",
            }
            typed_turns.end(self._session, state.turn, failures.get(name))
            state.turn = None
        if name == _END and self._client.is_codex:
            session_names.release(self._session, self._client, self._id)
        return None

    def _reason_to_continue(self, state: shown_state.ShownState) -> str:
        """Describe the unacked direct messages and the conflicting writes, or return "".

        Each message and each conflict keeps the agent from stopping only once.
        """
        from agentbus.outbox import conflict_ids

        session, store = self._session, self._session.store
        newest = inbox.newest_direct_seq(store, session.agent)
        unacked = newest > max(inbox.cursor(store, session.agent), state.blocked_at)
        conflicts = conflict_ids.of_caller(session, self._id)
        parts = [inbox_text.announce(session, state, again=True)] if unacked else []
        if set(conflicts) - set(state.conflicts_told):
            parts.append(
                f"agentbus: {len(conflicts)} of {session.agent}'s writes are in conflict, and wait "
                f"for a decision. `agentbus outbox show {conflicts[0]}` says why."
            )
        state.blocked_at, state.conflicts_told = newest, conflicts
        return "\n\n".join(parts)
