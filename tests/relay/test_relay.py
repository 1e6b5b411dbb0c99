import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from agentbus import Outbox
from tests.hub import DROP, T0, Relay
from tests.support import PATIENCE, eventually, finish

SECRET = "hunter2-very-private"


@pytest.fixture
def relay(site, hub):
    return Relay(site, hub)


def test_online_the_caller_gets_the_hubs_own_answer(site, hub, relay):
    answer = relay.post("/progress/?x=%20y", content=b'{ "n": 1 }', headers={"X-Trace": "t"})
    assert (answer.status_code, answer.json()) == (201, {"n": 1, "id": 1})
    assert answer.headers["x-hub"] == "yes"
    (sent,) = hub.writes
    assert (sent.path, sent.body, sent.headers["x-trace"]) == (
        "/progress/?x=%20y",
        b'{ "n": 1 }',
        "t",
    )
    envelope = relay.get(f"/edge/outbox/{answer.headers['x-agentbus-outbox-id']}").json()
    assert (envelope["status"], envelope["idempotency_key"]) == ("acked", sent.key)
    assert envelope["response"]["id"] == 1
    assert site.open().agents()[0].agent.startswith("relay-")

    for status, headers in ((422, {}), (429, {}), (307, {"Location": "/elsewhere"})):
        hub.fail_writes((status, headers))
        failed = relay.post("/progress/", json={})
        assert failed.status_code == status
    site.run("outbox", "retry", failed.headers["x-agentbus-outbox-id"], "--force", code=3)
    assert relay.post("/edge/replay").json()["pending"] == 0
    assert len(hub.writes) == 4  # what its caller saw fail is not sent again


def test_offline_a_write_gets_a_receipt_and_lands_after_the_outage(site, hub):
    relay = Relay(site, hub, env={"AGENTBUS_OUTBOX_REPORT_RECOVERY": "true"}, cold=True)
    hub.stop()
    headers = {"Idempotency-Key": "mine", "X-Agentbus-Session": "s"}
    answer = relay.post("/progress/", json={"author": "ada"}, headers=headers)
    receipt = answer.json()
    assert answer.status_code == 202
    assert receipt == {
        "queued": True,
        "outbox_id": receipt["outbox_id"],
        "idempotency_key": "mine",
        "upstream": "unreachable",
    }
    assert relay.post("/progress/", json={"author": "ada"}, headers=headers).json() == receipt
    assert relay.post("/progress/", json={"other": 1}, headers=headers).status_code == 409
    assert site.json("outbox", "list", "--session", "s").one["source"]["agent"] == "ada"
    metrics = relay.get("/edge/metrics").text
    assert "agentbus_outbox_pending 1\n" in metrics and "agentbus_upstream_reachable 0\n" in metrics

    hub.start()
    eventually(lambda: relay.status()["acked"] == 2)
    assert hub.writes[0].key == "mine"
    assert hub.records[1]["detail"] == {"sent": 1, "conflicts": 0, "dead": 0}
    again = relay.post("/progress/", json={"author": "ada"}, headers=headers)
    assert (again.status_code, again.json()["id"], len(hub.writes)) == (201, 1, 2)
    relay.process.terminate()
    assert finish(relay.process)[::2] == (0, "")


@pytest.mark.parametrize("trouble", [500, 503, DROP])
def test_a_failed_attempt_is_queued_and_lands_once(hub, relay, trouble):
    hub.fail_writes(trouble)
    assert relay.post("/progress/", content=b'{"n":  1}').json()["queued"]
    relay.drained()
    assert len({(each.key, each.body) for each in hub.writes}) == len(hub.records) == 1


def test_secrets_are_forwarded_online_refused_offline_and_stored_nowhere(site, hub):
    relay = Relay(site, hub, cold=True)
    requests = [
        {"json": {"a": {"b": [{"api_key": SECRET}]}}},
        {"json": {}, "headers": {"Authorization": f"Basic {SECRET}"}},
        {"json": {}, "params": {"token": SECRET}},
        {"content": f'{{"password": "{SECRET}", "password": null}}'},
        {"files": {"file": SECRET.encode()}},
    ]
    assert [relay.post("/progress/", **each).status_code for each in requests] == [201] * 5
    assert all(SECRET in str(each) for each in hub.writes)
    hub.stop()
    answers = [relay.post("/progress/", **each) for each in requests]
    for answer in (*answers, relay.delete("/tasks/1")):
        assert answer.status_code == 503
        assert (answer.json()["queued"], answer.json()["error"]) == (False, "not_queueable")
    assert "a.b[0].api_key" in answers[0].json()["reason"]
    assert relay.post("/token-events/", json={"tokens_in": 1, "session_id": "s"}).status_code == 202
    assert site.holds("tokens_in") and not site.holds(SECRET)
    relay.process.terminate()
    assert SECRET not in str(finish(relay.process))


