"""Keep track of which agents exist, and warn about names that look mistyped.

The table bus_agents has four flags for an agent. `polls` means that it reads its inbox, `spawned`
that agentbus created it as a worker, `retired` that it is no longer expected, and `service` that it
sends heartbeats but reads no messages.
"""

from __future__ import annotations

from functools import partial

from agentbus.bus.message import as_text, newest_seq
from agentbus.bus.session import ORCHESTRATOR, Session
from agentbus.errors import UnavailableError, suggestion
from agentbus.store.base import Params, Store
from agentbus.workspace import host_name

# A program that uses plain SQL may appear only as a sender. That column has no index, so only the
# newest messages are searched.
_RECENT_SENDERS = "SELECT from_agent FROM messages ORDER BY seq DESC LIMIT 1000"
_TABLES = ("bus_agents", "heartbeats", "cursors")
_KNOWN = " UNION ".join(f"SELECT 1 FROM {each} WHERE agent_id = ?" for each in _TABLES)


def register(session: Session, *, polls: bool = False) -> None:
    """Record that the caller exists and, with `polls`, that it reads its inbox.

    This also brings back an agent after `forget`, unless it is a spawned worker. Once it has
    succeeded for a `Caller`, repeating the call does not touch the database.
    """
    store, caller = session.store, session.caller
    if caller.registered > polls:
        return
    caller.registered = 1 + polls
    known = "SELECT 1 FROM bus_agents WHERE agent_id = ? AND polls >= ? AND retired <= spawned"
    if store.row(known, (caller.agent, int(polls))):
        return
    try:
        store.transact(
            lambda: store.execute(
                "INSERT INTO bus_agents (agent_id, polls) VALUES (?, ?) ON CONFLICT (agent_id) "
                "DO UPDATE SET retired = bus_agents.retired * bus_agents.spawned, "
                "polls = CASE WHEN excluded.polls = 1 THEN 1 ELSE bus_agents.polls END",
                (caller.agent, int(polls)),
            ),
            timeout=0.2,
        )
    except UnavailableError:
        caller.registered = 0  # A later call tries again, so a read need not fail.


def forget(store: Store, agent: str) -> None:
    """Retire an agent, and delete its heartbeat and its dead letters, in the open transaction.

    Its cursor stays, so that it gets no acked message again if it returns.
    """
    store.execute(
        "INSERT INTO bus_agents (agent_id, retired) VALUES (?, 1) "
        "ON CONFLICT (agent_id) DO UPDATE SET retired = 1",
        (agent,),
    )
    for table in ("heartbeats", "bus_failed_deliveries"):
        store.execute(f"DELETE FROM {table} WHERE agent_id = ?", (agent,))


def readers(store: Store) -> set[str]:
    """Return the agents for which an unacked broadcast is kept. Pure senders are left out."""
    rows = store.query(
        "SELECT agent_id FROM cursors UNION SELECT agent_id FROM heartbeats "
        "UNION SELECT agent_id FROM bus_agents WHERE polls = 1 "
        "EXCEPT SELECT agent_id FROM bus_agents WHERE retired = 1 OR service = 1"
    )
    return {as_text(name) for (name,) in rows}


def exists(store: Store, agent: str) -> bool:
    """Return whether an agent of this name has used the bus. The orchestrator always exists."""
    return (
        agent == ORCHESTRATOR
        or store.row(_KNOWN, [agent] * len(_TABLES)) is not None
        or (agent,) in store.peek(partial(store.query, _RECENT_SENDERS))
    )


def retired(store: Store) -> set[str]:
    """Return the names of the retired agents."""
    return {name for (name,) in store.query("SELECT agent_id FROM bus_agents WHERE retired = 1")}


def active(store: Store) -> set[str]:
    """Return the agents that are expected to read their messages."""
    queries = [f"SELECT agent_id FROM {each}" for each in _TABLES] + [_RECENT_SENDERS]
    inactive = store.query("SELECT agent_id FROM bus_agents WHERE retired = 1 OR service = 1")
    return {
        as_text(row[0]) for sql in queries for row in set(store.query(sql)).difference(inactive)
    }


