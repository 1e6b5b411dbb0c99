"""A program that knows only the base tables takes part beside us."""

import pytest

from agentbus import LeaseLostError, RefusedError


def test_it_sends_and_reads(site):
    site.insert("theirs", '{"n": 1}', to="a")
    bus = site.open("a")
    (message,) = bus.poll()
    assert (message.sender, message.payload) == ("plain", {"n": 1})
    bus.send("note", [2], to="plain")
    assert site.sql("SELECT payload FROM messages WHERE to_agent = 'plain'") == [("[2]",)]
    site.sql("INSERT INTO cursors (agent_id, last_acked_seq, updated_at_ms) VALUES ('plain', 2, 0)")
    assert site.open("plain").poll() == site.warnings == []
    site.assert_export_equals_table()


def test_it_beats(site, clock):
    site.sql("INSERT INTO heartbeats (agent_id, ts_ms, status) VALUES ('p', ?, 'idle')", clock.ms)
    assert [(each.agent, each.liveness) for each in site.open().agents()] == [("p", "OK")]


def test_its_claims_exclude_and_fence_like_ours(site, clock):
    bus = site.open("a")
    old = bus.claim("key").token
    site.sql(
        "INSERT INTO task_claims (task_id, claimed_by, claimed_at_ms, lease_until_ms) "
        "VALUES ('key', 'plain', ?, ?) ON CONFLICT (task_id) DO UPDATE SET claimed_by = 'plain'",
        *(clock.ms, clock.ms + 1000),
    )
    assert bus.claims()[0].token > old
    with pytest.raises(LeaseLostError):
        bus.renew("key")
    with pytest.raises(RefusedError):
        bus.claim("key")


def test_its_broken_rows_are_delivered_and_later_mail_flows(site):
    (site.root / "x").write_text('"outside"')
    site.insert("json", "{broken")
    site.insert("deep", "[" * 5000 + "]" * 5000)
    site.insert("escape", ref="../../x")
    site.insert("absolute", ref=str(site.root / "x"))
    site.insert("fine", "1")
    lines = site.json("poll").lines
    assert [(line["payload"], line.get("payload_error")) for line in lines] == [
        *[(None, "decode_failed")] * 2,
        *[(None, "blob_missing")] * 2,
        (1, None),
    ]
    site.assert_export_equals_table()


@pytest.mark.engine("sqlite")
def test_values_of_the_wrong_type_stop_nothing(site):
    site.sql(
        "INSERT INTO messages (id, ts_ms, from_agent, type, payload) "
        "VALUES ('odd', 'noon', CAST(x'ff' AS TEXT), x'00', x'fffe')"
    )
    site.run("send", "after")
    assert [line["seq"] for line in site.json("poll").lines] == [1, 2]
    site.run("status")
    site.assert_export_equals_table()
