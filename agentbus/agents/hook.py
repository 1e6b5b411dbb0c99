"""What Claude Code's and Codex's hooks do. It runs after every tool call, so it loads little."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from agentbus import client_names
from agentbus.agents import mail, notes
from agentbus.agents.naming import identify_client
from agentbus.bus import heartbeats, inbox
from agentbus.bus.heartbeats import Report
from agentbus.bus.session import Caller, Session
from agentbus.client_names import Process
from agentbus.clock import Clock
from agentbus.errors import BusyError
from agentbus.workspace import Workspace

Event = dict[str, Any]

_BEAT_AFTER_SECONDS = 5
_SPEAKS_AT = ("SessionStart", "UserPromptSubmit", "PostToolUse")


class Hook:
    def __init__(
        self, event: Event, folder: str | None, agent: str | None, warn: Callable[[str], None]
    ) -> None:
        workspace = Workspace.find(folder) if folder else None  # a relative --dir is from here
        with suppress(OSError, KeyError, TypeError):
            os.chdir(event["cwd"])
        self._event = event
        self._client = client_names.client() or Process(0, 0, "", "")
        self._session = Session(workspace or Workspace.find(), Caller(), Clock(), warn)
        self._session.store.reconnect_seconds = 0
        self._id = str(event.get("session_id") or "") or None
        identify_client(self._session, self._client, agent, self._id)

    def close(self) -> None:
        self._session.close()

    def answer(self) -> Event | None:
        """What to print, if anything."""
        name = self._event.get("hook_event_name")
        if self._event.get("agent_id"):  # a subagent: the mail is its parent's
            self._beat()
            return None
        self._beat("idle" if name == "Stop" else "working" if name == "UserPromptSubmit" else None)
        with notes.kept(self._session, self._client) as kept:
            fresh = name == "SessionStart" or kept.session_id not in (None, self._id)
            kept.session_id = self._id
            if name == "Stop":
                return self._stop(kept)
            if name not in _SPEAKS_AT:
                return None
            parts = [self._opening(kept, name), mail.news(self._session, kept, again=fresh)]
        context = "\n\n".join(filter(None, parts))
        fields = {"hookEventName": name, "additionalContext": context}
        return {"hookSpecificOutput": fields} if context else None

    def wait_for_mail(self) -> str:
        """Empty if another such hook is waiting already, or once the client has gone."""
        from agentbus.store.turnstile import Turnstile

        session = self._session
        if self._event.get("agent_id"):
            return ""

        def look() -> str | bool:
            if not client_names.is_alive(self._client.key):
                return True
            self._beat()
            with notes.kept(session, self._client) as kept:
                return mail.news(session, kept)

        session.store.reconnect_seconds = float("inf")
        with closing(Turnstile(f"{notes.path_of(session, self._client)}.waiting")) as only_one:
            found = only_one.acquire(0) and session.store.wait(session.agent, look, None)
        return found if isinstance(found, str) else ""

    def _beat(self, status: str | None = None) -> None:
        session = self._session
        last = heartbeats.last(session.store, session.agent)
        if last and ((status == "idle" and last.task) or last.status == "blocked"):
            status = None  # its task goes on between turns
        if last and last.age_s < _BEAT_AFTER_SECONDS and status in (None, last.status):
            return
        from agentbus.tasks import presence

        with suppress(BusyError), session.store.transaction(patience=1):
            if not session.caller.superseded:
                presence.beat(session, Report(status))

    def _opening(self, kept: notes.Notes, name: str) -> str:
        if name == "SessionStart":
            from agentbus.tasks import guide

            return guide.prime(self._session)
        if name == "UserPromptSubmit" and isinstance(self._event.get("prompt"), str):
            from agentbus.agents import typed_turns

            with suppress(BusyError):
                kept.turn = typed_turns.begin(self._session, self._client, self._event, kept.turn)
        return ""

    def _stop(self, kept: notes.Notes) -> Event | None:
        if not self._event.get("stop_hook_active") and (reason := self._unfinished(kept)):
            return {"decision": "block", "reason": reason}
        if kept.turn:
            from agentbus.agents import typed_turns

            typed_turns.complete(self._session, kept.turn)
            kept.turn = None
        return None

    def _unfinished(self, kept: notes.Notes) -> str:
        """Each thing stops it once."""
        session, store = self._session, self._session.store
        newest: int = (
            store.value("SELECT MAX(seq) FROM messages WHERE to_agent = ?", (session.agent,)) or 0
        )
        unread = newest > max(inbox.cursor(store, session.agent), kept.blocked_at)
        conflicts = self._conflicts()
        parts = [mail.news(session, kept, again=True)] if unread else []
        if set(conflicts) - set(kept.conflicts_told):
            parts.append(
                f"agentbus: {len(conflicts)} of {session.agent}'s hub writes are in conflict, "
                f"and have not landed. `agentbus outbox show {conflicts[0]}` has both versions."
            )
        kept.blocked_at, kept.conflicts_told = newest, conflicts
        return "\n\n".join(parts)

    def _conflicts(self) -> list[str]:
        own = self._session
        local = own
        if own.store.shared:
            local = Session(own.workspace, own.caller, own.clock, own.warn, local=True)
        rows = local.store.query(
            "SELECT id FROM bus_outbox JOIN messages USING (id) "
            "WHERE status IN ('queued', 'sending', 'conflict') AND status = 'conflict' "
            "AND (from_agent = ? OR session_id = ?) ORDER BY position",
            (own.agent, self._id),
        )
        return [id for (id,) in rows]
