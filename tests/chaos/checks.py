"""What must hold afterwards, given what each process was told. Each yields its violations."""

import sqlite3
from collections import Counter
from contextlib import closing

from agentbus import Outbox
from tests.chaos import merge_checks
from tests.chaos.actors import LISTENERS


def no_confirmed_message_is_lost(site, bus, told, hub):
    stored = {each.id: each for each in bus.log(type="chaos", limit=0)}
    for id, seq, value in told["sent"]:
        if id not in stored or (stored[id].seq, (stored[id].payload or [0])[0]) != (seq, value):
            yield f"message {seq} was confirmed, and is not there as it was sent"
    tasks = {row.task.name for row in bus.status()}
    yield from (f"the task {name} is lost" for (name,) in told["added"] if name not in tasks)


def no_cursor_skipped_a_message(site, bus, told, hub):
    cursors = dict(site.sql("SELECT agent_id, last_acked_seq FROM cursors"))
    got = {(agent, seq) for agent, seq, error in told["got"] if error is None}
    for each in bus.log(type="chaos", limit=0):
        for agent in [each.to] if each.to else LISTENERS:
            if each.seq <= cursors.get(agent, 0) and (agent, each.seq) not in got:
                yield f"{agent} has acked past {each.seq}, which it never got whole"


def no_stale_token_was_accepted(site, bus, told, hub):
    grants = Counter(token for token, _ in told["granted"])
    yield from (f"token {token} was granted twice" for token, n in grants.items() if n > 1)
    for token, began in told["accepted"]:
        if any(later > token and at < began for later, at in told["granted"]):
            yield f"token {token} was accepted after a later one had been granted"
    holders = {}
    for each in bus.log(limit=0):
        if each.type == "task_claim":
            holders[each.correlation_id] = each.sender
        elif each.type == "task_done" and holders[each.correlation_id] != each.sender:
            yield f"{each.sender} finished {each.correlation_id}, which it had lost"


def the_export_equals_the_table(site, bus, told, hub):
    bus.export()
    table = site.sql("SELECT seq, id FROM messages ORDER BY seq")
    left = [(line["seq"], line["id"]) for line in told["exported"]]
    if left != table[: len(left)]:
        yield "bus.jsonl was left with a gap, a repeat or a line out of order"
    if [(line["seq"], line["id"]) for line in site.exported()] != table:
        yield "bus.jsonl differs from the table"


def the_hub_has_each_write_once(site, bus, told, hub):
    return writes_not_there_once(hub, [key for (key,) in told["answered"]], [site])


def writes_not_there_once(hub, answered, sites):
    """A write that the gateway intercepted is due as well, whatever its writer was told."""
    landed = Counter(each["n"] for each in hub.records if "n" in each)
    for key in {*landed, *hub.intercepted, *answered}:
        if landed[key] != 1:
            fates = [each for site in sites for each in _fate_of(key, site)]
            yield f"the hub has the write {key} {landed[key]} times; here: {fates}"


def _fate_of(key, site):
    with Outbox.open(site.folder) as outbox:
        found = [each for each in outbox.list() if key in each.write.body]
    return [(each.status, each.delivery.last_error) for each in found]


def the_database_is_whole(site, bus, told, hub):
    """A backup reads every table on either engine, and its copy can be checked on both."""
    copy = bus.backup(site.root.parent / "backup").path
    with closing(sqlite3.connect(f"{copy}/bus.db")) as database:
        yield from (row[0] for row in database.execute("PRAGMA integrity_check") if row != ("ok",))
        yield from map(str, database.execute("PRAGMA foreign_key_check"))
    damage = ("corrupt", "blob_corrupt", "blob_missing")
    yield from (each.problem for each in bus.doctor(site.folder) if each.kind in damage)


def no_process_crashed(site, bus, told, hub):
    return (f"{name}: {error}" for name, error in told["crashed"])


ALL = (
    no_confirmed_message_is_lost,
    no_cursor_skipped_a_message,
    no_stale_token_was_accepted,
    *merge_checks.ALL,
    the_export_equals_the_table,
    the_hub_has_each_write_once,
    the_database_is_whole,
    no_process_crashed,
)
