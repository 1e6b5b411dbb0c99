import json
import uuid

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agentbus import InputError, RefusedError
from agentbus.bus import blobs
from tests.support import PATIENCE, finish

AWKWARD = [{}, [], 0, False, "", 10**29 + 7, -(10**29), "🚌", "a\u2028b", "a\0b", 1.5, "\x85"]
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=12,
)


def nested(depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    return value


def test_a_message_has_the_documented_shape(site):
    sent = site.json("send", "hi", "--to", "orchestrator", "--as", "a", "--correlation", "c").one
    assert uuid.UUID(sent["id"]).version == 7
    assert sent == {
        "seq": 1,
        "id": sent["id"],
        "ts": sent["ts"],
        "from": "a",
        "to": "orchestrator",
        "type": "note",
        "correlation_id": "c",
        "in_reply_to": None,
        "payload": {"text": "hi"},
        "payload_ref": None,
    }
    assert site.json("poll").lines == site.exported() == [sent]


def test_awkward_payloads_come_back_equal_and_take_one_line_each(site):
    for payload in AWKWARD:
        site.run("send", "--payload", json.dumps(payload))
    for lines in (site.json("poll").lines, site.exported()):
        assert json.dumps([line["payload"] for line in lines]) == json.dumps(AWKWARD)


@settings(max_examples=60)
@given(JSON_VALUES)
def test_any_json_value_comes_back_equal(site, payload):
    with site.open("a") as bus:
        bus.send("note", payload)
        assert json.dumps(next(bus.log(limit=1)).payload) == json.dumps(payload)


@pytest.mark.parametrize("payload", [float("nan"), {1: 2}, b"x", "\ud800", nested(201)], ids=type)
def test_a_payload_that_would_not_come_back_is_refused(site, payload):
    with pytest.raises(InputError):
        site.open().send("note", payload)
    assert site.sql("SELECT id FROM messages") == []


def test_the_limits_of_depth_and_size_are_exact(site, monkeypatch):
    bus = site.open()
    bus.send("note", nested(200))
    assert bus.poll()[0].payload == site.exported()[0]["payload"] == nested(200)
    monkeypatch.setattr(blobs, "MAX_BYTES", 10_000)
    bus.send("note", "x" * 9_998)
    with pytest.raises(InputError, match="over the limit"):
        bus.send("note", "x" * 9_999)


def test_a_repeated_id_returns_the_first_message(site):
    bus = site.open()
    first = bus.send("note", {"a": 1, "b": 2}, id="once")
    assert bus.send("note", {"b": 2, "a": 1}, id="once") == first
    with pytest.raises(RefusedError):
        bus.send("note", {"a": True, "b": 2}, id="once")
    assert site.json("send", "other", "--id", "once", code=3).error["code"] == "id_reused"
    assert len(site.exported()) == 1


def test_a_batch_is_all_or_none(site):
    site.open().send("note", 1, id="taken")
    for bad, code in (('{"too": "x"}', 2), ("{", 2), ('{"id": "taken", "payload": 2}', 3)):
        result = site.json(
            "send", "--batch", "-", stdin=f'{{"text": 1}}\n\n{bad}'.encode(), code=code
        )
        assert code == 3 or "line 3" in result.error["message"]
    assert len(site.exported()) == 1
    sent = site.json("send", "--batch", "-", stdin=b'{"payload": 2}\n{"type": "t", "to": "b"}')
    assert sent.lines == site.exported()[1:]
    assert [line["seq"] for line in sent.lines] == [2, 3]


def test_an_empty_batch_sends_nothing(site):
    assert site.open().send_many([]) == []


def test_a_mistyped_recipient_gets_a_suggestion(site):
    site.run("poll", "--as", "engineer")
    assert site.run("send", "hi", "--to", "engineer").err == ""
    assert "Did you mean 'engineer'?" in site.run("send", "hi", "--to", "enginer").err
    assert len(site.open("enginer").poll()) == 1


def test_the_products_own_addresses_are_closed_to_agents(site):
    site.run("send", "hi", "--to", "@outbox", code=2)
    site.run("poll", "--as", "@tasks", code=2)


def test_many_processes_send_claim_and_ack_at_once(site):
    """Other tests can starve the lock's holder of CPU, so the waits are left to a benchmark."""
    worker = f"""
import sys
from agentbus import Bus
from agentbus.store import postgres_pool, sqlite
sqlite.BUSY_SECONDS = {PATIENCE}
postgres_pool._SETTINGS["lock_timeout"] = "{PATIENCE}s"
with Bus.open(agent=sys.argv[1]) as bus:
    sys.stdin.read()
    for n in range(20):
        bus.ack(bus.send("note", n).seq)
        bus.claim(f"{{bus.agent}}-{{n}}")
"""
    processes = [site.fork("-c", worker, f"a{n}") for n in range(32)]
    for process in processes:
        process.stdin.close()
        process.stdin = None
    assert {finish(process) for process in processes} == {(0, "", "")}
    assert site.sql("SELECT COUNT(*), COUNT(DISTINCT from_agent) FROM messages") == [(640, 32)]
    assert len({lease.token for lease in site.open().claims()}) == 640
    assert sorted(site.sql("SELECT agent_id, last_acked_seq FROM cursors")) == sorted(
        site.sql("SELECT from_agent, MAX(seq) FROM messages GROUP BY from_agent")
    )
    site.run("export")
    site.assert_export_equals_table()


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_are_read_however_they_were_saved(site, save):
    (site.root / "one").write_bytes(save('{\n"é": "a\u2028b"}\n'))
    (site.root / "many").write_bytes(save('{"text": "é"}\n{"payload": 2}\n'))
    (site.folder / "config.toml").write_bytes(save('[task]\nlease = "7s"\n'))
    assert site.json("send", "--file", "one").one["payload"] == {"é": "a\u2028b"}
    sent = site.json("send", "--batch", "many").lines
    assert [line["payload"] for line in sent] == [{"text": "é"}, 2]
    site.open().spawn("job")
    site.open("worker-job").start("job")
    assert site.open().claims()[0].lease_ms == 7000


@pytest.mark.parametrize("count", [111, 112, 113, 400])
def test_a_large_batch_is_stored_as_it_is_returned(site, count):
    bus = site.open("a")
    batch = [{"payload": n, "correlation_id": f"c{n}" if n % 2 else None} for n in range(count)]
    sent = bus.send_many(batch)
    assert [each.payload for each in sent] == list(range(count))
    assert site.open("b").poll(0) == sent
