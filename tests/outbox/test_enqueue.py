import json

import pytest

from agentbus import InputError, NotFoundError, Outbox, RefusedError, redaction
from tests.hub import DROP, T0

SECRET = "hunter2-very-private"
TOKEN_SHAPED = "ghp_" + "a1" * 18


def test_an_envelope_is_a_message_whose_body_is_in_a_blob(site, outbox):
    envelope = outbox.enqueue("POST", "/progress/?a=1", {"summary": "private"}, session_id="s")
    (line,) = site.exported()
    assert (line["id"], line["to"], line["payload"]) == (envelope.id, "@outbox", None)
    assert json.loads(site.open().get_blob(line["payload_ref"]))["body"] == '{"summary":"private"}'
    shown = site.json("outbox", "show", envelope.id).one
    assert (shown["status"], shown["query"], shown["route_class"]) == ("queued", "a=1", "append")
    assert (shown["source"]["agent"], shown["source"]["session_id"]) == ("author", "s")
    outbox.replay()
    assert [line["type"] for line in site.exported()] == ["outbox_write", "outbox_acked"]
    assert "private" not in site.export.read_text()
    assert site.open().poll() == site.open().claims() == []


def test_the_commit_of_an_envelope_is_synced(outbox):
    statements = []
    outbox.session.store._connection.set_trace_callback(statements.append)
    outbox.enqueue("POST", "/progress/", {})
    order = [each for each in statements if each == "COMMIT" or "synchronous" in each]
    assert order == ["PRAGMA synchronous = full", "COMMIT", "PRAGMA synchronous = normal"]


def test_a_key_is_one_envelope_and_one_request(site, outbox):
    first = outbox.enqueue("POST", "/progress/", {"a": 1, "b": 2}, key="k")
    assert outbox.enqueue("POST", "/progress/", {"b": 2, "a": 1}, key="k").id == first.id
    with pytest.raises(RefusedError):
        outbox.enqueue("POST", "/messages/", {"a": 1, "b": 2}, key="k")
    results = site.together([["outbox", "enqueue", "POST", "/progress/", "--key", "race"]] * 4)
    assert ({each.code for each in results}, outbox.status().pending) == ({0}, 2)