def test_the_last_summary_is_served_stale_but_never_a_private_one(hub, relay):
    assert relay.get("/state/summary").json() == {"records": 0}
    relay.post("/progress/", json={})
    assert relay.get("/state/summary", headers={"Cookie": "me"}).json() == {"records": 1}
    hub.stop()
    cached = relay.get("/state/summary")
    assert (cached.json()["records"], cached.json()["stale"]) == (0, True)
    assert cached.headers["x-agentbus-stale"]
    assert relay.get("/tasks/1").status_code == 503


def test_a_patch_without_a_revision_goes_by_the_last_one_seen(hub, relay):
    assert relay.patch("/tasks/written", json={"status": "wait"}).status_code == 200
    hub.task("listed")
    relay.get("/tasks/")
    relay.get("/tasks/read")
    hub.stop()
    for name in ("written", "listed", "read"):
        assert relay.patch(f"/tasks/{name}", json={"status": "done"}).status_code == 202
    assert (
        "expected_status" in relay.patch("/tasks/unseen", json={"status": "done"}).json()["reason"]
    )
    hub.change("read", status="cancel")
    hub.start()
    relay.drained()
    statuses = [hub.task(name)["status"] for name in ("written", "listed", "read")]
    assert (statuses, relay.status()["conflicts"]) == (["done", "done", "cancel"], 1)


def test_a_newer_write_never_overtakes_a_queued_one(hub, relay):
    hub.trouble = lambda request: 503 if b"progress" in request.body else None
    relay.patch("/tasks/1", json={"status": "progress", "expected_updated_at": T0})
    assert relay.patch("/tasks/1", json={"status": "done"}).json()["upstream"] == "backlogged"
    assert "overtake" in relay.delete("/tasks/1").json()["reason"]
    assert relay.patch("/tasks/2", json={"status": "done"}).status_code == 200
    hub.fail_writes()
    relay.drained()
    assert (hub.task("1")["status"], relay.status()["conflicts"]) == ("done", 0)


def test_a_slow_live_send_keeps_its_lease_from_a_replayer(site, hub):
    env = {"AGENTBUS_OUTBOX_LEASE": "4s", "AGENTBUS_OUTBOX_TIMEOUT": f"{PATIENCE}s"}
    relay, released = Relay(site, hub, env=env), threading.Event()
    hub.trouble = lambda request: (
        None if request.method == "GET" else released.wait(PATIENCE) and None
    )
    with ThreadPoolExecutor() as pool:
        live = pool.submit(relay.post, "/progress/", json={})
        (first,) = eventually(site.open().claims)
        eventually(lambda: site.open().claims()[0].lease_until_ms > first.lease_until_ms + 4000)
        site.run("outbox", "replay", "--upstream", hub.url, code=5)
        released.set()
        assert live.result().status_code == 201
    assert len(hub.writes) == 1


def test_a_hub_that_hangs_costs_one_deadline_and_is_then_not_waited_for(site, hub):
    relay, released = Relay(site, hub, env={"AGENTBUS_OUTBOX_TIMEOUT": "200ms"}), threading.Event()
    hub.trouble = lambda request: released.wait(PATIENCE) and 503
    assert [relay.post("/progress/", json={}).status_code for _ in range(5)] == [202] * 5
    assert relay.get("/tasks/1").status_code == 503
    assert len([each for each in hub.requests if "health" not in each.path]) <= 1
    released.set()


def test_a_transient_write_gets_one_try_and_is_pruned_like_the_rest(site, hub, relay):
    site.configure('[[service.routes]]\nmatch = "POST /progress/"\nclass = "transient"')
    hub.fail_writes(500, DROP)
    assert [relay.post("/progress/", json={}).status_code for _ in range(2)] == [500, 503]
    relay.post("/edge/replay")
    assert (relay.status()["dead"], len(hub.writes)) == (2, 2)
    site.run("outbox", "retry", site.json("outbox", "list").lines[0]["id"], code=3)
    assert site.json("outbox", "prune", "--older-than", "0").one == {"pruned": 2}


