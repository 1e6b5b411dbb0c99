import json

import pytest

from agentbus import Outbox
from tests.hub import DROP, T0


def patch(outbox, task="1", **body):
    return outbox.enqueue("PATCH", f"/tasks/{task}", body).id


def bulk(outbox, *tasks):
    updates = [{"task_id": each, "status": "done", "expected_status": "todo"} for each in tasks]
    return outbox.enqueue("POST", "/tasks/bulk-status-sync", {"updates": updates}).id


@pytest.fixture
def other(site, outbox):
    """Another agent that writes through the same outbox."""
    return site.enter_context(Outbox.open(site.folder, "other", clock=site.clock))


def test_unsent_patches_of_one_task_become_one(site, hub, outbox):
    first = patch(outbox, status="progress", needs_human=True, expected_status="todo")
    later = {"status": "done", "intervention_note": "n", "expected_status": "progress"}
    second = outbox.enqueue("PATCH", "/tasks/1", later, session_id="s").id
    hub.stop()
    outbox.replay()
    assert outbox.status(session_id="s").pending == 1
    hub.start()
    assert outbox.replay()[:4] == (1, 0, 0, 0)
    (sent,) = hub.writes
    assert json.loads(sent.body) == later | {"needs_human": True, "expected_status": "todo"}
    (merged,) = outbox.list("acked")
    for old in map(outbox.show, (first, second)):
        assert old.delivery.superseded_by == merged.id
        assert old.write.idempotency_key != sent.key


def test_a_patch_that_was_attempted_is_never_merged(hub, outbox):
    patch(outbox, status="progress", expected_updated_at=T0)
    hub.fail_writes(503)
    outbox.replay()
    patch(outbox, status="done", expected_updated_at=T0)
    assert outbox.replay()[:4] == (2, 0, 0, 0)
    assert hub.writes[0] == hub.writes[1]
    assert hub.task("1")["status"] == "done"


def test_a_patch_that_rests_on_another_view_keeps_its_own_check(hub, outbox):
    patch(outbox, status="progress", expected_status="todo")
    patch(outbox, status="done", expected_status="wait")
    assert outbox.replay()[:4] == (1, 0, 0, 1)
    assert hub.task("1")["status"] == "progress"


def test_somebody_elses_change_is_a_conflict_that_holds_back_only_its_task(site, hub, outbox):
    id = patch(outbox, status="done", expected_updated_at=T0)
    hub.change("1", status="cancel")
    outbox.replay()
    patch(outbox, needs_human=True, expected_status="done")
    patch(outbox, "2", status="done", expected_updated_at=T0.replace("+00:00", "Z"))
    assert outbox.replay()[:4] == (1, 0, 1, 1)
    assert [each.path for each in hub.writes] == ["/tasks/2"]
    row = next(
        line for line in site.run("outbox", "show", id).out.splitlines() if " status " in line
    )
    assert row.split() == ["/tasks/1", "status", "-", '"done"', '"cancel"']
    assert site.open("author").poll()[0].type == "outbox_conflict"

    site.run("outbox", "retry", id, "--force")
    assert outbox.replay()[:4] == (2, 0, 0, 0)
    assert (hub.task("1")["status"], hub.task("1")["needs_human"]) == ("done", True)


def test_a_task_that_is_already_as_wanted_is_acked_without_a_write(hub, outbox):
    patch(outbox, status="in_progress", expected_updated_at=T0)
    hub.change("1", status="progress")
    assert (outbox.replay().sent, hub.writes) == (1, [])


def test_a_task_that_is_gone_is_a_conflict(hub, outbox):
    patch(outbox, "gone", status="done", expected_status="todo")
    assert (outbox.replay().conflicts, hub.writes) == (1, [])


