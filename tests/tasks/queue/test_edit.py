import pytest

from agentbus import InputError, NotFoundError, RefusedError


def test_an_edit_changes_what_is_taken_next_and_is_logged_once(site):
    owner, worker = site.open(), site.open("w")
    owner.add_many([{"task": "a"}, {"task": "b", "after": "a"}, {"task": "c"}], review=False)
    for _ in range(2):
        owner.edit("b", "New words", priority=5, after=[])
    owner.edit("a", after=["c"])
    taken = [worker.next(), worker.next(), worker.next()]
    assert [x and (x.name, x.description) for x in taken] == [("b", "New words"), ("c", ""), None]
    assert [x["payload"] for x in site.exported() if x["type"] == "task_edited"] == [
        {"description": True, "priority": 5, "after": []},
        {"after": ["c"]},
    ]


def test_a_refused_edit_changes_nothing(site):
    bus = site.open()
    bus.add_many(
        [{"task": "a", "key": "k"}, {"task": "b", "key": "k"}, {"task": "c", "after": "b"}]
    )
    with pytest.raises(InputError, match="a waits for c waits for b waits for a"):
        bus.edit("a", "changed", after=["c"])
    with pytest.raises(InputError, match="c waits for c"):
        bus.edit("c", after=["c"])
    with pytest.raises(NotFoundError):
        bus.edit("c", "changed", after=["nobody"])
    assert [(x.task.description, list(x.after)) for x in bus.status()] == [
        ("", []),
        ("", []),
        ("", ["b"]),
    ]


@pytest.mark.engine("sqlite")
def test_a_started_task_can_be_edited_only_once_it_has_ended(site):
    owner, worker = site.open(), site.open("w")
    owner.add("a", "Wrong")
    worker.next()
    with pytest.raises(RefusedError, match="a is WORKING"):
        owner.edit("a", "Right")
    owner.cancel("a")
    assert site.json("edit", "a", "-d", "Right", "--no-after").one["state"] == "CANCELLED"
    site.run("edit", "a", code=2)
    owner.retry("a")
    assert worker.next().description == "Right"