def test_a_write_that_cannot_be_stored_is_an_error_and_is_not_sent(site, hub, relay):
    (site.folder / "blobs").rmdir()
    (site.folder / "blobs").touch()
    answer = relay.post("/progress/", json={})
    assert (answer.status_code, answer.json()["queued"], hub.writes) == (503, False, [])


def test_a_corrupt_database_stops_the_relay_and_is_kept(site, hub):
    (site.folder / "bus.db").write_bytes(b"garbage" * 1000)
    site.run("relay", "--upstream", hub.url, "--port", "0", code=5)
    assert os.path.getsize(site.folder / "bus.db") == 7000


def test_other_hosts_pages_and_huge_bodies_are_refused(hub, relay):
    for headers in ({"Host": "rebound.invalid"}, {"Origin": "http://page.invalid"}):
        assert relay.post("/progress/", json={}, headers=headers).status_code == 403
    assert relay.post("/progress/", content=iter([b"x" * (1 << 20)] * 11)).status_code == 413
    assert hub.writes == []


def test_no_path_steers_the_relay_to_another_host(hub, relay):
    def status_of(target):
        with socket.create_connection(("127.0.0.1", relay.base_url.port)) as raw:
            raw.sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            return int(raw.recv(12)[9:])

    with socket.create_server(("127.0.0.1", 0)) as other:
        there = f"127.0.0.1:{other.getsockname()[1]}"
        refused = [f"@{there}/", "/a/../../x", "/a/%2e%2e/x"]
        assert [status_of(each) for each in refused] == [400] * 3
        assert status_of(f"http://{there}/") in (200, 400)
        assert status_of(f"//{there}/") == 200
        assert f"//{there}/" in [each.path for each in hub.requests]
        other.setblocking(False)
        with pytest.raises(BlockingIOError):
            other.accept()


def test_a_token_is_required_beyond_loopback_and_is_not_passed_on(site, hub):
    error = site.json("relay", "--upstream", hub.url, "--host", "0.0.0.0", code=2).error
    assert "AGENTBUS_RELAY_TOKEN" in error["hint"]
    relay = Relay(site, hub, env={"AGENTBUS_RELAY_TOKEN": SECRET})
    assert relay.get("/edge/status").status_code == 401
    relay.headers["X-Agentbus-Token"] = SECRET
    assert relay.post("/progress/", json={}).status_code == 201
    hub.stop()
    assert relay.post("/progress/", json={}).status_code == 202
    assert SECRET not in str(hub.requests) and not site.holds(SECRET)


@pytest.mark.parametrize("upstream", [[], ["--upstream", f"http://me:{SECRET}@127.0.0.1"]])
def test_the_upstream_must_be_named_plainly(site, upstream):
    assert SECRET not in site.run("relay", *upstream, code=2).err


def test_the_receipt_of_a_relay_upstream_is_not_taken_for_the_hubs_answer(site, hub, relay):
    url = str(relay.base_url)
    hub.stop()
    with Outbox.init(site.root / "nearer", "author") as nearer:
        replayed = nearer.enqueue("POST", "/progress/", {"n": 1}).id
        assert nearer.write("POST", "/progress/", {"n": 2}, upstream=url)["result"] == "queued"
        assert nearer.replay(url)[:3] == (0, 0, 2)
        hub.start()
        relay.drained()
        assert nearer.replay(url)[:3] == (2, 0, 0)
        assert nearer.show(replayed).response["status"] == 201
    assert sorted(each["n"] for each in hub.records) == [1, 2]


def test_the_check_says_when_it_does_not_see_the_relays_writes(site, hub, relay):
    hub.stop()
    relay.post("/progress/", json={})
    site.run("init", "--dir", "project")
    check, env = ("outbox", "status", "--check"), {"API_BASE": str(relay.base_url)}
    assert "not counted" in site.run(*check, "--dir", "project", env=env).err
    assert site.run(*check, "--dir", "project").err == ""
    assert "not counted" not in site.run(*check, env=env, code=1).err
