"""Count round trips on the wire, and cut or freeze a client while others go on."""

import json
import signal

import pytest

from agentbus import Bus
from agentbus.store import postgres_link
from scripts import delay_proxy
from tests import repeating
from tests.support import eventually, finish

pytestmark = pytest.mark.engine("sqlite")  # The `server` fixture moves the bus.


@pytest.fixture
def proxy(server, monkeypatch):
    monkeypatch.setenv(repeating.OFF, "1")
    with delay_proxy.running(server) as proxy:
        monkeypatch.setenv("AGENTBUS_DB_URI", proxy.uri)
        yield proxy


def test_the_usual_calls_take_few_round_trips(empty, server, proxy):
    def trips(call):
        before = proxy.round_trips()
        call()
        return proxy.round_trips() - before

    def send_after_another_host():
        with_others = {"AGENTBUS_DB_URI": server.uri, "AGENTBUS_LIVE_EXPORT": "false"}
        empty.run("send", "From elsewhere", env=with_others)
        bus.send()

    with Bus.open(empty.folder, agent="w") as bus:
        bus.add_many([{"task": f"t{n}"} for n in range(6)], worktree=False, review=False)
        bus.done(bus.next().name)
        # A slow machine may need a round trip for the server's time, so the best of three counts.
        assert min(trips(bus.send) for _ in range(3)) == 1
        assert min(trips(lambda n=n: bus.send(id=f"id-{n}")) for n in range(3)) == 1
        assert min(trips(send_after_another_host) for _ in range(3)) == 1
        assert min(trips(lambda: bus.done(bus.next().name)) for _ in range(3)) <= 20
        bus.next()
        assert min(trips(bus.heartbeat) for _ in range(3)) <= 2
    empty.assert_export_equals_table()


def test_a_link_that_goes_silent_is_replaced_and_the_send_is_stored_once(empty, proxy, monkeypatch):
    bus = empty.open()
    bus.send("note", "before")
    monkeypatch.setattr(postgres_link, "SILENCE_SECONDS", 0.3)
    assert proxy.black_hole()
    bus.send("note", "after")
    assert [each.payload for each in bus.log()] == ["before", "after"]


def test_a_client_that_freezes_in_a_batch_holds_up_nobody(empty, server, tmp_path):
    batch = tmp_path / "batch.jsonl"
    batch.write_text("".join(json.dumps({"payload": n}) + "\n" for n in range(5000)))
    bus = empty.open()
    with bus.session.store.transaction():  # The batch has to queue for the lock.
        sender = empty.fork("-m", "agentbus", "send", "--batch", str(batch), "--as", "orchestrator")
        inserting = "wait_event = 'advisory' AND starts_with(query, 'INSERT INTO messages')"
        eventually(lambda: empty.sql(f"SELECT 1 FROM pg_stat_activity WHERE {inserting}"))
        sender.send_signal(signal.SIGSTOP)
    assert bus.send().seq == 5001
    sender.send_signal(signal.SIGCONT)
    assert finish(sender).code == 0
    assert empty.sql("SELECT COUNT(*) FROM messages") == [(5001,)]
