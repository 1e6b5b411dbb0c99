import json
import signal

import pytest

from tests.hub import Relay
from tests.support import eventually, finish, is_running

pytestmark = pytest.mark.engine("sqlite")  # the `server` fixture moves the bus

WRITER = """
import sys
from agentbus import Bus, UnavailableError

with Bus.open() as bus:
    for n in range(1250):
        while True:
            try:
                bus.send("note", n, to="orchestrator", id=f"{sys.argv[1]}-{n}")
                break
            except UnavailableError:
                pass
"""


def test_a_following_reader_loses_none_of_10000_messages_across_a_crash(empty, server):
    reader, seen, crashed = empty.open(), [], False
    writers = [empty.fork("-c", WRITER, name) for name in range(8)]
    while len(seen) < 10_000:
        found = reader.poll(500, wait=60)
        seen += [each.id for each in found]
        reader.ack(found[-1].seq)
        if len(seen) > 3000 and not crashed:
            server.crash()
            server.start()
            crashed = True
    assert sorted(seen) == sorted(f"{name}-{n}" for name in range(8) for n in range(1250))
    assert {finish(each)[::2][0] for each in writers} == {0}
    reader.export()
    empty.assert_export_equals_table()


def test_long_running_commands_go_on_after_a_restart_and_a_leader_stops_meanwhile(empty, server):
    tail = empty.start("tail", "--json", "--type", "note")
    listener = empty.start("listen", "--as", "a", "--exec", "cat")
    worker = empty.start("work", "--", "true")
    leader = empty.start("lead", "role", "--", "sh", "-c", "echo $$; exec sleep 600")
    command, bus = int(leader.stdout.readline()), empty.open()
    bus.send("note", "before", to="a")
    bus.add("before", review=False)
    for each in (tail, listener, worker):
        assert b"before" in each.stdout.readline()
    server.crash()
    assert empty.json("send", "x", code=5).error["code"] == "unreachable"
    eventually(lambda: not is_running(command))
    server.start()
    bus.send("note", "after", to="a")
    bus.add("after", review=False)
    for each in (tail, listener, worker):
        eventually(lambda each=each: b"after" in each.stdout.readline())
    assert int(leader.stdout.readline()) != command
    empty.run("listen", "--as", "a", "--exec", "cat", code=3)


def test_a_look_that_a_crash_cuts_short_starts_over(empty, server):
    store, tries = empty.open().session.store, []

    def read():
        tries.append(store.value("SELECT 1"))
        if len(tries) == 1:
            server.crash()
            server.start()
        return store.value("SELECT 2")

    assert (store.read_in_snapshot(read), tries) == (2, [1, 1])


def test_a_relay_queues_while_postgres_is_down_and_reports_later(empty, server, hub):
    server.crash()
    hub.stop()
    relay = Relay(empty, hub, cold=True)
    for _ in range(2):
        assert relay.post("/progress/", json={"author": "ada"}).json()["queued"]
    id = empty.json("outbox", "list").lines[0]["id"]
    assert "not reached the shared bus" in empty.run("outbox", "dead", id).err
    server.start()
    ada = empty.open("ada")
    (notice,) = ada.poll(wait=60)
    assert (notice.type, notice.payload["outbox_id"]) == ("outbox_dead", id)
    assert [each.pending for each in ada.fleet().relays] == [1]
    relay.process.send_signal(signal.SIGKILL)
    empty.run("outbox", "status")
    ada.export()
    assert [line["id"] for line in empty.exported()] == [notice.id]
    local = (empty.folder / "outbox.jsonl").read_text().splitlines()
    assert [json.loads(line)["type"] for line in local] == [*["outbox_write"] * 2, "outbox_dead"]