@pytest.mark.parametrize("enforces", [False, True])
@pytest.mark.parametrize("first_answer", [None, DROP])
def test_our_own_earlier_write_is_no_conflict(hub, outbox, enforces, first_answer):
    hub.enforces = enforces
    hub.fail_writes(first_answer)
    for status in ("progress", "wait", "done"):
        patch(outbox, status=status, expected_updated_at=T0)
        outbox.replay()
    assert (hub.task("1")["status"], outbox.status().acked) == ("done", 3)


def test_our_own_write_does_not_hide_a_later_one_by_somebody_else(hub, outbox):
    patch(outbox, status="progress", expected_updated_at=T0)
    outbox.replay()
    hub.change("1", needs_human=True)
    patch(outbox, status="done", expected_updated_at=T0)
    assert outbox.replay().conflicts == 1


@pytest.mark.parametrize("first_is_delivered", [False, True])
@pytest.mark.parametrize("read", [{"expected_updated_at": T0}, {"expected_status": "todo"}])
def test_another_authors_write_through_this_outbox_is_a_conflict(
    site, hub, outbox, other, read, first_is_delivered
):
    patch(outbox, status="done", **read)
    if first_is_delivered:
        outbox.replay()
    stale = patch(other, status="cancel", **read)
    outbox.replay()
    assert (outbox.show(stale).status, hub.task("1")["status"]) == ("conflict", "done")
    assert "outbox_conflict" in [each.type for each in site.open("other").poll()]


def test_an_author_may_build_on_anothers_write_and_then_on_its_own(hub, outbox, other):
    patch(outbox, status="progress", expected_status="todo")
    for status in ("wait", "done"):
        patch(other, status=status, expected_status="progress")
        outbox.replay()
    assert (hub.task("1")["status"], outbox.status().acked) == ("done", 3)


@pytest.mark.parametrize("first_is_delivered", [False, True])
def test_only_a_write_that_names_no_revision_follows_anothers(
    hub, outbox, other, first_is_delivered
):
    patch(outbox, status="done", expected_updated_at=T0)
    patch(other, needs_human=True)
    if first_is_delivered:
        outbox.replay()
    stale = patch(other, status="cancel", expected_updated_at=T0)
    outbox.replay()
    assert outbox.show(stale).status == "conflict"
    assert (hub.task("1")["status"], hub.task("1")["needs_human"]) == ("done", True)


def test_a_rejected_patch_does_not_take_another_authors_with_it(hub, outbox, other):
    bad = patch(other, status="bogus", expected_updated_at=T0)
    patch(outbox, needs_human=True, expected_updated_at=T0)
    hub.fail_writes(422)
    outbox.replay()
    assert (outbox.show(bad).status, hub.task("1").get("needs_human")) == ("dead", True)


def test_an_old_write_that_is_retried_does_not_undo_a_newer_one(hub, outbox):
    old = patch(outbox, status="progress", expected_updated_at=T0)
    outbox.cancel(old)
    patch(outbox, status="done", expected_updated_at=T0)
    outbox.replay()
    outbox.retry(old)
    assert (outbox.replay().conflicts, hub.task("1")["status"]) == (1, "done")


def test_a_bulk_sync_is_checked_for_each_task(hub, outbox):
    bulk(outbox, "1", "2")
    stale = bulk(outbox, "3", "4")
    hub.change("2", status="done")
    hub.change("4", status="cancel")
    assert outbox.replay()[:4] == (1, 0, 0, 1)
    assert list(outbox.show(stale).to_dict()["hub_versions"]) == ["/tasks/4"]
    assert [hub.task(each)["status"] for each in "1234"] == ["done", "done", "todo", "cancel"]


def test_a_retried_conflict_stays_apart_from_the_patches_behind_it(hub, outbox):
    id = patch(outbox, status="done", expected_updated_at=T0)
    hub.change("1", status="cancel")
    outbox.replay()
    later = patch(outbox, needs_human=True, expected_status="done")
    outbox.retry(id)
    outbox.replay()
    assert (outbox.show(id).status, outbox.show(later).status) == ("conflict", "queued")
