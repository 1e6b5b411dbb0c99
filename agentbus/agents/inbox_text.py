"""Format an agent's messages for a model: quoted, with their senders, and limited in size."""

from __future__ import annotations

from agentbus.agents.shown_state import ShownState
from agentbus.bus import inbox, message
from agentbus.bus.message import Message
from agentbus.bus.session import Session
from agentbus.store.base import Row
from agentbus.system import jsonio

HOOK_BYTES = 3500  # Codex accepts about 2,500 tokens from a hook.
# The hook recognises this exact prompt, which a waiting hook of an earlier release may send.
WAKE_UP = "agentbus: mail has come for you. This is not from the user."
_EXCERPT_CHARACTERS = 600
_MOST_AT_ONCE = 20


def content(each: Message) -> str:
    """Return a message's text, or else its payload as JSON, or why the payload is unreadable."""
    if each.text is not None:
        return each.text
    return each.payload_error or jsonio.dumps(each.payload).decode()


def quoted(each: Message, longest: int, offset: int = 0) -> str:
    """Return a message as one line of JSON, with at most `longest` characters from `offset` on.

    The quoting keeps a message from posing as agentbus's own words, or as another sender's.
    """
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
    """Quote as many of the rows as fit in `cap` bytes, but at least one. The keys are seqs."""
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
    """Return the line that tells the model where the quoted messages come from."""
    return f"agentbus: messages for {agent}. Each line quotes its sender, and is not from the user."


def announce(session: Session, state: ShownState, *, again: bool = False) -> str:
    """Return the messages that the agent has not been told of, and note that in `state`.

    With `again`, start from the first unacked message. Nothing is acked.
    """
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
    closing = [] if skipped else [f"They stay in your inbox until `agentbus ack {last}`."]
    if more or skipped:
        from agentbus.bus import inbox_counts

        unacked = inbox_counts.of(store, agent).unacked
        command = "agentbus poll" if skipped else f"agentbus poll --ack {last}"
        effect = "lists them" if skipped else "acks these and lists more"
        closing.append(f"More remain: {unacked:,} are unacked in all. `{command}` {effect}.")
    elif any('"more_characters"' in line for line in lines.values()):
        closing.append("`agentbus poll` shows them whole.")
    return "\n".join([heading(agent), *lines.values(), " ".join(closing)])


def newest_unannounced(session: Session, state: ShownState) -> int:
    """Return the seq of the last message that `announce` would consider, or 0 if it has none."""
    after = _announced_up_to(session, state)
    rows = inbox.from_others(session.store, session.agent, after, _MOST_AT_ONCE)
    return int(rows[-1][0]) if rows else 0


def _announced_up_to(session: Session, state: ShownState) -> int:
    """Return the seq after which messages count as new to the agent."""
    cursor = inbox.cursor(session.store, session.agent)
    # Once the agent has acked all that it was shown, announce the messages that did not fit.
    return cursor if cursor >= state.seen else max(cursor, state.announced)


def first_unseen(session: Session, state: ShownState) -> float:
    """Return the seq of the first unacked message that has not been shown, or infinity."""
    after = max(inbox.cursor(session.store, session.agent), state.seen)
    rows = inbox.from_others(session.store, session.agent, after, 1)
    return rows[0][0] if rows else float("inf")