@pytest.mark.parametrize(
    ("method", "path", "body", "cause"),
    [
        ("DELETE", "/tasks/1", None, "online-only"),
        ("POST", "/unlisted", {}, "online-only"),
        ("PATCH", "/tasks/sync", {"expected_status": "todo"}, "online-only"),
        ("POST", "/progress/", {"text": "x" * 66000}, "over 64 KiB"),
        ("PATCH", "/tasks/1", {"status": "done"}, "no revision"),
        ("POST", "/tasks/bulk-status-sync", {"updates": [{"task_id": "../x"}]}, "which entities"),
        ("POST", "/progress/", {"a": [{"b": {"api_key": SECRET}}]}, r"a\[0\]\.b\.api_key"),
        ("POST", f"/progress/?accessToken={SECRET}", {}, "query's accessToken"),
        ("POST", "/progress/", {"summary": f"used {TOKEN_SHAPED}"}, "in summary"),
        ("POST", "/progress/../admin", {}, "not a plain path"),
        ("POST", "http://elsewhere.invalid/progress/", {}, "not a plain path"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_cannot_wait_is_refused_with_its_cause(site, outbox, method, path, body, cause):
    with pytest.raises(InputError, match=cause) as caught:
        outbox.enqueue(method, path, body)
    assert SECRET not in caught.value.message
    assert site.exported() == []


def test_harmless_names_that_resemble_secrets_are_queued_unchanged(outbox):
    body = {"tokens_in": 5, "session_id": "s", "token_count": "7", "token": 3, "author": "a"}
    body |= {"idempotency_key": "k", "secret_name": "db", "has_password": True, "key": "task-sk-1"}
    body |= {"summary": "Fix the password reset; see sk-learn-pipeline-notes and Bearer tokens"}
    assert outbox.enqueue("POST", "/token-events/", body).to_dict()["body"] == body


@pytest.mark.parametrize(
    "value",
    [
        {"X-Api-Key": SECRET},
        {"db": {"password": 123456}},
        {"refresh_token": SECRET},
        {"credentials": {"user": SECRET}},
        f"postgres://me:{SECRET}@host/db",
        f'{{"client_secret": "{SECRET}"}}',
        f"curl -H 'Authorization: Bearer {SECRET}'",
        f"-----BEGIN RSA PRIVATE KEY-----\n{SECRET}",
        {TOKEN_SHAPED: SECRET},
    ],
)
def test_secrets_are_found_by_name_and_by_shape(value):
    clean, fields = redaction.scrub(value)
    assert fields
    assert SECRET not in str(clean) and TOKEN_SHAPED not in str([clean, fields])
    assert redaction.scrub(clean) == (clean, [])


def test_redaction_queues_a_write_scrubbed(site, outbox):
    site.configure('outbox.secrets = "redact"')
    envelope = outbox.enqueue("POST", f"/progress/?token={SECRET}", {"a": 1, "password": SECRET})
    assert envelope.to_dict()["body"] == {"a": 1, "password": "[redacted]"}
    assert site.holds("redacted") and not site.holds(SECRET)


def test_another_service_is_described_in_the_settings(site, hub, outbox):
    site.configure(
        """[service]
        builtin = false
        quote_keys = true
        revisions = {if_state = "status"}
        routes = [{match = "POST /events", class = "append"},
                  {match = "PATCH /tasks/{n}", class = "replace"}]"""
    )
    with pytest.raises(InputError, match="online-only"):
        outbox.enqueue("POST", "/progress/", {})
    outbox.enqueue("POST", "/events", {})
    outbox.enqueue("PATCH", "/tasks/1", {"status": "done", "if_state": "wait"})
    assert outbox.replay()[:4] == (1, 0, 0, 1)
    assert hub.writes[0].key.startswith('"')


@pytest.mark.parametrize(
    "table",
    [
        "rutes = []",
        "routes = [1]",
        'routes = [{match = "GET /x", class = "append"}]',
        'routes = [{match = "POST /x{y}", class = "append"}]',
        'routes = [{match = "POST /x", class = "queue"}]',
        'routes = [{match = "PUT /x", class = "replace", entity = "/y/{id}"}]',
        "aliases = {status = 1}",
    ],
)
def test_a_mistake_in_the_policy_is_named(site, outbox, table):
    site.configure(f"[service]\n{table}")
    with pytest.raises(InputError, match=r"\[service\] in"):
        outbox.enqueue("POST", "/progress/", {})


def test_a_path_that_is_a_slash_off_gets_the_one_that_was_meant(site, outbox):
    assert "mean /progress/?" in site.run("outbox", "enqueue", "POST", "/progress", code=2).err
    assert "mean /tasks/1?" in site.run("outbox", "enqueue", "PATCH", "/tasks/1/", code=2).err
    assert "mean" not in site.run("outbox", "enqueue", "POST", "/unlisted", code=2).err


def test_an_agent_can_ask_whether_its_own_writes_have_landed(site, hub, outbox):
    outbox.enqueue("POST", "/progress/", {}, session_id="mine", turn_id="1")
    outbox.replay()
    outbox.enqueue("POST", "/progress/", {}, session_id="mine", turn_id="2")
    site.run("outbox", "status", "--check", "--session", "mine", "--turn", "1")
    assert site.json("outbox", "status", "--check", "--session", "mine", code=1).one["pending"] == 1
    assert site.json("outbox", "list", "--turn", "2").one["status"] == "queued"
    assert site.json("outbox", "list", "--session", "other").lines == []


def test_prune_drops_only_what_is_settled_and_old(site, clock, outbox):
    landed = outbox.enqueue("POST", "/progress/", {"summary": "landed long ago"})
    outbox.replay()
    outbox.enqueue("POST", "/progress/", {})
    clock.advance(14 * 86400 - 1)
    assert outbox.prune() == 0
    clock.advance(1)
    assert (outbox.prune(), outbox.status().pending) == (1, 1)
    assert len(list((site.folder / "blobs").iterdir())) == 1
    with pytest.raises(NotFoundError):
        outbox.show(landed.id)


def test_export_and_import_round_trip_and_nothing_lands_twice(site, hub, outbox, tmp_path):
    outbox.enqueue("POST", "/progress/", {"n": 1})
    outbox.enqueue("POST", "/progress/", {"n": 2}, turn_id="t")
    hub.fail_writes(None, DROP)
    outbox.replay()
    outbox.enqueue("PATCH", "/tasks/1", {"status": "done", "expected_updated_at": T0})
    text = site.run("outbox", "export").out
    with Outbox.init(tmp_path / "other") as other:
        assert (other.import_lines(text), other.import_lines(text)) == ((3, 0), (0, 3))
        unscheduled = {"next_retry_at": None}
        assert list(other.export()) == [each | unscheduled for each in outbox.export()]
        assert other.replay().sent == 2
    assert (hub.records, hub.task("1")["status"]) == ([{"n": 1}, {"n": 2}], "done")


@pytest.mark.parametrize(
    "edit", [{"method": "DELETE"}, {"body": {"api_key": SECRET}}, {"status": 7}, {"wire": 1}]
)
def test_import_checks_each_line_again(site, outbox, edit):
    outbox.enqueue("POST", "/progress/", {})
    (line,) = outbox.export()
    lines = [line | {"id": name, "idempotency_key": name} for name in ("good", "bad")]
    text = json.dumps(lines[0]) + "\n" + json.dumps(lines[1] | edit)
    assert "line 2" in site.run("outbox", "import", "-", stdin=text.encode("utf-16"), code=2).err
    assert outbox.status().pending == 1
    assert not site.holds(SECRET)