def register_service(store: Store, name: str) -> None:
    """Register an agent that sends heartbeats but reads no messages, so its backlog is ignored."""
    store.execute(
        "INSERT INTO bus_agents (agent_id, service) VALUES (?, 1) ON CONFLICT DO NOTHING", (name,)
    )


def warn_if_unread(session: Session, recipient: str) -> None:
    """Warn, once per caller, if a recipient is retired or has never used the bus."""
    store, checked = session.store, session.caller.recipients_checked
    if recipient in checked:
        return
    checked.add(recipient)
    if store.value("SELECT retired FROM bus_agents WHERE agent_id = ?", (recipient,)):
        session.warn(f"{recipient!r} has been retired, and may never read this.")
    elif not exists(store, recipient):
        closest = suggestion(recipient, {ORCHESTRATOR, *active(store)})
        if recipient.lower() in ("all", "everyone", "broadcast", "*"):
            closest = "To reach everyone, name no recipient. "
        session.warn(
            f"no agent named {recipient!r} has used this bus yet. {closest}"
            "The message waits in that inbox."
        )


def warn_if_mistyped(session: Session) -> None:
    """Warn if the caller is new, and its name is close to that of an agent that has messages.

    An agent that mistypes its own name would wait on the wrong inbox.
    """
    store, agent = session.store, session.agent
    if session.caller.registered or exists(store, agent):
        return
    from difflib import get_close_matches

    for close in get_close_matches(agent, active(store), cutoff=0.9):
        siblings = close.rstrip("0123456789") == agent.rstrip("0123456789")
        if not siblings and store.row("SELECT 1 FROM messages WHERE to_agent = ?", (close,)):
            session.warn(f"{agent!r} is new to this bus. Did you mean {close!r}?")
            return


def register_worker(store: Store, worker: str) -> None:
    """Register a worker in the open transaction. An agent that exists keeps its cursor.

    A new worker skips earlier broadcasts. If direct messages already wait for it, its inbox starts
    at the first of them.
    """
    if exists(store, worker):
        reinstate(store, worker)
        return
    newest = store.peek(partial(newest_seq, store))
    store.execute("INSERT INTO bus_agents (agent_id, spawned) VALUES (?, 1)", (worker,))
    first_waiting_seq = store.value("SELECT MIN(seq) FROM messages WHERE to_agent = ?", (worker,))
    store.execute(
        "INSERT INTO cursors (agent_id, last_acked_seq, updated_at_ms) VALUES (?, ?, ?)",
        (worker, first_waiting_seq - 1 if first_waiting_seq else newest, store.now()),
    )


def retire(store: Store, worker: str, unless: str, params: Params) -> None:
    """Retire a worker that `register_worker` created, unless a supervisor still runs it.

    It also stays if the query `unless` finds a row. Its heartbeat is deleted. Its cursor stays, in
    case it returns.
    """
    due = (
        "agent_id = ? AND spawned = 1 AND NOT EXISTS "
        "(SELECT 1 FROM bus_supervisors WHERE agent_id = bus_agents.agent_id) "
        f"AND NOT EXISTS ({unless})"
    )
    store.execute(f"UPDATE bus_agents SET retired = 1 WHERE {due}", (worker, *params))
    store.execute(
        f"DELETE FROM heartbeats WHERE agent_id IN (SELECT agent_id FROM bus_agents WHERE {due})",
        (worker, *params),
    )


def reinstate(store: Store, agent: str) -> None:
    """Undo an agent's retirement, in the open transaction."""
    store.execute("UPDATE bus_agents SET retired = 0 WHERE agent_id = ? AND retired = 1", (agent,))


def record_host(store: Store, agent: str) -> None:
    """Record that an agent is active on this host, in the open transaction."""
    store.execute(
        "INSERT INTO bus_agents (agent_id, host) VALUES (?, ?) ON CONFLICT (agent_id) DO UPDATE "
        "SET retired = 0, host = excluded.host "
        "WHERE bus_agents.retired = 1 OR COALESCE(bus_agents.host, '') <> excluded.host",
        (agent, host_name()),
    )
