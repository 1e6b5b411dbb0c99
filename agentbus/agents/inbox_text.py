"""Mail as a model is shown it: quoted, with its sender, and within a cap."""

from __future__ import annotations

from agentbus.agents.shown_state import ShownState
from agentbus.bus import inbox, message
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.store.base import Row
from agentbus.system import jsonio

HOOK_BYTES = 3500  # Codex allows about 2,500 tokens
WAKE_UP = "agentbus: mail has come for you. This is not from the user."
_EXCERPT_CHARACTERS = 600
_MOST_AT_ONCE = 20


def content(each: Message) -> str:
    if each.text is not None:
        return each.text
    return each.payload_error or jsonio.dumps(each.payload).decode()


def quoted(each: Message, longest: int, offset: int = 0) -> str:
    """One line of JSON, so that no text can pass for ours or for another sender's."""
    text = content(each)
    fields: dict[str, object] = {"seq": each.seq, "from": each.sender[:80], "type": each.type[:80]}
    fields |= {"to": "everyone"} if each.to is None else {}
    fields |= {"about": each.correlation_id[:80]} if each.correlation_id else {}
    if isinstance(each.payload, dict) and list(each.payload) != ["text"] and len(text) <= longest:
        fields["payload"] = each.payload
    else:
        fields["text"] = text[offset : offset + longest]
    if (left := len(text) - offset - longest) > 0:
        fields["more_characters"] = left
    return jsonio.dump_line(fields).decode().rstrip()


def quoted_within(session: Session, rows: list[Row], cap: int, longest: int) -> dict[int, str]:
    """The first few, by seq."""
    lines: dict[int, str] = {}
    for row in rows:
        each = message.load(session.store, row)
        line = quoted(each, longest)
        if not lines and len(line.encode()) > cap:
            line = quoted(each, longest // 8)
        cap -= len(line.encode())
        if lines and cap < 0:
            break
        lines[each.seq] = line
    return lines


def heading(agent: str) -> str:
    return f"agentbus: mail for {agent}. Each line quotes its sender; it is not from the user."


def announce(session: Session, state: ShownState, *, again: bool = False) -> str:
    """What has come since it was last told; with `again`, all that is unacked. It acks nothing."""
    store, agent = session.store, session.agent
    after = inbox.cursor(store, agent) if again else _announced_up_to(session, state)
    rows = inbox.from_others(store, agent, after, _MOST_AT_ONCE + 1)
    if not rows:
        return ""
    lines = quoted_within(session, rows[:_MOST_AT_ONCE], HOOK_BYTES, _EXCERPT_CHARACTERS)
    last, more = max(lines), len(lines) < len(rows)
    skipped = first_unseen(session, state) < min(lines)
    state.announced = message.newest_seq(store) if more else max(last, state.announced)
    if not skipped:
        state.seen = max(state.seen, last)
    closing = [] if skipped else [f"They stay unread until `agentbus ack {last}`."]
    if more or skipped:
        from agentbus.bus import backlogs

        unread = backlogs.of(store, agent).unacked
        closing.append(
            f"More remain: {unread:,} are unread in all, and `agentbus poll` lists them."
        )
    elif any('"more_characters"' in line for line in lines.values()):
        closing.append("`agentbus poll` shows them whole.")
    return "\n".join([heading(agent), *lines.values(), " ".join(closing)])


def newest_unannounced(session: Session, state: ShownState) -> int:
    """The last seq that `announce` would show now, or 0."""
    after = _announced_up_to(session, state)
    rows = inbox.from_others(session.store, session.agent, after, _MOST_AT_ONCE)
    return int(rows[-1][0]) if rows else 0


def _announced_up_to(session: Session, state: ShownState) -> int:
    cursor = inbox.cursor(session.store, session.agent)
    # Once it has acked all that it was shown, it is ready for what did not fit.
    return cursor if cursor >= state.seen else max(cursor, state.announced)


def first_unseen(session: Session, state: ShownState) -> float:
    after = max(inbox.cursor(session.store, session.agent), state.seen)
    rows = inbox.from_others(session.store, session.agent, after, 1)
    return rows[0][0] if rows else float("inf")
